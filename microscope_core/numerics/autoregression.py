"""Autoregressive noise models, fitted to a series with gaps."""

import numpy as np
from attrs import frozen
from scipy import fft

from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.fourier import convolve, spectrum_frequencies
from microscope_core.numerics.precision import WIDEST_RANGE, periodogram
from microscope_core.numerics.regression import Regression

# So many samples fix a spectrum of order 64 to some 3 %, and more would only cost time.
_BUDGET = 1 << 17
# An order needs twice as many samples, and a few more.
_SPARE_SAMPLES = 8
# A first model needs fewer samples. It is fitted again for as long as the regressors take this share off its χ².
_FIRST_BUDGET, _WORTH_REFITTING, _MOST_REFITS = 1 << 16, 5e-4, 8
# The polynomial's response is checked at this many frequencies for each coefficient.
_OVERSAMPLING = 16


@frozen(eq=False)
class Autoregression:
    """Σ polynomial[j] x[t − j] = white noise of `variance`, with polynomial[0] = 1.

    `polynomial` has shape (order + 1,), and `variance` is in the square of x's unit. For x[t] = 0.5 x[t − 1] + noise:

    >>> import numpy as np
    >>> from microscope_core.numerics import Autoregression
    >>> model = Autoregression(np.array([1.0, -0.5]), variance=1.0)
    >>> model.order, model.spectrum(fs=2.0, size=64)([0.5]).round(3).tolist()
    (1, [0.8])
    """

    polynomial: Floats
    variance: float

    @property
    def order(self) -> int:
        return len(self.polynomial) - 1

    def spectrum(self, fs: float, size: int) -> Spectrum:
        """S(f) = 2 variance/(fs |A(f)|²) at the frequencies of a real FFT of `size` > order samples."""
        frequencies = spectrum_frequencies(size, fs)
        response = np.abs(fft.rfft(self.polynomial, size)) ** 2
        return Spectrum(frequencies, 2 * self.variance / fs / np.maximum(response, response.max() * 1e-30))


def burg(values: Floats, valid: Flags, max_order: int, *, select: bool = True, budget: int = _BUDGET) -> Autoregression:
    """Burg's method, pooled over the gap-free stretches of `values`, shape (n,).

    select: take the order that minimises Akaike's criterion, not the highest that the stretches allow.
    budget: about how many samples to use, the longest stretches first.

    >>> import numpy as np
    >>> from scipy.signal import lfilter
    >>> from microscope_core.numerics import burg
    >>> x = lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal(5000))  # x[t] = 0.8 x[t − 1] + noise
    >>> model = burg(x, valid=np.arange(5000) % 100 > 4, max_order=1)
    >>> print(model.polynomial.round(1).tolist(), f"{model.variance:.1f}")
    [1.0, -0.8] 1.0
    """
    places, real = _longest_stretches(valid, budget)
    values, usable = np.where(real, values[places], 0.0), real.astype(float)
    forward, backward = values, values
    polynomial = np.ones(1)
    best = Autoregression(polynomial, float(values @ values) / np.count_nonzero(usable))
    criterion = lowest = 0.0
    for order in range(1, max_order + 1):
        usable = usable[1:] * usable[:-1]
        count = np.count_nonzero(usable)
        if count < _SPARE_SAMPLES + 2 * order:
            break
        forward, backward = forward[1:] * usable, backward[:-1] * usable
        energy = float(forward @ forward + backward @ backward)
        reflection = -2 * float(forward @ backward) / energy if energy else 1.0
        variance = (1 - reflection**2) * energy / (2 * count)
        forward, backward = forward + reflection * backward, backward + reflection * forward
        polynomial = np.r_[polynomial, 0] + reflection * np.r_[0, polynomial[::-1]]
        response = np.abs(fft.rfft(polynomial, _OVERSAMPLING * (order + 1)))
        if variance <= 0 or response.max() ** 2 > WIDEST_RANGE / 10 * response.min() ** 2:
            break
        # Each order is judged on the samples that it could use, which shrink as it outgrows the stretches.
        criterion += count * np.log1p(-(reflection**2)) + 2
        if criterion < lowest or not select:
            best, lowest = Autoregression(polynomial, variance), criterion
    return best


def first_autoregression(regression: Regression, max_order: int) -> Autoregression:
    """A model of `regression.residual` to start from: Burg's method and least squares on the filtered data, in turn.

    Plain least squares leaves a little of each regressor in the residual. In a steep spectrum that can be far louder
    than the noise, and would be learnt as noise. Here a step is fitted in noise that is summed twice:

    >>> import numpy as np
    >>> from microscope_core import Problem
    >>> from microscope_core.numerics import Regression, first_autoregression
    >>> y = np.cumsum(np.cumsum(np.random.default_rng(0).standard_normal(2000)))
    >>> design = np.column_stack([np.ones(2000), np.arange(2000) > 700])
    >>> regression = Regression.of(Problem(y, design, np.ones(2000, bool), fs=1.0))
    >>> first_autoregression(regression, max_order=2).polynomial.round(1).tolist()
    [1.0, -2.0, 1.0]
    """
    places, valid = _longest_stretches(regression.valid, _FIRST_BUDGET)
    basis, residual = regression.basis[:, places] * valid, regression.residual[places] * valid
    model, size = burg(residual, valid, max_order), fft.next_fast_len(len(valid), real=True)
    moved = np.zeros(len(basis))
    for _ in range(_MOST_REFITS):
        missed = np.r_[0, np.cumsum(~valid)]
        whole = model.order + np.flatnonzero(missed[model.order + 1 :] == missed[: -model.order - 1])
        response = fft.rfft(model.polynomial, size)
        rows = convolve(np.vstack([basis, residual]), response, size)[:, whole]
        if len(whole) < 4 * len(rows):
            break
        # The plain fit holds whatever the stretches do not show. Its errors are at most the whole residual.
        plain = 2 * periodogram(basis, size) @ np.abs(response) ** -2.0 / np.maximum(np.sum(basis**2, axis=1), 1e-9)
        ridge = 1 / np.clip(plain, 1e-30, len(regression.valid) / model.variance)
        projections = rows[:-1] @ rows[-1] - ridge * moved
        step = np.linalg.solve(rows[:-1] @ rows[:-1].T + np.diag(ridge), projections)
        if step @ projections < _WORTH_REFITTING * len(whole) * model.variance:
            break
        residual, moved = residual - step @ basis, moved + step
        model = burg(residual, valid, max_order)
    return model


def _longest_stretches(valid: Flags, budget: int) -> tuple[Indices, Flags]:
    """The places of the stretches, end to end with one sample between them, and which of those are real."""
    edges = np.flatnonzero(np.diff(valid, prepend=False, append=False))
    starts, lengths = edges[::2], np.minimum(edges[1::2] - edges[::2], budget)
    longest = np.argsort(-lengths, kind="stable")
    kept = longest[: np.searchsorted(np.cumsum(lengths[longest]), budget) + 1]
    spans = lengths[kept] + 1
    offsets = np.arange(spans.sum()) - np.repeat(np.cumsum(spans) - spans, spans)
    real = offsets < np.repeat(lengths[kept], spans)
    return np.minimum(np.repeat(starts[kept], spans) + offsets, len(valid) - 1), real
