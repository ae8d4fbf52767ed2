"""What one EP segment gives the null tests and the systematic budget. Everything is in units of δ."""

import math
from collections.abc import Mapping

import numpy as np
from attrs import frozen
from scipy import fft

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.systematic import Systematic
from microscope_core.numerics.bands import end_taper
from microscope_core.numerics.fourier import rfft
from microscope_core.numerics.noise import Noise
from microscope_core.session.cleaning.leftover import Leftover, leftover_glitches
from microscope_core.session.equation import Equation
from microscope_core.session.fit import SessionFit

# δ is fitted at up to this many frequencies, between these multiples of f_EP.
_NEIGHBOURS, _NEIGHBOURHOOD = 300, (0.5, 2.5)
# In frequency bins: nearer than this to anything that was fitted, the residual has lost its noise.
_FITTED_WIDTH = 1.5
# One half gives way to the other over this share of the segment. A sharp cut would leak, as a gap does.
_CROSSING = 0.05
_END_TAPER = 0.015


@frozen
class SegmentChecks:
    """neighbours: the pulls of δ's two quadratures at frequencies beside f_EP; `independent` counts how many are so.

    halves: δ from the first and from the second half, less δ from the whole; `halves_sigma` is their difference's.
    missed: what was taken off δ for the glitches just under the threshold.
    gravity: the amplitude of g_x, in m/s². systematics: the lines that the equation's terms bring.
    twin: the amplitude at f_spin − f_orb, and the error of each of its two parts; None if that cannot be seen.
    """

    neighbours: tuple[float, ...]
    independent: float
    halves: tuple[float, float]
    halves_sigma: float
    leftover: Leftover | None
    missed: float
    gravity: float
    systematics: tuple[Systematic, ...]
    twin: tuple[float, float] | None = None


def check_segment(
    done: SessionFit, headline: str, f_ep: float, equation: Equation, values: Mapping[str, float]
) -> SegmentChecks:
    """headline: the parameter that is δ. The fit must have its weights and residuals."""
    (problem, fit), column = done.clean.steady(), done.columns.index(headline)
    assert fit.weights is not None and fit.residuals is not None
    residuals, weights, regressor = fit.residuals, fit.weights[column], problem.design[:, column]
    noise = Noise.of(fit, problem)
    variance = noise.covariance_of(weights[None])[0, 0]
    # The quoted error over the one that the estimator's weights and spectrum imply.
    quoted = float(fit.sigmas[column] / np.sqrt(variance))
    fitted = [f_ep, 2 * f_ep, *(line.frequency for line in done.clean.findings.lines)]
    neighbours, kept = _neighbours(problem, fit, residuals, variance * np.var(regressor), fitted)

    first = np.clip(0.5 + (0.5 - np.linspace(0, 1, len(weights))) / _CROSSING, 0, 1)
    halves = [part / (part @ regressor) for part in (weights * first, weights * (1 - first))]
    gravity = float(np.sqrt(2) * np.std(done.problem.design[:, column]))
    twin = _twin(done, problem, fit, f_ep, float(fit.sigmas[column]) * gravity)
    return SegmentChecks(
        tuple((neighbours / (quoted * done.clean.findings.noise_left)).round(3).tolist()),
        len(neighbours) * kept,
        (float(halves[0] @ residuals), float(halves[1] @ residuals)),
        quoted * float(noise.covariance_of((halves[0] - halves[1])[None])[0, 0]) ** 0.5,
        leftover_glitches(regressor, residuals, noise, weights, done.clean.findings, done.clean.noise_scale),
        float(done.clean.missed[column]),
        gravity,
        tuple(equation.systematics(done.session, values)),
        twin and (twin[0] / gravity, twin[1] / gravity),
    )


def _twin(done: SessionFit, problem: Problem, fit: Fit, f_ep: float, error: float) -> tuple[float, float] | None:
    """In m/s². A line at f_spin whose size follows the orbit is as large there as at f_EP. error: that at f_EP."""
    assert fit.residuals is not None
    samples, findings, spin = len(problem.y), done.clean.findings, done.frequencies.get("f_spin", 0.0)
    frequency, reach = abs(2 * spin - f_ep), _FITTED_WIDTH * problem.fs / samples
    if any(abs(frequency - other) < reach for other in (0.0, spin, f_ep, 2 * f_ep)):
        return None
    for line in findings.lines:
        if abs(line.frequency - frequency) < reach:
            places = [problem.names.index(name) for name in line.names[:2]]
            own = float(np.linalg.norm(fit.values[places])), float(np.sqrt(np.mean(fit.sigmas[places] ** 2)))
            # A stray that merely lies near takes the twin with it.
            return own if abs(line.frequency - frequency) < reach / 6 else None
    if findings.repeating and abs(math.remainder(frequency, findings.repeating.frequency)) < reach:
        return None
    taper = end_taper(samples, _END_TAPER)
    mode = (fit.residuals * taper) @ np.exp(-2j * np.pi * frequency / problem.fs * np.arange(samples))
    # The filled residual is the numerator of GLS, and the denominator follows from δ's own.
    density, at_f_ep = fit.psd([frequency, f_ep])
    kept = float(np.clip(problem.fs * at_f_ep / samples / error**2, problem.valid.mean() ** 3, 1.0))
    return 2 * abs(mode) / (kept * taper.sum()), float(np.sqrt(problem.fs * density / (kept * samples)))


def _neighbours(
    problem: Problem, fit: Fit, residuals: Floats, spread: float, fitted: list[float]
) -> tuple[Floats, float]:
    """Unit normals if the spectrum is right, and the share of the information that the gaps leave.

    The transform of the filled residual is the numerator of GLS at every frequency at once. The denominator is
    smooth, and follows from δ's own: `spread` is its variance times that of its regressor.
    """
    samples, f_ep = len(residuals), fitted[0]
    size, taper = fft.next_fast_len(samples, real=True), end_taper(samples, _END_TAPER)
    low, high = (min(round(f_ep * multiple * size / problem.fs), size // 2) for multiple in _NEIGHBOURHOOD)
    bins = np.arange(max(low, 4), high)
    frequencies = bins * problem.fs / size
    clear = np.abs(frequencies[:, None] - fitted).min(axis=1) > _FITTED_WIDTH * problem.fs / samples
    nearest = np.flatnonzero(clear)[np.argsort(np.abs(frequencies[clear] - f_ep))[:_NEIGHBOURS]]
    complete = problem.fs * float(fit.psd(f_ep)) / (2 * samples)
    # An estimator that is far from the best says little of the gaps; they cost between one and three times their share.
    kept = float(np.clip(complete / spread, problem.valid.mean() ** 3, 1.0))
    modes = rfft(residuals * taper, size)[bins[nearest]]
    pulls = modes / np.sqrt(kept * (taper @ taper) * problem.fs * fit.psd(frequencies[nearest]) / 4)
    return np.asarray(pulls, complex).view(float), kept
