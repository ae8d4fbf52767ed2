"""Solving C_oo w = x_o by preconditioned conjugate gradients, where C_oo is the covariance of the observed samples.

C_oo is a submatrix of a circulant matrix, so a product with it takes two FFTs. The circulant is either the periodic
covariance that `GapSolver` uses, or a circulant embedding of the exact Toeplitz (non-periodic) covariance.

The preconditioner is Vecchia's approximation (Vecchia 1988). The observed samples are cut into consecutive blocks, and
each block is whitened given only the block before it. That is exact at short range, however steep the spectrum and
however the gaps lie, so a few steps suffice.

It costs more to build than the banded preconditioner of `gaps.py`, which solves for the missing samples. So this solver
is used where most samples are missing, where the other one is slow, where each sample has a white variance of its own,
or where the covariance must not be periodic.

The energy of a row x means xᵀ C_oo⁻¹ x, which for noise is its χ². All tolerances are on the energy of a row's error.
"""

from typing import Self

import numpy as np
from attrs import define, field, frozen
from scipy import fft
from scipy.linalg import lapack

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.conjugate_gradients import conjugate_gradients
from microscope_core.numerics.fourier import convolve, irfft, rfft
from microscope_core.numerics.gls import Bound, Solver
from microscope_core.numerics.preconditioner import ENTRIES_PER_WORK_UNIT, JITTERS, steep_spectrum_error
from microscope_core.numerics.solver_policy import MAX_PRECONDITIONER_ENTRIES, rows_per_batch
from microscope_core.numerics.wrap_around import COARSE_BINS, wrap_around_covariance

# The preconditioner's block lengths in samples, which are tried in turn. Longer blocks cost more to factor and need
# fewer steps. They decide only the speed.
_BLOCK_LENGTHS = (48, 160)
# The most conjugate-gradient steps with the shortest blocks. Longer blocks are allowed more, in proportion.
_MAX_STEPS = 60
# The residual that a solve leaves may have this many times the power of noise with the same χ². It is a safety factor
# on the tolerance.
_RESIDUAL_POWER_MARGIN = 10
# The autocovariance is computed by an FFT of eight times the series' length, plus this many samples. They cost next to
# nothing, and give a short series a finer grid of frequencies.
_EXTRA_FFT_SAMPLES = 1 << 18


