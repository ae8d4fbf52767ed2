"""Tests each error bar of a fit against the scatter of the same estimator at neighbouring frequencies.

This is an equal-weighted periodogram estimate of the variance of a sum, as used for heteroskedasticity- and
autocorrelation-consistent (HAC) standard errors. It serves any estimator or noise model, and is the last step of
`pipeline.fit_regression`. Frequencies are counted in cycles per record.

1. A fitted parameter is a weighted sum of the data, θ = Σ w(t) y(t).
2. With r the residual, let Z(j) be the Fourier transform of w r at j cycles. Z(j) is what the same estimator gives when
   it is shifted in frequency by j cycles, where there is no signal. So Z(j) scatters as θ does, whether or not the
   noise is stationary.
3. Correct each Z(j) for the change of the noise's power spectral density (PSD) over those j cycles.
4. Compare the mean of |Z(j)|² with the quoted variance by a χ² test, and widen the error bar if the test fails.
5. If the scatter is instead far too small, the PSD is too high. Narrow the error bar to the scatter, and say so.

A bias of θ does not show in Z(j). A `Problem` is the regression y = design @ θ + noise, with its mask of valid samples.
It has n samples and k parameters.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from attrs import evolve
from scipy import fft, ndimage, special

from microscope_core.data.arrays import Complexes, Floats, Indices
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import add_diagnostics, doubt, note, warning
from microscope_core.data.noise import ErrorCheck
from microscope_core.data.problem import Fit, Problem
from microscope_core.errors import AnalysisError
from microscope_core.numerics.fourier import rfft
from microscope_core.numerics.regression import is_rounding
from microscope_core.numerics.solver_policy import float_type
from microscope_core.series.noise.weights import filled_residuals, weights_of

# The number of frequency shifts in the narrow test. They are few, so that a local bump of the PSD is not averaged away.
_NARROW_SHIFTS = 16
# The number of shifts in the wide test. Noise whose level changes in step with the weights shows at every shift, and
# many shifts make a more sensitive test of it.
_WIDE_SHIFTS = 96
# A shift is used only if its predicted variance is within this factor of the parameter's own. A larger factor would
# admit more shifts, but would rely more on the estimated PSD.
_MAX_VARIANCE_RATIO = 4.0
# At least this many of the narrow test's shifts are admitted, however much their predicted variances differ.
_MIN_SHIFTS = 4
# The valid samples needed for each shift. This keeps the shifts of a short series well below its Nyquist frequency.
_SAMPLES_PER_SHIFT = 8
# The test's z-score at which the widening begins. One sound error bar in 80 exceeds it.
_WIDENING_START_Z = 2.5
# The z-score from which the error bar equals the measured scatter. One sound error bar in 2,000 exceeds it. Between the
# two scores the widening grows linearly, so that the error bar is continuous in the data.
_FULL_WIDENING_Z = 3.5
# A widening by less than this factor is within the error bar's own accuracy, and is not reported.
_MIN_REPORTED_WIDENING = 1.1
# An error bar is too large if the scatter is under the first of these fractions of it, and is narrowed in full from the
# second on. Between the two the narrowing grows linearly. The scatter must also be too small at `_FULL_WIDENING_Z`.
_NARROWING_RATIOS = (0.75, 0.65)
# An error bar is narrowed only if there are this many independent shifts, which give the scatter to 10 %.
_MIN_SHIFTS_TO_NARROW = 25
# A parameter is "slow", like an offset or a trend, if half of its variance comes from up to this many cycles.
_SLOW_CYCLES = 2.0
# A value of |Z|² that is this many times the median is taken for a spectral line. Noise reaches it once in 2²⁰.
_LINE_OVER_MEDIAN = 20.0
# To save time, only those frequency bins of the weights are shifted whose contribution to the variance can change. All
# the others together could change it by less than this fraction.
_NEGLECTED_CHANGE = 0.02
# This many bins cost next to nothing to shift, so they are taken even if fewer would do.
_MIN_SHIFTED_BINS = 2048
# If the PSD's maximum over its minimum exceeds this ratio, rounding can spoil the weights. The sign of that is that
# Σ w r, which should be zero, is not.
_MAX_SAFE_DYNAMIC_RANGE = 1e12


def check_error_bars(fit: Fit, problem: Problem, residuals: Floats, *, may_narrow: bool = False) -> Fit:
    """Return `fit` with each error bar tested, and widened if it fails. `Fit.checks` records the tests.

    If a slow parameter fails clearly, the fit is also marked as not to be trusted, because the noise may be louder
    still at periods longer than the record. A series that is very short, or has no noise, is not tested.

    residuals: shape (n,), the estimator's own residuals. The parameters in `fit.refitted` were estimated again
        afterwards, with a test of their own. They are skipped here, and `residuals` predate their new values.
    may_narrow: the fit's weights and residuals are exact, so that too small a scatter can only mean too high a PSD.
    """
    shift_count = min(_WIDE_SHIFTS, int(np.count_nonzero(problem.valid)) // _SAMPLES_PER_SHIFT)
    if shift_count < 2 * _MIN_SHIFTS or is_rounding(residuals, problem.y[problem.valid]):
        return fit
    checks, slow_checks = _test_parameters(fit, problem, residuals, shift_count, may_narrow)
    widening_by_name = {check.name: check.widened for check in checks}
    widening = np.array([widening_by_name.get(name, 1.0) for name in fit.names])
    fit = evolve(fit, covariance=fit.covariance * np.outer(widening, widening), checks=tuple(checks))

    widened = [check for check in checks if check.widened > _MIN_REPORTED_WIDENING]
    if widened:
        factors = _format_widening(widened)
        message = f"Error bars widened, since the same fit scatters more at nearby frequencies: {factors}."
        fit = add_diagnostics(fit, note(Code.WIDENED, message))

    narrowed = [check for check in checks if check.widened < 1 / _MIN_REPORTED_WIDENING]
    if narrowed:
        message = (
            "The noise spectrum is higher than the residuals show. Error bars narrowed to the scatter of the same fit "
            f"at nearby frequencies: {_format_widening(narrowed)}. Check the spectrum, or use another estimator."
        )
        fit = add_diagnostics(fit, warning(Code.OVERSTATED, message))

    failing_p_value = special.ndtr(-_FULL_WIDENING_Z)
    failed = [
        check for check in slow_checks if check.p_value < failing_p_value and check.widened > _MIN_REPORTED_WIDENING
    ]
    if failed:
        message = (
            f"The error of {', '.join(check.name for check in failed)} is not to be trusted: the slow noise is louder "
            "than the fit assumes, and may be louder still beyond the record. Use the default estimator, or a model "
            "with red noise such as powerlaw+white."
        )
        return add_diagnostics(fit, doubt(Code.SLOW_NOISE, message))
    return fit


def _test_parameters(
    fit: Fit, problem: Problem, residuals: Floats, shift_count: int, may_narrow: bool
) -> tuple[list[ErrorCheck], list[ErrorCheck]]:
    """Test the error bars at shifts of 1 to `shift_count` cycles. Return all the tests, and the slow parameters'."""
    all_weights = weights_of(fit, problem)
    size = fft.next_fast_len(len(residuals), real=True)
    # Spectra are taken at twice the length, so that the two ends of the series are not treated as neighbours. One cycle
    # per record is then two frequency bins.
    psd = fit.noise(fft.rfftfreq(2 * size, 1 / problem.fs))
    dynamic_range = psd.max() / psd.min()
    dtype = float_type(size, dynamic_range, 1e-3)  # single precision, if that keeps a relative error of 1e-3
    mirrored_psd = np.pad(psd, 2 * shift_count, "reflect")
    # By how much the PSD at each bin can change, in a shift by up to `shift_count` cycles either way.
    window = 4 * shift_count + 1
    psd_change = ndimage.maximum_filter1d(psd, window) - ndimage.minimum_filter1d(psd, window)
    checks = []
    slow_checks = []
    for weights, name, sigma in zip(all_weights, fit.names, fit.sigmas, strict=True):
        if name in fit.refitted or not sigma:
            continue
        if dynamic_range > _MAX_SAFE_DYNAMIC_RANGE and abs(weights @ residuals) > _FULL_WIDENING_Z * sigma:
            continue
        largest_weight = np.abs(weights).max()
        weight_power = np.abs(rfft((weights / largest_weight).astype(dtype), 2 * size)).astype(float) ** 2
        bin_variances = weight_power * psd
        relative_variances = _shifted_variances(weight_power, bin_variances, mirrored_psd, psd_change, shift_count)
        is_slow = bin_variances[: int(2 * _SLOW_CYCLES) + 1].sum() > bin_variances.sum() / 2
        if is_slow and fit.noise_model:
            # The red noise of a parametric model starts from zero at the first sample. So an offset's quoted variance
            # is smaller than the PSD implies, while the shifted estimates have the full variance.
            psd_over_quoted = bin_variances.sum() * problem.fs / (2 * size) * (largest_weight / sigma) ** 2
            relative_variances *= max(psd_over_quoted, 1.0)
        shifted_estimates = rfft((weights * residuals / sigma).astype(dtype), size)[1 : shift_count + 1]
        independent_fraction = _independent_fraction(weights)
        check = _test_scatter(name, shifted_estimates, relative_variances, independent_fraction)
        # The test's own ratio must be low too, since only it allows for the sidelobes of lines.
        if may_narrow and not is_slow and check.ratio < _NARROWING_RATIOS[0]:
            least_variances = _shifted_variances_without_slow_noise(weight_power, psd, psd_change, shift_count)
            narrowing = _narrowing(shifted_estimates, least_variances, independent_fraction, problem.design.shape[1])
            check = evolve(check, widened=narrowing)
        checks.append(check)
        if is_slow:
            slow_checks.append(check)
    return checks, slow_checks


