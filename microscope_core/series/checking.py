"""A check of each error bar on the data themselves, for any estimator or noise model.

A parameter is θ = Σ w y. With r the residual, the transform of w r at j cycles is what the same estimator gives j
cycles to the side, where there is no signal. So those values scatter as θ does, whether or not the noise is steady, but
for the change of the spectrum over j cycles, which is allowed for. A bias does not show in them.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from attrs import evolve
from scipy import fft, special

from microscope_core.data.arrays import Complexes, Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    add_diagnostics,
    doubt,
    note,
)
from microscope_core.data.noise import ErrorCheck
from microscope_core.data.problem import Fit, Problem
from microscope_core.errors import AnalysisError
from microscope_core.numerics.fourier import rfft
from microscope_core.numerics.regression import is_rounding
from microscope_core.numerics.short_cuts import float_type
from microscope_core.series.noise.weights import filled_residuals, weights_of

# The nearest frequencies see a bump of the spectrum. Noise that changes in step with the weights shows in all, and
# many make a finer test of it.
_NEAR, _FAR = 16, 96
# A frequency counts if its variance is within this factor of the parameter's own; but so many always do.
_ALIKE, _FEWEST = 4.0, 4
_SAMPLES_PER_FREQUENCY = 8
# In σ of the test. The error bar follows the scatter by degrees between these, so that it is continuous in the data.
# One sound error bar in 80 passes the first, and one in 2,000 the second.
_SUSPECT, _SURE = 2.5, 3.5
# A widening under this factor is within the error bar's own accuracy, and is not remarked on.
_WORTH_A_NOTE = 1.1
# A parameter is slow if half of its variance comes from under so many cycles.
_SLOW_CYCLES = 2.0
# A value this many times the median power is a line, as noise is once in 2²⁰.
_LINE = 20.0
# So many bins of a parameter's variance are followed to the side. The rest is a broad floor, which hardly changes.
_MOST_BINS = 2048
# Over such a range of the spectrum, rounding can spoil the weights: they then fail to give zero on the residual.
_ROUNDED = 1e12


def checked(fit: Fit, problem: Problem, residuals: Floats) -> Fit:
    """With each failing error bar widened, or doubted where that cannot serve.

    residuals: the estimator's own. `fit.refitted` have their own test, and their new values are no part of these.
    """
    count = min(_FAR, int(np.count_nonzero(problem.valid)) // _SAMPLES_PER_FREQUENCY)
    if count < 2 * _FEWEST or is_rounding(residuals, problem.y[problem.valid]):
        return fit
    weights, checks, slow = weights_of(fit, problem), [], []
    size = fft.next_fast_len(len(residuals), real=True)
    # Twice the length, so that the two ends of the series are not taken for neighbours.
    density = fit.noise(fft.rfftfreq(2 * size, 1 / problem.fs))
    span = density.max() / density.min()
    dtype = float_type(size, span, 1e-3)
    padded = np.pad(density, 2 * count, "reflect")
    for row, name, sigma in zip(weights, fit.names, fit.sigmas, strict=True):
        if name in fit.refitted or not sigma or (span > _ROUNDED and abs(row @ residuals) > _SURE * sigma):
            continue
        peak = np.abs(row).max()
        power = np.abs(rfft((row / peak).astype(dtype), 2 * size)).astype(float) ** 2
        variances = power * density
        beside = _variances_beside(power, variances, padded, count)
        if is_slow := variances[: int(2 * _SLOW_CYCLES) + 1].sum() > variances.sum() / 2:
            beside *= _unanchored(fit, variances.sum() * problem.fs / (2 * size) * (peak / sigma) ** 2)
        values = rfft((row * residuals / sigma).astype(dtype), size)[1 : count + 1]
        checks.append(_check(name, values, beside, _independent_share(row)))
        if is_slow:
            slow.append(checks[-1])
    factors = {check.name: check.widened for check in checks}
    scales = np.array([factors.get(name, 1.0) for name in fit.names])
    fit = evolve(fit, covariance=fit.covariance * np.outer(scales, scales), checks=tuple(checks))
    if widened := [check for check in checks if check.widened > _WORTH_A_NOTE]:
        message = f"Error bars widened, since the same fit scatters more at nearby frequencies: {_listed(widened)}."
        fit = add_diagnostics(fit, note(Code.WIDENED, message))
    if failed := [check for check in slow if check.p_value < special.ndtr(-_SURE) and check.widened > _WORTH_A_NOTE]:
        message = (
            f"The error of {', '.join(check.name for check in failed)} is not to be trusted: the slow noise is louder "
            "than the fit assumes, and may be louder still beyond the record. Use the default estimator, or a model "
            "with red noise such as powerlaw+white."
        )
        return add_diagnostics(fit, doubt(Code.SLOW_NOISE, message))
    return fit


def residuals_of(fit: Fit, problem: Problem) -> Floats:
    """As the fit's weights saw them."""
    if fit.residuals is not None:
        return fit.residuals
    residuals = (problem.y - problem.design @ fit.values)[problem.valid]
    whole = np.zeros(len(problem.y))
    whole[problem.valid] = residuals - residuals.mean()  # the fit may have left an offset free
    return whole


