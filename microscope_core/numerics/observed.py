"""The solver for the observed samples: C_oo w = x_o, by conjugate gradients with FFT products.

Each block of samples is whitened given the block before it (Vecchia's approximation). That preconditioner is exact
nearby, however steep the spectrum and however the gaps lie, so a few steps do. It costs more to build than the band
between the missing samples, which serves where those are few.
"""

from collections.abc import Callable
from typing import Self

import numpy as np
from attrs import define, field
from scipy import fft, special
from scipy.linalg import lapack

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.conjugate_gradients import conjugate_gradients
from microscope_core.numerics.fourier import convolve, irfft, rfft
from microscope_core.numerics.gls import Bound, Solver
from microscope_core.numerics.preconditioner import CELLS_PER_PASS, JITTERS, too_steep
from microscope_core.numerics.short_cuts import MOST_CELLS

# These decide the speed only: the blocks' lengths, and the steps that each is given.
_BLOCKS, _STEPS = (48, 160), 60
# What a solve leaves may be this many times as loud as noise of the same χ².
_EDGES = 10
# A circle's covariance is that of an open series but for its lowest bins. These many are integrated finely instead.
_COARSE_BINS = 24
# The rest is summed on a circle of eight times the series, and of so many samples more while that costs nothing.
_FEWEST_FINE = 1 << 18


@define(eq=False)
class ObservedSolver(Solver):
    """C is the circulant on `circle` samples whose eigenvalues are `power`, shape (circle // 2 + 1,).

    most_weight: the inverse of the least power that the noise has at any frequency.
    """

    power: Floats
    circle: int
    valid: Flags
    most_weight: float
    accuracy: Accuracy
    converged: bool = field(init=False, default=True)
    precondition: Callable[[Floats], Floats] | None = field(init=False, default=None)
    _block: int = field(init=False, default=_BLOCKS[0])

    @classmethod
    def open_ended(cls, spectrum: Spectrum, valid: Flags, fs: float, accuracy: Accuracy) -> Self:
        """With the spectrum's own Toeplitz covariance, whose ends do not join at all."""
        samples = len(valid)
        fine, circle = (
            fft.next_fast_len(8 * samples + _FEWEST_FINE, real=True),
            fft.next_fast_len(2 * samples, real=True),
        )
        power = fs / 2 * spectrum(fft.rfftfreq(fine, 1 / fs))
        lags = np.polynomial.Chebyshev.interpolate(
            lambda at: lost_on_circle(spectrum, fs, fine, at), 2 * _COARSE_BINS, (0, samples)
        )(np.arange(samples))
        lags += irfft(power, fine)[:samples]
        embedded = np.concatenate([lags, np.zeros(circle - 2 * samples + 1), lags[:0:-1]])
        return cls(rfft(embedded, circle).real, circle, valid, float(1 / power.min()), accuracy)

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

    def _solve(self, rows: Floats, absolute: Bound, relative: Bound) -> tuple[Floats, bool]:
        places, work = np.flatnonzero(self.valid), self.accuracy.work

        def spread(values: Floats) -> Floats:
            whole = np.zeros((len(values), self.size))
            whole[:, places] = values
            return whole

        def multiply(values: Floats, _: float) -> Floats:
            work.spend(len(values) * (self.size + 2 * self._block * len(places) / CELLS_PER_PASS))
            return convolve(spread(values), self.power, self.size).take(places, axis=1)

        for longer in (*_BLOCKS[1:], None):
            if self.precondition is None:
                block = min(self._block, MOST_CELLS // (2 * len(places)) + 1)
                work.spend(len(places) * block**2 / CELLS_PER_PASS)
                self.precondition = _by_blocks(irfft(self.power, self.size)[: len(self.valid)], places, block)
            solved, _, converged = conjugate_gradients(
                multiply,
                self.precondition,
                rows.take(places, axis=1),
                lambda gained: np.asarray(absolute + relative * gained),
                _STEPS * self._block // _BLOCKS[0],
            )
            if converged or longer is None or longer <= self._block:
                break
            self._block, self.precondition = longer, None
        self.converged &= converged
        return spread(solved), converged


def lost_on_circle(spectrum: Spectrum, fs: float, size: int, lags: Floats) -> Floats:
    """The spectrum's covariance at these lags, less that on a circle of `size` samples."""
    edges = np.r_[0, np.geomspace(1e-4, 1, 200)[:-1], np.linspace(1, _COARSE_BINS, 40 * _COARSE_BINS)]
    bins = np.r_[(edges[1:] + edges[:-1]) / 2, :_COARSE_BINS]
    widths = np.r_[np.diff(edges), -0.5, -np.ones(_COARSE_BINS - 1)] * special.erfc((bins - _COARSE_BINS / 2) / 2.5) / 2
    frequencies = bins * fs / size
    return np.asarray(np.cos(2 * np.pi / size * np.outer(lags, bins)) @ (spectrum(frequencies) * widths * fs / size))


def _by_blocks(lags: Floats, places: Indices, block: int) -> Callable[[Floats], Floats]:
    """UᵀU ≈ C_oo⁻¹, where U whitens each block given the one before."""
    count, blocks = len(places), -(-len(places) // block)
    # Samples too far off to be correlated with any fill up both ends.
    far = len(lags) * np.arange(2, 2 * block + 2)
    pairs = np.lib.stride_tricks.sliding_window_view(np.r_[-far[:block], places, far], 2 * block)[::block][:blocks]
    lags, factors = np.r_[lags, 0], np.empty((blocks, block, 2 * block))
    known: dict[bytes, int] = {}
    for index, pair in enumerate(pairs):
        if (first := known.setdefault((pair - pair[0]).tobytes(), index)) < index:
            factors[index] = factors[first]
            continue
        covariance = lags.take(np.abs(pair[:, None] - pair), mode="clip")
        for jitter in JITTERS:
            covariance.flat[:: len(pair) + 1] = lags[0] * (1 + jitter)
            root, failed = lapack.dpotrf(covariance.T, lower=True)
            if not failed:
                break
        else:
            raise too_steep()
        factors[index] = lapack.dtrtri(root, lower=True, overwrite_c=True)[0][block:]

    def solve(rows: Floats) -> Floats:
        columns = np.zeros((blocks + 1, block, len(rows)))
        columns.reshape(-1, len(rows))[block : block + count] = rows.T
        parts = factors.transpose(0, 2, 1) @ (factors @ np.concatenate([columns[:-1], columns[1:]], axis=1))
        parts[:-1, block:] += parts[1:, :block]
        return np.ascontiguousarray(parts[:, block:].reshape(-1, len(rows))[:count].T)

    return solve
