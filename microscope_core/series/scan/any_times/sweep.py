"""The normal equations of one more sinusoid, beside the regressors and the lines, in a noise that has been learnt."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from attrs import evolve, frozen
from scipy import fft

from microscope_core.data.arrays import Complexes, Floats
from microscope_core.data.problem import Problem
from microscope_core.numerics.nufft import ScatteredTransform
from microscope_core.series.scan.any_times.weighting import WeightedPart, weigh
from microscope_core.series.scan.periodogram import EXACTLY_LEFT, SURELY_LEFT, Equations

# Frequencies to each 1/T. Runs at the two ends make peaks half as wide as one long series would.
OVERSAMPLING = 4
# With fewer cycles in a usual run, what its offset leaves is too little for a rough figure.
_FEWEST_CYCLES = 0.7
# Of the products of rows of unit length: less is the solver's own error.
_UNRESOLVED = 1e-12
# Transforms are made of as many rows at a time as give so many values. For few frequencies, plain sums are quicker.
_BATCH, _FEW = 1 << 20, 100


def orthonormalising(gram: Floats) -> Floats:
    """The mix of some rows that is orthonormal, from their products. What those cannot resolve is left out."""
    norms = np.sqrt(np.abs(np.diag(gram)))
    strengths, directions = np.linalg.eigh((gram + gram.T) / 2 / np.outer(norms, norms))
    return np.asarray((directions / np.sqrt(np.where(strengths > _UNRESOLVED, strengths, np.inf))).T / norms)


@frozen(eq=False, slots=False)
class Clock:
    """The `times` of the timeline's points, and the frequencies that are searched: k/period, up to `top`."""

    times: Floats
    top: float

    @property
    def span(self) -> float:
        return float(self.times.max())

    @cached_property
    def length(self) -> int:
        """The period, in units of 1/(2 top)."""
        return 2 * fft.next_fast_len(int(OVERSAMPLING * self.span * self.top) + 4, real=True)

    @cached_property
    def frequencies(self) -> Floats:
        return np.arange(1, self.length // 2) * (2 * self.top / self.length)

    def transform(self, rows: Floats, frequencies: Floats, harmonic: int = 1) -> Complexes:
        """Σ rows exp(−2πi harmonic f t)."""
        if frequencies is self.frequencies:
            transform = ScatteredTransform(rows, self.times * (2 * self.top * harmonic), 0.5)
            return transform.on_grid(self.length)[:, 1:-1]
        top = harmonic * float(np.abs(frequencies).max())
        # That transform is as long as its frequencies are high, however few they are.
        if len(frequencies) > _FEW * (1 + top * self.span / len(self.times)):
            return ScatteredTransform(rows, self.times * (2 * top), 0.5).at(frequencies * (harmonic / (2 * top)))
        phases = (2 * np.pi * harmonic * frequency * self.times for frequency in frequencies)
        return np.array([rows @ np.cos(phase) - 1j * (rows @ np.sin(phase)) for phase in phases]).T

    def overlaps(self, images: Floats, frequencies: Floats) -> tuple[Floats, Complexes]:
        """What regressors that are orthonormal, and have these `images` under C⁻¹, take of eᴴC⁻¹e and eᵀC⁻¹e."""
        hermitian, symmetric = np.zeros(len(frequencies)), np.zeros(len(frequencies), complex)
        count = max(_BATCH // len(frequencies), 1)
        for first in range(0, len(images), count):
            modes = self.transform(images[first : first + count], frequencies)
            hermitian += np.sum(modes.real**2 + modes.imag**2, axis=0)
            symmetric += np.sum(modes**2, axis=0)
        return hermitian, symmetric


@frozen(eq=False, slots=False)
class Sweep:
    """images: C⁻¹ of the regressors and the offsets, made orthonormal. y: the series less their plain fit."""

    clock: Clock
    parts: Sequence[WeightedPart]
    basis: Floats
    images: Floats
    y: Floats

    @classmethod
    def of(cls, clock: Clock, parts: Sequence[WeightedPart], problem: Problem) -> Self:
        valid = np.zeros(len(problem.y), bool)
        for part in parts:
            valid[part.points] = part.noise.valid[part.inside]
        own = np.array([column for part in parts for column in part.own_columns(len(valid))])
        changing = ~parts[0].posed.offsets.constant_in_runs[
            : len(problem.names)
        ]  # the noise was learnt beside lines too
        shared = np.vstack([problem.design.T[changing], np.where(valid, problem.y, 0.0)])
        shared -= np.linalg.solve((own * valid) @ own.T, (own * valid) @ shared.T).T @ own
        frame, triangle = np.linalg.qr((shared[:-1] * valid).T)
        basis = np.vstack([own, np.linalg.solve(triangle.T, shared[:-1])])
        images = weigh(parts, basis)
        mix = orthonormalising(basis @ images.T)
        return cls(clock, parts, mix @ basis, mix @ images, shared[-1] - shared[-1] @ frame @ frame.T)

    @cached_property
    def precisions(self) -> Floats:
        """How much each point counts, roughly. They sum to one."""
        precisions = np.zeros(len(self.y))
        for part in self.parts:
            usual = np.median(part.noise.spectrum(np.linspace(0, part.noise.fs / 2, 17)[1:])) * part.noise.fs
            precisions[part.points] = part.precisions * np.sum(part.noise.valid / part.scale**2) / usual
        return np.asarray(precisions / precisions.sum())

    def projected(self, rows: Floats) -> Floats:
        """P rows, where P is C⁻¹ less what the regressors take."""
        images = weigh(self.parts, rows)
        return np.asarray(images - images @ self.basis.T @ self.images)

    def equations(self, frequencies: Floats, residual: Floats, lines: Floats, *, exactly: bool = False) -> Equations:
        """residual: P times it. lines: P times their columns, made orthonormal."""
        plain = (
            self._on_grid if frequencies is self.clock.frequencies else self._beside_regressors(frequencies, exactly)
        )
        hermitian, symmetric = self.clock.overlaps(lines, frequencies)
        return evolve(
            plain,
            numerator=self.clock.transform(residual[None], frequencies)[0],
            hermitian=plain.hermitian - hermitian,
            symmetric=plain.symmetric - symmetric,
        )

    @cached_property
    def _on_grid(self) -> Equations:
        return self._beside_regressors(self.clock.frequencies, False)

    def _beside_regressors(self, frequencies: Floats, exactly: bool) -> Equations:
        count, clock = len(frequencies), self.clock
        whole, symmetric, trusted = np.zeros(count), np.zeros(count, complex), np.full(count, EXACTLY_LEFT)
        for part in self.parts:
            if exactly or part.is_uneven:
                own, paired = part.exactly(clock.times, frequencies)
            else:
                own, weights = part.roughly(frequencies), np.zeros((1, len(self.y)))
                weights[0, part.points] = part.precisions
                paired = own * clock.transform(weights, frequencies, harmonic=2)[0]
                lengths = np.array([np.ptp(clock.times[run.points]) for run in part.posed.part.runs])
                slow = frequencies * (lengths @ lengths / lengths.sum()) < _FEWEST_CYCLES
                trusted = np.maximum(trusted, np.where(slow, np.inf, SURELY_LEFT))
            whole, symmetric = whole + own, symmetric + paired
        taken = clock.overlaps(self.images, frequencies)
        unused = np.zeros((0, count), complex)
        return Equations(frequencies, 0 * symmetric, whole - taken[0], symmetric - taken[1], whole, unused, trusted)
