"""The figure files that `fit`, `fill` and `scan` save for --plot.

These functions lay out the panels and save the file; `report.figures` draws each panel. Matplotlib is imported only
when a figure is asked for. `observations` holds the series, its design matrix and its times, and `name` labels the
series. A run is one of several separate recordings that were fitted together, each with its own offset.
"""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from microscope_core.data.arrays import Floats
from microscope_core.data.markup import NOT_TRUSTED
from microscope_core.data.problem import Fit
from microscope_core.data.scan import Scan
from microscope_core.errors import InputError
from microscope_core.io.files.atomic import require_writable
from microscope_core.report.saving import default_style, new_figure, save_figure
from microscope_core.series.observations import Observations
from microscope_core.times.time_axis import SECONDS_IN

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The file formats that --plot accepts.
_SUFFIXES = (".png", ".svg", ".pdf")
# The width of every figure, in inches.
_WIDTH = 9.0
# The most parameters in which a figure compares the runs. Their panels stand side by side, so more would be too narrow.
_MAX_COMPARED_PARAMETERS = 3


def check_figure_path(path: Path | None) -> None:
    """Raise InputError if a figure could not be saved at `path`, so that a command fails before its work starts."""
    if path is not None:
        if path.suffix.lower() not in _SUFFIXES:
            raise InputError(f"--plot is {path}; end its name with {', '.join(_SUFFIXES)}.")
        require_writable(path.parent)


@default_style()
def save_fit_figure(path: Path, observations: Observations, fit: Fit, name: str) -> None:
    """Save a figure of a fit: the data with the model, the noise spectrum, and the check of the error bars."""
    if observations.timeline.on_one_grid:
        figure = _fit_figure_on_grid(observations, fit, name)
    else:
        figure = _fit_figure_without_grid(observations, fit, name)
    save_figure(figure, path)


def _fit_figure_on_grid(observations: Observations, fit: Fit, name: str) -> "Figure":
    """Return the figure of a fit to one evenly sampled series, as three panels one above another."""
    from microscope_core.report import figures
    from microscope_core.report.figures.series import plot_error_checks

    timeline = observations.timeline
    figure = new_figure(_WIDTH, 9)
    series_ax, spectrum_ax, checks_ax = figure.subplots(3)
    plot_error_checks(fit, checks_ax)
    if not fit.trusted:
        figure.suptitle(NOT_TRUSTED)
    inputs = (observations.y, observations.design, fit, timeline.fs)
    dates = _absolute_times(observations)
    figures.fitted_series(*inputs, series_ax, name=name, time_unit=timeline.time_unit, dates=dates)
    figures.fit_spectrum(*inputs, spectrum_ax, name=name, time_unit=timeline.time_unit)
    return figure


def _fit_figure_without_grid(observations: Observations, fit: Fit, name: str) -> "Figure":
    """Return the figure of a fit to several runs, or to a series at uneven times.

    The first row shows the data and the model. The second shows the noise model and the check of the error bars. If
    several runs measure the same parameters, a third row compares the runs.
    """
    from microscope_core.report.figures.runs_and_uneven import plot_fitted_points, plot_noise_spectrum, runs
    from microscope_core.report.figures.series import plot_error_checks

    timeline = observations.timeline
    compared = _least_consistent_parameters(fit)
    heights = [3.0, 3.0]  # of the rows, in inches
    if compared:
        heights.append(min(1.5 + 0.17 * len(fit.runs), 11.0))
    figure = new_figure(_WIDTH, sum(heights))
    rows = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    if not fit.trusted:
        figure.suptitle(NOT_TRUSTED)

    run_slices = [run.points for run in timeline.runs] or [slice(None)]
    model = _model_with_offsets(observations, fit, run_slices)
    times = _absolute_times(observations)
    time_label = ""
    if times is None:
        times = _elapsed_times(observations)
        time_label = f"time ({timeline.time_unit})"
    plot_fitted_points(observations.y, model, times, time_label, name, figure.add_subplot(rows[0]))

    halves = rows[1].subgridspec(1, 2)
    spectrum_ax = figure.add_subplot(halves[0])
    checks_ax = figure.add_subplot(halves[1])
    longest_duration = max(float(np.ptp(timeline.times.values[run_slice])) for run_slice in run_slices)
    plot_noise_spectrum(fit, 1 / longest_duration, name, timeline.time_unit, spectrum_ax)
    plot_error_checks(fit, checks_ax)

    cells = rows[-1].subgridspec(1, max(len(compared), 1))
    for column, parameter in enumerate(compared):
        runs(fit, parameter, figure.add_subplot(cells[column]))
    return figure


def _least_consistent_parameters(fit: Fit) -> list[str]:
    """Return the names of the few parameters on which the runs agree least, in the order of the design matrix."""
    by_p_value = sorted(fit.agreement, key=lambda name: fit.agreement[name].p_value)
    worst = by_p_value[:_MAX_COMPARED_PARAMETERS]
    return [name for name in fit.names if name in worst]


def _model_with_offsets(observations: Observations, fit: Fit, run_slices: list[slice]) -> Floats:
    """Return the fitted model, shape (n,), shifted in each run by that run's mean residual.

    The runs' offsets are not among the fit's values, so the model would otherwise miss the data. The model is NaN in a
    run that has no data.
    """
    model = observations.design @ fit.values
    for run_slice in run_slices:
        residuals = (observations.y - model)[run_slice]
        model[run_slice] += np.nanmean(residuals) if np.isfinite(residuals).any() else np.nan
    return model


@default_style()
def save_fill_figure(path: Path, observations: Observations, filled: Floats, name: str) -> None:
    """Save a figure of the series and of the values that `filled`, shape (n,), has in its gaps."""
    from microscope_core.report import figures

    timeline = observations.timeline
    figure = new_figure(_WIDTH, 4)
    ax = figure.subplots()
    times = _absolute_times(observations)
    if times is None and not timeline.on_one_grid:  # the sampling rate alone cannot place these samples
        times = _elapsed_times(observations)
    figures.filled_series(observations.y, filled, timeline.fs, ax, name=name, time_unit=timeline.time_unit, dates=times)
    save_figure(figure, path)


@default_style()
def save_scan_figure(path: Path, scan: Scan, unit: str, frequency_unit: str) -> None:
    """Save a figure of a scan's amplitudes, in `unit`, against frequency."""
    from microscope_core.report import figures

    figure = new_figure(_WIDTH, 4.5)
    figures.scan(scan, figure.subplots(), unit=unit, frequency_unit=frequency_unit)
    save_figure(figure, path)


def _absolute_times(observations: Observations) -> ArrayLike | None:
    """Return the samples' own times, shape (n,), or None if the time axis should count from the first sample.

    The own times are used if they are dates, or numbers that may be decimal years: those in years or in no known unit.
    """
    times = observations.timeline.times
    if times.are_dates or times.scale in (None, SECONDS_IN["yr"]):
        return times.axis()
    return None


def _elapsed_times(observations: Observations) -> Floats:
    """Return each sample's time since the first sample, shape (n,), in the timeline's `time_unit`."""
    times = observations.timeline.times.values
    return np.asarray(times - times[0])
