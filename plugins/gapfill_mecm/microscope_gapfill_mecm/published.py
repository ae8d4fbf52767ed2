"""M-ECM as it was published (Baghi et al. 2016, arXiv:1608.08530): the estimator `mecm2016`.

Modified expectation-conditional-maximisation fits y = A θ + stationary Gaussian noise, where the noise's power spectral
density (PSD) is unknown and some samples are missing. From a first θ and a first PSD, each round takes these steps:

1. Expectation. Find the conditional mean of the residual y − A θ in the gaps. Also make several conditional draws of
   that residual, and average their periodograms.
2. Conditional maximisation over θ. Fill the data with their conditional mean, multiply them by a Hann window, and fit
   them by least squares in the frequency domain, with the weights 1/PSD.
3. Conditional maximisation over the PSD. Smooth the averaged periodogram (`local_likelihood.py`).

The rounds stop when θ changes by less than a set fraction of its norm. The covariance is then (A_oᵀ C_oo⁻¹ A_o)⁻¹,
where C is the noise's covariance and o marks the observed samples.

The sources differ in detail. The start from an autoregressive model is the paper's, as we recall it. The window, the 10
draws, the 100 frequencies and the stop, at 1e-3 or after 15 rounds, are the defaults of the author's public program.
That program starts as `start="windowed"` does. Its first commit is `start="ols", frequencies=1000, tolerance=1e-4`.
Applying the window to the draws too, before their periodograms are taken, is a choice of this implementation.

The method has two weaknesses. The numbers keep them, and the fit carries a doubt wherever one of them matters:

- The covariance is that of generalised least squares without a window. The Hann window makes the estimate scatter
  about 1.39 times as much.
- The norm of θ mixes units, and ignores the PSD. One large parameter can stop the rounds before the others have
  settled.

Conversely, if all the parameters are near zero, the randomness of the draws can keep the rule from ever being met. So a
fit that takes every round still counts as converged if its values and error bars have settled, measured in σ.

The conditional means and draws come from the core's `GapSolver`, which changes their cost and not their values.
"""

from typing import ClassVar, Literal

import numpy as np
from attrs import field, frozen, validators
from scipy import fft

from microscope_core import Fit, Problem, Spectrum
from microscope_core.numerics import Circulant, GapSolver, Regression, convolve, first_autoregression, periodogram
from microscope_gapfill_mecm import references
from microscope_gapfill_mecm.local_likelihood import Floats, fit_local_likelihood

# The highest order of the autoregressive start. Akaike's criterion chooses the order, which is about 60 in the paper
# on KARMA by the same authors.
_FIRST_MAX_ORDER = 64
# The autoregressive PSD is tabulated at the frequencies of an FFT of this many samples, far finer than it resolves.
_FIRST_PSD_SIZE = 8192
# The solver's error in the products that give the covariance and the weights, as a fraction of each row's χ².
_PRODUCT_TOLERANCE = 1e-6
# An error bar is doubted if the estimate scatters by more than this multiple of it. The pipeline's own check of error
# bars reports from the same factor on.
_MAX_SCATTER_RATIO = 1.1
# A value has not settled if further rounds would move it by more than this many σ, which adds 4 % to its scatter.
_MAX_REMAINING_SHIFT = 0.3
# An error bar has not settled if the last round changed it by more than this fraction, which is about the precision of
# an error bar from a smoothed PSD.
_MAX_SIGMA_CHANGE = 0.05


