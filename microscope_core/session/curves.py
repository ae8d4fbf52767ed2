"""The curves that the report draws for one fitted segment (a session, or a part of one).

A segment has up to millions of samples, and the report is drawn from the stored result alone. So each curve is
reduced here to a few hundred points, and rounded.
"""

from collections.abc import Iterable

import numpy as np
from scipy import fft

from microscope_core.data.arrays import Floats
from microscope_core.data.session_result import Curve, SessionCurves, SignalZoom
from microscope_core.numerics.bands import end_taper
from microscope_core.numerics.downsampling import PLOT_POINTS, amplitude_spectrum, envelope
from microscope_core.numerics.fourier import convolve, rfft
from microscope_core.numerics.interpolation import interpolate_gaps
from microscope_core.session.fit import SessionFit

# In s. A glitch is drawn from this long before its peak to three times as long after. The default mask ends 15 s after.
_GLITCH_MARGIN = 15.0
# The noise "near the signals" is that below this multiple of the lowest signal frequency. A wider band would give more
# points, but say less about the signals' errors.
_LOW_BAND_MULTIPLE = 4
# Each point of a noise level averages about this many independent values, which gives its amplitude to some 11 %.
_VALUES_PER_POINT = 40
# The zoom on f_EP has this many frequency bins on each side, enough to show the level of the noise around a line.
_ZOOM_BINS = 40
# The fraction of the samples that is tapered at each end for that zoom, so that the slow noise does not leak into it.
_ZOOM_TAPER = 0.05


def compute_curves(
    fitted: SessionFit, residuals: Floats, whitened: Floats, terms: Iterable[tuple[str, Floats]]
) -> SessionCurves:
    """Return all the curves of a fitted segment.

    residuals: the fit's residuals in m/s², shape (n,), with their gaps filled.
    whitened: those residuals, filtered to unit variance and a flat spectrum.
    terms: the name of each term of the measurement equation, with its value in m/s², shape (n,).
    """
    session = fitted.session
    problem = fitted.problem
    fit = fitted.fit
    fs = problem.fs
    drift_columns = list(problem.drift)
    drift = problem.design[:, drift_columns] @ fit.values[drift_columns]

    def spectrum_curve(values: Floats) -> Curve:
        """Return the amplitude spectral density of a series whose missing samples are interpolated linearly."""
        return _rounded_curve(*amplitude_spectrum(interpolate_gaps(values, session.valid), fs))

    frequencies, residual_spectrum = amplitude_spectrum(residuals, fs)
    block_middles, lowest, highest = envelope(np.where(problem.valid, whitened, np.nan))
    # The clipping puts the outliers into the outermost bins.
    density, edges = np.histogram(whitened[problem.valid].clip(-7.9, 7.9), np.linspace(-8, 8, 65), density=True)
    return SessionCurves(
        spectra={
            "raw": spectrum_curve(2 * session["half_difference"]),
            "corrected": spectrum_curve(problem.y),
            "masked, filled, less the fit": _rounded_curve(frequencies, residual_spectrum),
            "noise model": _rounded_curve(frequencies, np.sqrt(fit.psd(frequencies))),
        },
        terms={name: spectrum_curve(value) for name, value in terms if np.ptp(value) > 0},
        mask=_rounded_curve(*amplitude_spectrum(problem.valid.astype(float), fs)),
        drift=_drift_curves(drift, residuals, fs),
        glitch=_largest_glitch_curves(fitted, residuals),
        whitened={
            "lowest": _rounded_curve(block_middles / fs, lowest),
            "highest": _rounded_curve(block_middles / fs, highest),
        },
        histogram=_rounded_curve((edges[1:] + edges[:-1]) / 2, density),
        noise_level=_noise_level_curves(fitted, whitened),
    )


