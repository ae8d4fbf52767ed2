"""Figures of one session (a continuous recording of the satellite), from the curves that a result stores for it.

The measured series is the difference between the accelerations of the two test masses. The measurement equation models
it as a sum of terms, such as the Earth's gravity gradient, and the corrected difference has the known terms subtracted.
The mask marks the samples that the fit does not use, such as gaps and glitches (short spikes). f_EP is the frequency
at which a violation of the equivalence principle would appear.
"""

from collections.abc import Mapping

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from microscope_core.data.session_result import Curve, SessionCurves, SessionResult
from microscope_core.errors import InputError
from microscope_core.report import style

# The seconds in an hour.
_HOUR = 3600.0
# The label of an axis that shows an acceleration's amplitude spectral density.
_AMPLITUDE_LABEL = "amplitude (m/s²/√Hz)"
# The names of two marked frequencies would overlap if their ratio is under this, so the second is written lower.
_OVERLAP_RATIO = 2.6
# The number of heights at which those names are written, in turn.
_NAME_TIERS = 3


def _stored_curves(session: SessionResult) -> SessionCurves:
    """Return the curves that the result stores for the session. Raise InputError if it stores none."""
    if session.diagnostics is None:
        raise InputError(f"{session.name} has no diagnostics to draw. Run the analysis again.")
    return session.diagnostics


def _finish_spectrum(ax: Axes, frequencies: Mapping[str, float], y_label: str) -> Axes:
    """Give a spectrum logarithmic, labelled axes, mark the named `frequencies` (Hz) on it, and return the axes."""
    style.set_log_scale(ax, "xy")
    previous_frequency = 0.0
    tier = 0
    for name, frequency in sorted(frequencies.items(), key=lambda item: item[1]):
        would_overlap = frequency < _OVERLAP_RATIO * previous_frequency
        tier = (tier + 1) % _NAME_TIERS if would_overlap else 0
        previous_frequency = frequency
        ax.axvline(frequency, color=style.GREY, linewidth=0.6, linestyle=":", zorder=0)
        ax.text(
            frequency,
            0.99 - 0.055 * tier,
            name,
            transform=ax.get_xaxis_transform(),
            size=7,
            ha="center",
            va="top",
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.5},
            parse_math=False,
        )
    low, high = ax.get_ylim()
    ax.set_ylim(low, high * (high / low) ** 0.17)  # room for the names
    return style.label_axes(ax, "frequency (Hz)", y_label)


def spectra(session: SessionResult, ax: Axes | None = None) -> Axes:
    """Plot the amplitude spectrum of the differential acceleration at each stage of the analysis. Return the axes.

    The curves are the raw data, the corrected data, the fit's residual with its masked samples filled, and the noise
    model.
    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.spectra(result.sessions[-1])
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('frequency (Hz)', 'amplitude (m/s²/√Hz)')
    """
    ax = style.axes_or_new(ax)
    curves = _stored_curves(session).spectra
    line_styles = ((style.GREY, "-"), (style.ORANGE, "-"), (style.BLUE, "-"), (style.BLACK, "--"))
    entries: list[tuple[Artist, str]] = []
    for (name, curve), (colour, dash) in zip(curves.items(), line_styles, strict=False):
        (line,) = ax.plot(curve.x, curve.y, color=colour, linestyle=dash, linewidth=1)
        entries.append((line, name))
    style.add_legend(ax, entries)
    return _finish_spectrum(ax, session.frequencies, _AMPLITUDE_LABEL)


def terms(session: SessionResult, ax: Axes | None = None) -> Axes:
    """Plot the amplitude spectrum of each term of the measurement equation with the noise model. Return the axes.

    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.terms(result.sessions[-1])
    >>> "gravity_gradient" in [text.get_text() for text in ax.get_legend().get_texts()]
    True
    """
    ax = style.axes_or_new(ax)
    curves = _stored_curves(session)
    entries: list[tuple[Artist, str]] = []
    for (name, curve), line_style in zip(curves.terms.items(), style.line_styles(marker=""), strict=False):
        (line,) = ax.plot(curve.x, curve.y, linewidth=1, **line_style)
        entries.append((line, name))
    noise = curves.spectra["noise model"]
    (noise_line,) = ax.plot(noise.x, noise.y, color=style.BLACK, linestyle="--", linewidth=1)
    entries.append((noise_line, "noise model"))
    # Whatever lies more than three decades under the noise does not matter, and is cut off.
    ax.set_yscale("log")
    highest = max(max(curve.y) for curve in (noise, *curves.terms.values()))
    ax.set_ylim(min(noise.y) / 1e3, 2 * highest)
    style.add_legend(ax, entries)
    return _finish_spectrum(ax, session.frequencies, _AMPLITUDE_LABEL)


