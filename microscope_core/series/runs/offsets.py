"""Builds the regression for one part of a series in runs, with a free offset for each run (a fixed-effects model).

A run is a stretch of data with its own time grid, offset and noise level. A part is a group of runs that share one
noise spectrum, joined end to end with padding (`layout.py`). A `Problem` is the regression y = design @ θ + noise. The
"whole" problem covers all the runs and has the user's k regressors.

A part may not be able to tell all k regressors apart: a step that falls in another part, for example, is constant here.
So its design keeps a linearly independent subset, chosen by QR factorisation with column pivoting, followed by columns
for the runs' offsets. A mixing matrix records which combination of θ each retained column measures, so that `joint.py`
can combine the parts.
"""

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
from microscope_core.times.runs import ONE_SERIES_FLAG
from microscope_core.times.timeline import Run

# A column is linearly dependent if what the others cannot explain is no more than this fraction of its norm. It is ten
# times the tolerance of the fit itself, so that a column that is retained here is not refused there.
_DEPENDENCE_TOLERANCE = 10 * RANK_TOLERANCE


@frozen(eq=False)
class Offsets:
    """How the user's design relates to the runs' offsets.

    kind: "none" if every regressor varies within some run. "mean" if the design has one constant column, whose
        parameter is then the mean of the runs' offsets. "given" if the design already has an offset for each run.
    constant_in_runs: shape (k,), true for the columns that are constant within every run.
    """

    kind: Literal["none", "mean", "given"]
    constant_in_runs: Flags

    @classmethod
    def of(cls, problem: Problem, runs: Sequence[Run]) -> Self:
        """Classify the design of the whole `problem`.

        Raise AnalysisError if a regressor cannot be told from the other regressors, or from the runs' offsets.
        """
        count = len(problem.names)
        run_designs = [problem.design[run.points][problem.valid[run.points]] for run in runs]
        design = np.vstack(run_designs)
        centred = np.vstack([rows - rows.mean(axis=0) for rows in run_designs])
        is_constant = np.linalg.norm(centred, axis=0) <= _DEPENDENCE_TOLERANCE * np.linalg.norm(design, axis=0)
        determined = independent_columns(design, design)
        if len(determined) < count:
            lacking = ", ".join(np.delete(problem.names, determined))
            raise AnalysisError(
                f"The fit cannot determine {lacking}: on the valid samples it is zero, or a duplicate or a mix of the "
                "other regressors. Remove it."
            )
        varying = independent_columns(centred, design)
        if len(varying) == count:
            return cls("none", is_constant)
        if len(varying) == count - 1 and is_constant.any():
            same_in_all_runs = np.ptp(design[:, is_constant]) <= _DEPENDENCE_TOLERANCE * abs(design[0, is_constant])
            if same_in_all_runs:
                return cls("mean", is_constant)
        if count - len(varying) == len(runs) == np.count_nonzero(is_constant):
            return cls("given", is_constant)
        confounded = [index for index in np.delete(np.arange(count), varying) if np.ptp(design[:, index])]
        lacking = ", ".join(problem.names[index] for index in confounded)
        raise AnalysisError(
            f"The fit cannot tell {lacking} from the runs' own offsets, since it changes only between runs. Remove "
            f"it, or take the rows as one series with {ONE_SERIES_FLAG}."
        )


@frozen(eq=False)
class PartProblem:
    """The regression problem of one part. It has p leading parameters, followed by any that the runs' offsets need.

    part: the runs, and their layout as one series.
    problem: the regression on that series.
    offsets: how the whole design relates to the runs' offsets.
    source_columns: shape (p,), the column of the whole design from which each leading column comes.
    mixing: shape (p, k), such that the leading parameters are mixing @ θ. If the whole design has a constant, its entry
        of θ stands here for the mean of this part's offsets.
    per_run_signals: each run has its own copy of the varying regressors, so that the runs are free to disagree.
    """

    part: Part
    problem: Problem
    offsets: Offsets
    source_columns: Indices
    mixing: Floats
    per_run_signals: bool

    @property
    def varying_columns(self) -> Indices:
        """Return the indices of the leading columns whose regressors vary within a run."""
        return np.flatnonzero(~self.offsets.constant_in_runs[self.source_columns])

    @classmethod
    def of(cls, whole: Problem, part: Part, offsets: Offsets, *, per_run_signals: bool = False) -> Self:
        """Return the regression of `part`, taken from the `whole` problem."""
        is_padding = part.points < 0
        valid = whole.valid[part.points] & ~is_padding
        run_count = len(part.runs)
        check_size(len(valid), "The design with the runs' offsets", len(whole.names) + run_count)
        valid_counts = part.sum_by_run(valid)
        design = part.gather(whole.design, 0.0)
        run_means = (part.sum_by_run(design * valid[:, None]) / valid_counts[:, None])[part.run_index]
        design[is_padding] = run_means[is_padding]  # so that a constant column stays constant across the padding
        indicators = (part.run_index[:, None] == np.arange(run_count)).astype(float)  # shape (m, runs)
        offset_columns = _offset_columns(offsets, indicators, valid_counts)

        # The leading columns are the whole design's constant ones, and then the varying ones that can be told apart.
        constant = np.flatnonzero(offsets.constant_in_runs)
        if offsets.kind == "given":  # drop the offsets of runs that lie in other parts
            constant = constant[independent_columns(design[valid][:, constant], design[valid][:, constant])]
        sources = constant.tolist()
        columns = list(design.T[constant])
        names = [whole.names[index] for index in constant]
        if per_run_signals:
            scopes = [(f" in run {run.name}", inside) for run, inside in zip(part.runs, indicators.T > 0, strict=True)]
        else:
            scopes = [("", np.ones(len(valid), bool))]
        for suffix, inside in scopes:
            for index in independent_columns((design - run_means)[valid & inside], design[valid & inside]):
                sources.append(index)
                columns.append(design[:, index] * inside)
                names.append(whole.names[index] + suffix)
        names += [f"offset {number + 1} of the runs" for number in range(offset_columns.shape[1])]

        problem = Problem(
            part.gather(whole.y),
            np.array([*columns, *offset_columns.T]).T,
            valid,
            part.fs,
            errors=None if whole.errors is None else _equalise_uncertainties(part.gather(whole.errors), valid, part),
            times=part.times,
            accuracy=Accuracy.of((len(valid), len(sources) + run_count), exact=whole.accuracy.exact),
            names=tuple(names),
        )
        # Trends and steps count as drift, and so do the offsets.
        slow = slow_columns(evolve(problem, design=problem.design[:, : len(sources)]))
        problem = evolve(problem, drift=(*slow, *range(len(sources), len(names))))
        mixing = _mixing_matrix(problem, design, sources)
        return cls(part, problem, offsets, np.array(sources, np.intp), mixing, per_run_signals)


