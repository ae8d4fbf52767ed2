"""Tests of a session's fit that its χ² cannot make, since the noise spectrum is learnt from the same residuals."""

import numpy as np
from attrs import evolve
from scipy import fft

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    add_diagnostics,
    doubt,
)
from microscope_core.data.result import Quality
from microscope_core.numerics.bands import end_taper
from microscope_core.numerics.fourier import convolve
from microscope_core.numerics.precision import Circulant, periodogram
from microscope_core.series.cleaning.repeating import hidden_multiples
from microscope_core.session.cost import quiet_noise
from microscope_core.session.fit import SessionFit

_UNSETTLED = "The search for leaps and glitches did not come to an end. Look at its events, and at the residual."
_REPEATS = (
    "Something repeats each orbit, and f_EP is a multiple of the orbital frequency. The part of it at f_EP cannot be "
    "told from δ; the error bar allows for as much as lies at the nearest other multiples."
)
_NOT_FILLED = "The gaps could not be filled for the tests of the fit. Try --exact."
_OUTLIER = 6.0
_NEIGHBOURS = 12
# Noise alone passes this ratio to the local level in one bin of ten million.
_LINE_RATIO = 16.0


def quality_of(done: SessionFit, residuals: Floats | None, f_ep: float | None) -> tuple[Quality, Floats | None]:
    """With the filled `residuals`, also make the further tests and return the whitened residuals."""
    fit, problem = done.fit, done.problem
    if not done.clean.findings.settled:
        fit = add_diagnostics(fit, doubt(Code.CLEANING, _UNSETTLED))
    if f_ep and (repeating := done.clean.findings.repeating):
        duration = len(problem.y) / problem.fs
        if hidden_multiples(repeating, [f_ep], duration):
            fit = add_diagnostics(fit, doubt(Code.CLEANING, _REPEATS))
    if not (fit.converged or fit.doubts):
        fit = add_diagnostics(fit, doubt(Code.NO_CONVERGENCE, _NOT_FILLED))
    quality = Quality(
        chi2=float(fit.chi2), dof=float(fit.dof), converged=bool(fit.converged), notes=fit.notes, doubts=fit.doubts
    )
    if residuals is None:
        return quality, None
    samples = len(residuals)
    quality = _with_cost(quality, done, residuals, f_ep) if f_ep else quality
    residuals = residuals if done.clean.noise_scale is None else residuals / done.clean.noise_scale
    size, taper = fft.next_fast_len(samples, real=True), end_taper(samples, np.clip(512 / samples, 0.015, 0.3))
    gain = np.sqrt(Circulant.of(fit.noise, problem.fs, size).weight)
    gain[:3] = 0  # these bins are the drift's, and their noise level is only extrapolated
    whitened = convolve((residuals * taper)[None], gain, size)[0, :samples]
    power = periodogram(residuals * taper, size)
    unmodelled = (_line_near(power, line * size / problem.fs) for line in done.plan.lines.values())
    quality = evolve(
        quality,
        outliers=int(np.count_nonzero((np.abs(whitened) > _OUTLIER) & problem.valid)),
        unmodelled_line=next((place * problem.fs / size for place in unmodelled if place), None),
        mask_line=_mask_line(problem.valid, f_ep / problem.fs) if f_ep else None,
    )
    return quality, whitened


def _with_cost(quality: Quality, done: SessionFit, residuals: Floats, f_ep: float) -> Quality:
    problem = done.problem
    if not (found := quiet_noise(residuals, problem.valid, problem.fs, f_ep)) or not found[0]:
        return quality
    best = np.sqrt(problem.fs * found[0] / (2 * len(residuals) * np.var(problem.design[:, 0])))
    loud = tuple((done.offset + start / problem.fs, done.offset + stop / problem.fs) for start, stop in found[1])
    return evolve(quality, cost=float(done.fit.sigmas[0] / best), loud=loud)


def _level(power: Floats, centre: float) -> float:
    """The mean power of the noise round a bin, from a median that lines do not move."""
    reach = max(min(0.4 * centre, 200), 4)
    return float(np.median(power[max(int(centre - reach), 1) : int(centre + 2 * reach) + 1]) / np.log(2))


def _line_near(power: Floats, centre: float) -> int:
    first = int(max(centre - _NEIGHBOURS, 0.75 * centre, 1))
    peak = first + int(np.argmax(power[first : int(centre + _NEIGHBOURS) + 1]))
    # Twice the ratio: on a steep spectrum the level changes across these bins.
    return peak if power[peak] > 2 * _LINE_RATIO * _level(power, centre) else 0


def _mask_line(valid: Flags, cycles_per_sample: float) -> float | None:
    samples, gaps = len(valid), np.flatnonzero(~valid)
    if len(gaps) == 0:
        return None
    turns = np.exp(-2j * np.pi * cycles_per_sample)
    line = abs(np.sum(turns**gaps) - len(gaps) / samples * (1 - turns**samples) / (1 - turns))
    size = fft.next_fast_len(samples, real=True)
    level = _level(periodogram(valid - valid.mean(), size), cycles_per_sample * size)
    return float(2 * line / samples) if line**2 / size > _LINE_RATIO * level else None
