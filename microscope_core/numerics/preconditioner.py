"""Cholesky preconditioners, banded or dense, for the conjugate gradients that fill a series' gaps (`gaps.py`).

The system's matrix is Q_mm: the rows and columns, at the missing samples, of the circulant inverse covariance Q. Its
entry for two samples is the kernel, which is Q's first row, at their separation. The banded preconditioner is built so:

1. Multiply Q_mm by a taper (`tapers.py`) that falls to zero at the band's edge (covariance tapering). That taper has a
   non-negative Fourier transform, so the product stays positive definite.
2. Take the banded Cholesky factor of the product. The preconditioner is then two triangular solves (`banded.py`).
3. The band cannot represent the slow modes of a gap far longer than itself. Add them back in a discrete sine basis,
   which nearly diagonalises Q within one gap.

The taper counts distance in missing samples, not in time. So the band reaches far where gaps are sparse, and stays
narrow inside long ones.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, linalg

from microscope_core.data.arrays import Floats, Indices
from microscope_core.errors import AnalysisError
from microscope_core.numerics.banded import BandedCholesky
from microscope_core.numerics.fourier import irfft
from microscope_core.numerics.precision import Circulant
from microscope_core.numerics.tapers import bohman_taper, kaiser_taper

# Takes rows of shape (r, missing), and returns approximately rows @ Q_mm⁻¹.
Preconditioner = Callable[[Floats], Floats]

# The compute budget's unit of work is the time that an FFT filter takes per sample. In that time, applying a
# preconditioner reads this many entries of its factor.
ENTRIES_PER_WORK_UNIT = 25
# In one unit of work, a Cholesky factorisation does this many multiplications.
PRODUCTS_PER_WORK_UNIT = 1000
# Rounding can make the smallest eigenvalues negative if the spectrum is very steep. These fractions of the diagonal are
# added to it in turn, until the factorisation succeeds.
JITTERS = (0, 1e-14, 1e-11, 1e-8, 1e-5)
# The factor is stored in single precision if the spectrum's highest value is under this many times its lowest. That
# halves the memory that every step must read.
_MAX_RANGE_TO_STORE_FLOAT32 = 1e10
# Under this ratio it is also computed in single precision. A factorisation is far more sensitive to rounding.
_MAX_RANGE_TO_FACTOR_FLOAT32 = 3e4
# The band is filled this many rows at a time, so that the temporary array of separations stays small.
_ROWS_PER_CHUNK = 512


def steep_spectrum_error() -> AnalysisError:
    """Return the error to raise if a matrix cannot be factored even with the largest of `JITTERS`."""
    return AnalysisError("The noise spectrum spans too many decades to fill the gaps. Filter or decimate the series.")


def build(
    precision: Circulant, missing: Indices, width: int, *, double: bool = False, kaiser: bool = False
) -> Preconditioner:
    """Return a function that applies a positive definite approximation of Q_mm⁻¹ to rows of shape (r, len(missing)).

    precision: Q.
    missing: the increasing indices of the missing samples.
    width: the band's width, counted in missing samples. If it covers them all, the inverse is dense and exact.
    double: never use single precision.
    kaiser: use the Kaiser taper in place of Bohman's.
    """
    kernel = irfft(precision.weight, precision.size)
    diagonal = kernel[0]
    for jitter in JITTERS:
        kernel[0] = diagonal * (1 + jitter)
        try:
            if width >= len(missing):
                return _build_dense(kernel, missing)
            taper = kaiser_taper(width) if kaiser else bohman_taper(width)
            return _build_banded(precision, kernel, missing, taper, double)
        except linalg.LinAlgError:
            continue
    raise steep_spectrum_error()


def _build_dense(kernel: Floats, missing: Indices) -> Preconditioner:
    """Return a function that applies Q_mm⁻¹ exactly, by a dense Cholesky factor. `kernel` is Q's first row."""
    matrix = np.empty((len(missing), len(missing)))  # only one triangle is filled, and only that is read
    for row, sample in enumerate(missing):
        matrix[row, row:] = kernel[missing[row:] - sample]
    factor = linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    return lambda rows: linalg.cho_solve(factor, rows.T, check_finite=False).T


