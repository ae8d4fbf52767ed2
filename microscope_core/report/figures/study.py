"""Figures of a study."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from microscope_core.report import style
from microscope_core.studies.records import Measure, Row, Study


def _measures(study: Study, row: Row) -> list[Measure]:
    draws = (draw for draw in study.draws if (draw.scenario, draw.method) == (row.scenario, row.method))
    return [draw.measures[row.parameter] for draw in draws if row.parameter in draw.measures]


def pulls(study: Study, row: Row, ax: Axes | None = None) -> Axes:
    """The histogram of (estimate − truth)/σ for one of the study's rows, against a unit normal.

    With `study` from `help(microscope_core.report.figures)`:

    >>> ax = figures.pulls(study, study.rows[0])
    >>> ax.get_xlabel()
    'pull of delta_x (σ)'
    """
    ax = style.axes_or_new(ax)
    if row.pull_rms is None or row.truth is None:
        return style.nothing(ax, "There is no truth or no error bar, so there are no pulls.")
    values = np.array([(measure.value - row.truth) / measure.sigma for measure in _measures(study, row)])
    low, high = min(values.min(), -4), max(values.max(), 4)
    counts, edges = np.histogram(values, np.linspace(low, high, int(np.clip(2 * len(values) ** 0.5, 12, 60)) + 1))
    bars = ax.stairs(counts, edges, fill=True, color=style.SKY)
    places = np.linspace(-4, 4, 81)
    expected = len(values) * min(edges[1] - edges[0], 2.5) * np.exp(-(places**2) / 2) / np.sqrt(2 * np.pi)
    (normal,) = ax.plot(places, expected, "--", color=style.BLACK, linewidth=1)
    style.legend(ax, [(bars, f"mean {values.mean():+.2f}, rms {row.pull_rms.value:.2f}"), (normal, "unit normal")])
    return style.label(ax, f"pull of {row.parameter} (σ)", "draws")


def quoted_variance(study: Study, row: Row, ax: Axes | None = None) -> Axes:
    """The histogram of the variance that each draw quotes, over the variance that the draws really have.

    With `study` from `help(microscope_core.report.figures)`:

    >>> ax = figures.quoted_variance(study, study.rows[0])
    >>> ax.get_xlabel()
    'quoted variance / variance over the draws'
    """
    ax = style.axes_or_new(ax)
    if row.scatter is None or not row.scatter.value:
        return style.nothing(ax, "One draw has no scatter.")
    ratios = np.array([measure.sigma**2 for measure in _measures(study, row)]) / row.scatter.value**2
    counts, edges = np.histogram(ratios, np.linspace(0, max(2, ratios.max()), 41))
    bars = ax.stairs(counts, edges, fill=True, color=style.SKY)
    true = ax.axvline(1, color=style.BLACK, linestyle="--", linewidth=1)
    style.legend(ax, [(bars, f"mean {ratios.mean():.2f}"), (true, "true variance")])
    return style.label(ax, "quoted variance / variance over the draws", "draws")


def precision_against_time(study: Study, scenario: str, parameter: str, ax: Axes | None = None) -> Axes:
    """Each method's scatter (its quoted σ, if there is one draw) against its time. Lower left is better.

    With `study` from `help(microscope_core.report.figures)`:

    >>> ax = figures.precision_against_time(study, "crackles", "delta_x")
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('time for one fit (s)', 'scatter of delta_x (SI)')
    """
    ax = style.axes_or_new(ax)
    rows = [row for row in study.rows if (row.scenario, row.parameter) == (scenario, parameter) and row.is_final]
    entries: list[tuple[Artist, str]] = []
    for row, look in zip(rows, style.styles(linestyle=""), strict=False):
        if (spread := row.scatter or row.sigma) and spread.value:
            drawn = ax.errorbar(row.seconds, spread.value, spread.error, **look)
            entries.append((drawn.lines[0], row.method))
    if not entries:
        return style.nothing(ax, "No method gave a result.")
    if (first := rows[0]).scatter and first.over_bound and first.over_bound.value:
        bound = first.scatter.value / first.over_bound.value
        entries.append((ax.axhline(bound, color=style.GREY, linestyle="--"), "bound"))
    ax.set(xscale="log", yscale="log")
    for limits, widen in ((ax.get_xlim, ax.set_xlim), (ax.get_ylim, ax.set_ylim)):
        widen(limits()[0] / 1.6, limits()[1] * 1.6)
    style.logarithmic(ax, "xy")
    style.legend(ax, entries, columns=2 if max(len(name) for _, name in entries) > 20 else 4)
    return style.label(ax, "time for one fit (s)", f"{'scatter' if rows[0].scatter else 'σ'} of {parameter} (SI)")
