"""The regression of one part: those of the regressors that it can tell apart, and an offset for each run."""

from collections.abc import Sequence
from typing import Literal, Self

import numpy as np
from attrs import evolve, frozen
from scipy import linalg

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Flags, Floats, Indices, check_size
from microscope_core.data.problem import Problem
from microscope_core.errors import AnalysisError
from microscope_core.numerics.regression import RANK_TOLERANCE
from microscope_core.series.noise.slow_parameters import slow_columns
from microscope_core.series.runs.layout import Part
from microscope_core.times.runs import ONE_SERIES
from microscope_core.times.timeline import Run

# Ten times that of a regression, so that what is kept here is not refused there.
_DEPENDENT = 10 * RANK_TOLERANCE


@frozen(eq=False)
class Offsets:
    """How the design stands to the runs' offsets. steady: its columns that do not change within any run.

    kind: "none" if it has no such column; "mean" if it has a constant, which is then their mean; "given" if it has one
    for each run already.
    """

    kind: Literal["none", "mean", "given"]
    steady: Flags

    @classmethod
    def of(cls, problem: Problem, runs: Sequence[Run]) -> Self:
        pieces = [problem.design[run.points][problem.valid[run.points]] for run in runs]
        whole, count = np.vstack(pieces), len(problem.names)
        changes = np.vstack([piece - piece.mean(axis=0) for piece in pieces])
        steady = np.linalg.norm(changes, axis=0) <= _DEPENDENT * np.linalg.norm(whole, axis=0)
        changing = independent(changes, whole)
        if len(known := independent(whole, whole)) < count:
            lacking = ", ".join(np.delete(problem.names, known))
            raise AnalysisError(
                f"The fit cannot determine {lacking}: on the valid samples it is zero, or a duplicate or a mix of the "
                "other regressors. Remove it."
            )
        if len(changing) == count:
            return cls("none", steady)
        if (
            len(changing) == count - 1
            and steady.any()
            and np.ptp(whole[:, steady]) <= _DEPENDENT * abs(whole[0, steady])
        ):
            return cls("mean", steady)
        if len(changing) == count - len(runs) == count - np.count_nonzero(steady):
            return cls("given", steady)
        lacking = ", ".join(
            problem.names[index] for index in np.delete(np.arange(count), changing) if np.ptp(whole[:, index])
        )
        raise AnalysisError(
            f"The fit cannot tell {lacking} from the runs' own offsets, since it changes only between runs. Remove "
            f"it, or take the rows as one series with {ONE_SERIES}."
        )


@frozen(eq=False)
class Posed:
    """The `problem` of a `part`. Its first parameters are mixing @ θ, and the others are the runs' offsets.

    kept: the columns of the whole design that those first ones are.
    mixing: shape (len(kept), k). Where the design has a constant, that stands for the mean of this part's offsets.
    apart: each run has columns of its own.
    """

    part: Part
    problem: Problem
    offsets: Offsets
    kept: Indices
    mixing: Floats
    apart: bool

    @property
    def changing(self) -> Indices:
        """Those of the first parameters whose regressors change within a run."""
        return np.flatnonzero(~self.offsets.steady[self.kept])

    @classmethod
    def of(cls, whole: Problem, part: Part, offsets: Offsets, *, apart: bool = False) -> Self:
        valid, count = whole.valid[part.points] & (part.points >= 0), len(part.runs)
        check_size(len(valid), "The design with the runs' offsets", len(whole.names) + count)
        counts, design = part.sums(valid), part.laid(whole.design, 0.0)
        means = (part.sums(design * valid[:, None]) / counts[:, None])[part.members]
        design[part.points < 0] = means[part.points < 0]
        members, steady = (part.members[:, None] == np.arange(count)).astype(float), np.flatnonzero(offsets.steady)
        if offsets.kind == "given":
            steady, added = steady[independent(design[valid][:, steady], design[valid][:, steady])], members[:, :0]
        elif offsets.kind == "mean":  # the others sum to zero, each weighted by its samples
            longest = int(np.argmax(counts))
            added = np.delete(members - members[:, [longest]] * counts / counts[longest], longest, axis=1)
        else:
            added = members
        kept, columns, names = steady.tolist(), list(design.T[steady]), [whole.names[index] for index in steady]
        labels = [f" in run {run.name}" for run in part.runs]
        for label, within in zip(labels, members.T > 0, strict=True) if apart else [("", np.ones(len(valid), bool))]:
            for index in independent((design - means)[valid & within], design[valid & within]):
                kept.append(index)
                columns.append(design[:, index] * within)
                names.append(whole.names[index] + label)
        problem = Problem(
            part.laid(whole.y),
            np.array([*columns, *added.T]).T,
            valid,
            part.fs,
            errors=None if whole.errors is None else _relative(part.laid(whole.errors), valid, part),
            times=part.times,
            accuracy=Accuracy.of((len(valid), len(kept) + count), exact=whole.accuracy.exact),
            names=(*names, *(f"offset {number + 1} of the runs" for number in range(added.shape[1]))),
        )
        slow = slow_columns(evolve(problem, design=problem.design[:, : len(kept)]))
        problem = evolve(problem, drift=(*slow, *range(len(kept), len(problem.names))))
        return cls(part, problem, offsets, np.array(kept, np.intp), _mixing(problem, design, kept), apart)


def _mixing(problem: Problem, design: Floats, kept: Sequence[int]) -> Floats:
    """A column of `design` that is there once and whole is its own parameter. Any other is a mix of the columns."""
    mixing = np.eye(design.shape[1])[list(kept)]
    same = [index for own, index in enumerate(kept) if np.array_equal(problem.design[:, own], design[:, index])]
    if len(others := np.delete(np.arange(design.shape[1]), same)):
        columns = problem.design[problem.valid]
        norms = np.linalg.norm(columns, axis=0)
        mixing[:, others] = (np.linalg.lstsq(columns / norms, design[problem.valid][:, others])[0].T / norms).T[
            : len(kept)
        ]
    return mixing


def independent(columns: Floats, whole: Floats) -> Indices:
    """The most columns of which none is a mix of the others, to within rounding of the columns of `whole`."""
    if not columns.shape[1]:
        return np.zeros(0, np.intp)
    norms = np.linalg.norm(whole, axis=0)
    triangle, order = linalg.qr(columns / np.where(norms > 0, norms, 1), mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(np.abs(np.diag(triangle)) > _DEPENDENT)]).astype(np.intp)


def own_mix(weights: Floats, columns: Floats, valid: Flags) -> tuple[Indices, Floats]:
    """The `columns` that one run can fit, and the mix of a shared fit's `weights` there that estimates each."""
    changes = columns - columns[valid].mean(axis=0)
    fitted, norms = independent(changes[valid], columns[valid]), np.linalg.norm(weights, axis=1)
    basis, triangle = np.linalg.qr(changes[:, fitted])
    norms[norms == 0] = 1
    return fitted, np.linalg.solve(triangle, np.linalg.pinv(weights @ basis / norms[:, None]) / norms)


def _relative(errors: Floats, valid: Flags, part: Part) -> Floats:
    """Each run's level is fitted, so only the errors' ratios within it count."""
    usual = np.array([np.median(errors[own][valid[own]]) for own in part.stretches])
    return np.asarray(np.median(errors[valid]) * np.where(part.points < 0, 1.0, errors / usual[part.members]))
