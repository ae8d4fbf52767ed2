"""Figures of a study, which is a Monte Carlo comparison of methods.

A draw is one method's fit to the data of one scenario and one seed. A row of the study sums up the draws of one
parameter, method and scenario. A draw's pull is (estimate − truth)/σ, with the σ that the method itself quotes.
"""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from microscope_core.report import style
from microscope_core.studies.records import Measure, Row, Study


def _estimates_of(study: Study, row: Row) -> list[Measure]:
    """Return the estimates that `row` sums up, one from each draw that did not fail."""
    place = (row.scenario, row.cell, row.method)
    draws = (draw for draw in study.draws if (draw.scenario, draw.cell, draw.method) == place)
    return [draw.measures[row.parameter] for draw in draws if row.parameter in draw.measures]


def pulls(study: Study, row: Row, ax: Axes | None = None) -> Axes:
    """Plot the histogram of (estimate − truth)/σ for one of the study's rows, with a unit normal. Return the axes.

    With `study` from `help(microscope_core.report.figures)`:

    >>> ax = figures.pulls(study, study.rows[0])
    >>> ax.get_xlabel()
    'pull of delta_x (σ)'
    """
    ax = style.axes_or_new(ax)
    if row.pull_rms is None or row.truth is None:
        return style.show_placeholder(ax, "There is no truth or no error bar, so there are no pulls.")
    values = np.array([(measure.value - row.truth) / measure.sigma for measure in _estimates_of(study, row)])
    low = min(values.min(), -4)
    high = max(values.max(), 4)
    bin_count = int(np.clip(2 * len(values) ** 0.5, 12, 60))
    counts, edges = np.histogram(values, np.linspace(low, high, bin_count + 1))
    bars = ax.stairs(counts, edges, fill=True, color=style.SKY)
    # Capping the width at about √(2π) keeps the curve's peak under the number of draws, however wide the bins are.
    bin_width = min(edges[1] - edges[0], 2.5)
    x = np.linspace(-4, 4, 81)
    expected_counts = len(values) * bin_width * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    (normal,) = ax.plot(x, expected_counts, "--", color=style.BLACK, linewidth=1)
    style.add_legend(ax, [(bars, f"mean {values.mean():+.2f}, rms {row.pull_rms.value:.2f}"), (normal, "unit normal")])
    return style.label_axes(ax, f"pull of {row.parameter} (σ)", "draws")


def quoted_variance(study: Study, row: Row, ax: Axes | None = None) -> Axes:
    """Plot the histogram of each draw's quoted σ², divided by the variance of the estimates. Return the axes.

    With `study` from `help(microscope_core.report.figures)`:

    >>> ax = figures.quoted_variance(study, study.rows[0])
    >>> ax.get_xlabel()
    'quoted variance / variance over the draws'
    """
    ax = style.axes_or_new(ax)
    if row.scatter is None or not row.scatter.value:
        return style.show_placeholder(ax, "One draw has no scatter.")
    ratios = np.array([measure.sigma**2 for measure in _estimates_of(study, row)]) / row.scatter.value**2
    counts, edges = np.histogram(ratios, np.linspace(0, max(2, ratios.max()), 41))
    bars = ax.stairs(counts, edges, fill=True, color=style.SKY)
    true = ax.axvline(1, color=style.BLACK, linestyle="--", linewidth=1)
    style.add_legend(ax, [(bars, f"mean {ratios.mean():.2f}"), (true, "true variance")])
    return style.label_axes(ax, "quoted variance / variance over the draws", "draws")


def precision_against_time(study: Study, scenario: str, parameter: str, ax: Axes | None = None) -> Axes:
    """Plot the scatter of each method's estimates against the time that one fit takes, and return the axes.

    Lower left is better. With only one draw, the quoted σ stands in for the scatter. The line "bound", if it is known,
    is the σ of generalised least squares with the true noise spectrum.
    With `study` from `help(microscope_core.report.figures)`:

    >>> ax = figures.precision_against_time(study, "crackles", "delta_x")
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('time for one fit (s)', 'scatter of delta_x (SI)')
    """
    ax = style.axes_or_new(ax)
    rows = [row for row in study.rows if (row.scenario, row.parameter) == (scenario, parameter) and row.is_final]
    entries: list[tuple[Artist, str]] = []
    for row, line_style in zip(rows, style.line_styles(linestyle=""), strict=False):
        spread = row.scatter or row.sigma
        if spread and spread.value:
            point = ax.errorbar(row.seconds, spread.value, spread.error, **line_style).lines[0]
            entries.append((point, row.method))
    if not entries:
        return style.show_placeholder(ax, "No method gave a result.")
    first = rows[0]
    if first.scatter and first.over_bound and first.over_bound.value:
        bound = first.scatter.value / first.over_bound.value  # a row stores only the ratio scatter/bound
        entries.append((ax.axhline(bound, color=style.GREY, linestyle="--"), "bound"))
    ax.set(xscale="log", yscale="log")
    # Widen both ranges, so that no point lies on the frame.
    for get_limits, set_limits in ((ax.get_xlim, ax.set_xlim), (ax.get_ylim, ax.set_ylim)):
        low, high = get_limits()
        set_limits(low / 1.6, high * 1.6)
    style.set_log_scale(ax, "xy")
    longest_name = max(len(name) for _, name in entries)
    style.add_legend(ax, entries, columns=2 if longest_name > 20 else 4)
    quantity = "scatter" if first.scatter else "σ"
    return style.label_axes(ax, "time for one fit (s)", f"{quantity} of {parameter} (SI)")
