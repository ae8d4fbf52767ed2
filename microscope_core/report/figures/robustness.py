"""The forest plot of a robustness table, which shows how far each variation of the analysis moves δ.

δ is the violation of the equivalence principle that the analysis measures.
"""

import re
from pathlib import Path

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from microscope_core.data.markup import marks_of
from microscope_core.data.robustness import Robustness
from microscope_core.report import style
from microscope_core.report.saving import default_style, new_figure, save_figure

# The unit in which δ is shown, which is the precision of the mission.
_DELTA_UNIT = 1e-15
# The most characters of a variant's name that are shown, so that the names leave room for the plot.
_MAX_NAME_LENGTH = 44


def plot_shifts(robustness: Robustness, ax: Axes) -> Axes:
    """Plot each variant's shift, with its expected scatter, over a band for the main result's σ. Return the axes."""
    sigma = robustness.sigma / _DELTA_UNIT
    band = ax.axvspan(-sigma, sigma, color=style.SKY, alpha=0.3, linewidth=0)
    ax.axvline(0, color=style.GREY, linewidth=0.6)
    legend: dict[str, Artist] = {"σ of δ": band}
    for position, row in enumerate(robustness.rows):
        if row.shift is None or row.shift_sigma is None:
            ax.text(0, position, " FAILED", color=style.RED, va="center")
            continue
        if row in robustness.outliers:
            label, marker, colour = "stands out", "D", style.RED
        elif row.status == "ok":
            label, marker, colour = "shift ± its scatter", "o", style.BLUE
        else:
            label, marker, colour = "not trusted", "X", style.ORANGE
        shift = row.shift / _DELTA_UNIT
        bars = ax.errorbar(
            shift, position, xerr=row.shift_sigma / _DELTA_UNIT, fmt=marker, color=colour, markersize=3.5
        )
        legend.setdefault(label, bars.lines[0])
    style.label_rows(
        ax, [re.sub("Session_|_SUEP|_SUREF", "", row.variant)[:_MAX_NAME_LENGTH] for row in robustness.rows]
    )
    style.add_legend(ax, [(artist, label) for label, artist in legend.items()])
    return style.label_axes(ax, "shift of δ (units of 1e-15)")


@default_style(font_size=9)
def save_forest_plot(robustness: Robustness, folder: Path) -> None:
    """Write the forest plot to `folder`, as robustness.pdf and robustness.png."""
    figure = new_figure(7.0, 1.5 + 0.2 * len(robustness.rows))
    plot_shifts(robustness, figure.add_subplot())
    marks = ", ".join(marks_of(blind=robustness.blind, trusted=robustness.trusted))
    if marks:
        figure.suptitle(marks, color=style.RED, fontweight="bold")
    for suffix in ("pdf", "png"):
        save_figure(figure, folder / f"robustness.{suffix}", title=marks)
