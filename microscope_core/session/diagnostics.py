"""The curves that the report draws for a session, small enough to be stored in the result."""

from collections.abc import Iterable

import numpy as np

from microscope_core.data.arrays import Floats
from microscope_core.data.result import Curve, Diagnostics
from microscope_core.numerics.interpolation import bridged
from microscope_core.numerics.thinning import POINTS, amplitude_spectrum, envelope
from microscope_core.session.fit import SessionFit

_MARGIN = 15.0


def diagnose(done: SessionFit, residuals: Floats, whitened: Floats, terms: Iterable[tuple[str, Floats]]) -> Diagnostics:
    session, problem, fit = done.session, done.problem, done.fit
    fs, drifting = problem.fs, list(problem.drift)
    drift = problem.design[:, drifting] @ fit.values[drifting]

    def spectrum(values: Floats) -> Curve:
        return _curve(*amplitude_spectrum(bridged(values, session.valid), fs))

    filled = amplitude_spectrum(residuals, fs)
    middles, lowest, highest = envelope(np.where(problem.valid, whitened, np.nan))
    density, edges = np.histogram(whitened[problem.valid].clip(-7.9, 7.9), np.linspace(-8, 8, 65), density=True)
    return Diagnostics(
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
