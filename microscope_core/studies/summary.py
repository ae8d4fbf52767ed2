"""The statistics of a Monte Carlo study over its seeds: bias, scatter, pull rms and coverage, each with its error.

A draw is the outcome of one method on the data of one seed, and a scenario is one kind of data. A pull is
(estimate − truth)/σ, where σ is the error that the method quotes. With N draws, the standard errors are:

- for a mean, s/√N, where s is the sample standard deviation;
- for the scatter s itself, s/√(2(N − 1)), and for an rms, rms/√(2N), both of which assume Gaussian estimates;
- for the coverage p, the binomial √(p(1 − p)/N).

If the draws come from overlapping segments of a real series, N is their effective number (`overlap.py`).
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Floats
from microscope_core.studies.overlap import EffectiveCount
from microscope_core.studies.records import Draw, Measure, Row, Statistic, describe_cell, place_of


def summarise(draws: Sequence[Draw], parameters: Sequence[str]) -> tuple[Row, ...]:
    """Return a row of statistics for each scenario, cell of the sweep, method and parameter.

    parameters: those to report. If it is empty, every parameter is reported.

    A method with nothing to report in a scenario, as when all its draws failed, gets one row with only its counts and
    its time.
    """
    places: dict[object, dict[str, list[Draw]]] = defaultdict(lambda: defaultdict(list))
    for draw in draws:
        places[place_of(draw)][draw.method].append(draw)
    return tuple(row for methods in places.values() for group in methods.values() for row in _rows(group, parameters))


def describe_failures(draws: Sequence[Draw]) -> tuple[str, ...]:
    """Return one sentence for each distinct error of a method in a scenario, which says how often it occurred.

    If the error occurred in only some cells of a sweep, the sentence names them.
    """
    all_cells = {describe_cell(draw.cell) for draw in draws}
    cells_by_failure = defaultdict(list)
    for draw in draws:
        if draw.error:
            cells_by_failure[draw.scenario, draw.method, draw.skipped, draw.error].append(describe_cell(draw.cell))
    sentences = []
    for (scenario, method, skipped, error), cells in cells_by_failure.items():
        outcome = "was skipped" if skipped else "failed"
        where = "" if set(cells) == all_cells or not any(cells) else f" (at {'; '.join(dict.fromkeys(cells))})"
        sentences.append(f"{method} {outcome} {len(cells)} times on {scenario}{where}: {error}")
    return tuple(sentences)


def _rows(group: Sequence[Draw], parameters: Sequence[str]) -> list[Row]:
    """Return the rows for the draws of one method in one cell."""
    succeeded = [draw for draw in group if draw.error is None]
    skipped = sum(draw.skipped for draw in group)
    counts_only = Row(
        scenario=group[0].scenario,
        cell=group[0].cell,
        method=group[0].method,
        parameter="",
        draws=len(succeeded),
        failed=len(group) - len(succeeded) - skipped,
        skipped=skipped,
        doubted=sum(draw.doubted for draw in succeeded),
        seconds=float(np.median([draw.seconds for draw in succeeded or group])),
    )
    count = EffectiveCount.of(succeeded)
    rows = []
    for name in succeeded[0].measures if succeeded else ():
        if name in parameters or not parameters:
            measures = [draw.measures[name] for draw in succeeded]
            row = _with_statistics(evolve(counts_only, parameter=name), measures, count)
            rows.append(_with_bound(row, measures, count))
    return rows or [counts_only]


def _with_statistics(row: Row, measures: Sequence[Measure], count: EffectiveCount) -> Row:
    """Return `row` with the statistics that `measures`, the estimates of one parameter over the seeds, can give."""
    first = measures[0]  # the truth and the required precision are the same for every seed
    values, sigmas = np.array([(measure.value, measure.sigma) for measure in measures]).T
    checked_sigmas = _all_of([measure.checked_sigma for measure in measures])
    leakages = _all_of([measure.leakage for measure in measures])
    row = evolve(
        row,
        truth=first.truth,
        required=first.required,
        mean=count.mean(values),
        sigma=count.mean(sigmas),
        checked_sigma=None if checked_sigmas is None else count.mean(checked_sigmas),
        leakage=None if leakages is None else count.mean(leakages),
    )
    if count.gives_errors:
        scatter = count.scatter(values)
        row = evolve(row, scatter=Statistic(scatter, scatter / (2 * (count.of_squares - 1)) ** 0.5))
    if first.truth is None:
        return row
    errors = values - first.truth
    row = evolve(row, bias=count.mean(errors))
    if checked_sigmas is not None and checked_sigmas.all():
        row = evolve(row, checked_pull_rms=_rms(errors / checked_sigmas, count))
    if not sigmas.all():  # an error of zero gives no pull
        return row
    return evolve(row, pull_rms=_rms(errors / sigmas, count), coverage=_coverage(errors / sigmas, count))


def _with_bound(row: Row, measures: Sequence[Measure], count: EffectiveCount) -> Row:
    """Return `row` with the statistics that compare the estimates with the best possible ones, if those are known."""
    known = [measure for measure in measures if measure.bound]
    if not known:
        return row
    # The best possible σ depends on each seed's gaps, so the scatter is compared with its rms.
    bound = float(np.sqrt(np.mean([(measure.bound or 0.0) ** 2 for measure in known])))
    row = evolve(row, bound=bound)
    if row.scatter and row.scatter.error is not None:
        row = evolve(row, over_bound=Statistic(row.scatter.value / bound, row.scatter.error / bound))
    shifts = [(one.value - one.best) / one.bound for one in known if one.best is not None and one.bound]
    return evolve(row, excess=_rms(np.array(shifts), count)) if shifts else row


def _all_of(values: Sequence[float | None]) -> Floats | None:
    """Return the values as an array, or None if any is missing."""
    return None if None in values else np.array(values, float)


def _rms(values: Floats, count: EffectiveCount) -> Statistic:
    """Return the root mean square, and its standard error."""
    rms = float(np.sqrt(np.mean(values**2)))
    return Statistic(rms, rms / (2 * count.of_squares) ** 0.5)


def _coverage(pulls: Floats, count: EffectiveCount) -> Statistic:
    """Return the fraction of the pulls that lie within ±1, and its binomial standard error."""
    inside = int(np.count_nonzero(np.abs(pulls) < 1))
    # For the error, add one draw inside and one outside (Laplace's rule of succession). Otherwise a coverage of 0 or 1
    # would claim an error of zero.
    probability = (inside + 1) / (len(pulls) + 2)
    return Statistic(inside / len(pulls), (probability * (1 - probability) / count.of_squares) ** 0.5)
