"""The figure of a null test: a measurement that should give zero if the analysis of a campaign is right.

Most null tests report changes in δ, the Eötvös parameter, which should be consistent with zero. The test named
"neighbours" instead fits δ at frequencies beside the signal's, and reports a histogram of δ/σ, which should follow a
unit normal density. The test named "twin" reports amplitudes, which noise alone makes positive.
"""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from microscope_core.data.result import NullTest
from microscope_core.report import style

# The unit in which δ is plotted. It is the mission's target precision.
_DELTA_UNIT = 1e-15
# If the x axis numbers the segments of the data, each gets a tick, up to this many. More ticks would overlap.
_MAX_SEGMENT_TICKS = 20


def null_test(test: NullTest, ax: Axes | None = None) -> Axes:
    """Plot the points of one of a result's `null_tests` with the curve that they should follow, and return the axes.

    >>> figures.null_test(result.null_tests[0]).get_xlabel()
    'δ / σ'
    """
    ax = style.axes_or_new(ax)
    if not test.x:
        return style.show_placeholder(ax, "No segment allows this test.")
    is_density = test.name == "neighbours"
    is_amplitude = test.name == "twin"
    y_unit = 1.0 if is_density else _DELTA_UNIT
    y = np.array(test.y) / y_unit
    errors = np.array(test.errors) / y_unit
    colour = style.BLUE if test.passed else style.RED
    points = ax.errorbar(test.x, y, errors, fmt="o", color=colour, markersize=4).lines[0]
    expected: Artist
    if is_density:
        x = np.linspace(min(test.x), max(test.x), 121)
        normal_density = np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
        (expected,) = ax.plot(x, normal_density, "--", color=style.BLACK, linewidth=1)
    elif is_amplitude:
        # With noise of σ in each quadrature, an amplitude has a Rayleigh distribution, whose mean is σ √(π/2).
        (expected,) = ax.plot(test.x, np.sqrt(np.pi / 2) * errors, "_", color=style.BLACK, markersize=14)
        ax.margins(x=0.1)
    else:
        expected = ax.axhline(0, color=style.BLACK, linestyle="--", linewidth=1)
        ax.margins(x=0.1)
    if "segment" in test.label and len(test.x) <= _MAX_SEGMENT_TICKS:
        ax.set_xticks(test.x)
    style.add_legend(ax, [(points, f"p = {test.p_value:.2g}"), (expected, "expected")])
    quantity = "amplitude, as a δ" if is_amplitude else "change in δ"
    return style.label_axes(ax, test.label, "density" if is_density else f"{quantity} (units of 1e-15)")
