"""Figures of a fit to a series that is not on one even grid: it has uneven times, or is made of several runs.

A run is a separate recording, with its own time grid, offset and noise level. `report.files` combines these figures
for `microscope fit --plot`.
"""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit
from microscope_core.errors import InputError
from microscope_core.report import style
from microscope_core.report.figures.series import set_up_time_axis, spectrum_labels

# An error bar more than this many times the median does not set the axis's range, and runs off the axes instead. It
# would otherwise squeeze the other bars together.
_MAX_SIGMA_RATIO = 4.0
# The most points of a series that are drawn. A longer series is decimated, which saves time but can hide outliers.
_MAX_POINTS = 50_000
# The most runs that are named on the axis. More names would overlap.
_MAX_NAMES = 60


def runs(fit: Fit, parameter: str | None = None, ax: Axes | None = None) -> Axes:
    """Plot each run's own estimate of one parameter against the combined estimate, and return the axes.

    parameter: the parameter's name. By default it is the first that at least two runs measure by themselves.

    With the series from `help(microscope_core.report.figures)`:

    >>> ax = figures.runs(mc.fit(y, design, fs=4.0, runs=np.arange(len(y)) * 2 // len(y)))
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['0', '1']
    """
    if parameter is not None and parameter not in fit.names:
        raise InputError(f"The fit has no parameter {parameter!r}; choose from {', '.join(fit.names)}.")
    ax = style.axes_or_new(ax)
    name = parameter or next(iter(fit.agreement), None)
    if name is None or name not in fit.agreement:
        return style.show_placeholder(ax, "No two runs measure this by themselves.")
    index = fit.names.index(name)
    values, sigmas = np.array([(run.values[index], run.sigmas[index]) for run in fit.runs]).T
    entries = style.plot_estimates(ax, values, sigmas, (fit.values[index], fit.sigmas[index]), "run")
    max_sigma = _MAX_SIGMA_RATIO * np.nanmedian(sigmas)
    if np.nanmax(sigmas) > max_sigma:
        is_narrow = sigmas <= max_sigma
        ends = np.r_[(values - sigmas)[is_narrow], (values + sigmas)[is_narrow], fit.values[index]]
        margin = np.ptp(ends) / 10
        ax.set_xlim(ends.min() - margin, ends.max() + margin)
    stride = math.ceil(len(fit.runs) / _MAX_NAMES)
    style.label_rows(ax, [run.name if row % stride == 0 else "" for row, run in enumerate(fit.runs)])
    style.add_legend(ax, entries)
    ax.locator_params("x", nbins=4)
    return style.label_axes(ax, f"{name} (agreement: p = {fit.agreement[name].p_value:.2g})")


def plot_fitted_points(y: Floats, model: Floats, times: Any, time_label: str, name: str, ax: Axes) -> Axes:
    """Plot a series and its model as points, and return the axes. A line would join samples that are far apart.

    y, model, times: the data, the model with each run's offset, and the samples' times or dates, all of shape (n,).
    time_label: the label of the time axis. If it is empty, the label is "date" or "time".
    name: the label of the series.
    """
    times, default_label = set_up_time_axis(ax, len(y), 1.0, "", times)
    stride = math.ceil(len(y) / _MAX_POINTS)
    (data_points,) = ax.plot(times[::stride], y[::stride], ".", color=style.GREY, markersize=3, rasterized=True)
    (model_points,) = ax.plot(times[::stride], model[::stride], ".", color=style.BLUE, markersize=1.5, rasterized=True)
    style.add_legend(ax, [(data_points, "data"), (model_points, "model")])
    return style.label_axes(ax, time_label or default_label, name)


def plot_noise_spectrum(fit: Fit, lowest: float, name: str, time_unit: str, ax: Axes) -> Axes:
    """Plot the amplitude spectral density of the noise model that the error bars rest on, and return the axes.

    If there are several runs, the spectrum is shown at their typical noise level.

    lowest: the frequency at which the curve starts, in cycles per `time_unit`.
    name: the label of the series.
    """
    frequencies = np.geomspace(lowest, max(fit.noise.frequencies[-1], 10 * lowest), 1000)
    amplitudes = np.sqrt(fit.psd(frequencies))
    (model,) = ax.plot(frequencies, amplitudes, "--", color=style.BLACK, linewidth=1)
    ax.set_ylim(amplitudes.min() / 2, amplitudes.max() * 2)
    style.set_log_scale(ax, "xy")
    style.add_legend(ax, [(model, "noise model")])
    return style.label_axes(ax, *spectrum_labels(name, time_unit))