def residuals_of(fit: Fit, problem: Problem) -> Floats:
    """Return the residuals, shape (n,), to which the fit's weights apply.

    They are the estimator's own if it gave any. Otherwise they are data minus model, less their mean, with zeros in the
    gaps.
    """
    if fit.residuals is not None:
        return fit.residuals
    observed = (problem.y - problem.design @ fit.values)[problem.valid]
    residuals = np.zeros(len(problem.y))
    residuals[problem.valid] = observed - observed.mean()  # the fit may have left an offset free
    return residuals


def residuals_to_check(fit: Fit, problem: Problem) -> Floats:
    """Return the residuals, shape (n,), that `check_error_bars` should be given.

    If the estimator gave neither weights nor residuals, the test uses weights that ignore the gaps. Zeros in the gaps
    would then leak noise from loud frequencies to quiet ones, so the gaps get their conditional mean if possible.
    """
    residuals = residuals_of(fit, problem)
    if fit.weights is None and fit.residuals is None and problem.times is None:
        with suppress(AnalysisError):
            return filled_residuals(residuals, fit, problem)[0]
    return residuals


def significance_of_sum(terms: Floats) -> float:
    """Return the absolute sum of the series `terms` in units of its standard error, or 0 if that error is zero."""
    standard_error = standard_error_of_sum(terms)
    return abs(float(terms.sum())) / standard_error if standard_error else 0.0


