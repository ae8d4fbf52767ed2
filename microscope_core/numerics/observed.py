"""The solver for the observed samples: C_oo w = x_o, by conjugate gradients with FFT products.

Each block of samples is whitened given the block before it (Vecchia's approximation). That preconditioner is exact
nearby, however steep the spectrum and however the gaps lie, so a few steps do. It costs more to build than the band
between the missing samples, which serves where those are few.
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
from microscope_core.numerics.ends import COARSE_BINS, lost_on_circle
from microscope_core.numerics.fourier import convolve, irfft, rfft
from microscope_core.numerics.gls import Bound, Solver
from microscope_core.numerics.preconditioner import CELLS_PER_PASS, JITTERS, too_steep
from microscope_core.numerics.short_cuts import MOST_CELLS, rows_at_once

# These decide the speed only: the blocks' lengths, and the steps that each is given.
_BLOCKS, _STEPS = (48, 160), 60
# What a solve leaves may be this many times as loud as noise of the same χ².
_EDGES = 10
# The covariance is summed on a circle of eight times the series, and of so many samples more while that costs nothing.
_FEWEST_FINE = 1 << 18


@define(eq=False)
class ObservedSolver(Solver):
    """C is the circulant on `circle` samples whose eigenvalues are `power`, shape (circle // 2 + 1,).

    blocks: the lengths to try in turn.
    white: shape (n,), a further variance of each sample's own; it may be negative where the circulant makes up for it.
    most_weight: the inverse of the least power that the noise has at any frequency.
    """

    power: Floats
    circle: int
    valid: Flags
    most_weight: float
    accuracy: Accuracy
    white: Floats | None = None
    blocks: tuple[int, ...] = _BLOCKS
    converged: bool = field(init=False, default=True)
    whitener: "_Whitener | None" = field(init=False, default=None)
    _block: int = field(init=False, default=_BLOCKS[0])

    @classmethod
    def open_ended(cls, spectrum: Spectrum, valid: Flags, fs: float, accuracy: Accuracy, white: Floats | None) -> Self:
        """With the spectrum's own Toeplitz covariance, whose ends do not join at all."""
        samples = len(valid)
        fine, circle = (
            fft.next_fast_len(8 * samples + _FEWEST_FINE, real=True),
            fft.next_fast_len(2 * samples, real=True),
        )
        power = fs / 2 * spectrum(fft.rfftfreq(fine, 1 / fs))
        lags = np.polynomial.Chebyshev.interpolate(
            lambda at: lost_on_circle(spectrum, fs, fine, at), 2 * COARSE_BINS, (0, samples)
        )(np.arange(samples))
        lags += irfft(power, fine)[:samples]
        embedded = np.concatenate([lags, np.zeros(circle - 2 * samples + 1), lags[:0:-1]])
        return cls(rfft(embedded, circle).real, circle, valid, float(1 / power.min()), accuracy, white)

    @property
    def size(self) -> int:
        return self.circle

    def products(self, rows: Floats, absolute: Bound, relative: Bound) -> tuple[Floats, bool]:
        # What is left at the observed samples becomes an edge at each gap, where the quietest frequency may weigh it.
        edges = max(_EDGES * self.power.mean() * self.most_weight, 1.0)
        images, converged = self._solve(rows, np.divide(absolute, edges), np.divide(relative, edges))
        gram, missing = rows @ images.T, np.pad(~self.valid, (0, self.size - len(self.valid)), constant_values=True)
        np.copyto(rows, convolve(images, self.power, self.size), where=missing)
        return (gram + gram.T) / 2, converged

    def weigh(self, rows: Floats, error: float = 0.0) -> Floats:
        return self._solve(rows, 0.0, max(error * self.accuracy.variance, 1e-18))[0]

    @property
    def log_determinant(self) -> float:
        """Of C_oo, to the preconditioner's accuracy."""
        return self._whitened().log_determinant

    def _whitened(self) -> "_Whitener":
        if self.whitener is None:
            places = np.flatnonzero(self.valid)
            block = min(self._block, MOST_CELLS // (2 * len(places)) + 1)
            self.accuracy.work.spend(len(places) * block**2 / CELLS_PER_PASS)
            self.whitener = _Whitener.of(irfft(self.power, self.size)[: len(self.valid)], places, block, self.white)
        return self.whitener

    def _solve(self, rows: Floats, absolute: Bound, relative: Bound) -> tuple[Floats, bool]:
        places, work = np.flatnonzero(self.valid), self.accuracy.work

        own = 0.0 if self.white is None else self.white[places]

        def spread(values: Floats) -> Floats:
            whole = np.zeros((len(values), self.size))
            whole[:, places] = values
            return whole

        def multiply(values: Floats, _: float) -> Floats:
            work.spend(len(values) * (self.size + 2 * self._block * len(places) / CELLS_PER_PASS))
            return convolve(spread(values), self.power, self.size).take(places, axis=1) + own * values

        for longer in (*self.blocks[1:], None):
            solved, _, converged = conjugate_gradients(
                multiply,
                self._whitened().inverse,
                rows.take(places, axis=1),
                lambda gained: np.asarray(absolute + relative * gained),
                work.steps(_STEPS * self._block // _BLOCKS[0]),
            )
            if converged or longer is None or longer <= self._block or work.exhausted:
                break
            self._block, self.whitener = longer, None
        self.converged &= converged
        return spread(solved), converged


@frozen(eq=False)
class _Whitener:
    """U, which whitens each block of the `count` samples given the one before. factors: shape (blocks, b, 2b)."""

    factors: Floats
    count: int

    @classmethod
    def of(cls, lags: Floats, places: Indices, block: int, white: Floats | None) -> Self:
        # Samples too far off to be correlated with any fill up both ends.
        far = len(lags) * np.arange(2, 2 * block + 2)
        pairs = np.lib.stride_tricks.sliding_window_view(np.r_[-far[:block], places, far], 2 * block)
        pairs, lags = pairs[: len(places) : block], np.r_[lags, 0]
        factors, known = np.empty((len(pairs), block, 2 * block)), dict[bytes, int]()
        for index, pair in enumerate(pairs):
            if white is None and (first := known.setdefault((pair - pair[0]).tobytes(), index)) < index:
                factors[index] = factors[first]
                continue
            covariance = lags.take(np.abs(pair[:, None] - pair), mode="clip")
            for jitter in JITTERS:
                own = 0.0 if white is None else white.take(pair, mode="clip")
                covariance.flat[:: len(pair) + 1] = lags[0] * (1 + jitter) + own
                root, failed = lapack.dpotrf(covariance.T, lower=True)
                if not failed:
                    break
            else:
                raise too_steep()
            factors[index] = lapack.dtrtri(root, lower=True, overwrite_c=True)[0][block:]
        return cls(factors, len(places))

    @property
    def log_determinant(self) -> float:
        return -2 * float(np.log(self.factors.diagonal(self.factors.shape[1], 1, 2).ravel()[: self.count]).sum())

    def inverse(self, rows: Floats) -> Floats:
        """rows @ UᵀU, which is nearly C_oo⁻¹."""
        blocks, block, _ = self.factors.shape
        columns = np.zeros((blocks + 1, block, len(rows)))
        columns.reshape(-1, len(rows))[block : block + self.count] = rows.T
        parts, step = np.concatenate([columns[:-1], columns[1:]], axis=1), rows_at_once(2 * block**2)
        for some in (slice(first, first + step) for first in range(0, blocks, step)):  # both products while in cache
            parts[some] = self.factors[some].mT @ (self.factors[some] @ parts[some])
        parts[:-1, block:] += parts[1:, :block]
        return np.ascontiguousarray(parts[:, block:].reshape(-1, len(rows))[: self.count].T)
