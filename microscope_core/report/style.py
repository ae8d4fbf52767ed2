"""What every figure shares. All text goes through here, so that a name with $ in it stays a name."""

from collections.abc import Iterable, Sequence
from itertools import cycle, product
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from microscope_core.data.markup import NOT_TRUSTED

# The palette of Okabe and Ito, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, BLACK, GREY = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#999999",
)  # fmt: skip


def styles(**fixed: str) -> Iterable[dict[str, Any]]:
    """A colour, a dash and a marker for each of any number of curves. Those in `fixed` do not vary."""
    colours = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, BLACK)
    pairs = cycle(product(("-", "--", ":"), colours))
    looks = zip(pairs, cycle("osD^vP"), strict=False)
    return ({"color": colour, "linestyle": dash, "marker": marker, **fixed} for (dash, colour), marker in looks)


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def label(ax: Axes, x: str = "", y: str = "") -> Axes:
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def logarithmic(ax: Axes, which: str) -> None:
    """With plain tick labels, which are several times faster to draw than typeset ones."""
    for name in which:
        getattr(ax, f"set_{name}scale")("log")
        axis = getattr(ax, f"{name}axis")
        low, high = axis.get_view_interval()
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 150 * low else (1,), numticks=9))
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter(
            FuncFormatter(lambda value, _: f"{value:g}" if 0.001 <= value < 1e4 else f"{value:.0e}")
        )


def name_rows(ax: Axes, names: Sequence[str]) -> None:
    """One row for each name, from the top down."""
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)


def legend(ax: Axes, entries: Sequence[tuple[Artist, str]], columns: int = 4) -> None:
    """Above the axes, where it hides no data."""
    box = ax.legend(
        [artist for artist, _ in entries],
        ["-"] * len(entries),  # matplotlib would drop a name that starts with an underscore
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


def estimates(ax: Axes, values: Any, sigmas: Any, combined: tuple[float, float], kind: str) -> list[tuple[Artist, str]]:
    """One row for each, against their combination and its σ. Returns the legend's entries."""
    centre, width = combined
    return [
        (ax.axvspan(centre - width, centre + width, color=SKY, alpha=0.45, linewidth=0), "combined ± σ"),
        (ax.errorbar(values, range(len(values)), xerr=sigmas, fmt="o", color=BLUE).lines[0], f"{kind} ± σ"),
    ]


def nothing(ax: Axes, why: str) -> Axes:
    ax.text(0.5, 0.5, why, ha="center", va="center", color=GREY, transform=ax.transAxes, parse_math=False)
    ax.set_axis_off()
    return ax


def stamp_verdict(ax: Axes, *, trusted: bool) -> None:
    """Mark the figure of an answer that is not trusted, so that the verdict stays with it when it is copied."""
    if not trusted:
        ax.text(0.98, 0.97, NOT_TRUSTED, transform=ax.transAxes, ha="right", va="top", color=RED, fontweight="bold")
