"""A cheap inverse of Q_mm, the inverse covariance between the missing samples."""

from collections.abc import Callable

import numpy as np
from scipy import fft, linalg

from microscope_core.data.arrays import Floats, Indices
from microscope_core.errors import AnalysisError
from microscope_core.numerics.fourier import irfft
from microscope_core.numerics.precision import Circulant

Preconditioner = Callable[[Floats], Floats]

# A preconditioner reads so many of its cells in the time of one pass of a filter over one sample, and so many
# products go into its factor.
CELLS_PER_PASS, PRODUCTS_PER_PASS = 25, 1000
# Rounding can spoil the smallest eigenvalues of a very steep spectrum. These shares of the diagonal are added in turn.
JITTERS = (0, 1e-14, 1e-11, 1e-8, 1e-5)
_MOST_MIRRORED = 250_000_000  # bytes
# The widest range of the spectrum for which the factor is stored, and computed, in single precision.
_STORED_SINGLE, _FACTORED_SINGLE = 1e10, 3e4


def too_steep() -> AnalysisError:
    return AnalysisError("The noise spectrum spans too many decades to fill the gaps. Filter or decimate the series.")


def build(precision: Circulant, missing: Indices, width: int, *, double: bool = False) -> Preconditioner:
    """A positive approximation of Q_mm⁻¹, acting on rows of shape (r, len(missing)). double: no single precision."""
    kernel = irfft(precision.weight, precision.size)
    peak = kernel[0]
    for jitter in JITTERS:
        kernel[0] = peak * (1 + jitter)
        try:
            if width >= len(missing):
                return _dense(kernel, missing)
            return _banded(precision, kernel, missing, width, double)
        except linalg.LinAlgError:
            continue
    raise too_steep()


def _dense(kernel: Floats, missing: Indices) -> Preconditioner:
    matrix = np.empty((len(missing), len(missing)))
    for index, place in enumerate(missing):
        matrix[index, index:] = kernel[missing[index:] - place]
    factor = linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    return lambda rows: linalg.cho_solve(factor, rows.T, check_finite=False).T


def _banded(precision: Circulant, kernel: Floats, missing: Indices, width: int, double: bool) -> Preconditioner:
    """Q_mm tapered by distance counted in missing samples, not in time.

    The band then reaches far where gaps are sparse, and stays narrow inside long ones. The Bohman taper has a
    positive transform, so the product stays positive definite.
    """
    count, distance = len(missing), np.arange(width) / width
    taper = (1 - distance) * np.cos(np.pi * distance) + np.sin(np.pi * distance) / np.pi
    ahead = np.lib.stride_tricks.sliding_window_view(np.pad(missing, (0, width), "edge"), width)
    # Single precision halves the memory that every step must read. Factoring in it needs a far narrower range.
    scale, stored = kernel[0], np.float32 if precision.range < _STORED_SINGLE and not double else np.float64
    band = np.empty((count, width), np.float32 if precision.range < _FACTORED_SINGLE and not double else np.float64)
    unit, taper = (kernel / scale).astype(band.dtype), taper.astype(band.dtype)
    for first in range(0, count, 512):
        part = slice(first, min(first + 512, count))
        np.take(unit, ahead[part] - missing[part, None], out=band[part], mode="clip")
        band[part] *= taper
    factor: Floats = linalg.cholesky_banded(band.T, lower=True, overwrite_ab=True, check_finite=False).astype(
        stored, copy=False
    )
    long_gaps = _long_gaps(precision, kernel[:width] * taper, missing)
    del band
    (triangular_solve,) = linalg.get_blas_funcs(("tbsv",), (factor,))
    # Memory is read twice as fast forwards, so the backward solve runs forwards through a mirrored copy.
    mirrored = np.asfortranarray(factor[::-1, ::-1]) if factor.nbytes < _MOST_MIRRORED else None

    def solve(rows: Floats) -> Floats:
        sizes = np.abs(rows).max(axis=1, keepdims=True) + np.finfo(float).tiny
        solved = np.empty_like(rows)
        for row, size, target in zip(rows, sizes, solved, strict=True):
            half = triangular_solve(width - 1, factor, (row / size).astype(stored), lower=True, overwrite_x=True)
            if mirrored is None:
                half = triangular_solve(width - 1, factor, half, lower=True, trans=1, overwrite_x=True)
            else:
                half = triangular_solve(width - 1, mirrored, half[::-1], trans=1)[::-1]
            np.multiply(half, size / scale, out=target)
        for part, extra in long_gaps:
            solved[:, part] += fft.idst(fft.dst(rows[:, part], norm="ortho") * extra, norm="ortho")
        return solved

    return solve


def _long_gaps(precision: Circulant, tapered: Floats, missing: Indices) -> list[tuple[slice, Floats]]:
    """For each gap far longer than the band, the variance of its sine modes that the band leaves out."""
    edges = np.r_[0, np.flatnonzero(np.diff(missing) > 1) + 1, len(missing)]
    lengths = np.diff(edges)
    fine = 16 * len(tapered)
    seen = 2 * fft.rfft(tapered, fine).real - tapered[0]
    corrections = []
    for gap in np.flatnonzero(lengths > 4 * len(tapered)):
        cycles = np.arange(1, lengths[gap] + 1) / (2 * lengths[gap])
        true = precision.weight[np.rint(cycles * precision.size).astype(int).clip(0, len(precision.weight) - 1)]
        banded = np.maximum(np.interp(cycles, fft.rfftfreq(fine), seen), true)
        # Only below the band's resolution: at higher frequencies the gap's edges matter more than its length.
        extra = np.where(cycles < 2 / len(tapered), 1 / true - 1 / banded, 0.0)
        corrections.append((slice(edges[gap], edges[gap + 1]), extra))
    return corrections