@frozen
class Mecm2016:
    """M-ECM as published in 2016, for comparison: its Hann window makes its error bars about 1.39 times too small.

    start: "autoregression" takes θ from ordinary least squares, and the PSD from an autoregressive model of the
        residual. "windowed" takes θ from a windowed fit of the data with zeros in the gaps, and "ols" from ordinary
        least squares. Both of those take the PSD from the periodogram of the residual with zeros in the gaps.
    draws: the number of conditional draws in each round.
    frequencies: the number of logarithmically spaced frequencies at which the PSD is fitted.
    bandwidth: the half-width, in ln f, of the kernel that smooths the periodogram.
    taper: the fraction of the series that the window tapers at each end. 0.5 is the Hann window.
    tolerance: the rounds stop when θ changes by less than this fraction of its norm.
    max_iterations: the most rounds. A fit that is still changing after them has not `converged`.
    """

    bibtex: ClassVar = references.MECM
    start: Literal["autoregression", "windowed", "ols"] = field(
        default="autoregression", validator=validators.in_(("autoregression", "windowed", "ols"))
    )
    draws: int = field(default=10, validator=validators.ge(1))
    frequencies: int = field(default=100, validator=validators.ge(2))
    bandwidth: float = field(default=0.3, validator=[validators.ge(0.05), validators.le(3)])
    taper: float = field(default=0.5, validator=[validators.gt(0), validators.le(0.5)])
    tolerance: float = field(default=1e-3, validator=validators.ge(0))
    max_iterations: int = field(default=15, validator=validators.ge(1))

    # The estimator takes a series with gaps, so no gap filler runs before it.
    handles_gaps: ClassVar = True
    # Its PSD is held constant below the first frequency bin, so the pipeline refits offsets and trends.
    extrapolates_spectrum: ClassVar = True
    # `microscope plugins check` expects this estimator to fail its test that the error bars cover the truth.
    known_failures: ClassVar = {"coverage": "its covariance ignores its Hann window, which adds 39 % to the scatter"}
    # It is slow and serves only for comparison with the literature, so a study includes it only if it is named.
    only_on_request: ClassVar = True

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        """Return the fit of the regression `problem`. Data without any noise get ordinary least squares."""
        # The work is done on the residual of ordinary least squares, in an orthonormal basis of the design's columns.
        regression = Regression.of(problem)
        if regression.noise_free:
            return regression.white_fit()
        regression.require_spectrum()
        fs = regression.fs
        size = regression.padded_size()
        window = tukey_window(len(regression.valid), self.taper)
        coefficients, spectrum = self._first_estimate(regression, window)
        solver = GapSolver(Circulant.of(spectrum, fs, size), regression.valid, accuracy=regression.accuracy)

        rounds = 0
        rule_is_met = False
        while rounds < self.max_iterations and not rule_is_met:
            rounds += 1
            residual = regression.residual - coefficients @ regression.basis
            filled = solver.pad(residual)
            solver.fill(filled)
            power = self._conditional_periodogram(filled, solver, window, rng)
            windowed_weights = _windowed_weights(regression.basis, window, solver.precision.circulant)
            step = windowed_weights @ filled[0, : len(window)]
            old_values = regression.start + regression.to_values @ coefficients
            rule_is_met = bool(
                np.linalg.norm(regression.to_values @ step) < self.tolerance * np.linalg.norm(old_values)
            )
            coefficients = coefficients + step
            previous_precision = solver.precision.circulant
            spectrum = self._smooth(power, fs, len(window))
            solver.precision = Circulant.of(spectrum, fs, size)

        covariance, actual_covariance, weights = _covariances_and_weights(regression.basis, window, solver)
        residuals = solver.pad(regression.residual - coefficients @ regression.basis)
        solver.fill(residuals)
        sigmas = _sigmas(regression, covariance)
        doubts = _window_doubts(regression, _sigmas(regression, actual_covariance) / sigmas)
        remaining_shifts = regression.to_values @ (weights @ residuals[0]) / sigmas
        sigma_ratios = _sigma_ratios(regression, windowed_weights, solver.precision.circulant, previous_precision)
        unsettled = _unsettled_signals(regression, remaining_shifts, sigma_ratios)
        if rule_is_met and unsettled:
            doubts += (
                f"The published rule stopped mecm2016 while the value or the error bar of {', '.join(unsettled)} was "
                "still changing. Lower its tolerance.",
            )
        fit = Fit(
            coefficients,
            covariance,
            spectrum,
            chi2=float(solver.weigh(residuals)[0] @ residuals[0]),
            dof=float(np.count_nonzero(regression.valid) - len(coefficients)),
            converged=solver.converged and (rule_is_met or not unsettled),
            iterations=rounds,
            weights=weights,
            residuals=residuals[0],
            doubts=doubts,
        )
        return regression.to_fit(fit)

    def _first_estimate(self, regression: Regression, window: Floats) -> tuple[Floats, Spectrum]:
        """Return the coefficients of the regression's basis, shape (k,), and the PSD from which the rounds start."""
        coefficients: Floats = np.zeros(len(regression.basis))
        if self.start == "autoregression":
            model = first_autoregression(regression, _FIRST_MAX_ORDER)
            return coefficients, model.spectrum(regression.fs, _FIRST_PSD_SIZE)
        masked_window = window * regression.valid
        if self.start == "windowed":
            coefficients = np.linalg.lstsq((regression.basis * masked_window).T, regression.residual * masked_window)[0]
        residual = regression.residual - coefficients @ regression.basis
        return coefficients, self._smooth(_windowed_periodogram(residual, masked_window), regression.fs, len(window))

    def _conditional_periodogram(
        self, filled: Floats, solver: GapSolver, window: Floats, rng: np.random.Generator
    ) -> Floats:
        """Return the mean periodogram of conditional draws, given the observed samples of `filled`, shape (1, size)."""
        draws = np.repeat(filled, self.draws, axis=0)
        solver.draw(draws, rng)
        total = sum(_windowed_periodogram(draw[: len(window)], window) for draw in draws)
        return np.asarray(total / self.draws)

    def _smooth(self, power: Floats, fs: float, samples: int) -> Spectrum:
        """Return the one-sided PSD that is fitted to `power`, a result of `_windowed_periodogram` for `samples`."""
        spacing = fs / fft.next_fast_len(samples, real=True)
        return fit_local_likelihood(2 / fs * power, spacing, self.frequencies, self.bandwidth)


