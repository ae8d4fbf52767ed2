"""The paired differences between the methods of a Monte Carlo study.

All methods see the same data for each seed, so most of their scatter is shared and cancels in a difference. That tells
two methods apart with far fewer seeds than a comparison of their separate scatters would need.

For the errors a and b of two methods, the ratio of their rms is R = √(⟨a²⟩/⟨b²⟩). By the delta method, the standard
error of ln R is half that of the mean of a²/⟨a²⟩ − b²/⟨b²⟩.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from microscope_core.data.arrays import Floats
from microscope_core.studies.overlap import EffectiveCount
from microscope_core.studies.records import PASS_LABEL, Difference, Draw, Statistic, place_of


def paired_differences(draws: Sequence[Draw], parameters: Sequence[str]) -> tuple[Difference, ...]:
    """Return a difference for each pair of methods in each cell, over the seeds on which both succeeded.

    parameters: those to report. If it is empty, every parameter is reported.
    """
    cells: dict[object, dict[str, dict[int, Draw]]] = defaultdict(lambda: defaultdict(dict))
    for draw in draws:
        if draw.error is None and PASS_LABEL not in draw.method:
            cells[place_of(draw)][draw.method][draw.seed] = draw
    differences: list[Difference] = []
    for by_method in cells.values():
        for first, second in itertools.combinations(by_method.values(), 2):
            differences += _between(first, second, parameters)
    return tuple(differences)


def _between(first: Mapping[int, Draw], second: Mapping[int, Draw], parameters: Sequence[str]) -> Iterator[Difference]:
    """Yield the difference in each parameter between two methods, whose draws are given by seed."""
    pairs = [(draw, second[seed]) for seed, draw in first.items() if seed in second]
    if not pairs:
        return
    count = EffectiveCount.of([draw for draw, _ in pairs])
    one, other = pairs[0]
    for name, measure in one.measures.items():
        if name not in other.measures or (parameters and name not in parameters):
            continue
        values, other_values = np.array([[draw.measures[name].value for draw in pair] for pair in pairs]).T
        truth = measure.truth
        yield Difference(
            scenario=one.scenario,
            cell=one.cell,
            parameter=name,
            method=one.method,
            other=other.method,
            draws=len(pairs),
            mean=count.mean(values - other_values),
            rms_ratio=None if truth is None else _rms_ratio(values - truth, other_values - truth, count),
        )


def _rms_ratio(errors: Floats, other_errors: Floats, count: EffectiveCount) -> Statistic | None:
    """Return the ratio of two methods' rms errors, or None if either makes no error at all."""
    if not (errors.any() and other_errors.any()):
        return None
    squares, other_squares = errors**2, other_errors**2
    ratio = float(np.sqrt(squares.mean() / other_squares.mean()))
    if not count.gives_errors:
        return Statistic(ratio, None)
    terms = squares / squares.mean() - other_squares / other_squares.mean()
    return Statistic(ratio, ratio * count.scatter(terms) / (2 * count.of_squares**0.5))