def _build_banded(
    precision: Circulant, kernel: Floats, missing: Indices, taper: Floats, double: bool
) -> Preconditioner:
    """Return a function that applies the inverse of the tapered Q_mm, plus the corrections for long gaps.

    `kernel` is Q's first row, and `taper` is as long as the band is wide. The other arguments are those of `build`.
    """
    width = len(taper)
    factor_type = np.float32 if precision.range < _MAX_RANGE_TO_FACTOR_FLOAT32 and not double else np.float64
    stored_type = np.float32 if precision.range < _MAX_RANGE_TO_STORE_FLOAT32 and not double else np.float64
    taper = taper.astype(factor_type)
    diagonal = kernel[0]  # the band is divided by this, to stay inside the range of single precision
    band = _tapered_band((kernel / diagonal).astype(factor_type), taper, missing)
    factor: Floats = linalg.cholesky_banded(band.T, lower=True, overwrite_ab=True, check_finite=False)
    factor = factor.astype(stored_type, copy=False)
    long_gaps = _long_gap_corrections(precision, kernel[:width] * taper, missing)
    del band
    cholesky = BandedCholesky(factor)

    def solve(rows: Floats) -> Floats:
        """Return approximately rows @ Q_mm⁻¹. Each row is scaled to a peak of one during its solve."""
        peaks = np.abs(rows).max(axis=1, keepdims=True) + np.finfo(float).tiny
        scaled = cholesky.solve((rows / peaks).astype(stored_type, copy=False))
        solutions: Floats = np.multiply(scaled, peaks / diagonal, out=np.empty_like(rows))
        for gap, variances in long_gaps:
            solutions[:, gap] += fft.idst(fft.dst(rows[:, gap], norm="ortho") * variances, norm="ortho")
        return solutions

    return solve


def _tapered_band(kernel: Floats, taper: Floats, missing: Indices) -> Floats:
    """Return the band of the tapered Q_mm, shape (len(missing), len(taper)), in the floating-point type of `kernel`.

    Entry (i, j) belongs to the missing samples i and i + j. It is taper[j] times the kernel at their separation.
    """
    count = len(missing)
    width = len(taper)
    following = np.lib.stride_tricks.sliding_window_view(np.pad(missing, (0, width), "edge"), width)
    band = np.empty((count, width), kernel.dtype)
    for first in range(0, count, _ROWS_PER_CHUNK):
        chunk = slice(first, min(first + _ROWS_PER_CHUNK, count))
        separations = following[chunk] - missing[chunk, None]
        np.take(kernel, separations, out=band[chunk], mode="clip")
        band[chunk] *= taper
    return band


def _long_gap_corrections(precision: Circulant, tapered_kernel: Floats, missing: Indices) -> list[tuple[slice, Floats]]:
    """Return a pair for each gap that is over four times as long as the band is wide.

    The pair holds the gap's slice of `missing`, and for each sine mode of the gap the variance that the band leaves
    out: 1/weight under the true Q, minus 1/weight under the tapered kernel.
    """
    width = len(tapered_kernel)
    edges = np.r_[0, np.flatnonzero(np.diff(missing) > 1) + 1, len(missing)]
    lengths = np.diff(edges)
    fine_size = 16 * width
    tapered_response = 2 * fft.rfft(tapered_kernel, fine_size).real - tapered_kernel[0]
    corrections = []
    for gap in np.flatnonzero(lengths > 4 * width):
        frequencies = np.arange(1, lengths[gap] + 1) / (2 * lengths[gap])  # of the sine modes, in cycles per sample
        bins = np.rint(frequencies * precision.size).astype(int).clip(0, len(precision.weight) - 1)
        true_weight = precision.weight[bins]
        band_weight = np.maximum(np.interp(frequencies, fft.rfftfreq(fine_size), tapered_response), true_weight)
        # Correct only below the band's resolution. At higher frequencies the gap's edges matter more than its length.
        variances = np.where(frequencies < 2 / width, 1 / true_weight - 1 / band_weight, 0.0)
        corrections.append((slice(edges[gap], edges[gap + 1]), variances))
    return corrections
