"""The inverse covariance C⁻¹ of a series whose runs fall into several parts, each with its own noise.

A run is a stretch of data with its own offset and noise level. A part is a group of runs that share one noise spectrum
and are joined end to end, with padding between them (`series/runs/layout.py`). A series at uneven times without runs is
one part of one run. Different parts are independent, so C⁻¹ is block diagonal.

The "points" are the samples of the whole series' timeline. A part's own samples are its points and its padding.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.problem import Fit
from microscope_core.numerics.noise import Noise
from microscope_core.series.cleaning.detections import Detections, normalise_variance
from microscope_core.series.estimation import fit_problem
from microscope_core.series.methods import Fitter
from microscope_core.series.noise.uncertainties import scale_of_noise
from microscope_core.series.runs.levels import NormalisedFit
from microscope_core.series.runs.offsets import PartProblem

# The error to which a row is solved, as a fraction of its own χ². It is so small because the padding has no times and
# is left out of every sum, which makes those sums err in the first order of the solver's error, and not in the second.
_SOLVER_ERROR = 1e-8


@frozen(eq=False, slots=False)
class PartNoise:
    """The noise of one part.

    part_problem: the part's layout and its regression.
    noise: the stationary noise of the part's series divided by `scale`.
    scale: the relative noise amplitude of each of the part's samples.
    errors: the measurement uncertainties, if only the white noise follows them, and otherwise None.
    detections: the outliers, steps and changes of the noise that have been allowed for.
    fit: the estimator's fit that gave the noise, with its notes and doubts.
    """

    part_problem: PartProblem
    noise: Noise
    scale: Floats
    errors: Floats | None
    detections: Detections
    fit: Fit

    @classmethod
    def of(
        cls, part_problem: PartProblem, found: NormalisedFit, fitter: Fitter, rng: np.random.Generator, *, clean: bool
    ) -> Self:
        """Return the noise of the fit `found`. With `clean`, that fit has allowed for the events that it detected."""
        problem = found.clean_fit.problem
        fit = found.clean_fit.fit
        scale = found.scale
        detections = found.clean_fit.detections if clean else Detections()
        if problem.times is None and not detections.is_empty:
            # Fit again with the changes of the noise level divided out, so that one stationary noise describes it all.
            level_changes = detections.noise_scale(len(scale))
            if level_changes is not None:
                scale = scale * level_changes
            accuracy = Accuracy.of(problem.design.shape, exact=problem.accuracy.exact)
            problem = evolve(normalise_variance(problem, level_changes), accuracy=accuracy)
            fit = fit_problem(problem, fitter, rng)
        by_uncertainties = scale_of_noise(fit, problem)
        if by_uncertainties is not None:
            scale = scale * by_uncertainties
            problem = evolve(problem, errors=None)
        noise = Noise.of(fit, problem, on_circle=False)
        if problem.times is None and not fitter.declares("knows_noise"):
            noise = noise.without_lines()
        return cls(part_problem, noise, scale, problem.errors, detections, found.clean_fit.fit)

    @cached_property
    def unpadded(self) -> Indices:
        """Return the indices of the part's samples that are points."""
        return np.flatnonzero(self.part_problem.part.points >= 0)

    @cached_property
    def points(self) -> Indices:
        """Return the indices of those points in the timeline."""
        return self.part_problem.part.points[self.unpadded]

    @property
    def is_uneven(self) -> bool:
        """Return whether the part's noise is modelled in continuous time, and solved by a Kalman filter."""
        return self.part_problem.part.times is not None

    @cached_property
    def relative_weights(self) -> Floats:
        """Return roughly how much each of the part's points counts. The weights sum to one."""
        amplitudes = self.scale if self.errors is None else self.scale * self.errors
        weights = (self.noise.valid / amplitudes**2)[self.unpadded]
        return np.asarray(weights / weights.sum())

    def own_regressors(self, point_count: int) -> Iterator[Floats]:
        """Yield each run's offset, and each step that the cleaning found, at all the points of the timeline."""
        part = self.part_problem.part
        offsets = (part.run_index == run for run in range(len(part.runs)))
        steps = (column for step in self.detections.steps for _, column in step.columns(len(part.points)))
        for column in (*offsets, *steps):
            regressor = np.zeros(point_count)
            regressor[self.points] = column[self.unpadded]
            yield regressor

    def weigh(self, rows: Floats) -> Floats:
        """Return C⁻¹ applied to each of the `rows`, which have a value at each of the part's points."""
        accuracy = Accuracy.of((self.noise.solver.size, 2 * len(rows)), exact=self.noise.accuracy.exact)
        solver = self.noise.with_accuracy(accuracy).solver
        inverse_scale = 1 / (self.scale[self.unpadded] * self.noise.unit)
        padded = np.zeros((len(rows), solver.size))
        padded[:, self.unpadded] = rows * inverse_scale
        if self.noise.is_periodic:  # this solver must fill the gaps first
            self.noise.solver.converged &= solver.products(padded, 0.0, _SOLVER_ERROR)[1]
        return np.asarray(solver.weigh(padded)[:, self.unpadded] * inverse_scale)


def weigh(parts: Sequence[PartNoise], rows: Floats) -> Floats:
    """Return C⁻¹ applied to each of the `rows`, which have a value at every point of the timeline."""
    weighted = np.zeros(rows.shape)
    for part in parts:
        nonzero_rows = np.flatnonzero(rows[:, part.points].any(axis=1))
        if len(nonzero_rows):
            block = np.ix_(nonzero_rows, part.points)
            weighted[block] = part.weigh(rows[block])
    return weighted
