"""Fitting the lines that stand out, strongest first, so that they neither pass for noise nor hide weaker ones."""

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    Diagnostic,
    doubt,
    doubts_among,
    warning,
)
from microscope_core.data.problem import Problem
from microscope_core.data.progress import Progress, ignore_progress
from microscope_core.numerics.regression import offset_notes
from microscope_core.series.methods import Fitter
from microscope_core.series.scan.clusters import hidden_lines
from microscope_core.series.scan.information import Information, mask_lines_of
from microscope_core.series.scan.line_fit import LineFit
from microscope_core.series.scan.periodogram import MAIN_LOBE, Equations, Periodogram
from microscope_core.series.scan.sampling import Sampling
from microscope_core.series.scan.statistics import false_alarm, local_maxima

# A peak is fitted if its false-alarm probability is under this.
_WORTH_FITTING = 0.02
# A line may have raised the spectrum round it. If by this factor, within so many bins, it is learnt again.
_RAISED, _SURROUNDINGS = 1.25, np.array([-100, -30, -10, 0, 10, 30, 100])
# As many lines as have this many samples in all, within these bounds.
_FITTED_SAMPLES, _MOST_LINES = 1e7, (5, 60)
_SAMPLES_PER_LINE = 12
# A residual this small beside the data is the rounding of a sine's phase.
_ROUNDING = 1e-11
_MOST_ROUNDS, _MOST_CANDIDATES = 30, 2000
# A line leaks by the window of the samples' weights. That is exact in white noise only, hence this margin.
_LEAK_MARGIN = 2.5
ONLY_ROUNDING = warning(
    Code.ROUNDING, "The lines fit the data to rounding error: the error bars and the weak peaks describe rounding."
)


@frozen(eq=False)
class Searched:
    """equations: on the default grid, with every line fitted. mask_lines: as `mask_lines_of` gives them."""

    periodogram: Periodogram
    equations: Equations
    mask_lines: dict[float, float]
    diagnostics: tuple[Diagnostic, ...]


