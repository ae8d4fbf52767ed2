"""The statistics of a Monte Carlo study over its seeds: bias, scatter, pull rms and coverage, each with its error.

A draw is the outcome of one method on the data of one seed, and a scenario is one kind of data. A pull is
(estimate − truth)/σ, where σ is the error that the method quotes. With N draws, the standard errors are:

- for a mean, s/√N, where s is the sample standard deviation;
- for the scatter s itself, s/√(2(N − 1)), and for the pulls' rms, rms/√(2N), both of which assume Gaussian estimates;
- for the coverage p, the binomial √(p(1 − p)/N).
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Floats
from microscope_core.studies.records import Draw, Measure, Row, Statistic


def summarise(draws: Sequence[Draw], parameters: Sequence[str]) -> tuple[Row, ...]:
    """Return a row of statistics for each scenario, method and parameter.

    parameters: those to report. If it is empty, every parameter is reported.

    A method with nothing to report in a scenario, as when all its draws failed, gets one row with only its counts and
    its time.
    """
    groups: dict[tuple[str, str], list[Draw]] = defaultdict(list)
    for draw in draws:
        groups[draw.scenario, draw.method].append(draw)
    rows = []
    for (scenario, method), group in groups.items():
        succeeded = [draw for draw in group if draw.error is None]
        counts_only = Row(
            scenario=scenario,
            method=method,
            parameter="",
            draws=len(succeeded),
            failed=len(group) - len(succeeded),
            seconds=float(np.median([draw.seconds for draw in succeeded or group])),
        )
        names = list(succeeded[0].measures) if succeeded else []
        if parameters:
            names = [name for name in names if name in parameters]
        for name in names:
            measures = [draw.measures[name] for draw in succeeded]
            rows.append(_with_statistics(evolve(counts_only, parameter=name), measures))
        if not names:
            rows.append(counts_only)
    return tuple(rows)


def describe_failures(draws: Sequence[Draw]) -> tuple[str, ...]:
    """Return one sentence for each distinct error of a method in a scenario, which says how often it occurred."""
    counts = Counter((draw.scenario, draw.method, draw.error) for draw in draws if draw.error)
    return tuple(f"{method} failed {n} times on {scenario}: {error}" for (scenario, method, error), n in counts.items())


def _mean_with_error(values: Floats) -> Statistic:
    """Return the mean and its standard error. A single value gives no error."""
    error = float(values.std(ddof=1) / len(values) ** 0.5) if len(values) > 1 else None
    return Statistic(float(values.mean()), error)


def _with_statistics(row: Row, measures: Sequence[Measure]) -> Row:
    """Return `row` with every statistic that `measures`, the estimates of one parameter over the seeds, can give."""
    count = len(measures)
    first = measures[0]  # the truth and the required precision are the same for every seed
    values, sigmas = np.array([(measure.value, measure.sigma) for measure in measures]).T
    row = evolve(row, truth=first.truth, required=first.required)
    row = evolve(row, mean=_mean_with_error(values), sigma=_mean_with_error(sigmas))
    if count > 1:
        scatter = float(values.std(ddof=1))
        scatter_error = scatter / (2 * (count - 1)) ** 0.5
        row = evolve(row, scatter=Statistic(scatter, scatter_error))
        if first.bound is not None:
            # The best possible σ depends on each seed's gaps, so the scatter is compared with its rms.
            bound = float(np.sqrt(np.mean([(measure.bound or 0.0) ** 2 for measure in measures])))
            row = evolve(row, over_bound=Statistic(scatter / bound, scatter_error / bound))
    if first.truth is None:
        return row
    row = evolve(row, bias=_mean_with_error(values - first.truth))
    if not sigmas.all():  # an error of zero gives no pull
        return row
    pulls = (values - first.truth) / sigmas
    rms = float(np.sqrt(np.mean(pulls**2)))
    return evolve(row, pull_rms=Statistic(rms, rms / (2 * count) ** 0.5), coverage=_coverage(pulls))


def _coverage(pulls: Floats) -> Statistic:
    """Return the fraction of the pulls that lie within ±1, and its binomial standard error."""
    count = len(pulls)
    inside = int(np.count_nonzero(np.abs(pulls) < 1))
    # For the error, add one draw inside and one outside (Laplace's rule of succession). Otherwise a coverage of 0 or 1
    # would claim an error of zero.
    probability = (inside + 1) / (count + 2)
    return Statistic(inside / count, (probability * (1 - probability) / count) ** 0.5)
