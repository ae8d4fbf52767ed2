"""Figures of the result of a whole campaign, which is a set of the satellite's recordings (sessions).

δ is the Eötvös parameter, which measures a violation of the equivalence principle (EP). An EP segment is a session, or
a part of one, that gives its own estimate of δ. The other sessions calibrate the instrument. The parameters depend on
one another, so the analysis iterates over all of them; each iteration is called a pass.
"""

import re

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from microscope_core.data.result import Result
from microscope_core.report import style
from microscope_core.report.wording import parameter_symbol

# The unit in which δ is plotted. It is the mission's target precision.
_DELTA_UNIT = 1e-15
# The smallest distance from a final value that `passes` shows, in σ. A logarithmic axis cannot show zero.
_MIN_DISTANCE = 1e-3
# Correlations of smaller magnitude get no number in their cell, so that the others stand out.
_MIN_LABELLED_CORRELATION = 0.05
# Correlations of larger magnitude have a dark cell, which needs white text.
_DARK_CORRELATION = 0.6


def segments(result: Result, ax: Axes | None = None) -> Axes:
    """Plot each EP segment's estimate of δ against the combined estimate, and return the axes.

    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.segments(result)
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['4_EPR_V3DFIS1_01']
    """
    ax = style.axes_or_new(ax)
    name = result.headline
    if name is None:
        return style.show_placeholder(ax, "No EP session was fitted.")
    sessions = [session for session in result.sessions if session.science and name in session.parameters]
    estimates = [session.parameters[name] for session in sessions]
    values, sigmas = np.array([(estimate.value, estimate.sigma) for estimate in estimates]).T / _DELTA_UNIT
    combined = result.parameters[name]
    entries = style.plot_estimates(
        ax, values, sigmas, (combined.value / _DELTA_UNIT, combined.sigma / _DELTA_UNIT), "segment"
    )
    if result.truth and name in result.truth:
        entries.append((ax.axvline(result.truth[name] / _DELTA_UNIT, color=style.RED, linestyle="--"), "truth"))
    # Drop the parts that all the names share: the prefix, and the instrument.
    style.label_rows(ax, [re.sub("^Session_|_SUEP|_SUREF", "", session.name) for session in sessions])
    style.add_legend(ax, entries)
    style.stamp_verdict(ax, trusted=result.trusted, blind=result.blind)
    return style.label_axes(ax, f"{parameter_symbol(name)} (units of 1e-15)")


def precision(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the ratio of each parameter's σ to the precision that its calibration requires, and return the axes.

    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.precision(result)
    >>> "a_d11" in [label.get_text() for label in ax.get_yticklabels()]
    True
    """
    ax = style.axes_or_new(ax)
    ratios = {
        name: estimate.sigma / estimate.required
        for name, estimate in result.parameters.items()
        if estimate.required and estimate.sigma
    }
    if not ratios:
        return style.show_placeholder(ax, "No estimated parameter has a required precision.")
    for row, ratio in enumerate(ratios.values()):
        ax.plot([ratio, 1], [row, row], color=style.GREY, linewidth=0.6)
        ax.plot(ratio, row, "o" if ratio <= 1 else "X", color=style.BLUE if ratio <= 1 else style.RED)
    requirement = ax.axvline(1, color=style.RED, linestyle="--")
    entries: list[tuple[Artist, str]] = [(requirement, "required: met to its left")]
    # In a simulation, the actual error shows a calibration that is precise but wrong.
    truth = result.truth or {}
    actual = {
        row: abs(result.parameters[name].value - truth[name]) * ratio / result.parameters[name].sigma
        for row, (name, ratio) in enumerate(ratios.items())
        if name in truth
    }
    if actual:
        entries.append((ax.plot(list(actual.values()), list(actual), "|", color=style.BLACK)[0], "actual error"))
    style.add_legend(ax, entries)
    style.set_log_scale(ax, "x")
    style.label_rows(ax, list(ratios))
    return style.label_axes(ax, "σ / required σ")


def passes(result: Result, ax: Axes | None = None) -> Axes:
    """Plot how far each parameter lies from its final value after each pass, in σ, and return the axes.

    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.passes(result)
    >>> len(ax.get_xticks()) == len(result.passes)
    True
    """
    ax = style.axes_or_new(ax)
    if len(result.passes) < 2:
        return style.show_placeholder(ax, "One fit only, so there are no passes to show.")
    numbers = range(1, len(result.passes) + 1)
    entries: list[tuple[Artist, str]] = []
    for name, line_style in zip(result.passes[-1].parameters, style.line_styles(), strict=False):
        final = result.parameters[name]
        distances = [abs(one_pass.parameters[name].value - final.value) / final.sigma for one_pass in result.passes]
        (line,) = ax.plot(numbers, np.maximum(distances, _MIN_DISTANCE), markersize=4, linewidth=1, **line_style)
        entries.append((line, name))
    entries.append((ax.axhline(result.settings.tolerance, color=style.GREY, linewidth=2, zorder=0), "tolerance"))
    style.set_log_scale(ax, "y")
    ax.set_xticks(numbers)
    style.add_legend(ax, entries, columns=5)
    return style.label_axes(ax, "pass", "distance from final value (σ)")


def correlations(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the correlation matrix of the parameters whose variance is not zero, and return the axes.

    With the covariance matrix C, each cell is C_ij/(σ_i σ_j), from −1 to 1.
    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.correlations(result)
    >>> "delta_x" in [label.get_text() for label in ax.get_yticklabels()]
    True
    """
    ax = style.axes_or_new(ax)
    covariance = np.array(result.covariance.matrix)
    variances = np.diag(covariance)
    indices = np.flatnonzero(variances > 0)
    names = [result.covariance.names[index] for index in indices]
    sigmas = np.sqrt(variances[indices])
    matrix = covariance[np.ix_(indices, indices)] / np.outer(sigmas, sigmas)
    ax.pcolormesh(range(len(names)), range(len(names)), matrix, cmap="RdBu_r", vmin=-1, vmax=1, edgecolors="#e4e4e4")
    for (row, column), value in np.ndenumerate(matrix):
        if abs(value) >= _MIN_LABELLED_CORRELATION:
            text = f"{value:.2g}" if row == column else f"{value:.2f}"
            colour = "white" if abs(value) > _DARK_CORRELATION else "black"
            ax.text(column, row, text, ha="center", va="center", color=colour, size=7)
    ax.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor", parse_math=False)
    style.label_rows(ax, names)
    return ax


def budget(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the contributions to δ's statistical error, from the noise and from each parameter, and return the axes.

    A parameter's contribution is its σ times |∂δ/∂parameter|.
    With `result` from `help(microscope_core.report.figures)`:

    >>> ax = figures.budget(result)
    >>> "noise" in [label.get_text() for label in ax.get_yticklabels()]
    True
    """
    ax = style.axes_or_new(ax)
    if not (result.budget and result.headline):
        return style.show_placeholder(ax, "There is no combined δ, so there is no budget.")
    contributions = np.array([*result.budget.values()])
    ax.hlines(range(len(contributions)), contributions.min() / 2, contributions, color=style.GREY, linewidth=0.6)
    ax.plot(contributions, range(len(contributions)), "o", color=style.BLUE)
    total = ax.axvline(result.parameters[result.headline].sigma, color=style.BLACK, linestyle="--")
    style.add_legend(ax, [(total, "total")])
    style.set_log_scale(ax, "x")
    style.label_rows(ax, list(result.budget))
    return style.label_axes(ax, f"contribution to σ({parameter_symbol(result.headline)}), dimensionless")