def residuals_to_check(fit: Fit, problem: Problem) -> Floats:
    """Weights that are not the estimator's own ignore the gaps, where zeros would leak loud noise onto quiet."""
    residuals = residuals_of(fit, problem)
    if fit.weights is None and fit.residuals is None:
        with suppress(AnalysisError):
            return filled_residuals(residuals, fit, problem)[0]
    return residuals


def significance(terms: Floats) -> float:
    """The sum of `terms`, over what their sums at the nearest frequencies say that chance would make of it."""
    scatter = scatter_beside(terms)
    return abs(float(terms.sum())) / scatter if scatter else 0.0


def scatter_beside(terms: Floats) -> float:
    """The standard error of the sum of `terms`, from their sums at the nearest frequencies."""
    modes = rfft(terms, fft.next_fast_len(len(terms), real=True))[1 : 2 * _NEAR + 1]
    return float(np.sqrt(np.mean(np.abs(modes) ** 2)))


def typical_frequencies(fit: Fit, problem: Problem) -> Floats:
    """For each parameter, the frequency (Hz) below which half of its variance comes from."""
    size = fft.next_fast_len(len(problem.y), real=True)
    frequencies = fft.rfftfreq(size, 1 / problem.fs)
    variances = np.cumsum(np.abs(rfft(weights_of(fit, problem), size)) ** 2 * fit.noise(frequencies), axis=1)
    return np.asarray(frequencies[np.argmax(variances >= variances[:, -1:] / 2, axis=1)])


def _variances_beside(power: Floats, own: Floats, padded: Floats, count: int) -> Floats:
    """Of the estimator at 1 to `count` cycles to the side, over that at none. power: its squared transform.

    own: that times the density. padded: the density, mirrored for `count` cycles at each end. A cycle is two bins.
    """
    reach = np.minimum(padded.max() * power, 1e3 * own)
    bins = np.flatnonzero(reach > 1e-6 * own.max())
    if len(bins) > _MOST_BINS:
        bins = bins[np.argpartition(reach[bins], -_MOST_BINS)[-_MOST_BINS:]]
    shares = power[bins] * np.where(bins, 1, 0.5)
    bins += 2 * count
    variances = np.array([shares @ (padded[bins + shift] + padded[bins - shift]) for shift in 2 * np.arange(count + 1)])
    variances += max(2 * own.sum() - own[0] - variances[0], 0)
    return np.asarray(variances[1:] / variances[0])


def _unanchored(fit: Fit, by_spectrum: float) -> float:
    """A named model's red noise starts at the first sample, so its offset is surer than its spectrum would have it.

    by_spectrum: the variance that the spectrum gives, over the quoted one.
    """
    return max(by_spectrum, 1.0) if fit.noise_model else 1.0


def _independent_share(weights: Floats) -> float:
    """Of the nearby frequencies. Weights that lie on a part of the series make neighbours alike."""
    starts = np.unique(np.linspace(0, len(weights), 2 * _NEAR, endpoint=False).astype(np.intp))
    energies = np.add.reduceat((weights / np.abs(weights).max()) ** 2, starts)
    return float(energies.mean() ** 2 / np.mean(energies**2))


def _check(name: str, values: Complexes, variances: Floats, independent: float) -> ErrorCheck:
    """values: in units of the quoted σ."""
    pulls, unlike = values / np.sqrt(variances / 2), np.abs(np.log(variances))
    alike = unlike <= max(np.log(_ALIKE), np.sort(unlike[:_NEAR])[_FEWEST - 1])
    power = np.abs(pulls) ** 2 / 2
    # A line that the fit has not allowed for reaches θ only through its sidelobes.
    sidelobes = np.where(
        power > _LINE * np.median(power[alike]), power / (np.pi * np.arange(1, len(power) + 1)) ** 2, 0
    )
    tests = []
    for reach in (_NEAR, _FAR):
        used = (alike & (sidelobes == 0))[:reach]
        count = max(int(np.count_nonzero(used)), 1)
        ratio = float(power[:reach][used].sum() / count + sidelobes.max())
        # Wilson and Hilferty's normal form of χ².
        spread = 1 / (9 * max(count * independent, 1))
        z = (np.cbrt(ratio) - 1 + spread) / np.sqrt(spread)
        tests.append((1 + (ratio - 1) * np.interp(z, (_SUSPECT, _SURE), (0, 1)), z, ratio))
    variance, z, ratio = max(tests)
    shown = pulls[alike].astype(complex).view(float).round(2)
    return ErrorCheck(name, ratio**0.5, float(special.ndtr(-z)), float(variance) ** 0.5, tuple(shown.tolist()))


def _listed(checks: Sequence[ErrorCheck]) -> str:
    return ", ".join(f"{check.name} × {check.widened:.2g}" for check in checks)
