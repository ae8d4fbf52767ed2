"""The figure files of `fit --plot` and `fill --plot`. Matplotlib loads only when one is asked for."""

from pathlib import Path
from typing import TYPE_CHECKING

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit
from microscope_core.errors import InputError
from microscope_core.io.files.atomic import replacing, require_writable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".svg", ".pdf")


def check_figure_path(path: Path | None) -> None:
    if path is not None:
        if path.suffix.lower() not in _SUFFIXES:
            raise InputError(f"--plot is {path}; end its name with {', '.join(_SUFFIXES)}.")
        require_writable(path.parent)


def save_fit_figure(path: Path, y: Floats, design: Floats, fit: Fit, fs: float, name: str, time_unit: str) -> None:
    from microscope_core.report import figures

    figure = _blank(6.5)
    for draw, ax in zip((figures.fitted_series, figures.fit_spectrum), figure.subplots(2), strict=True):
        draw(y, design, fit, fs, ax, name=name, time_unit=time_unit)
    _save(figure, path)


def save_fill_figure(path: Path, y: Floats, filled: Floats, fs: float, name: str, time_unit: str) -> None:
    from microscope_core.report import figures

    figure = _blank(4)
    figures.filled_series(y, filled, fs, figure.subplots(), name=name, time_unit=time_unit)
    _save(figure, path)


def _blank(height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(9, height), layout="constrained")


def _save(figure: "Figure", path: Path) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=130)