def standard_error_of_sum(terms: Floats) -> float:
    """Return the standard error of the sum of the series `terms`: the rms of its transform at 1 to 32 cycles."""
    transform = rfft(terms, fft.next_fast_len(len(terms), real=True))[1 : 2 * _NARROW_SHIFTS + 1]
    return float(np.sqrt(np.mean(np.abs(transform) ** 2)))


def typical_frequencies(fit: Fit, problem: Problem) -> Floats:
    """Return for each parameter the frequency (Hz) below which the noise causes half of its variance, shape (k,)."""
    size = fft.next_fast_len(len(problem.y), real=True)
    frequencies = fft.rfftfreq(size, 1 / problem.fs)
    cumulative = np.cumsum(np.abs(rfft(weights_of(fit, problem), size)) ** 2 * fit.noise(frequencies), axis=1)
    median_bins = np.argmax(cumulative >= cumulative[:, -1:] / 2, axis=1)
    return np.asarray(frequencies[median_bins])


def _shifted_variances(
    weight_power: Floats, bin_variances: Floats, mirrored_psd: Floats, psd_change: Floats, shift_count: int
) -> Floats:
    """Return the variance that the PSD predicts for Z(1) to Z(`shift_count`), relative to the variance of θ.

    The variance of Z(j) is proportional to Σ |W(f)|² (S(f + j) + S(f − j)). One cycle is two bins of these arrays.

    weight_power: |W|², the squared Fourier transform of the weights.
    bin_variances: |W|² S, each bin's contribution to the variance of θ.
    mirrored_psd: the PSD S, extended by reflection for `shift_count` cycles at each end.
    psd_change: the most by which a shift can change S at each bin.

    Gaps give the weights a broad floor, with deep notches where the noise is loudest. A shift moves those notches off
    their peaks, so the floor can matter as much as the signal's own frequency.
    """
    bins = _all_but_negligible(weight_power * psd_change, _NEGLECTED_CHANGE * bin_variances.sum())
    power = weight_power[bins] * np.where(bins, 1, 0.5)  # zero frequency has no negative counterpart
    bins += 2 * shift_count  # they now index `mirrored_psd`
    shifts = 2 * np.arange(shift_count + 1)
    variances = np.array([power @ (mirrored_psd[bins + shift] + mirrored_psd[bins - shift]) for shift in shifts])
    # The bins that were left out are taken to contribute equally at every shift.
    total_variance = 2 * bin_variances.sum() - bin_variances[0]
    variances += max(total_variance - variances[0], 0)
    return np.asarray(variances[1:] / variances[0])