def tukey_window(samples: int, taper: float) -> Floats:
    """Return a window, shape (samples,), that rises as sin² over the fraction `taper` of the series at each end."""
    position = (np.arange(samples) + 0.5) / samples
    distance_to_end = np.minimum(position, 1 - position)
    window: Floats = np.sin(np.pi / 2 * np.minimum(distance_to_end / taper, 1)) ** 2
    return window


def _windowed_periodogram(series: Floats, window: Floats) -> Floats:
    """Return |DFT(window × series)|²/Σ window², whose mean is fs/2 times the PSD. The DFT has the next fast length."""
    size = fft.next_fast_len(len(window), real=True)
    return periodogram(series * window, size) * (size / float(window @ window))


def _windowed_weights(basis: Floats, window: Floats, precision: Circulant) -> Floats:
    """Return V, shape (k, n), such that V x is the windowed weighted fit of a complete series x on the rows of `basis`.

    With B the basis, H the window and Q the inverse covariance, V = (B H Q H Bᵀ)⁻¹ B H Q H. Q divides each frequency
    bin by the PSD, so by Parseval's theorem this is weighted least squares in the frequency domain.
    """
    weighted = precision.apply(basis * window)[:, : len(window)] * window
    return np.linalg.solve(weighted @ basis.T, weighted)


def _covariances_and_weights(basis: Floats, window: Floats, solver: GapSolver) -> tuple[Floats, Floats, Floats]:
    """Return the published covariance, the covariance that the estimate really has, and the weights ∂estimate/∂y.

    The last two hold at the fixed point of the rounds, for the solver's PSD. There the windowed fit V of the filled
    residual is zero. With U = V C, that condition reads U_o C_oo⁻¹ (y − Bᵀ θ)_o = 0, where B is the `basis`. So the
    weights are (U_o C_oo⁻¹ B_oᵀ)⁻¹ U_o C_oo⁻¹, shape (k, solver.size).
    """
    count = len(basis)
    precision = solver.precision.circulant
    coloured_weights = convolve(_windowed_weights(basis, window, precision), 1 / precision.weight, precision.size)
    rows = solver.pad(basis, coloured_weights)
    gram, _ = solver.products(rows, 0.0, _PRODUCT_TOLERANCE)  # the solver records whether it converged
    published = np.linalg.inv(gram[:count, :count])
    inverse_gain = np.linalg.inv(gram[count:, :count])
    actual = inverse_gain @ gram[count:, count:] @ inverse_gain.T
    return (published + published.T) / 2, actual, inverse_gain @ solver.weigh(rows[count:])


def _sigmas(regression: Regression, covariance: Floats) -> Floats:
    """Return the standard error of each of the problem's parameters, from the covariance of the basis' coefficients."""
    sigmas: Floats = np.sqrt(np.diag(regression.to_values @ covariance @ regression.to_values.T))
    return sigmas


def _sigma_ratios(regression: Regression, weights: Floats, new: Circulant, old: Circulant) -> Floats:
    """Return, for each parameter, the standard error of `weights` @ y under the new PSD over that under the old."""
    power = periodogram(regression.to_values @ weights, new.size)
    ratios: Floats = np.sqrt((power @ (1 / new.weight)) / (power @ (1 / old.weight)))
    return ratios


def _window_doubts(regression: Regression, scatter_ratios: Floats) -> tuple[str, ...]:
    """Return a doubt if a signal's actual scatter over its published error bar, in `scatter_ratios`, is too large."""
    worst = float(scatter_ratios[regression.signals].max(initial=1.0))
    if worst <= _MAX_SCATTER_RATIO:
        return ()
    return (
        f"The values of mecm2016 scatter by up to {worst:.2f} times its own error bars, because the published "
        "covariance ignores the window. Use the estimator mecm, or a smaller taper.",
    )


def _unsettled_signals(regression: Regression, remaining_shifts: Floats, sigma_ratios: Floats) -> list[str]:
    """Return the names of the signals whose value or error bar was still changing when the rounds stopped.

    remaining_shifts: how far further rounds with the same PSD would move each value, in σ.
    sigma_ratios: the factor by which the last round changed each error bar.
    """
    is_moving = (np.abs(remaining_shifts) > _MAX_REMAINING_SHIFT) | (np.abs(sigma_ratios - 1) > _MAX_SIGMA_CHANGE)
    return [regression.names[index] for index in regression.signals if is_moving[index]]
