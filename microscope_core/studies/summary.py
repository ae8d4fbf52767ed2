"""Statistics over a study's seeds."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Floats
from microscope_core.studies.records import Draw, Measure, Row, Statistic


def summarise(draws: Sequence[Draw], parameters: Sequence[str]) -> tuple[Row, ...]:
    """A row for each scenario, method and one of `parameters`; if none is named, for every parameter."""
    groups: dict[tuple[str, str], list[Draw]] = defaultdict(list)
    for draw in draws:
        groups[draw.scenario, draw.method].append(draw)
    rows = []
    for (scenario, method), group in groups.items():
        good = [draw for draw in group if draw.error is None]
        names = [name for name in (good[0].measures if good else ()) if not parameters or name in parameters]
        seconds = float(np.median([draw.seconds for draw in good or group]))
        empty = Row(
            scenario=scenario,
            method=method,
            parameter="",
            draws=len(good),
            failed=len(group) - len(good),
            seconds=seconds,
        )
        rows += [_row(evolve(empty, parameter=name), [draw.measures[name] for draw in good]) for name in names] or [
            empty
        ]
    return tuple(rows)


def failures(draws: Sequence[Draw]) -> tuple[str, ...]:
    counts = Counter((draw.scenario, draw.method, draw.error) for draw in draws if draw.error)
    return tuple(f"{method} failed {n} times on {scenario}: {error}" for (scenario, method, error), n in counts.items())


def _mean(values: Floats) -> Statistic:
    return Statistic(float(values.mean()), float(values.std(ddof=1) / len(values) ** 0.5) if len(values) > 1 else None)


def _row(row: Row, measures: Sequence[Measure]) -> Row:
    count, first = len(measures), measures[0]
    values, sigmas = np.array([(measure.value, measure.sigma) for measure in measures]).T
    row = evolve(row, truth=first.truth, required=first.required, mean=_mean(values), sigma=_mean(sigmas))
    if count > 1:
        scatter = float(values.std(ddof=1))
        error = scatter / (2 * (count - 1)) ** 0.5
        row = evolve(row, scatter=Statistic(scatter, error))
        if first.bound is not None:
            bound = float(np.sqrt(np.mean([(measure.bound or 0.0) ** 2 for measure in measures])))
            row = evolve(row, over_bound=Statistic(scatter / bound, error / bound))
    if first.truth is None:
        return row
    row = evolve(row, bias=_mean(values - first.truth))
    if not sigmas.all():
        return row
    pulls = (values - first.truth) / sigmas
    rms, inside = float(np.sqrt(np.mean(pulls**2))), int(np.count_nonzero(np.abs(pulls) < 1))
    # With one added to each count, a coverage of 0 or 1 does not claim an error of zero.
    share = (inside + 1) / (count + 2)
    coverage = Statistic(inside / count, (share * (1 - share) / count) ** 0.5)
    return evolve(row, pull_rms=Statistic(rms, rms / (2 * count) ** 0.5), coverage=coverage)