def _shifted_variances_without_slow_noise(
    weight_power: Floats, psd: Floats, psd_change: Floats, shift_count: int
) -> Floats:
    """Return what `_shifted_variances` does, but count only the noise above `_SLOW_CYCLES` towards each Z(j).

    The PSD below that is an extrapolation, and a fitted offset or trend takes that noise out of the residual. In red
    noise it can still dominate the prediction, since a shift moves the weights' notch off zero frequency. The Z(j)
    would then seem too small although the error bar is right.
    """
    measured_psd = psd.copy()
    measured_psd[: int(2 * _SLOW_CYCLES) + 1] = 0.0
    bin_variances = weight_power * measured_psd
    mirrored_psd = np.pad(measured_psd, 2 * shift_count, "reflect")
    measured_fraction = float(bin_variances.sum() / (weight_power @ psd))
    return measured_fraction * _shifted_variances(weight_power, bin_variances, mirrored_psd, psd_change, shift_count)


def _all_but_negligible(terms: Floats, negligible_sum: float) -> Indices:
    """Return the indices of the largest `terms`, so that the rest sum to `negligible_sum` or less."""
    left_out = max(len(terms) - _MIN_SHIFTED_BINS, 0)
    threshold = float(np.partition(terms, left_out)[left_out])
    while terms.sum(where=terms <= threshold) > negligible_sum:
        threshold /= 10
    return np.flatnonzero(terms > threshold)


def _independent_fraction(weights: Floats) -> float:
    """Return the effective fraction of the Z(j) that are independent, between 0 and 1.

    Weights that are concentrated on part of the record make neighbouring Z(j) correlated. With e the energy of the
    weights in each of 32 blocks, the fraction is mean(e)² / mean(e²).
    """
    block_starts = np.unique(np.linspace(0, len(weights), 2 * _NARROW_SHIFTS, endpoint=False).astype(np.intp))
    energies = np.add.reduceat((weights / np.abs(weights).max()) ** 2, block_starts)
    return float(energies.mean() ** 2 / np.mean(energies**2))


