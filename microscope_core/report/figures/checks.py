"""Figures of the null tests."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from microscope_core.data.result import NullTest
from microscope_core.report import style

_FEMTO = 1e-15


def null_test(test: NullTest, ax: Axes | None = None) -> Axes:
    """One of a result's `null_tests`: its points, and what they should follow.

    >>> figures.null_test(result.null_tests[0]).get_xlabel()
    'δ / σ'
    """
    ax, is_density = style.axes_or_new(ax), test.name == "neighbours"
    if not test.x:
        return style.nothing(ax, "No segment allows this test.")
    y, errors = (np.array(values) / (1.0 if is_density else _FEMTO) for values in (test.y, test.errors))
    colour = style.BLUE if test.passed else style.RED
    points = ax.errorbar(test.x, y, errors, fmt="o", color=colour, markersize=4).lines[0]
    expected: Artist
    if is_density:
        places = np.linspace(min(test.x), max(test.x), 121)
        (expected,) = ax.plot(
            places, np.exp(-(places**2) / 2) / np.sqrt(2 * np.pi), "--", color=style.BLACK, linewidth=1
        )
    else:
        expected = ax.axhline(0, color=style.BLACK, linestyle="--", linewidth=1)
        ax.margins(x=0.1)
    if "segment" in test.label and len(test.x) <= 20:
        ax.set_xticks(test.x)
    style.legend(ax, [(points, f"p = {test.p_value:.2g}"), (expected, "expected")])
    return style.label(ax, test.label, "density" if is_density else "change in δ (units of 1e-15)")
