"""Burg's method for autoregressive (AR) noise models, on a series with gaps (Burg 1975; de Waele and Broersen 2000).

An AR(p) model says that Σ_j a_j x[t − j] is white noise, with a_0 = 1. Burg's method raises the order p one at a time:

1. From the forward and backward prediction errors f and b, take the reflection coefficient k = −2 Σ f b / Σ (f² + b²).
2. Update the errors, f ← f + k b and b ← b + k f, and the polynomial a by Levinson's recursion.

The sums run over all the gap-free stretches together, and no prediction reaches across a gap. The model's power
spectral density (PSD) is therefore free of the leakage that gaps cause in a periodogram, so the estimators start from
it. Akaike's information criterion (AIC) picks the order.
"""

import numpy as np
from attrs import frozen
from scipy import fft
from scipy.linalg import blas

from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.flags import interval_edges
from microscope_core.numerics.fourier import convolve, spectrum_frequencies
from microscope_core.numerics.precision import WIDEST_RANGE, periodogram
from microscope_core.numerics.regression import Regression

# By default `burg` uses about this many samples. They fix a PSD of order 64 to some 3 %, and more would only cost time.
_SAMPLE_BUDGET = 1 << 17
# `first_autoregression` uses about this many samples, since its model is only a start.
_FIRST_MODEL_SAMPLE_BUDGET = 1 << 16
# Order p is tried only if there are 2p prediction errors to fit it to, and this many more.
_SPARE_SAMPLES = 8
# The first model is fitted again for as long as refitting the regressors lowers χ² by at least this fraction.
_MIN_CHI2_REDUCTION = 5e-4
# The most such refits. Each costs one run of Burg's method.
_MAX_REFITS = 8
# The PSD's dynamic range is checked at an FFT length of this many times the number of coefficients.
_OVERSAMPLING = 16


