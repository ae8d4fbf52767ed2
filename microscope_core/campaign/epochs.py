"""An ageing instrument: finding the parameters that drift, and giving each a separate value for each epoch.

A segment is a measurement session, or a part of one. Its fit has been reduced to a few whitened linear equations in the
P parameters. A parameter may be calibrated by several segments, months apart. If those calibrations disagree, it is
said to drift, and each of them gets an unknown of its own. Every other segment uses the unknown of the calibration
that is nearest in time. A calibration and the segments that use it form an epoch.

The drifting parameters are found by forward stepwise selection with a likelihood-ratio test. Splitting a parameter
that has m calibrations lowers χ² by an amount that follows a χ² distribution with m − 1 degrees of freedom, if the
parameter is in truth constant. `campaign/driver.py` makes this test after each round of fits.
"""

from collections.abc import Collection, Sequence
from typing import Self

import numpy as np
from attrs import frozen
from scipy import special

from microscope_core.data.arrays import Floats, Indices
from microscope_core.session.reduction import SegmentSystem

# A parameter is split if its calibrations disagree with a p-value under this. A needless split costs next to nothing,
# so this is looser than the limit at which a disagreement is reported.
_SPLIT_P_VALUE = 1e-3


@frozen(eq=False)
class Epochs:
    """The E unknowns of a campaign: each of the P parameters once, then a copy for each further epoch of one.

    drifting: the indices of the parameters that have more than one unknown.
    parameter_indices: for each unknown, the parameter that it is a value of, shape (E,).
    unknown_indices: for each segment and parameter, the unknown that applies, shape (segments, P).
    """

    drifting: tuple[int, ...]
    parameter_indices: Indices
    unknown_indices: Indices

    @classmethod
    def of(cls, systems: Sequence[SegmentSystem], names: Sequence[str], drifting: Collection[int] = ()) -> Self:
        """Return the unknowns for these segments, with the parameters split whose indices are in `drifting`."""
        parameter_indices = list(range(len(names)))
        unknown_indices = np.tile(np.arange(len(names)), (len(systems), 1))
        for parameter in sorted(drifting):
            calibrations = segments_measuring(systems, names[parameter])
            # The first calibration keeps the parameter's own unknown, and each further one gets a new unknown.
            unknown_of_calibration = {calibrations[0]: parameter}
            for calibration in calibrations[1:]:
                unknown_of_calibration[calibration] = len(parameter_indices)
                parameter_indices.append(parameter)
            for index in range(len(systems)):
                nearest = nearest_in_time(systems, index, calibrations)
                unknown_indices[index, parameter] = unknown_of_calibration[nearest]
        return cls(tuple(sorted(drifting)), np.array(parameter_indices), unknown_indices)

    def averaging_matrix(self, sigmas: Floats) -> Floats:
        """Return the matrix, shape (P, E), that takes the unknowns to each parameter's inverse-variance weighted mean.

        sigmas: the standard errors of the unknowns, shape (E,).
        """
        parameter_count = self.unknown_indices.shape[1]
        weights = (self.parameter_indices == np.arange(parameter_count)[:, None]).astype(float)
        for parameter in self.drifting:
            is_its_unknown = self.parameter_indices == parameter
            weights[parameter, is_its_unknown] = sigmas[is_its_unknown] ** -2.0
        averaging: Floats = weights / weights.sum(axis=1, keepdims=True)
        return averaging


def segments_measuring(systems: Sequence[SegmentSystem], name: str) -> list[int]:
    """Return the indices of the segments that are meant to estimate the named parameter."""
    return [index for index, system in enumerate(systems) if name in system.own_parameters]


def nearest_in_time(systems: Sequence[SegmentSystem], index: int, candidates: Sequence[int]) -> int:
    """Return which of `candidates` is nearest in date to the segment `index`. A tie goes to the nearest in the list."""
    date = systems[index].middle_date
    return min(candidates, key=lambda other: (abs(systems[other].middle_date - date), abs(other - index)))


def find_drifting_parameters(
    systems: Sequence[SegmentSystem], names: Sequence[str], values: Floats, candidates: Collection[str]
) -> list[int]:
    """Return the indices in `names` of the parameters whose calibrations disagree.

    The most significant one is split first, and then the rest are tested again. That is because a change in one
    parameter shows in all those that are correlated with it.

    values: the solution with one value for each parameter, shape (P,).
    candidates: the names of the parameters that may be split.
    """
    residuals = np.concatenate([system.target - system.matrix @ (values - system.start.values) for system in systems])
    row_starts = np.cumsum([0, *(len(system.target) for system in systems)])
    # For each measured parameter, one regressor for each of its calibrations, which is zero outside that segment.
    regressors: dict[int, Floats] = {}
    for parameter, name in enumerate(names):
        calibrations = segments_measuring(systems, name)
        if calibrations:
            regressors[parameter] = np.zeros((len(calibrations), len(residuals)))
            for regressor, index in zip(regressors[parameter], calibrations, strict=True):
                regressor[row_starts[index] : row_starts[index + 1]] = systems[index].matrix[:, parameter]

    def chi2_with(split: Collection[int]) -> float:
        """Return the least χ² when the parameters in `split` have a value for each calibration, and the rest one."""
        design = np.vstack([rows if parameter in split else rows.sum(axis=0) for parameter, rows in regressors.items()])
        design /= np.maximum(np.linalg.norm(design, axis=1, keepdims=True), np.finfo(float).tiny)
        coefficients = np.linalg.lstsq(design.T, residuals)[0]
        return float(np.sum((residuals - coefficients @ design) ** 2))

    drifting: list[int] = []
    remaining = [
        parameter for parameter, rows in regressors.items() if names[parameter] in candidates and len(rows) > 1
    ]
    while remaining:
        chi2 = chi2_with(drifting)
        drops = {parameter: max(chi2 - chi2_with([*drifting, parameter]), 0.0) for parameter in remaining}
        p_values = {
            parameter: float(special.chdtrc(len(regressors[parameter]) - 1, drop)) for parameter, drop in drops.items()
        }
        # Very small p-values underflow to zero, and then the larger drop of χ² decides.
        best = min(remaining, key=lambda parameter: (p_values[parameter], -drops[parameter]))
        if p_values[best] >= _SPLIT_P_VALUE:
            break
        drifting.append(best)
        remaining.remove(best)
    return drifting
