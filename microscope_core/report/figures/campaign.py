"""Figures of a whole run."""

import re

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from microscope_core.data.result import Result
from microscope_core.report import style
from microscope_core.report.wording import symbol

_FEMTO = 1e-15


def segments(result: Result, ax: Axes | None = None) -> Axes:
    """δ in each EP segment, against the combination.

    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.segments(result)
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['4_EPR_V3DFIS1_01']
    """
    ax, name = style.axes_or_new(ax), result.headline
    if name is None:
        return style.nothing(ax, "No EP session was fitted.")
    sessions = [session for session in result.sessions if session.science and name in session.parameters]
    values, sigmas = np.array([(s.parameters[name].value, s.parameters[name].sigma) for s in sessions]).T / _FEMTO
    centre, width = result.parameters[name].value / _FEMTO, result.parameters[name].sigma / _FEMTO
    entries = style.estimates(ax, values, sigmas, (centre, width), "segment")
    if result.truth and name in result.truth:
        entries.append((ax.axvline(result.truth[name] / _FEMTO, color=style.RED, linestyle="--"), "truth"))
    style.name_rows(ax, [re.sub("^Session_|_SUEP|_SUREF", "", session.name) for session in sessions])
    style.legend(ax, entries)
    style.stamp_verdict(ax, trusted=result.trusted)
    return style.label(ax, f"{symbol(name)} (units of 1e-15)")


def precision(result: Result, ax: Axes | None = None) -> Axes:
    """Each parameter's σ over the precision required of it.

    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.precision(result)
    >>> "a_d11" in [label.get_text() for label in ax.get_yticklabels()]
    True
    """
    ax = style.axes_or_new(ax)
    ratios = {name: e.sigma / e.required for name, e in result.parameters.items() if e.required and e.sigma}
    if not ratios:
        return style.nothing(ax, "No estimated parameter has a required precision.")
    for row, ratio in enumerate(ratios.values()):
        ax.plot([ratio, 1], [row, row], color=style.GREY, linewidth=0.6)
        ax.plot(ratio, row, "o" if ratio <= 1 else "X", color=style.BLUE if ratio <= 1 else style.RED)
    style.legend(ax, [(ax.axvline(1, color=style.RED, linestyle="--"), "required: met to its left")])
    style.logarithmic(ax, "x")
    style.name_rows(ax, list(ratios))
    return style.label(ax, "σ / required σ")


def passes(result: Result, ax: Axes | None = None) -> Axes:
    """How far each parameter lies from its final value after each pass, in σ.

    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.passes(result)
    >>> len(ax.get_xticks()) == len(result.passes)
    True
    """
    ax, floor = style.axes_or_new(ax), 1e-3
    if len(result.passes) < 2:
        return style.nothing(ax, "One fit only, so there are no passes to show.")
    numbers = range(1, len(result.passes) + 1)
    entries: list[tuple[Artist, str]] = []
    for name, look in zip(result.passes[-1].parameters, style.styles(), strict=False):
        final = result.parameters[name]
        offsets = [abs(one.parameters[name].value - final.value) / final.sigma for one in result.passes]
        entries.append((ax.plot(numbers, np.maximum(offsets, floor), markersize=4, linewidth=1, **look)[0], name))
    entries.append((ax.axhline(result.settings.tolerance, color=style.GREY, linewidth=2, zorder=0), "tolerance"))
    style.logarithmic(ax, "y")
    ax.set_xticks(numbers)
    style.legend(ax, entries, columns=5)
    return style.label(ax, "pass", "distance from final value (σ)")


def correlations(result: Result, ax: Axes | None = None) -> Axes:
    """The correlation matrix of the parameters that have an error.

    Each cell is C_ij/(σ_i σ_j), from −1 to 1.
    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.correlations(result)
    >>> "delta_x" in [label.get_text() for label in ax.get_yticklabels()]
    True
    """
    ax, covariance = style.axes_or_new(ax), np.array(result.covariance.matrix)
    kept = np.flatnonzero(np.diag(covariance) > 0)
    names, sigmas = [result.covariance.names[index] for index in kept], np.sqrt(np.diag(covariance)[kept])
    matrix = covariance[np.ix_(kept, kept)] / np.outer(sigmas, sigmas)
    ax.pcolormesh(range(len(names)), range(len(names)), matrix, cmap="RdBu_r", vmin=-1, vmax=1, edgecolors="#e4e4e4")
    for (row, column), value in np.ndenumerate(matrix):
        if abs(value) >= 0.05:
            shade = "white" if abs(value) > 0.6 else "black"
            ax.text(
                column,
                row,
                f"{value:.2g}" if row == column else f"{value:.2f}",
                ha="center",
                va="center",
                color=shade,
                size=7,
            )
    ax.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor", parse_math=False)
    style.name_rows(ax, names)
    return ax


def budget(result: Result, ax: Axes | None = None) -> Axes:
    """The error of δ from noise, and from the uncertainty of each other parameter.

    A parameter's share is its σ times |∂δ/∂parameter|.
    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.budget(result)
    >>> "noise" in [label.get_text() for label in ax.get_yticklabels()]
    True
    """
    ax = style.axes_or_new(ax)
    if not (result.budget and result.headline):
        return style.nothing(ax, "There is no combined δ, so there is no budget.")
    shares = np.array([*result.budget.values()])
    ax.hlines(range(len(shares)), shares.min() / 2, shares, color=style.GREY, linewidth=0.6)
    ax.plot(shares, range(len(shares)), "o", color=style.BLUE)
    style.legend(
        ax, [(ax.axvline(result.parameters[result.headline].sigma, color=style.BLACK, linestyle="--"), "total")]
    )
    style.logarithmic(ax, "x")
    style.name_rows(ax, list(result.budget))
    return style.label(ax, f"contribution to σ({symbol(result.headline)}), dimensionless")