@frozen(eq=False)
class Autoregression:
    """An autoregressive model of noise x: Σ_j polynomial[j] x[t − j] is white noise.

    polynomial: the coefficients, shape (order + 1,), with polynomial[0] = 1.
    variance: the variance of that white noise, in the square of x's unit.

    For x[t] = 0.5 x[t − 1] + noise:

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
        """Return the number of earlier samples from which the model predicts the next one."""
        return len(self.polynomial) - 1

    def spectrum(self, fs: float, size: int) -> Spectrum:
        """Return the one-sided PSD S(f) = 2 variance/(fs |A(f)|²), where A is the polynomial's Fourier transform.

        It is tabulated at the frequencies of a real FFT of `size` samples at `fs` Hz. `size` must exceed the order.
        """
        frequencies = spectrum_frequencies(size, fs)
        response = np.abs(fft.rfft(self.polynomial, size)) ** 2
        return Spectrum(frequencies, 2 * self.variance / fs / np.maximum(response, response.max() * 1e-30))


def burg(
    values: Floats, valid: Flags, max_order: int, *, select: bool = True, budget: int = _SAMPLE_BUDGET
) -> Autoregression:
    """Fit an autoregressive model to `values`, shape (n,), by Burg's method pooled over the gap-free stretches.

    valid: which samples were observed, shape (n,).
    max_order: the highest order to try. The search stops sooner if the stretches are too short, or if the PSD would
        span too many decades for double precision.
    select: return the order that minimises Akaike's criterion. If false, return the highest order that was reached.
    budget: about how many samples to use. The longest stretches are taken first.

    >>> import numpy as np
    >>> from scipy.signal import lfilter
    >>> from microscope_core.numerics import burg
    >>> x = lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal(5000))  # x[t] = 0.8 x[t − 1] + noise
    >>> model = burg(x, valid=np.arange(5000) % 100 > 4, max_order=1)
    >>> print(model.polynomial.round(1).tolist(), f"{model.variance:.1f}")
    [1.0, -0.8] 1.0
    """
    indices, in_stretch = _join_longest_stretches(valid, budget)
    values = np.where(in_stretch, values[indices], 0.0)
    starts, stops = interval_edges(in_stretch).T
    # The prediction errors are kept at zero wherever one of the current order would involve a gap.
    forward = values
    backward = values.copy()
    polynomial = np.ones(1)
    best = Autoregression(polynomial, float(values @ values) / np.count_nonzero(in_stretch))
    aic = lowest_aic = 0.0
    for order in range(1, max_order + 1):
        # Each stretch loses its first forward error and its last backward error.
        forward[starts] = 0
        backward[stops - 1] = 0
        forward = forward[1:]
        backward = backward[:-1]
        is_left = stops - 1 > starts
        starts = starts[is_left]
        stops = stops[is_left] - 1
        count = int(np.sum(stops - starts))
        if count < _SPARE_SAMPLES + 2 * order:
            break
        energy = float(forward @ forward + backward @ backward)
        reflection = -2 * float(forward @ backward) / energy if energy else 1.0
        variance = (1 - reflection**2) * energy / (2 * count)
        # In one pass and in place, this adds the reflection coefficient times each error to the other.
        forward, backward = blas.drotm(
            forward, backward, [0, 1, reflection, reflection, 1], overwrite_x=1, overwrite_y=1
        )
        polynomial = np.append(polynomial, 0.0)
        polynomial = polynomial + reflection * polynomial[::-1]
        response = np.abs(fft.rfft(polynomial, _OVERSAMPLING * (order + 1)))
        if variance <= 0 or response.max() ** 2 > WIDEST_RANGE / 10 * response.min() ** 2:
            break
        # AIC is summed order by order, because the number of usable samples shrinks as the order grows.
        aic += count * np.log1p(-(reflection**2)) + 2
        if aic < lowest_aic or not select:
            best = Autoregression(polynomial, variance)
            lowest_aic = aic
    return best


def first_autoregression(regression: Regression, max_order: int) -> Autoregression:
    """Return an autoregressive model of the noise in `regression.residual`, for an estimator to start from.

    Ordinary least squares leaves a little of each regressor in the residual. In a steep spectrum that can be far
    louder than the noise, and would be taken for noise. So this alternates Burg's method with least squares on the
    data whitened by the model, which is the Cochrane–Orcutt iteration.

    Here a step is fitted in white noise that has been summed twice:

    >>> import numpy as np
    >>> from microscope_core import Problem
    >>> from microscope_core.numerics import Regression, first_autoregression
    >>> y = np.cumsum(np.cumsum(np.random.default_rng(0).standard_normal(2000)))
    >>> design = np.column_stack([np.ones(2000), np.arange(2000) > 700])
    >>> regression = Regression.of(Problem(y, design, np.ones(2000, bool), fs=1.0))
    >>> first_autoregression(regression, max_order=2).polynomial.round(1).tolist()
    [1.0, -2.0, 1.0]
    """
    indices, valid = _join_longest_stretches(regression.valid, _FIRST_MODEL_SAMPLE_BUDGET)
    basis = regression.basis[:, indices] * valid
    residual = regression.residual[indices] * valid
    model = burg(residual, valid, max_order)
    size = fft.next_fast_len(len(valid), real=True)
    total_step = np.zeros(len(basis))
    for _ in range(_MAX_REFITS):
        usable = _ends_of_gap_free_windows(valid, model.order)
        response = fft.rfft(model.polynomial, size)
        whitened = convolve(np.vstack([basis, residual]), response, size)[:, usable]
        if len(usable) < 4 * len(whitened):
            break
        regressors = whitened[:-1]
        # The stretches may not determine every coefficient, so a ridge pulls each towards its ordinary least-squares
        # (OLS) value, by the inverse of that value's variance. An OLS error cannot exceed the whole residual, which
        # caps the variance. It is in units of the model's own variance.
        squared_norms = np.maximum(np.sum(basis**2, axis=1), 1e-9)
        ols_variances = 2 * periodogram(basis, size) @ np.abs(response) ** -2.0 / squared_norms
        ridge = 1 / np.clip(ols_variances, 1e-30, len(regression.valid) / model.variance)
        projections = regressors @ whitened[-1] - ridge * total_step
        step = np.linalg.solve(regressors @ regressors.T + np.diag(ridge), projections)
        if step @ projections < _MIN_CHI2_REDUCTION * len(usable) * model.variance:
            break
        residual = residual - step @ basis
        total_step = total_step + step
        model = burg(residual, valid, max_order)
    return model


def _ends_of_gap_free_windows(valid: Flags, order: int) -> Indices:
    """Return the indices of the valid samples whose `order` predecessors are all valid too."""
    missing_before = np.r_[0, np.cumsum(~valid)]
    return order + np.flatnonzero(missing_before[order + 1 :] == missing_before[: -order - 1])


def _join_longest_stretches(valid: Flags, budget: int) -> tuple[Indices, Flags]:
    """Lay the longest gap-free stretches end to end, each followed by one separator, until they hold `budget` samples.

    Returns, for each sample of the joined series, its index in the original, and a flag that is false for a separator.
    """
    edges = np.flatnonzero(np.diff(valid, prepend=False, append=False))
    starts = edges[::2]
    lengths = np.minimum(edges[1::2] - starts, budget)
    longest_first = np.argsort(-lengths, kind="stable")
    chosen = longest_first[: np.searchsorted(np.cumsum(lengths[longest_first]), budget) + 1]
    spans = lengths[chosen] + 1
    offsets = np.arange(spans.sum()) - np.repeat(np.cumsum(spans) - spans, spans)
    in_stretch = offsets < np.repeat(lengths[chosen], spans)
    indices = np.minimum(np.repeat(starts[chosen], spans) + offsets, len(valid) - 1)
    return indices, in_stretch
