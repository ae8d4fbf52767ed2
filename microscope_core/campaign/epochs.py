"""Parameters that move between epochs: each segment takes the value of the calibration nearest to it in time."""

from collections.abc import Collection, Sequence
from typing import Self

import numpy as np
from attrs import frozen
from scipy import special

from microscope_core.data.arrays import Floats, Indices
from microscope_core.session.reduction import SegmentSystem

# Repeated calibrations disagree if chance would do as much this seldom. A parameter that is split needlessly costs
# next to nothing, so this is looser than the warnings' limit.
_DISAGREEMENT = 1e-3


@frozen(eq=False)
class Epochs:
    """The unknowns of a campaign: each parameter once, then a further copy for each later epoch of those `moving`.

    owners: the parameter that each unknown is a copy of, shape (E,).
    unknowns: the one that each segment uses for each parameter, shape (segments, P).
    """

    moving: tuple[int, ...]
    owners: Indices
    unknowns: Indices

    @classmethod
    def of(cls, systems: Sequence[SegmentSystem], names: Sequence[str], moving: Collection[int] = ()) -> Self:
        owners, unknowns = list(range(len(names))), np.tile(np.arange(len(names)), (len(systems), 1))
        for place in sorted(moving):
            measuring = [index for index, system in enumerate(systems) if names[place] in system.own]
            copies = [place, *range(len(owners), len(owners) + len(measuring) - 1)]
            owners += [place] * (len(measuring) - 1)
            for index in range(len(systems)):
                unknowns[index, place] = copies[measuring.index(nearest(systems, index, measuring)[0])]
        return cls(tuple(sorted(moving)), np.array(owners), unknowns)

    def averaging(self, sigmas: Floats) -> Floats:
        """The matrix, shape (P, E), that takes the unknowns to each parameter's weighted mean over its epochs."""
        weights = (self.owners == np.arange(self.unknowns.shape[1])[:, None]) * 1.0
        for place in self.moving:
            weights[place, self.owners == place] = sigmas[self.owners == place] ** -2.0
        averaging: Floats = weights / weights.sum(axis=1, keepdims=True)
        return averaging


def nearest(systems: Sequence[SegmentSystem], index: int, others: Sequence[int]) -> list[int]:
    """The `others`, the nearest in time first; where the dates cannot tell, by their place in the list."""
    return sorted(others, key=lambda other: (abs(systems[other].middle - systems[index].middle), abs(other - index)))


def moving_parameters(
    systems: Sequence[SegmentSystem], names: Sequence[str], values: Floats, candidates: Collection[str]
) -> list[int]:
    """Those whose calibrations disagree, at the common `values`.

    The most telling is freed first, and the rest are tested again: a change in one shows in all that go with it.
    """
    misfit = np.concatenate([system.target - system.matrix @ (values - system.start.values) for system in systems])
    rows = np.cumsum([0, *(len(system.target) for system in systems)])
    columns: dict[int, Floats] = {}
    for place, name in enumerate(names):
        if measuring := [index for index, system in enumerate(systems) if name in system.own]:
            columns[place] = np.zeros((len(measuring), len(misfit)))
            for column, index in zip(columns[place], measuring, strict=True):
                column[rows[index] : rows[index + 1]] = systems[index].matrix[:, place]

    def chi2(moving: Collection[int]) -> float:
        design = np.vstack([own if place in moving else own.sum(axis=0) for place, own in columns.items()])
        design /= np.maximum(np.linalg.norm(design, axis=1, keepdims=True), np.finfo(float).tiny)
        return float(np.sum((misfit - np.linalg.lstsq(design.T, misfit)[0] @ design) ** 2))

    moving: list[int] = []
    left = [place for place, own in columns.items() if names[place] in candidates and len(own) > 1]
    while left:
        common = chi2(moving)
        gains = {place: max(common - chi2([*moving, place]), 0.0) for place in left}
        chances = {place: float(special.chdtrc(len(columns[place]) - 1, gain)) for place, gain in gains.items()}
        best = min(left, key=lambda place: (chances[place], -gains[place]))
        if chances[best] >= _DISAGREEMENT:
            break
        moving.append(best)
        left.remove(best)
    return moving