def _offset_columns(offsets: Offsets, indicators: Floats, valid_counts: Floats) -> Floats:
    """Return the columns that must be added to a part's design to give every run a free offset.

    indicators: shape (m, runs), 1 where a sample belongs to a run and 0 elsewhere.
    valid_counts: each run's number of valid samples.
    """
    if offsets.kind == "given":
        return indicators[:, :0]
    if offsets.kind == "mean":
        # Each column contrasts one run with the longest, and sums to zero over the valid samples. The design's constant
        # then measures the mean of the offsets, weighted by the runs' valid samples.
        longest = int(np.argmax(valid_counts))
        contrasts = indicators - indicators[:, [longest]] * valid_counts / valid_counts[longest]
        return np.asarray(np.delete(contrasts, longest, axis=1))
    return indicators


def _mixing_matrix(problem: Problem, design: Floats, sources: Sequence[int]) -> Floats:
    """Return the matrix, shape (p, k), that expresses each column of `design` in the leading columns of `problem`.

    design: shape (m, k), all the user's regressors on the part's samples.
    sources: the column of `design` from which each of the p leading columns comes.
    """
    mixing = np.eye(design.shape[1])[list(sources)]
    # A regressor that was copied unchanged is its own parameter. Any other is found by least squares.
    copied = [
        source for index, source in enumerate(sources) if np.array_equal(problem.design[:, index], design[:, source])
    ]
    others = np.delete(np.arange(design.shape[1]), copied)
    if len(others):
        columns = problem.design[problem.valid]
        norms = np.linalg.norm(columns, axis=0)
        coefficients = np.linalg.lstsq(columns / norms, design[problem.valid][:, others])[0] / norms[:, None]
        mixing[:, others] = coefficients[: len(sources)]
    return mixing


def independent_columns(columns: Floats, reference: Floats) -> Indices:
    """Return the sorted indices of a largest linearly independent subset of `columns`, shape (samples, k).

    The tolerance is relative to the norm of the matching column of `reference`. So if `columns` are regressors less
    their means, and `reference` the regressors themselves, a constant's rounding errors are not mistaken for variation.
    """
    if not columns.shape[1]:
        return np.zeros(0, np.intp)
    norms = np.linalg.norm(reference, axis=0)
    triangle, pivots = linalg.qr(columns / np.where(norms > 0, norms, 1), mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > _DEPENDENCE_TOLERANCE)
    return np.sort(pivots[:rank]).astype(np.intp)


def single_run_estimator(weights: Floats, columns: Floats, valid: Flags) -> tuple[Indices, Floats]:
    """Derive an estimator for one run alone from the weights of a fit of several runs.

    weights: shape (q, samples), that fit's ∂values/∂y on this run's samples.
    columns: shape (samples, q), the regressors on this run's samples.

    Return the indices of the f columns that the run can fit beside its own offset, and a matrix M of shape (f, q). The
    weights M @ `weights` respond with 1 to their own column, once it is centred, and with 0 to the other f − 1.
    """
    centred = columns - columns[valid].mean(axis=0)
    fitted = independent_columns(centred[valid], columns[valid])
    basis, triangle = np.linalg.qr(centred[:, fitted])
    # The rows are normalised for the pseudo-inverse, because the parameters' units may differ vastly.
    norms = np.linalg.norm(weights, axis=1)
    norms[norms == 0] = 1
    inverse_response = np.linalg.pinv(weights @ basis / norms[:, None]) / norms
    return fitted, np.linalg.solve(triangle, inverse_response)


def _equalise_uncertainties(errors: Floats, valid: Flags, part: Part) -> Floats:
    """Return the measurement uncertainties `errors`, rescaled so that every run has the part's median.

    Each run's noise level is fitted, so only the uncertainties' ratios within a run count. Padding gets the median.
    """
    run_medians = np.array([np.median(errors[run_slice][valid[run_slice]]) for run_slice in part.run_slices])
    relative = np.where(part.points < 0, 1.0, errors / run_medians[part.run_index])
    return np.asarray(np.median(errors[valid]) * relative)
