"""The noise of all the parts of a series, as one. Frequencies are in Hz, and times count from the first sample."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Complexes, Floats, Indices
from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.noise import Noise
from microscope_core.series.cleaning.detections import Detections, normalise_variance
from microscope_core.series.estimation import fit_problem
from microscope_core.series.methods import Fitter
from microscope_core.series.noise.uncertainties import scale_of_noise
from microscope_core.series.runs.levels import NormalisedFit
from microscope_core.series.runs.offsets import PartProblem
from microscope_core.series.scan.information import Information, mask_lines_of
from microscope_core.series.scan.sampling import Sampling

# A row's error, as a share of its own product. The samples between runs have no time and are left out of every sum,
# which makes those sums err in the first order, and not in the second.
_ERROR = 1e-8
# Sinusoids are whitened in batches of so many values.
_BATCH = 1 << 20
# Runs whose steps agree to so many decimals of the logarithm share one reading of the spectrum.
_STEP_DECIMALS = 3


@frozen(eq=False, slots=False)
class WeightedPart:
    """The `noise` is that of the series over `scale`. `fit` learnt it, and has the notes and doubts."""

    posed: PartProblem
    noise: Noise
    scale: Floats
    errors: Floats | None
    detections: Detections
    fit: Fit
    rng: np.random.Generator

    @classmethod
    def of(
        cls, posed: PartProblem, found: NormalisedFit, fitter: Fitter, rng: np.random.Generator, *, clean: bool
    ) -> Self:
        problem, fit, scale = found.clean_fit.problem, found.clean_fit.fit, found.scale
        detections = found.clean_fit.detections if clean else Detections()
        if problem.times is None and not detections.is_empty:
            louder = detections.noise_scale(len(scale))
            problem, scale = (
                _with_fresh_work(normalise_variance(problem, louder)),
                scale if louder is None else scale * louder,
            )
            fit = fit_problem(problem, fitter, rng)
        by_uncertainties = scale_of_noise(fit, problem)
        if by_uncertainties is not None:
            scale = scale * by_uncertainties
            problem = evolve(problem, errors=None)
        noise = Noise.of(fit, problem, on_circle=False)
        if problem.times is None and not fitter.declares("knows_noise"):
            noise = noise.without_lines()
        return cls(posed, noise, scale, problem.errors, detections, found.clean_fit.fit, rng)

    @cached_property
    def inside(self) -> Indices:
        """Its samples that are points of the timeline."""
        return np.flatnonzero(self.posed.part.points >= 0)

    @property
    def points(self) -> Indices:
        return self.posed.part.points[self.inside]

    @property
    def is_uneven(self) -> bool:
        return self.posed.part.times is not None

    @cached_property
    def precisions(self) -> Floats:
        """How much each of its points counts, roughly. They sum to one."""
        precisions = (self.noise.valid / (self.scale * (1 if self.errors is None else self.errors)) ** 2)[self.inside]
        return np.asarray(precisions / precisions.sum())

    def own_columns(self, size: int) -> Iterator[Floats]:
        """Each run's offset, and the steps that cleaning has found, at all `size` points of the timeline."""
        part = self.posed.part
        steps = (column for leap in self.detections.steps for _, column in leap.columns(len(part.points)))
        for column in (*(part.run_index == number for number in range(len(part.runs))), *steps):
            whole = np.zeros(size)
            whole[self.points] = column[self.inside]
            yield whole

    def weigh(self, values: Floats) -> Floats:
        """C⁻¹ values, for rows that have a value at each of its points."""
        noise, factor = self.noise, 1 / (self.scale[self.inside] * self.noise.unit)
        noise = noise.with_accuracy(Accuracy.of((noise.solver.size, 2 * len(values)), exact=noise.accuracy.exact))
        rows = np.zeros((len(values), noise.solver.size))
        rows[:, self.inside] = values * factor
        if noise.is_periodic:
            self.noise.solver.converged &= noise.solver.products(rows, 0.0, _ERROR)[1]
        return np.asarray(noise.solver.weigh(rows)[:, self.inside] * factor)

    def exactly(self, times: Floats, frequencies: Floats) -> tuple[Floats, Complexes]:
        """eᴴC⁻¹e and eᵀC⁻¹e, for e = exp(−2πi f t). times: of all the timeline's points."""
        sums = []
        factors = list(self.noise.kalman_filter.factors()) if self.is_uneven else None
        for waves in _waves(times[self.points], frequencies):
            if self.is_uneven:
                waves = waves / (self.scale * self.noise.unit)[:, None]
                left = right = self.noise.kalman_filter.innovations(waves.view(float).T, factors).T
            else:
                left, right = waves.view(float), self.weigh(waves.view(float).T).T
            squares = np.einsum("nm,nm->m", left, right)
            sums.append([squares[::2], squares[1::2], np.einsum("nm,nm->m", left[:, ::2], right[:, 1::2])])
        cos, sin, both = np.hstack(sums)
        return cos + sin, cos - sin + 2j * both

    def roughly(self, frequencies: Floats) -> Floats:
        """eᴴC⁻¹e on a grid, to a few per cent: each run has its share of what the same cycles a row have in all."""
        part, (cycles, table) = self.posed.part, self._by_rows
        shares = part.sum_by_run(self.noise.valid / self.scale**2) / np.count_nonzero(self.noise.valid)
        steps, kinds = np.unique(np.log([run.step for run in part.runs]).round(_STEP_DECIMALS), return_inverse=True)
        found = np.zeros(len(frequencies))
        for step, share in zip(np.exp(steps), np.bincount(kinds, shares), strict=True):
            found += share * np.interp(np.abs(frequencies * step - np.rint(frequencies * step)), cycles, table)
        return found / self.noise.unit**2

    @cached_property
    def _by_rows(self) -> tuple[Floats, Floats]:
        valid = self.noise.valid
        information = Information.measured(
            self.noise, np.ones(len(valid)), Sampling(len(valid)), self.errors, mask_lines_of(valid), self.rng
        )
        cycles = np.linspace(0, 0.5, len(valid) + 1)
        return cycles, information.smooth(cycles)[0]


def weigh(parts: Sequence[WeightedPart], rows: Floats) -> Floats:
    """C⁻¹ rows, which have a value at each point of the timeline."""
    images = np.zeros(rows.shape)
    for part in parts:
        if len(own := np.flatnonzero(rows[:, part.points].any(axis=1))):
            images[np.ix_(own, part.points)] = part.weigh(rows[np.ix_(own, part.points)])
    return images


def _with_fresh_work(problem: Problem) -> Problem:
    return evolve(problem, accuracy=Accuracy.of(problem.design.shape, exact=problem.accuracy.exact))


def _waves(times: Floats, frequencies: Floats) -> Iterator[Complexes]:
    """In batches of shape (n, m). Evenly spaced ones are the first batch turned, which saves most of the time."""
    count, steps = max(_BATCH // len(times), 1), np.diff(frequencies)
    even = len(frequencies) > count and np.ptp(steps) < 1e-8 * abs(steps[0])
    first = np.exp(-2j * np.pi * np.outer(times, frequencies[:count]))
    for start in range(0, len(frequencies), count):
        batch = frequencies[start : start + count]
        if even or not start:
            yield first[:, : len(batch)] * np.exp(-2j * np.pi * (batch[0] - frequencies[0]) * times)[:, None]
        else:
            yield np.exp(-2j * np.pi * np.outer(times, batch))
