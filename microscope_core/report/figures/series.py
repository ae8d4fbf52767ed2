"""Figures of a user's own evenly sampled series: its fit, its residual's spectrum, and its filled gaps.

In every figure, `y` is the series, with NaN in its gaps, and `name` is its label. Times count from the first sample,
in `time_unit`, unless `dates` gives each sample's own date or time.
"""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from numpy.typing import ArrayLike

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit
from microscope_core.numerics.downsampling import PLOT_POINTS, amplitude_spectrum, envelope
from microscope_core.numerics.interpolation import interpolate_gaps
from microscope_core.report import style

# The most parameters whose error bars' checks are drawn. More rows would not fit in a panel.
_MAX_CHECKS = 8
# A series of more samples than this is drawn as its envelope, which looks the same and is faster to draw.
_MAX_LINE_SAMPLES = 20 * PLOT_POINTS
# The number of blocks in that envelope. There is about one for each pixel.
_ENVELOPE_BLOCKS = 4 * PLOT_POINTS


def _draw_series(ax: Axes, values: Floats, times: Any, colour: str, marker: str = "") -> Artist:
    """Draw a series, and return its artist for the legend.

    A short series is a line. A long one is a band between the lowest and the highest value in each block of samples.
    """
    if len(values) <= _MAX_LINE_SAMPLES:
        return ax.plot(times, values, color=colour, linewidth=0.8, marker=marker, markersize=2)[0]
    middles, lowest, highest = envelope(values, _ENVELOPE_BLOCKS)
    block_times = times[middles.astype(int).clip(max=len(times) - 1)]
    return ax.fill_between(block_times, lowest, highest, color=colour, linewidth=0.8)


def set_up_time_axis(ax: Axes, count: int, fs: float, time_unit: str, dates: ArrayLike | None) -> tuple[Any, str]:
    """Return the x coordinates of `count` samples, shape (count,), and the label for the x axis.

    The coordinates are `dates` if those are given, and otherwise 0, 1/fs, 2/fs, … in `time_unit`. If `dates` holds
    datetime64 values, the axis also gets calendar ticks.
    """
    if dates is None:
        return np.arange(count) / fs, f"time ({time_unit})"
    times = np.asarray(dates)
    if times.dtype.kind != "M":  # plain numbers, not datetime64
        return times, "time"
    locator = AutoDateLocator()  # type: ignore[no-untyped-call]
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    return times, "date"


def spectrum_labels(name: str, time_unit: str) -> tuple[str, str]:
    """Return the x and y labels for an amplitude spectral density of the series `name`."""
    frequency_unit = "Hz" if time_unit == "s" else f"1/{time_unit}"
    return f"frequency ({frequency_unit})", f"amplitude ([{name}]/√({frequency_unit}))"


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
    """Plot the series `y`, shape (n,), with the fitted model, and return the axes.

    `design` has shape (n, k), and `fs` is in samples per `time_unit`.
    With the series from `help(microscope_core.report.figures)`:

    >>> ax = figures.fitted_series(y, design, fit, fs=4.0, name="height")
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('time (s)', 'height')
    """
    ax = style.axes_or_new(ax)
    times, label = set_up_time_axis(ax, len(y), fs, time_unit, dates)
    data = _draw_series(ax, y, times, style.GREY)
    model = _draw_series(ax, design @ fit.values, times, style.BLUE)
    style.add_legend(ax, [(data, "data"), (model, "model")])
    return style.label_axes(ax, label, name)


def fit_spectrum(
    y: Floats, design: Floats, fit: Fit, fs: float, ax: Axes | None = None, *, name: str = "y", time_unit: str = "s"
) -> Axes:
    """Plot the residual's amplitude spectrum with the noise model that the error bars rest on, and return the axes.

    The residual's gaps are filled as the fit filled them, or by linear interpolation if the fit holds no residual.
    `y` has shape (n,), `design` (n, k), and `fs` is in samples per `time_unit`.
    With the series from `help(microscope_core.report.figures)`:

    >>> ax = figures.fit_spectrum(y, design, fit, fs=4.0, name="height")
    >>> ax.get_ylabel()
    'amplitude ([height]/√(Hz))'
    """
    ax = style.axes_or_new(ax)
    residuals = fit.residuals
    if residuals is None:
        residuals = y - design @ fit.values
        residuals = interpolate_gaps(residuals, np.isfinite(residuals))
    if len(y) < 8 or np.ptp(residuals) == 0:
        return style.show_placeholder(ax, "The residual has no spectrum to show.")
    frequencies, amplitudes = amplitude_spectrum(residuals, fs)
    (measured,) = ax.plot(frequencies, amplitudes, color=style.BLUE, linewidth=1)
    (model,) = ax.plot(frequencies, np.sqrt(fit.psd(frequencies)), "--", color=style.BLACK, linewidth=1)
    style.set_log_scale(ax, "xy")
    style.add_legend(ax, [(measured, "residual"), (model, "noise model")])
    return style.label_axes(ax, *spectrum_labels(name, time_unit))


def plot_error_checks(fit: Fit, ax: Axes) -> Axes:
    """Plot the empirical check of a fit's error bars, and return the axes.

    The check repeats the fit of a parameter at nearby frequencies, where there is no signal, so the values should
    scatter by the parameter's σ. Each row shows one parameter's values as dots, with lines at ± their rms and at ± the
    final error bar, which the check may have widened. The unit is the σ before any widening. The parameters with the
    lowest p-values come first.
    """
    checks = sorted(fit.checks, key=lambda check: check.p_value)[:_MAX_CHECKS]
    if not checks:
        return style.show_placeholder(ax, "No error bar could be checked at nearby frequencies.")
    entries: dict[str, Artist] = {}
    for row, check in enumerate(checks):
        heights = row + np.linspace(-0.3, 0.3, len(check.pulls))  # spread out, so that the dots do not overlap
        (entries["fits nearby"],) = ax.plot(check.pulls, heights, ".", color=style.GREY, markersize=3)
        for label, size, colour in (("their rms", check.ratio, style.BLUE), ("error bar", check.widened, style.RED)):
            entries[label] = ax.vlines([-size, size], row - 0.4, row + 0.4, color=colour)
    style.label_rows(ax, [check.name for check in checks])
    style.add_legend(ax, [(artist, label) for label, artist in entries.items()])
    return style.label_axes(ax, "value / σ before any widening")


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
    """Plot the series `y`, shape (n,), with the values that were put in its gaps, and return the axes.

    `filled` has the shape of `y`, and `fs` is in samples per `time_unit`.
    With the series from `help(microscope_core.report.figures)`:

    >>> ax = figures.filled_series(y, mc.fill(y, method="linear"), fs=4.0)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['data', 'filled']
    """
    ax = style.axes_or_new(ax)
    times, label = set_up_time_axis(ax, len(y), fs, time_unit, dates)
    data = _draw_series(ax, y, times, style.GREY)
    added = _draw_series(ax, np.where(np.isfinite(y), np.nan, filled), times, style.RED, "o")
    style.add_legend(ax, [(data, "data"), (added, "filled")])
    return style.label_axes(ax, label, name)
