"""Figures of a user's own series, which `name` labels.

Times count from the first sample, in `time_unit`, unless `dates` gives each sample's own.
"""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from numpy.typing import ArrayLike

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit
from microscope_core.numerics.interpolation import bridged
from microscope_core.numerics.thinning import POINTS, amplitude_spectrum, envelope
from microscope_core.report import style

_MOST_CHECKS = 8


def _draw(ax: Axes, values: Floats, times: Any, colour: str, marker: str = "") -> Artist:
    if len(values) <= 20 * POINTS:
        return ax.plot(times, values, color=colour, linewidth=0.8, marker=marker, markersize=2)[0]
    middles, lowest, highest = envelope(values, 4 * POINTS)
    return ax.fill_between(
        times[middles.astype(int).clip(max=len(times) - 1)], lowest, highest, color=colour, linewidth=0.8
    )


def time_axis(ax: Axes, count: int, fs: float, time_unit: str, dates: ArrayLike | None) -> tuple[Any, str]:
    """Each sample's place on the axis, and the axis's label."""
    times = np.arange(count) / fs if dates is None else np.asarray(dates)
    if times.dtype.kind != "M":
        return times, f"time ({time_unit})" if dates is None else "time"
    ax.xaxis.set_major_locator(locator := AutoDateLocator())  # type: ignore[no-untyped-call]
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    return times, "date"


def fitted_series(
    y: Floats,
    design: Floats,
    fit: Fit,
    fs: float,
    ax: Axes | None = None,
    *,
    name: str = "y",
    time_unit: str = "s",
    dates: ArrayLike | None = None,
) -> Axes:
    """The series, shape (n,), and the fitted model.

    `design` has shape (n, k), and `fs` is in samples per `time_unit`.
    With the series from `help(microscope_core.report.figures)`:

    >>> ax = figures.fitted_series(y, design, fit, fs=4.0, name="height")
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('time (s)', 'height')
    """
    ax = style.axes_or_new(ax)
    times, label = time_axis(ax, len(y), fs, time_unit, dates)
    data, model = _draw(ax, y, times, style.GREY), _draw(ax, design @ fit.values, times, style.BLUE)
    style.legend(ax, [(data, "data"), (model, "model")])
    return style.label(ax, label, name)


def fit_spectrum(
    y: Floats, design: Floats, fit: Fit, fs: float, ax: Axes | None = None, *, name: str = "y", time_unit: str = "s"
) -> Axes:
    """The amplitude spectrum of the filled residual, and the noise model that the error bars rest on.

    `y` has shape (n,), `design` (n, k), and `fs` is in samples per `time_unit`.
    With the series from `help(microscope_core.report.figures)`:

    >>> ax = figures.fit_spectrum(y, design, fit, fs=4.0, name="height")
    >>> ax.get_ylabel()
    'amplitude ([height]/√(Hz))'
    """
    ax, residuals = style.axes_or_new(ax), fit.residuals
    if residuals is None:
        residuals = y - design @ fit.values
        residuals = bridged(residuals, np.isfinite(residuals))
    if len(y) < 8 or np.ptp(residuals) == 0:
        return style.nothing(ax, "The residual has no spectrum to show.")
    frequencies, amplitudes = amplitude_spectrum(residuals, fs)
    (measured,) = ax.plot(frequencies, amplitudes, color=style.BLUE, linewidth=1)
    (model,) = ax.plot(frequencies, np.sqrt(fit.psd(frequencies)), "--", color=style.BLACK, linewidth=1)
    style.logarithmic(ax, "xy")
    style.legend(ax, [(measured, "residual"), (model, "noise model")])
    rate = "Hz" if time_unit == "s" else f"1/{time_unit}"
    return style.label(ax, f"frequency ({rate})", f"amplitude ([{name}]/√({rate}))")


def error_checks(fit: Fit, ax: Axes) -> Axes:
    """For each parameter, the same fit at nearby frequencies, in units of the error bar that was first quoted."""
    if not (checks := sorted(fit.checks, key=lambda check: check.p_value)[:_MOST_CHECKS]):
        return style.nothing(ax, "No error bar could be checked at nearby frequencies.")
    entries: dict[str, Artist] = {}
    for row, check in enumerate(checks):
        places = row + np.linspace(-0.3, 0.3, len(check.pulls))
        (entries["fits nearby"],) = ax.plot(check.pulls, places, ".", color=style.GREY, markersize=3)
        for label, size, colour in (("their rms", check.ratio, style.BLUE), ("error bar", check.widened, style.RED)):
            entries[label] = ax.vlines([-size, size], row - 0.4, row + 0.4, color=colour)
    style.name_rows(ax, [check.name for check in checks])
    style.legend(ax, [(artist, label) for label, artist in entries.items()])
    return style.label(ax, "value / first σ")


def filled_series(
    y: Floats,
    filled: Floats,
    fs: float,
    ax: Axes | None = None,
    *,
    name: str = "y",
    time_unit: str = "s",
    dates: ArrayLike | None = None,
) -> Axes:
    """The series, shape (n,), and what was put in its gaps.

    `filled` has the shape of `y`, and `fs` is in samples per `time_unit`.
    With the series from `help(microscope_core.report.figures)`:

    >>> ax = figures.filled_series(y, mc.fill(y, method="linear"), fs=4.0)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['data', 'filled']
    """
    ax = style.axes_or_new(ax)
    times, label = time_axis(ax, len(y), fs, time_unit, dates)
    data = _draw(ax, y, times, style.GREY)
    added = _draw(ax, np.where(np.isfinite(y), np.nan, filled), times, style.RED, "o")
    style.legend(ax, [(data, "data"), (added, "filled")])
    return style.label(ax, label, name)