def search_lines(
    problem: Problem,
    fitter: Fitter,
    rng: np.random.Generator,
    gain: Floats | None = None,
    sampling: Sampling | None = None,
    progress: Progress = ignore_progress,
) -> Searched:
    """gain: by which a signal is multiplied at each sample, if the problem's noise has been levelled."""
    samples = len(problem.y)
    progress("Learning the noise", 0, 1)
    fit = LineFit.of(problem, fitter, np.ones(samples) if gain is None else gain, sampling or Sampling(samples), rng)
    mask_lines, spare = mask_lines_of(problem.valid), np.count_nonzero(problem.valid) - len(fit.regression.basis)
    most = min(int(np.clip(_FITTED_SAMPLES / samples, *_MOST_LINES)), max(int(spare) // _SAMPLES_PER_LINE - 1, 1))
    information = Information.of(fit, mask_lines, rng)
    cycles: Floats = np.empty(0)
    for rounds in range(_MOST_ROUNDS + 1):
        progress("Fitting the lines", len(fit.lines), most)
        periodogram, equations = Periodogram.of(fit, information)
        # A model of the noise is also doubted for the lines that it was not told of.
        if _had_raised_the_noise(cycles, periodogram) or (fit.learnt[1].doubts and fit.lines_learnt < len(fit.lines)):
            fit.relearn()
            information = Information.of(fit, mask_lines, rng)
            periodogram, equations = Periodogram.of(fit, information)
        cycles, values = _standing_lines(periodogram, equations)
        if hidden := not len(cycles):
            cycles, values = hidden_lines(periodogram, equations)
        if not len(cycles) or len(fit.lines) >= most or rounds == _MOST_ROUNDS:
            break
        cycles, values = cycles[: most - len(fit.lines)], values[: most - len(fit.lines)]
        fit.add(cycles, values)
        if hidden:
            fit.relearn()
            information = Information.of(fit, mask_lines, rng)
    notes = offset_notes(fit.regression)
    if len(cycles):
        notes.append(too_many_lines(len(fit.lines)))
    if (
        np.std(fit.rows[-1, : fit.samples][problem.valid]) * fit.noise.unit
        < _ROUNDING * np.abs(problem.y[problem.valid]).max()
    ):
        notes.append(ONLY_ROUNDING)
    if fit.noise.converged:
        doubts = doubts_among(fit.learnt[1].diagnostics)
    else:
        doubts = (not_converged(problem.accuracy.compute_budget.exhaustion_notice),)
    return Searched(periodogram, equations, mask_lines, (*doubts, *notes))


def not_converged(explanation: str = "") -> Diagnostic:
    """Return the doubt about a scan whose noise spectrum did not converge."""
    message = "The noise spectrum did not converge; the amplitudes and their errors are not to be trusted."
    return doubt(Code.NO_CONVERGENCE, message + explanation)


def too_many_lines(fitted: int) -> Diagnostic:
    return warning(
        Code.MANY_LINES,
        f"Only the {fitted} strongest lines were fitted. Other peaks may be their own or one another's sidelobes, and "
        "may hide weaker ones. Give the lines that you know as regressors.",
    )


def search_width(valid: Flags, band: float) -> float:
    """The resolutions in a band of so many cycles a sample."""
    return band * float(np.sqrt(4 * np.pi) * np.std(np.flatnonzero(valid)))


def _standing_lines(periodogram: Periodogram, equations: Equations) -> tuple[Floats, Floats]:
    """Their frequencies, and a first guess at their cosines and sines."""
    chi2 = equations.chi2
    if not len(peaks := _separate_peaks(periodogram, equations, chi2)):
        return np.empty(0), np.empty((0, 2))
    cycles = _summits(equations.cycles, np.sqrt(chi2), peaks)
    guesses = periodogram.at(cycles)
    return cycles, np.array([guesses.numerator.real, -guesses.numerator.imag]).T * (2 / guesses.whole)[:, None]


def _had_raised_the_noise(lines: Floats, periodogram: Periodogram) -> bool:
    near = lines[:, None] + _SURROUNDINGS / periodogram.fit.samples
    return bool(np.any(periodogram.excess(near[(near > 0) & (near < 0.5)]) < 1 / _RAISED))


def _separate_peaks(periodogram: Periodogram, equations: Equations, chi2: Floats) -> Indices:
    """Those that would stand out even without what the larger ones can leak.

    The largest amplitude goes first, not the highest χ²: a line raises the noise round itself, and its images do not.
    """
    samples, width = periodogram.fit.samples, search_width(periodogram.fit.regression.valid, 0.5)
    levels = np.linspace(2, 10, 801)
    threshold = levels[np.argmax(false_alarm(levels**2, 2, len(chi2), width) < _WORTH_FITTING)]
    places = local_maxima(np.where(chi2 > threshold**2, chi2, 0.0))[:_MOST_CANDIDATES]
    places = places[
        (chi2[places] > threshold**2) & (periodogram.nearest_lines(equations.cycles[places])[1] > MAIN_LOBE)
    ]
    places = places[equations.cycles[places] * samples > MAIN_LOBE]
    amplitudes = 2 * np.abs(equations.numerator[places]) / equations.whole[places]
    order = np.argsort(-amplitudes)
    places, amplitudes, found = places[order], amplitudes[order], []
    cycles, heights = equations.cycles[places], np.sqrt(chi2[places])
    spare, kept = 1 - threshold / heights, np.full(len(places), periodogram.fit.regression.valid.mean())
    for index in range(len(places)):
        if spare[index] > 0:
            found.append(index)
            apart = np.abs(cycles - cycles[index]) * samples
            windows = (periodogram.information.window(cycles + sign * cycles[index], kept) for sign in (1, -1))
            leak = np.maximum(sum(map(np.abs, windows)), 1 / (np.pi * apart + 1))
            spare -= _LEAK_MARGIN * leak * np.maximum(heights[index] / heights, amplitudes[index] / amplitudes)
    return np.asarray(places[found])


def _summits(cycles: Floats, heights: Floats, peaks: Indices) -> Floats:
    """Of the parabola through each peak and its neighbours."""
    low, top, high = (heights[(peaks + side).clip(0, len(heights) - 1)] for side in (-1, 0, 1))
    inner = (low > 0) & (high > 0) & (low < top) & (high < top)
    steps = np.divide(high - low, 2 * (2 * top - low - high), out=np.zeros(len(peaks)), where=inner)
    return np.asarray(cycles[peaks] + steps * cycles[0])
