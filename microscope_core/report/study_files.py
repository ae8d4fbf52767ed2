"""Saves the figures of a Monte Carlo study as PDF and PNG, in the subfolder `figures` of the study's folder.

Each measure is drawn against each swept key. If several keys are swept, a figure has one panel for each choice of the
others. One more figure shows the spectra that the methods recovered, with a panel for each cell of the sweep.
"""

import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from microscope_core.data.settings import Option
from microscope_core.report.figures.sweeps import MEASURES, plot_spectra, plot_sweep, slices_across
from microscope_core.report.saving import default_style, save_figure
from microscope_core.studies.records import Study, describe_cell

# The subfolder of the figures.
FIGURES = "figures"
# The most panels in one figure. A larger grid is drawn at evenly spaced choices.
_MAX_PANELS = 12
# The size of a panel's axes, and the margins around them, in inches. A layout that measures the labels would be slow.
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _BOTTOM, _TOP = 4.6, 2.9, 0.9, 0.25, 0.55, 0.15
# The height of one line of the legend, in inches.
_LEGEND_LINE = 0.19

# Draws one panel on the axes, with or without a legend.
_DrawPanel = Callable[[Axes, bool], object]


def save_study_figures(study: Study, folder: Path) -> None:
    """Write every figure of the study, as `figures/MEASURE_KEY` and `figures/spectra`."""
    methods = len({row.method for row in study.rows if row.is_final})
    for key in study.definition.sweep:
        for measure in MEASURES:
            if any(getattr(row, measure) is not None for row in study.rows):
                panels = [partial(_draw_slice, study, measure, key, fixed) for fixed in slices_across(study, key)]
                _save(panels, methods, folder / FIGURES / f"{measure}_{re.sub(r'[^A-Za-z0-9_-]', '_', key)}")
    if study.spectra:
        _save([partial(plot_spectra, study, truth) for truth in study.spectra], methods, folder / FIGURES / "spectra")


def _draw_slice(study: Study, measure: str, key: str, fixed: dict[str, Option], ax: Axes, legend: bool) -> None:
    """Draw one panel of a sweep, and write in it the values that tell it from the other panels."""
    plot_sweep(study, measure, key, fixed, ax, legend)
    has_one_scenario = len({row.scenario for row in study.rows}) == 1
    shown = {name: value for name, value in fixed.items() if not (name == "scenario" and has_one_scenario)}
    ax.text(0.02, 0.97, describe_cell(shown), transform=ax.transAxes, va="top", fontsize="small", parse_math=False)


def _save(panels: Sequence[_DrawPanel], methods: int, stem: Path) -> None:
    """Draw the panels in rows, with the legend of `methods` methods above the first, and save both formats."""
    if len(panels) > _MAX_PANELS:
        panels = [panels[index * (len(panels) - 1) // (_MAX_PANELS - 1)] for index in range(_MAX_PANELS)]
    columns = math.ceil(len(panels) ** 0.5)
    rows = math.ceil(len(panels) / columns)
    cell_width, cell_height = _LEFT + _WIDTH + _RIGHT, _BOTTOM + _HEIGHT + _TOP
    width, height = columns * cell_width, rows * cell_height + _LEGEND_LINE * (methods // 2 + 1)
    with default_style(font_size=9):
        figure = Figure(figsize=(width, height))
        for index, draw in enumerate(panels):
            row, column = divmod(index, columns)
            left, bottom = column * cell_width + _LEFT, (rows - 1 - row) * cell_height + _BOTTOM
            draw(figure.add_axes((left / width, bottom / height, _WIDTH / width, _HEIGHT / height)), index == 0)
        for suffix in ("pdf", "png"):
            save_figure(figure, stem.with_name(f"{stem.name}.{suffix}"))