def compute_zoom(fitted: SessionFit, residuals: Floats, delta_name: str, f_ep: float) -> SignalZoom:
    """Return the transforms of an EP segment's filled `residuals` and of δ's regressor, in the bins around `f_ep`."""
    problem = fitted.problem
    size = fft.next_fast_len(len(residuals), real=True)
    centre = round(f_ep * size / problem.fs)
    bins = np.arange(max(centre - _ZOOM_BINS, 1), min(centre + _ZOOM_BINS, size // 2) + 1)
    taper = end_taper(len(residuals), _ZOOM_TAPER)
    scale = np.sqrt(2 / (problem.fs * (taper @ taper)))
    gravity = problem.design[:, fitted.parameter_names.index(delta_name)]
    parts = []
    for series in (residuals, gravity):
        modes = rfft((series - series.mean()) * taper, size)[bins] * scale
        parts += [tuple(float(f"{value:.4g}") for value in part) for part in (modes.real, modes.imag)]
    return SignalZoom(tuple(float(f"{value:.8g}") for value in bins * problem.fs / size), *parts)


def _rounded_curve(x: Floats, y: Floats) -> Curve:
    """Return the points at which y is finite, with x rounded to eight significant digits and y to four."""
    is_finite = np.isfinite(y)
    rounded_x = tuple(float(f"{value:.8g}") for value in x[is_finite])
    rounded_y = tuple(float(f"{value:.4g}") for value in y[is_finite])
    return Curve(rounded_x, rounded_y)


def _drift_curves(drift: Floats, residuals: Floats, fs: float) -> dict[str, Curve]:
    """Return, by label, block means of the fitted drift and of the drift plus the residuals, in m/s² against s.

    The drift's mean is taken off both.
    """
    block = max(1, len(drift) // PLOT_POINTS)

    def block_means(values: Floats) -> Floats:
        """Return the mean of each whole block of samples."""
        means: Floats = values[: len(values) // block * block].reshape(-1, block).mean(axis=1)
        return means

    times = block_means(np.arange(len(drift)) / fs)
    model = block_means(drift - drift.mean())
    data = model + block_means(residuals)
    return {"data, block means": _rounded_curve(times, data), "drift model": _rounded_curve(times, model)}


def _largest_glitch_curves(fitted: SessionFit, residuals: Floats) -> dict[str, Curve]:
    """Return the residuals round the largest masked excursion: "data" as measured, and "fill" as they were filled.

    Both are in m/s² against s. Return no curve if nothing is masked.
    """
    problem = fitted.problem
    if problem.valid.all():
        return {}
    measured = np.where(fitted.session.valid, problem.y - problem.design @ fitted.fit.values, np.nan)
    # The unmasked samples get a size of −1, so that the peak is a masked one.
    peak = int(np.argmax(np.where(problem.valid, -1.0, np.abs(np.nan_to_num(measured)))))
    margin = min(round(_GLITCH_MARGIN * problem.fs), PLOT_POINTS)
    shown = np.arange(max(peak - margin, 0), min(peak + 3 * margin, len(measured)))
    masked = shown[~problem.valid[shown]]
    return {
        "data": _rounded_curve(shown / problem.fs, measured[shown]),
        "fill": _rounded_curve(masked / problem.fs, residuals[masked]),
    }


def _noise_level_curves(fitted: SessionFit, whitened: Floats) -> dict[str, Curve]:
    """Return, by label, the noise's amplitude over its usual one, against the seconds since the session began.

    One curve is for the low frequencies, whose noise decides the signals' errors, and one is for all frequencies. If
    the fit allowed for a changing noise level, a third curve, "weighting", shows the level that it assumed.
    """
    valid = fitted.problem.valid
    fs = fitted.problem.fs
    noise_scale = fitted.clean.noise_scale
    samples = len(valid)
    fft_size = fft.next_fast_len(samples, real=True)
    cutoff = _LOW_BAND_MULTIPLE * min(fitted.plan.lines.values(), default=fs)
    low_passed = convolve(whitened[None], (fft.rfftfreq(fft_size, 1 / fs) < cutoff).astype(float), fft_size)[
        0, :samples
    ]

    independent_values = 2 * min(cutoff, fs / 2) * samples / fs
    blocks = int(np.clip(independent_values / _VALUES_PER_POINT, 4, PLOT_POINTS // 3))
    starts = np.linspace(0, samples, blocks, endpoint=False).astype(int)
    lengths = np.diff(starts, append=samples)
    valid_counts = np.add.reduceat(valid, starts, dtype=float)
    usable_counts = np.where(valid_counts > lengths / 4, valid_counts, np.nan)  # mostly masked blocks are not drawn
    times = fitted.offset + (starts + lengths / 2) / fs
    # The whitened residuals were divided by the assumed level, so it is multiplied back in.
    assumed_level = np.ones(blocks) if noise_scale is None else np.add.reduceat(noise_scale, starts) / lengths

    curves = {}
    for label, series in ((f"below {cutoff:.2g} Hz", low_passed), ("all frequencies", whitened)):
        block_power = np.add.reduceat(series**2, starts) / usable_counts
        mean_power = series @ series / valid_counts.sum() or 1.0
        curves[label] = _rounded_curve(times, np.sqrt(block_power / mean_power) * assumed_level)
    if noise_scale is not None:
        curves["weighting"] = _rounded_curve(times, assumed_level)
    return curves
