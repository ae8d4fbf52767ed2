"""Figures of a series in runs, or at uneven times."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit
from microscope_core.errors import InputError
from microscope_core.report import style
from microscope_core.report.figures.series import time_axis

# A run whose σ is this many times the median would flatten the others. Its bar runs off the axes.
_WIDEST_BAR = 4.0
_MOST_POINTS, _MOST_NAMES = 50_000, 60


def runs(fit: Fit, parameter: str | None = None, ax: Axes | None = None) -> Axes:
    """One parameter in each run, against the combination; by default, the first that the runs measure.

    With the series from `help(microscope_core.report.figures)`:

    >>> ax = figures.runs(mc.fit(y, design, fs=4.0, runs=np.arange(len(y)) * 2 // len(y)))
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['0', '1']
    """
    if parameter is not None and parameter not in fit.names:
        raise InputError(f"The fit has no parameter {parameter!r}; choose from {', '.join(fit.names)}.")
    ax, name = style.axes_or_new(ax), parameter or next(iter(fit.agreement), None)
    if name is None or name not in fit.agreement:
        return style.nothing(ax, "No two runs measure this by themselves.")
    index = fit.names.index(name)
    values, sigmas = np.array([(run.values[index], run.sigmas[index]) for run in fit.runs]).T
    entries = style.estimates(ax, values, sigmas, (fit.values[index], fit.sigmas[index]), "run")
    if np.nanmax(sigmas) > (widest := _WIDEST_BAR * np.nanmedian(sigmas)):
        ends = np.r_[(values - sigmas)[sigmas <= widest], (values + sigmas)[sigmas <= widest], fit.values[index]]
        ax.set_xlim(ends.min() - np.ptp(ends) / 10, ends.max() + np.ptp(ends) / 10)
    every = -(-len(fit.runs) // _MOST_NAMES)
    style.name_rows(ax, [run.name * (row % every == 0) for row, run in enumerate(fit.runs)])
    style.legend(ax, entries)
    ax.locator_params("x", nbins=4)
    return style.label(ax, f"{name} (agreement: p = {fit.agreement[name].p_value:.2g})")


def fitted_points(y: Floats, model: Floats, times: Any, label: str, name: str, ax: Axes) -> Axes:
    """The series and its model, with each run's offset, as points: a line would join what does not follow on."""
    (times, dated), every = time_axis(ax, len(y), 1.0, "", times), slice(None, None, -(-len(y) // _MOST_POINTS))
    entries: list[tuple[Artist, str]] = [
        (ax.plot(times[every], values[every], ".", color=colour, markersize=size, rasterized=True)[0], what)
        for values, colour, size, what in ((y, style.GREY, 3, "data"), (model, style.BLUE, 1.5, "model"))
    ]
    style.legend(ax, entries)
    return style.label(ax, label or dated, name)


def noise_spectrum(fit: Fit, lowest: float, name: str, time_unit: str, ax: Axes) -> Axes:
    """The noise that the error bars rest on, from the `lowest` frequency up; among runs, at their usual level."""
    frequencies = np.geomspace(lowest, max(fit.noise.frequencies[-1], 10 * lowest), 1000)
    amplitudes = np.sqrt(fit.psd(frequencies))
    (model,) = ax.plot(frequencies, amplitudes, "--", color=style.BLACK, linewidth=1)
    ax.set_ylim(amplitudes.min() / 2, amplitudes.max() * 2)
    style.logarithmic(ax, "xy")
    style.legend(ax, [(model, "noise model")])
    rate = "Hz" if time_unit == "s" else f"1/{time_unit}"
    return style.label(ax, f"frequency ({rate})", f"amplitude ([{name}]/√({rate}))")