def mask_spectrum(session: SessionResult, ax: Axes | None = None) -> Axes:
    """Plot the amplitude spectrum of the mask, taken as a series of ones and zeros, and return the axes.

    A line at f_EP, the signal's frequency, means that the rate of glitches varies in step with the signal.
    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.mask_spectrum(result.sessions[-1])
    >>> ax.get_ylabel()
    'amplitude of the mask (1/√Hz)'
    """
    ax = style.axes_or_new(ax)
    curve = _stored_curves(session).mask
    if not any(curve.y):
        return style.show_placeholder(ax, "No sample is masked.")
    ax.plot(curve.x, curve.y, color=style.BLUE, linewidth=1)
    return _finish_spectrum(ax, session.frequencies, "amplitude of the mask (1/√Hz)")


def _in_units(curve: Curve, x_unit: float, y_unit: float, origin: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Return the curve's coordinates as the two arrays (x − origin)/x_unit and y/y_unit."""
    return (np.array(curve.x) - origin) / x_unit, np.array(curve.y) / y_unit


def drift(session: SessionResult, ax: Axes | None = None) -> Axes:
    """Plot the slow drift of the corrected data about its mean, with the model fitted to it, and return the axes.

    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.drift(result.sessions[-1])
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('time (h)', 'acceleration (1e-12 m/s²)')
    """
    ax = style.axes_or_new(ax)
    curves = _stored_curves(session).drift
    line_styles = ((style.GREY, 0.8), (style.BLUE, 1.5))  # for the data and for the model
    entries: list[tuple[Artist, str]] = []
    for (name, curve), (colour, width) in zip(curves.items(), line_styles, strict=False):
        (line,) = ax.plot(*_in_units(curve, _HOUR, 1e-12), color=colour, linewidth=width)
        entries.append((line, name))
    style.add_legend(ax, entries)
    return style.label_axes(ax, "time (h)", "acceleration (1e-12 m/s²)")


def glitch(session: SessionResult, ax: Axes | None = None) -> Axes:
    """Plot the session's largest glitch, with the masked samples and the values that fill them. Return the axes.

    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.glitch(result.sessions[-1])
    >>> ax.get_ylabel()
    'acceleration (1e-9 m/s²)'
    """
    ax = style.axes_or_new(ax)
    curves = _stored_curves(session).glitch
    if not curves:
        return style.show_placeholder(ax, "No sample is masked.")
    origin = min(curves["data"].x + curves["fill"].x)  # the earliest time in either tuple
    times, filled = _in_units(curves["fill"], 1, 1e-9, origin)
    # The fill has only the masked samples. A jump of more than one sample in time starts a new masked stretch.
    intervals = np.diff(times)
    breaks = np.flatnonzero(intervals > 1.5 * intervals.min(initial=np.inf)) + 1
    for stretch in np.split(times, breaks):
        shade = ax.axvspan(stretch[0], stretch[-1], color=style.SKY, alpha=0.25, linewidth=0)
    (data,) = ax.plot(*_in_units(curves["data"], 1, 1e-9, origin), color=style.BLACK, linewidth=0.8)
    # A NaN breaks the line between two stretches.
    (fill,) = ax.plot(
        np.insert(times, breaks, np.nan), np.insert(filled, breaks, np.nan), color=style.RED, linewidth=1.3
    )
    style.add_legend(ax, [(data, "corrected data, less the fit"), (shade, "mask"), (fill, "fill")])
    return style.label_axes(ax, f"time (s) from {origin / _HOUR:.2f} h", "acceleration (1e-9 m/s²)")


def whitened(session: SessionResult, ax: Axes | None = None) -> Axes:
    """Plot the range of the whitened residuals against time, and their distribution, and return the axes.

    If the noise model is right, the distribution is the unit normal that is drawn with it.
    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.whitened(result.sessions[-1])
    >>> ax.get_ylabel()
    'whitened residual (σ)'
    """
    ax = style.axes_or_new(ax)
    curves = _stored_curves(session)
    lower_envelope, upper_envelope = curves.whitened.values()
    hours, lowest = _in_units(lower_envelope, _HOUR, 1)
    _, highest = _in_units(upper_envelope, _HOUR, 1)
    band = ax.fill_between(hours, lowest, highest, color=style.SKY, linewidth=0)
    # The distribution lies on its side, beyond the session's end.
    bin_centres = np.array(curves.histogram.x)
    density = np.array(curves.histogram.y)
    left = 1.04 * hours[-1]
    width = 0.5 * hours[-1]
    (measured,) = ax.plot(left + width * density, bin_centres, color=style.BLUE, linewidth=1.8)
    normal_x = left + width * np.exp(-(bin_centres**2) / 2) / np.sqrt(2 * np.pi)
    (normal,) = ax.plot(normal_x, bin_centres, "--", color=style.ORANGE)
    ax.set_xticks([tick for tick in ax.get_xticks() if 0 <= tick <= hours[-1]])
    style.add_legend(ax, [(band, "lowest to highest"), (measured, "distribution"), (normal, "unit normal")])
    return style.label_axes(ax, "time (h)", "whitened residual (σ)")
