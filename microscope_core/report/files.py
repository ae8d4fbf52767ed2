"""The figure files of `fit`, `fill` and `scan`. Matplotlib loads only when one is asked for."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from microscope_core.data.arrays import Floats
from microscope_core.data.markup import NOT_TRUSTED
from microscope_core.data.problem import Fit
from microscope_core.data.scan import Scan
from microscope_core.errors import InputError
from microscope_core.io.files.atomic import replacing, require_writable
from microscope_core.series.observations import Observations
from microscope_core.times.time_axis import SECONDS_IN

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".svg", ".pdf")
# The runs are compared in so many parameters, those on which they agree least.
_MOST_COMPARED = 3


def check_figure_path(path: Path | None) -> None:
    if path is not None:
        if path.suffix.lower() not in _SUFFIXES:
            raise InputError(f"--plot is {path}; end its name with {', '.join(_SUFFIXES)}.")
        require_writable(path.parent)


def save_fit_figure(path: Path, observations: Observations, fit: Fit, name: str) -> None:
    from microscope_core.report import figures
    from microscope_core.report.figures.series import error_checks

    if not observations.timeline.on_one_grid:
        _save(_figure_at_any_times(observations, fit, name), path)
        return
    figure, timeline = _blank(9), observations.timeline
    above, below, last = figure.subplots(3)
    error_checks(fit, last)
    if not fit.trusted:
        figure.suptitle(NOT_TRUSTED)
    fitted = (observations.y, observations.design, fit, timeline.fs)
    figures.fitted_series(*fitted, above, name=name, time_unit=timeline.time_unit, dates=_dates(observations))
    figures.fit_spectrum(*fitted, below, name=name, time_unit=timeline.time_unit)
    _save(figure, path)


def _figure_at_any_times(observations: Observations, fit: Fit, name: str) -> "Figure":
    from microscope_core.report.figures.any_times import fitted_points, noise_spectrum, runs
    from microscope_core.report.figures.series import error_checks

    timeline, compared = observations.timeline, sorted(fit.agreement, key=lambda one: fit.agreement[one].p_value)
    compared = [one for one in fit.names if one in compared[:_MOST_COMPARED]]
    heights = [3.0, 3.0, *[min(1.5 + 0.17 * len(fit.runs), 11.0)] * bool(compared)]
    figure = _blank(sum(heights))
    rows = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    if not fit.trusted:
        figure.suptitle(NOT_TRUSTED)
    dates = _dates(observations)
    label = f"time ({timeline.time_unit})" * (dates is None)
    model, stretches = observations.design @ fit.values, [run.points for run in timeline.runs] or [slice(None)]
    for stretch in stretches:  # with its offset
        misfit = (observations.y - model)[stretch]
        model[stretch] += np.nanmean(misfit) if np.isfinite(misfit).any() else np.nan
    times = _elapsed(observations) if dates is None else dates
    fitted_points(observations.y, model, times, label, name, figure.add_subplot(rows[0]))
    halves = rows[1].subgridspec(1, 2)
    left, right = figure.add_subplot(halves[0]), figure.add_subplot(halves[1])
    longest = max(float(np.ptp(timeline.times.values[stretch])) for stretch in stretches)
    noise_spectrum(fit, 1 / longest, name, timeline.time_unit, left)
    error_checks(fit, right)
    cells = rows[-1].subgridspec(1, max(len(compared), 1))
    for place, parameter in enumerate(compared):
        runs(fit, parameter, figure.add_subplot(cells[place]))
    return figure


def _elapsed(observations: Observations) -> Floats:
    return np.asarray(observations.timeline.times.values - observations.timeline.times.values[0])


def save_fill_figure(path: Path, observations: Observations, filled: Floats, name: str) -> None:
    from microscope_core.report import figures

    figure, timeline = _blank(4), observations.timeline
    ax, dates = figure.subplots(), _dates(observations)
    dates = _elapsed(observations) if dates is None and not timeline.on_one_grid else dates
    figures.filled_series(observations.y, filled, timeline.fs, ax, name=name, time_unit=timeline.time_unit, dates=dates)
    _save(figure, path)


def save_scan_figure(path: Path, scan: Scan, unit: str, frequency_unit: str) -> None:
    from microscope_core.report import figures

    figure = _blank(4.5)
    figures.scan(scan, figure.subplots(), unit=unit, frequency_unit=frequency_unit)
    _save(figure, path)


def _dates(observations: Observations) -> ArrayLike | None:
    """Dates, or plain times that may be decimal years. Others count from the first sample."""
    times = observations.timeline.times
    return times.axis() if times.dated or times.scale in (None, SECONDS_IN["yr"]) else None


def _blank(height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(9, height), layout="constrained")


def _save(figure: "Figure", path: Path) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=130)