@define(eq=False)
class ObservedSolver(Solver):
    """Applies C_oo⁻¹, where C is a circulant matrix plus an optional diagonal, and o marks the observed samples.

    power: the circulant's eigenvalues at the real FFT's frequencies, shape (fft_size // 2 + 1,).
    fft_size: the circulant's size, in samples.
    valid: which samples are observed, shape (n,), with n ≤ fft_size.
    max_weight: the inverse of the least power that the noise has at any frequency.
    accuracy: holds the compute budget that the solves are charged to, and the relative accuracy of a variance.
    white: an extra white-noise variance for each sample, shape (n,). It may be negative if the circulant outweighs it.
    block_lengths: the preconditioner's block lengths, to be tried in turn until a solve converges.
    converged: true until a solve fails to reach its tolerance.
    preconditioner: built when it is first needed. Set it to None to have it built again for a new `power`.
    """

    power: Floats
    fft_size: int
    valid: Flags
    max_weight: float
    accuracy: Accuracy
    white: Floats | None = None
    block_lengths: tuple[int, ...] = _BLOCK_LENGTHS
    converged: bool = field(init=False, default=True)
    preconditioner: "_VecchiaPreconditioner | None" = field(init=False, default=None)
    # The block length that is in use.
    _block_length: int = field(init=False, default=_BLOCK_LENGTHS[0])

    @classmethod
    def toeplitz(cls, spectrum: Spectrum, valid: Flags, fs: float, accuracy: Accuracy, white: Floats | None) -> Self:
        """Return a solver for the exact Toeplitz covariance of `spectrum` at `fs` Hz, which has no wrap-around error.

        The autocovariance is the inverse FFT of the spectrum on a fine grid, corrected for that grid's own wrap-around.
        It is then embedded in a circulant of at least twice the series' length, which reproduces every lag exactly.
        """
        samples = len(valid)
        fine_size = fft.next_fast_len(8 * samples + _EXTRA_FFT_SAMPLES, real=True)
        fft_size = fft.next_fast_len(2 * samples, real=True)
        power = fs / 2 * spectrum(fft.rfftfreq(fine_size, 1 / fs))
        # The correction holds only the lowest frequencies, so a polynomial in the lag interpolates it.
        correction = np.polynomial.Chebyshev.interpolate(
            lambda lags: wrap_around_covariance(spectrum, fs, fine_size, lags), 2 * COARSE_BINS, (0, samples)
        )
        autocovariance = correction(np.arange(samples))
        autocovariance += irfft(power, fine_size)[:samples]
        first_row = np.concatenate([autocovariance, np.zeros(fft_size - 2 * samples + 1), autocovariance[:0:-1]])
        return cls(rfft(first_row, fft_size).real, fft_size, valid, float(1 / power.min()), accuracy, white)

    @property
    def size(self) -> int:
        """Return the length of the rows that the solver works on, which is that of the series and its padding."""
        return self.fft_size

    def products(self, rows: Floats, absolute: Bound, relative: Bound) -> tuple[Floats, bool]:
        """Return the Gram matrix rows C_oo⁻¹ rowsᵀ of `rows`, shape (r, size), and whether the solve converged.

        The rows' gaps and padding are overwritten with their conditional mean, C_mo C_oo⁻¹ x_o. A row is done when the
        energy of its error is under absolute + relative × the row's own energy.
        """
        # The solve's residual at the observed samples becomes a jump at the edge of each filled gap. A jump has power
        # even at the quietest frequency, where it weighs most, so the tolerances are tightened to allow for that.
        tightening = max(_RESIDUAL_POWER_MARGIN * self.power.mean() * self.max_weight, 1.0)
        weighted, converged = self._solve(rows, np.divide(absolute, tightening), np.divide(relative, tightening))
        gram = rows @ weighted.T
        is_missing = np.pad(~self.valid, (0, self.size - len(self.valid)), constant_values=True)
        np.copyto(rows, convolve(weighted, self.power, self.size), where=is_missing)
        return (gram + gram.T) / 2, converged

    def weigh(self, rows: Floats, error: float = 0.0) -> Floats:
        """Return C_oo⁻¹ applied to each row, shape (r, size), with zeros in the gaps and the padding.

        error: the relative error in energy that the result may have.
        """
        relative = max(error * self.accuracy.variance, 1e-18)
        return self._solve(rows, 0.0, relative)[0]

    @property
    def log_determinant(self) -> float:
        """Return ln det C_oo, in Vecchia's approximation."""
        return self._ensure_preconditioner().log_determinant

    def _ensure_preconditioner(self) -> "_VecchiaPreconditioner":
        """Return the preconditioner. If there is none, build it first and charge that to the compute budget."""
        if self.preconditioner is None:
            observed = np.flatnonzero(self.valid)
            longest_in_memory = MAX_PRECONDITIONER_ENTRIES // (2 * len(observed)) + 1
            block_length = min(self._block_length, longest_in_memory)
            self.accuracy.compute_budget.spend(len(observed) * block_length**2 / ENTRIES_PER_WORK_UNIT)
            autocovariance = irfft(self.power, self.size)[: len(self.valid)]
            self.preconditioner = _VecchiaPreconditioner.of(autocovariance, observed, block_length, self.white)
        return self.preconditioner

    def _solve(self, rows: Floats, absolute: Bound, relative: Bound) -> tuple[Floats, bool]:
        """Return w = C_oo⁻¹ x_o for each row x, shape (r, size) with zeros in the gaps, and whether all converged.

        If the solve does not converge, it starts again with the next of `block_lengths`.
        """
        observed = np.flatnonzero(self.valid)
        work = self.accuracy.compute_budget
        white = 0.0 if self.white is None else self.white[observed]

        def to_full_rows(values: Floats) -> Floats:
            """Return rows of shape (r, size) that hold `values` at the observed samples and zero elsewhere."""
            full_rows = np.zeros((len(values), self.size))
            full_rows[:, observed] = values
            return full_rows

        def multiply(values: Floats, _: float) -> Floats:
            """Return values @ C_oo, and charge the compute budget for one step with its preconditioner."""
            work.spend(len(values) * (self.size + 2 * self._block_length * len(observed) / ENTRIES_PER_WORK_UNIT))
            return convolve(to_full_rows(values), self.power, self.size).take(observed, axis=1) + white * values

        for next_length in (*self.block_lengths[1:], None):
            solutions, _, converged = conjugate_gradients(
                multiply,
                self._ensure_preconditioner().apply,
                right_sides=rows.take(observed, axis=1),
                tolerance=lambda energies: np.asarray(absolute + relative * energies),
                max_steps=work.iteration_limit(_MAX_STEPS * self._block_length // _BLOCK_LENGTHS[0]),
            )
            if converged or next_length is None or next_length <= self._block_length or work.exhausted:
                break
            self._block_length = next_length
            self.preconditioner = None
        self.converged &= converged
        return to_full_rows(solutions), converged


@frozen(eq=False)
class _VecchiaPreconditioner:
    """The approximation C_oo⁻¹ ≈ UᵀU, where U whitens each block of b observed samples given the block before it.

    factors: the non-zero part of U, shape (blocks, b, 2b). Each matrix acts on the block before and the block itself.
    count: the number of observed samples.
    """

    factors: Floats
    count: int

    @classmethod
    def of(cls, autocovariance: Floats, observed: Indices, block_length: int, white: Floats | None) -> Self:
        """Return the preconditioner for the samples at the indices `observed`.

        autocovariance: the stationary noise's covariance at lags of 0 to n − 1 samples.
        white: an extra variance for each of the n samples, or None.
        """
        # The first block has none before it, and the last may be short. Both are completed with dummy samples, which
        # lie so far away that they are uncorrelated with all others: every lag beyond the series gets covariance 0.
        dummies = len(autocovariance) * np.arange(2, 2 * block_length + 2)
        indices = np.r_[-dummies[:block_length], observed, dummies]
        autocovariance = np.r_[autocovariance, 0]
        windows = np.lib.stride_tricks.sliding_window_view(indices, 2 * block_length)
        block_pairs = windows[: len(observed) : block_length]
        factors = np.empty((len(block_pairs), block_length, 2 * block_length))
        first_with_spacing: dict[bytes, int] = {}
        for index, pair in enumerate(block_pairs):
            if white is None:  # the noise is stationary, so pairs whose samples are spaced alike have the same factor
                spacing = (pair - pair[0]).tobytes()
                first = first_with_spacing.setdefault(spacing, index)
                if first < index:
                    factors[index] = factors[first]
                    continue
            factors[index] = _inverse_cholesky(autocovariance, pair, white)[block_length:]
        return cls(factors, len(observed))

    @property
    def log_determinant(self) -> float:
        """Return the approximation's ln det C_oo, which is −2 Σ ln U_ii."""
        block_length = self.factors.shape[1]
        diagonal = self.factors.diagonal(block_length, 1, 2).ravel()[: self.count]
        return -2 * float(np.log(diagonal).sum())

    def apply(self, rows: Floats) -> Floats:
        """Return rows @ UᵀU, which is nearly rows @ C_oo⁻¹, for rows of shape (r, count)."""
        blocks, length, _ = self.factors.shape
        columns = np.zeros((blocks + 1, length, len(rows)))  # the first block is the dummy one
        columns.reshape(-1, len(rows))[length : length + self.count] = rows.T
        pairs = np.concatenate([columns[:-1], columns[1:]], axis=1)
        step = rows_per_batch(2 * length**2)
        for first in range(0, blocks, step):  # apply U and Uᵀ together, while the factors are in the processor's cache
            batch = slice(first, first + step)
            pairs[batch] = self.factors[batch].mT @ (self.factors[batch] @ pairs[batch])
        # Each block is the second half of its own pair and the first half of the next.
        pairs[:-1, length:] += pairs[1:, :length]
        return np.ascontiguousarray(pairs[:, length:].reshape(-1, len(rows))[: self.count].T)


def _inverse_cholesky(autocovariance: Floats, indices: Indices, white: Floats | None) -> Floats:
    """Return L⁻¹, where L Lᵀ is the covariance of the samples at `indices`. Longer lags take the last autocovariance.

    If rounding has made the covariance indefinite, its diagonal is raised a little. Raises AnalysisError if that fails.
    """
    covariance = autocovariance.take(np.abs(indices[:, None] - indices), mode="clip")
    white_variances = 0.0 if white is None else white.take(indices, mode="clip")
    for jitter in JITTERS:
        covariance.flat[:: len(indices) + 1] = autocovariance[0] * (1 + jitter) + white_variances
        cholesky, failed = lapack.dpotrf(covariance.T, lower=True)
        if not failed:
            inverse: Floats = lapack.dtrtri(cholesky, lower=True, overwrite_c=True)[0]
            return inverse
    raise steep_spectrum_error()
