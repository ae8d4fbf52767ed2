"""The curves that the report draws for a session, small enough to be stored in the result."""

from collections.abc import Iterable

import numpy as np
from scipy import fft

from microscope_core.data.arrays import Floats
from microscope_core.data.result import Curve, SessionCurves
from microscope_core.numerics.fourier import convolve
from microscope_core.numerics.interpolation import bridged
from microscope_core.numerics.thinning import POINTS, amplitude_spectrum, envelope
from microscope_core.session.fit import SessionFit

_MARGIN = 15.0
# The noise is followed up to this many times the slowest signal's frequency, with so many values in each point.
_NEAR_SIGNALS, _VALUES_PER_LEVEL = 4, 40


def diagnose(
    done: SessionFit, residuals: Floats, whitened: Floats, terms: Iterable[tuple[str, Floats]]
) -> SessionCurves:
    session, problem, fit = done.session, done.problem, done.fit
    fs, drifting = problem.fs, list(problem.drift)
    drift = problem.design[:, drifting] @ fit.values[drifting]

    def spectrum(values: Floats) -> Curve:
        return _curve(*amplitude_spectrum(bridged(values, session.valid), fs))

    filled = amplitude_spectrum(residuals, fs)
    middles, lowest, highest = envelope(np.where(problem.valid, whitened, np.nan))
    density, edges = np.histogram(whitened[problem.valid].clip(-7.9, 7.9), np.linspace(-8, 8, 65), density=True)
    return SessionCurves(
        spectra={
            "raw": spectrum(2 * session["half_difference"]),
            "corrected": spectrum(problem.y),
            "masked, filled, less the fit": _curve(*filled),
            "noise model": _curve(filled[0], np.sqrt(fit.psd(filled[0]))),
        },
        terms={name: spectrum(value) for name, value in terms if np.ptp(value) > 0},
        mask=_curve(*amplitude_spectrum(problem.valid.astype(float), fs)),
        drift=_drift(drift, residuals, fs),
        glitch=_glitch(done, residuals),
        whitened={"lowest": _curve(middles / fs, lowest), "highest": _curve(middles / fs, highest)},
        histogram=_curve((edges[1:] + edges[:-1]) / 2, density),
        noise_level=_noise_level(done, whitened),
    )


def _curve(x: Floats, y: Floats) -> Curve:
    known = np.isfinite(y)
    return Curve(tuple(float(f"{value:.8g}") for value in x[known]), tuple(float(f"{value:.4g}") for value in y[known]))


def _drift(drift: Floats, residuals: Floats, fs: float) -> dict[str, Curve]:
    block = max(1, len(drift) // POINTS)
    times, model, noise = (
        values[: len(values) // block * block].reshape(-1, block).mean(axis=1)
        for values in (np.arange(len(drift)) / fs, drift - drift.mean(), residuals)
    )
    return {"data, block means": _curve(times, model + noise), "drift model": _curve(times, model)}


def _glitch(done: SessionFit, residuals: Floats) -> dict[str, Curve]:
    """The largest masked excursion, and what took its place."""
    problem, measured = done.problem, done.session.valid
    if problem.valid.all():
        return {}
    data = np.where(measured, problem.y - problem.design @ done.fit.values, np.nan)
    peak = int(np.argmax(np.where(problem.valid, -1.0, np.abs(np.nan_to_num(data)))))
    margin = min(round(_MARGIN * problem.fs), POINTS)
    near = np.arange(max(peak - margin, 0), min(peak + 3 * margin, len(data)))
    masked = near[~problem.valid[near]]
    return {"data": _curve(near / problem.fs, data[near]), "fill": _curve(masked / problem.fs, residuals[masked])}


def _noise_level(done: SessionFit, whitened: Floats) -> dict[str, Curve]:
    """Near the signals, where it decides their errors, and over all frequencies."""
    valid, fs, scale = done.problem.valid, done.problem.fs, done.clean.noise_scale
    size, top = fft.next_fast_len(len(valid), real=True), _NEAR_SIGNALS * min(done.plan.lines.values(), default=fs)
    slow = convolve(whitened[None], (fft.rfftfreq(size, 1 / fs) < top) * 1.0, size)[0, : len(valid)]
    count = int(np.clip(2 * min(top, fs / 2) * len(valid) / fs / _VALUES_PER_LEVEL, 4, POINTS // 3))
    starts = np.linspace(0, len(valid), count, endpoint=False).astype(int)
    lengths, observed = np.diff(starts, append=len(valid)), np.add.reduceat(valid, starts, dtype=float)
    times, curves = done.offset + (starts + lengths / 2) / fs, {}
    weighting = np.ones(count) if scale is None else np.add.reduceat(scale, starts) / lengths
    for label, series in ((f"below {top:.2g} Hz", slow), ("all frequencies", whitened)):
        power = np.add.reduceat(series**2, starts) / np.where(observed > lengths / 4, observed, np.nan)
        levels = np.sqrt(power / (series @ series / observed.sum() or 1.0)) * weighting
        curves[label] = _curve(times, levels)
    return curves if scale is None else curves | {"weighting": _curve(times, weighting)}