def _test_scatter(
    name: str, shifted_estimates: Complexes, relative_variances: Floats, independent_fraction: float
) -> ErrorCheck:
    """Make the narrow and the wide χ² test of one parameter, and return the one that widens its error bar more.

    shifted_estimates: Z(1), Z(2), …, in units of the quoted σ.
    relative_variances: their predicted variances, in units of the quoted σ².
    """
    # If the error bar is right, the real and the imaginary part of each pull have unit variance.
    pulls = shifted_estimates / np.sqrt(relative_variances / 2)
    mismatch = np.abs(np.log(relative_variances))
    max_mismatch = max(np.log(_MAX_VARIANCE_RATIO), np.sort(mismatch[:_NARROW_SHIFTS])[_MIN_SHIFTS - 1])
    comparable = mismatch <= max_mismatch
    power = np.abs(pulls) ** 2 / 2
    # An unfitted line at j cycles from the signal reaches θ only through its sidelobes, which fall as 1/(πj)².
    is_line = power > _LINE_OVER_MEDIAN * np.median(power[comparable])
    shifts = np.arange(1, len(power) + 1)
    sidelobes = np.where(is_line, power / (np.pi * shifts) ** 2, 0)
    tests = []
    for max_shift in (_NARROW_SHIFTS, _WIDE_SHIFTS):
        used = (comparable & (sidelobes == 0))[:max_shift]
        count = max(int(np.count_nonzero(used)), 1)
        variance_ratio = float(power[:max_shift][used].sum() / count + sidelobes.max())
        # Wilson and Hilferty (1931): the cube root of χ²/ν is nearly normal, with variance 2/(9ν) and a mean of one
        # minus that variance. Here ν is twice the number of independent shifts.
        root_variance = 1 / (9 * max(count * independent_fraction, 1))
        z = (np.cbrt(variance_ratio) - 1 + root_variance) / np.sqrt(root_variance)
        ramp = np.interp(z, (_WIDENING_START_Z, _FULL_WIDENING_Z), (0, 1))
        tests.append((1 + (variance_ratio - 1) * ramp, z, variance_ratio))
    variance_factor, z, variance_ratio = max(tests)
    real_pulls = pulls[comparable].astype(complex).view(float).round(2)  # real and imaginary parts in turn
    return ErrorCheck(
        name, variance_ratio**0.5, float(special.ndtr(-z)), float(variance_factor) ** 0.5, tuple(real_pulls.tolist())
    )


def _narrowing(
    shifted_estimates: Complexes, relative_variances: Floats, independent_fraction: float, parameters: int
) -> float:
    """Return the factor, 1 or less, by which an error bar must shrink to match the scatter of Z(j).

    To narrow wrongly is the worse mistake, so every doubt is settled in favour of the larger error bar. The first three
    arguments are as in `_test_scatter`.

    parameters: how many the fit has. Each may have absorbed one degree of freedom of the shifted estimates.
    """
    comparable = np.abs(np.log(relative_variances)) <= np.log(_MAX_VARIANCE_RATIO)
    power = (np.abs(shifted_estimates) ** 2 / relative_variances)[comparable]
    dof = 2 * len(power) - parameters
    # Many regressors could absorb most of the nearest shifts, which matter most in red noise.
    if dof * independent_fraction < 2 * _MIN_SHIFTS_TO_NARROW or parameters > _NARROW_SHIFTS:
        return 1.0
    variance_ratio = 2 * float(power.sum()) / dof
    # The nearest shifts prevail if they scatter more than the rest, by more than chance explains.
    nearest = power[:_NARROW_SHIFTS].mean()
    if nearest > variance_ratio * (1 + _WIDENING_START_Z / np.sqrt(_NARROW_SHIFTS * independent_fraction)):
        variance_ratio = float(nearest)
    effective_dof = dof * independent_fraction
    if special.chdtr(effective_dof, effective_dof * variance_ratio) > special.ndtr(-_FULL_WIDENING_Z):
        return 1.0
    start_ratio, full_ratio = _NARROWING_RATIOS
    ramp = np.interp(np.sqrt(variance_ratio), (full_ratio, start_ratio), (1, 0))
    return float(np.sqrt(1 + (variance_ratio - 1) * ramp))


def _format_widening(checks: Sequence[ErrorCheck]) -> str:
    """Return the parameters' names with their widening factors, as in "cos_0.1 × 1.4, sin_0.1 × 1.2"."""
    return ", ".join(f"{check.name} × {check.widened:.2g}" for check in checks)
