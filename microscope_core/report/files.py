"""The figure files of `fit`, `fill` and `scan`. Matplotlib loads only when one is asked for."""

from pathlib import Path
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from microscope_core.data.arrays import Floats
from microscope_core.data.markup import NOT_TRUSTED
from microscope_core.data.problem import Fit
from microscope_core.data.scan import Scan
from microscope_core.errors import InputError
from microscope_core.io.files.atomic import replacing, require_writable
from microscope_core.io.tables.times import SECONDS_IN
from microscope_core.series.observations import Observations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".svg", ".pdf")


def check_figure_path(path: Path | None) -> None:
    if path is not None:
        if path.suffix.lower() not in _SUFFIXES:
            raise InputError(f"--plot is {path}; end its name with {', '.join(_SUFFIXES)}.")
        require_writable(path.parent)


def save_fit_figure(path: Path, observations: Observations, fit: Fit, name: str) -> None:
    from microscope_core.report import figures
    from microscope_core.report.figures.series import error_checks

    figure, timeline = _blank(9), observations.timeline
    above, below, last = figure.subplots(3)
    error_checks(fit, last)
    if not fit.trusted:
        figure.suptitle(NOT_TRUSTED)
    fitted = (observations.y, observations.design, fit, timeline.fs)
    figures.fitted_series(*fitted, above, name=name, time_unit=timeline.time_unit, dates=_dates(observations))
    figures.fit_spectrum(*fitted, below, name=name, time_unit=timeline.time_unit)
    _save(figure, path)


def save_fill_figure(path: Path, observations: Observations, filled: Floats, name: str) -> None:
    from microscope_core.report import figures

    figure, timeline = _blank(4), observations.timeline
    ax, dates = figure.subplots(), _dates(observations)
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
