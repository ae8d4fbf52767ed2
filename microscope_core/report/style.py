"""The colours, axes, labels and legends that all figures share.

Text should reach a figure through these functions. They turn off matplotlib's mathtext, so that a user's name with a
$ in it is shown as it is written.
"""

from collections.abc import Iterable, Sequence
from itertools import cycle, product
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from microscope_core.data.markup import marks_of

# The palette of Okabe and Ito, whose colours can be told apart by colour-blind readers.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
BLACK = "#000000"
# A neutral colour for raw data and guide lines.
GREY = "#999999"

# A logarithmic axis whose ends differ by less than this factor has ticks at 1, 2 and 5 in each decade. A longer one has
# room for the powers of ten only.
_MAX_RATIO_FOR_FINE_TICKS = 150


def line_styles(**fixed: str) -> Iterable[dict[str, Any]]:
    """Return an endless series of keyword arguments for `plot`, each with a colour, a line style and a marker.

    The colour and the marker change with every curve, and the line style changes when the colours run out.

    fixed: the properties that are the same for every curve, such as marker="".
    """
    colours = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, BLACK)
    dashes_and_colours = cycle(product(("-", "--", ":"), colours))
    markers = cycle("osD^vP")
    return (
        {"color": colour, "linestyle": dash, "marker": marker, **fixed}
        for (dash, colour), marker in zip(dashes_and_colours, markers, strict=False)
    )


def axes_or_new(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new pyplot figure if `ax` is None."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def label_axes(ax: Axes, x: str = "", y: str = "") -> Axes:
    """Label the two axes, remove the top and right sides of the frame, and return `ax`."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def set_log_scale(ax: Axes, which: str) -> None:
    """Make the axes in `which` ("x", "y" or "xy") logarithmic. Call this after plotting, as the ticks suit the range.

    The tick labels are plain text, which is several times faster to draw than typeset powers of ten.
    """
    for name in which:
        getattr(ax, f"set_{name}scale")("log")
        axis = getattr(ax, f"{name}axis")
        low, high = axis.get_view_interval()
        ticks_in_decade = (1, 2, 5) if high < _MAX_RATIO_FOR_FINE_TICKS * low else (1,)
        axis.set_major_locator(LogLocator(subs=ticks_in_decade, numticks=9))
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter(
            FuncFormatter(lambda value, _: f"{value:g}" if 0.001 <= value < 1e4 else f"{value:.0e}")
        )


def label_rows(ax: Axes, names: Sequence[str]) -> None:
    """Label the positions y = 0, 1, 2, … with `names`, and turn the axis so that the first name is at the top."""
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)


def add_legend(ax: Axes, entries: Sequence[tuple[Artist, str]], columns: int = 4) -> None:
    """Draw a legend of (artist, name) entries above the axes, where it hides no data."""
    box = ax.legend(
        [artist for artist, _ in entries],
        ["-"] * len(entries),  # placeholders: matplotlib would drop a name that starts with an underscore
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.1,
        columnspacing=1.0,
        handlelength=1.5,
    )
    for text, (_, name) in zip(box.get_texts(), entries, strict=True):
        text.set(text=name, parse_math=False)


def plot_estimates(
    ax: Axes, values: Any, sigmas: Any, combined: tuple[float, float], kind: str
) -> list[tuple[Artist, str]]:
    """Draw a forest plot: a row for each value ± σ, over a band for their combination. Return the legend's entries.

    values, sigmas: the separate estimates and their standard errors, shape (rows,).
    combined: the combined value and its standard error.
    kind: what each row stands for, such as "segment", for the legend.
    """
    centre, width = combined
    band = ax.axvspan(centre - width, centre + width, color=SKY, alpha=0.45, linewidth=0)
    points = ax.errorbar(values, range(len(values)), xerr=sigmas, fmt="o", color=BLUE).lines[0]
    return [(band, "combined ± σ"), (points, f"{kind} ± σ")]


def show_placeholder(ax: Axes, why: str) -> Axes:
    """Hide the axes, write in their place `why` there is nothing to draw, and return `ax`."""
    ax.text(0.5, 0.5, why, ha="center", va="center", color=GREY, transform=ax.transAxes, parse_math=False)
    ax.set_axis_off()
    return ax


def stamp_verdict(ax: Axes, *, trusted: bool, blind: bool = False) -> None:
    """Mark the figure of an answer that is blind or not trusted, so that this stays with it when it is copied."""
    marks = ", ".join(marks_of(blind=blind, trusted=trusted))
    if marks:
        ax.text(0.98, 0.97, marks, transform=ax.transAxes, ha="right", va="top", color=RED, fontweight="bold")
