"""Figures of one session, from the diagnostics in a result."""

from collections.abc import Mapping

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from microscope_core.data.result import Curve, SessionCurves, SessionResult
from microscope_core.errors import InputError
from microscope_core.report import style

_HOUR = 3600.0
_AMPLITUDE = "amplitude (m/s²/√Hz)"


def _diagnostics(session: SessionResult) -> SessionCurves:
    if session.diagnostics is None:
        raise InputError(f"{session.name} has no diagnostics to draw. Run the analysis again.")
    return session.diagnostics


def _frequency_axes(ax: Axes, frequencies: Mapping[str, float], unit: str) -> Axes:
    style.logarithmic(ax, "xy")
    last, tier = 0.0, 0
    for name, frequency in sorted(frequencies.items(), key=lambda item: item[1]):
        tier, last = (tier + 1) % 3 if frequency < 2.6 * last else 0, frequency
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
    return style.label(ax, "frequency (Hz)", unit)


def spectra(session: SessionResult, ax: Axes | None = None) -> Axes:
    """The amplitude spectrum of the difference: raw, corrected, and masked and filled; with the noise model.

    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.spectra(result.sessions[-1])
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('frequency (Hz)', 'amplitude (m/s²/√Hz)')
    """
    ax, curves = style.axes_or_new(ax), _diagnostics(session).spectra
    looks = ((style.GREY, "-"), (style.ORANGE, "-"), (style.BLUE, "-"), (style.BLACK, "--"))
    entries: list[tuple[Artist, str]] = [
        (ax.plot(curve.x, curve.y, color=colour, linestyle=dash, linewidth=1)[0], name)
        for (name, curve), (colour, dash) in zip(curves.items(), looks, strict=False)
    ]
    style.legend(ax, entries)
    return _frequency_axes(ax, session.frequencies, _AMPLITUDE)


def terms(session: SessionResult, ax: Axes | None = None) -> Axes:
    """The amplitude spectrum of each term of the measurement equation, against the noise.

    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.terms(result.sessions[-1])
    >>> "gravity_gradient" in [text.get_text() for text in ax.get_legend().get_texts()]
    True
    """
    ax, diagnostics = style.axes_or_new(ax), _diagnostics(session)
    entries: list[tuple[Artist, str]] = [
        (ax.plot(curve.x, curve.y, linewidth=1, **look)[0], name)
        for (name, curve), look in zip(diagnostics.terms.items(), style.styles(marker=""), strict=False)
    ]
    noise = diagnostics.spectra["noise model"]
    entries.append((ax.plot(noise.x, noise.y, color=style.BLACK, linestyle="--", linewidth=1)[0], "noise model"))
    ax.set_yscale("log")
    ax.set_ylim(min(noise.y) / 1e3, 2 * max(max(curve.y) for curve in (noise, *diagnostics.terms.values())))
    style.legend(ax, entries)
    return _frequency_axes(ax, session.frequencies, _AMPLITUDE)


def mask_spectrum(session: SessionResult, ax: Axes | None = None) -> Axes:
    """The spectrum of the mask itself. A line at f_EP means that glitches follow the signal's rhythm.

    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.mask_spectrum(result.sessions[-1])
    >>> ax.get_ylabel()
    'amplitude of the mask (1/√Hz)'
    """
    ax, curve = style.axes_or_new(ax), _diagnostics(session).mask
    if not any(curve.y):
        return style.nothing(ax, "No sample is masked.")
    ax.plot(curve.x, curve.y, color=style.BLUE, linewidth=1)
    return _frequency_axes(ax, session.frequencies, "amplitude of the mask (1/√Hz)")


def _scaled(curve: Curve, x: float, y: float, origin: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    return (np.array(curve.x) - origin) / x, np.array(curve.y) / y


def drift(session: SessionResult, ax: Axes | None = None) -> Axes:
    """The slow part of the corrected difference, about its mean, and the model fitted to it.

    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.drift(result.sessions[-1])
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('time (h)', 'acceleration (1e-12 m/s²)')
    """
    ax, curves = style.axes_or_new(ax), _diagnostics(session).drift
    entries: list[tuple[Artist, str]] = [
        (ax.plot(*_scaled(curve, _HOUR, 1e-12), color=colour, linewidth=width)[0], name)
        for (name, curve), colour, width in zip(curves.items(), (style.GREY, style.BLUE), (0.8, 1.5), strict=False)
    ]
    style.legend(ax, entries)
    return style.label(ax, "time (h)", "acceleration (1e-12 m/s²)")


def glitch(session: SessionResult, ax: Axes | None = None) -> Axes:
    """The largest glitch, with its mask and what fills it.

    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.glitch(result.sessions[-1])
    >>> ax.get_ylabel()
    'acceleration (1e-9 m/s²)'
    """
    ax, curves = style.axes_or_new(ax), _diagnostics(session).glitch
    if not curves:
        return style.nothing(ax, "No sample is masked.")
    origin = min(curves["data"].x + curves["fill"].x)
    times, filled = _scaled(curves["fill"], 1, 1e-9, origin)
    breaks = np.flatnonzero(np.diff(times) > 1.5 * np.diff(times).min(initial=np.inf)) + 1
    for span in np.split(times, breaks):
        shade = ax.axvspan(span[0], span[-1], color=style.SKY, alpha=0.25, linewidth=0)
    (data,) = ax.plot(*_scaled(curves["data"], 1, 1e-9, origin), color=style.BLACK, linewidth=0.8)
    (fill,) = ax.plot(
        np.insert(times, breaks, np.nan), np.insert(filled, breaks, np.nan), color=style.RED, linewidth=1.3
    )
    style.legend(ax, [(data, "corrected data, less the fit"), (shade, "mask"), (fill, "fill")])
    return style.label(ax, f"time (s) from {origin / _HOUR:.2f} h", "acceleration (1e-9 m/s²)")


def whitened(session: SessionResult, ax: Axes | None = None) -> Axes:
    """The whitened residuals: their extremes through the session, and their distribution against a unit normal.

    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.whitened(result.sessions[-1])
    >>> ax.get_ylabel()
    'whitened residual (σ)'
    """
    ax, diagnostics = style.axes_or_new(ax), _diagnostics(session)
    (hours, lowest), (_, highest) = (_scaled(curve, _HOUR, 1) for curve in diagnostics.whitened.values())
    band = ax.fill_between(hours, lowest, highest, color=style.SKY, linewidth=0)
    # The distribution lies on its side, beyond the session's end.
    density, places = np.array(diagnostics.histogram.y), np.array(diagnostics.histogram.x)
    left, width = 1.04 * hours[-1], 0.5 * hours[-1]
    (measured,) = ax.plot(left + width * density, places, color=style.BLUE, linewidth=1.8)
    (normal,) = ax.plot(left + width * np.exp(-(places**2) / 2) / np.sqrt(2 * np.pi), places, "--", color=style.ORANGE)
    ax.set_xticks([tick for tick in ax.get_xticks() if 0 <= tick <= hours[-1]])
    style.legend(ax, [(band, "lowest to highest"), (measured, "distribution"), (normal, "unit normal")])
    return style.label(ax, "time (h)", "whitened residual (σ)")
