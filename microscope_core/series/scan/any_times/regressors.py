"""A series' regressors in a noise that has been estimated, and the normal equations of a sinusoid beside them.

The regressors are the user's, an offset for each run, and any steps that the cleaning found. With Q the inverse
covariance of the noise, they are made orthonormal under Q. Then P = Q − Σ (Qx)(Qx)ᵀ, summed over the regressors x, is
the weight matrix with the regressors projected out. The arrays have a value at each point of the series' timeline.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.problem import Problem
from microscope_core.series.scan.any_times.information import PartInformation
from microscope_core.series.scan.any_times.transforms import FrequencyGrid
from microscope_core.series.scan.any_times.weighting import PartNoise, weigh
from microscope_core.series.scan.any_times.window import SpectralWindow
from microscope_core.series.scan.equations import MIN_FRACTION_IF_EXACT, Equations

# An eigenvalue of a correlation matrix that is below this is the solver's own error.
_MIN_EIGENVALUE = 1e-12
# A part's typical noise level is the median of its spectrum at this many evenly spaced frequencies.
_LEVEL_FREQUENCIES = 16


def orthonormaliser(gram: Floats) -> Floats:
    """Return the matrix that makes some rows orthonormal, given their Gram matrix.

    A combination of the rows that the Gram matrix cannot resolve becomes a row of zeros.
    """
    norms = np.sqrt(np.abs(np.diag(gram)))
    eigenvalues, eigenvectors = np.linalg.eigh((gram + gram.T) / 2 / np.outer(norms, norms))
    resolved = np.where(eigenvalues > _MIN_EIGENVALUE, eigenvalues, np.inf)
    return np.asarray((eigenvectors / np.sqrt(resolved)).T / norms)


def plain_basis(own_regressors: Floats, design: Floats, valid: Flags) -> Floats:
    """Return rows that are orthonormal on the valid points, are zero elsewhere, and span two sets of regressors.

    own_regressors: the runs' offsets and the steps, as rows.
    design: the user's regressors that vary within some run, as rows.
    """
    own = own_regressors * valid
    own = orthonormaliser(own @ own.T) @ own
    others = np.where(valid, design, 0.0)
    for _ in range(2):  # the second pass removes the rounding error of a large offset
        others = others - others @ own.T @ own
    return np.vstack([own, np.linalg.qr(others.T)[0].T])


def remove_basis(rows: Floats, basis: Floats, valid: Flags) -> Floats:
    """Return what an ordinary least-squares fit of a `plain_basis` leaves of the rows, with zeros in the gaps."""
    observed = np.where(valid, rows, 0.0)
    return np.asarray(observed - observed @ basis.T @ basis)


@frozen(eq=False, slots=False)
class WeightedRegressors:
    """The regressors of a series of n points, in its noise.

    parts: the noise of each group of runs.
    times: the time of each point.
    grid: the default frequencies.
    sampling_window: the spectral window of the points, before the runs' noise levels were known.
    rng: the source of every random draw.
    valid: which points are used.
    basis: the regressors, made orthonormal under Q, shape (k, n).
    weighted_basis: Q times each of them.
    y: what an ordinary least-squares fit of the regressors leaves of the series.
    """

    parts: Sequence[PartNoise]
    times: Floats
    grid: FrequencyGrid
    sampling_window: SpectralWindow
    rng: np.random.Generator
    valid: Flags
    basis: Floats
    weighted_basis: Floats
    y: Floats

    @classmethod
    def of(
        cls,
        problem: Problem,
        parts: Sequence[PartNoise],
        times: Floats,
        grid: FrequencyGrid,
        window: SpectralWindow,
        rng: np.random.Generator,
    ) -> Self:
        """Return the regressors of `problem` in the noise of its `parts`."""
        valid = np.zeros(len(times), bool)
        for part in parts:
            valid[part.points] = part.noise.valid[part.unpadded]
        own = np.array([regressor for part in parts for regressor in part.own_regressors(len(times))])
        # The parts' own problems may have further columns, for the sinusoids that have been found.
        is_constant = parts[0].part_problem.offsets.constant_in_runs[: len(problem.names)]
        basis = plain_basis(own, problem.design.T[~is_constant], valid)
        y = remove_basis(problem.y, basis, valid)
        basis = basis[basis.any(axis=1)]
        weighted = weigh(parts, basis)
        mixing = orthonormaliser(basis @ weighted.T)
        return cls(parts, times, grid, window, rng, valid, mixing @ basis, mixing @ weighted, y)

    @cached_property
    def relative_weights(self) -> Floats:
        """Return roughly how much each point counts. The weights sum to one."""
        weights = np.zeros(len(self.y))
        for part in self.parts:
            noise = part.noise
            frequencies = np.linspace(0, noise.fs / 2, _LEVEL_FREQUENCIES + 1)[1:]
            variance = np.median(noise.spectrum(frequencies)) * noise.fs
            weights[part.points] = part.relative_weights * np.sum(noise.valid / part.scale**2) / variance
        return np.asarray(weights / weights.sum())

    @cached_property
    def window(self) -> SpectralWindow:
        """Return the spectral window. With several runs it depends on their noise levels."""
        if len(self.parts) == len(self.parts[0].part_problem.part.runs) == 1:
            return self.sampling_window
        highest = self.sampling_window.step * len(self.sampling_window.heights)
        return SpectralWindow.of(self.times, self.relative_weights, highest)

    def project(self, rows: Floats) -> Floats:
        """Return P applied to each of the rows."""
        weighted = weigh(self.parts, rows)
        return np.asarray(weighted - weighted @ self.basis.T @ self.weighted_basis)

    def equations(self, frequencies: Floats, residual: Floats, lines: Floats, *, exactly: bool = False) -> Equations:
        """Return the equations of a sinusoid that is fitted beside the regressors and some further ones.

        residual: P times the residual that they all leave, shape (n,).
        lines: P times the further regressors, which must be orthonormal under P.
        exactly: use no interpolation.
        """
        if frequencies is self.grid.frequencies:
            without_lines = self._at_default_frequencies
        else:
            without_lines = self._without_lines(frequencies, exactly)
        hermitian_taken, symmetric_taken = self.grid.sums_of_squares(lines, self.times, frequencies)
        return Equations(
            frequencies=frequencies,
            numerator=self.grid.fourier_sums(residual[None], self.times, frequencies)[0],
            hermitian=without_lines.hermitian - hermitian_taken,
            symmetric=without_lines.symmetric - symmetric_taken,
            unprojected=without_lines.unprojected,
            overlaps=without_lines.overlaps,
            min_fraction=without_lines.min_fraction,
        )

    @cached_property
    def _information(self) -> list[PartInformation]:
        """Return each part's information on a sinusoid."""
        return [PartInformation(part, self.times[part.points], self.grid, self.window, self.rng) for part in self.parts]

    @cached_property
    def _at_default_frequencies(self) -> Equations:
        """Return `_without_lines` at the default frequencies, which every round of a search needs."""
        return self._without_lines(self.grid.frequencies, exactly=False)

    def _without_lines(self, frequencies: Floats, exactly: bool) -> Equations:
        """Return the equations of a sinusoid beside the regressors alone, with an empty numerator."""
        count = len(frequencies)
        hermitian = np.zeros(count)
        symmetric = np.zeros(count, complex)
        min_fraction = np.full(count, MIN_FRACTION_IF_EXACT)
        for information in self._information:
            own_hermitian, own_symmetric, own_min_fraction = information.at(frequencies, exactly=exactly)
            hermitian += own_hermitian
            symmetric += own_symmetric
            min_fraction = np.maximum(min_fraction, own_min_fraction)
        hermitian_taken, symmetric_taken = self.grid.sums_of_squares(self.weighted_basis, self.times, frequencies)
        empty = np.zeros((0, count), complex)
        symmetric -= symmetric_taken
        return Equations(frequencies, empty, hermitian - hermitian_taken, symmetric, hermitian, empty, min_fraction)
