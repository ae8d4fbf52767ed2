"""The long transforms against scipy's plain ones."""

import numpy as np
import pytest
from scipy import fft

from microscope_core.numerics import fourier

GRIDDED = [65_536, 72_000, 2 * 3**10, 2 * 5**7, 1 << 19]
PLAIN = [1000, 3**11, 2 * 65_537]


def test_the_tested_sizes_cover_both_the_four_step_and_the_plain_fft():
    assert all(fourier._grid_height(size, (size,)) for size in GRIDDED)
    assert not any(fourier._grid_height(size, (size,)) for size in PLAIN)


@pytest.mark.parametrize("size", GRIDDED + PLAIN)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-13)])
def test_long_transforms_equal_the_plain_ones(size, dtype, tolerance):
    rng = np.random.default_rng(size)

    def same(found, expected):
        assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
        assert np.abs(found - expected).max() < tolerance * np.abs(expected).max()

    for shape in ((size,), (2, size - 7), (1, size + 3)):
        rows = rng.standard_normal(shape, dtype)
        kept, modes = rows.copy(), fft.rfft(rows, size)
        same(fourier.rfft(rows, size), modes)
        # Complex at zero and at the Nyquist frequency too, where the imaginary part must be ignored.
        gain = rng.standard_normal(size // 2 + 1) + 1j * rng.standard_normal(size // 2 + 1)
        for factor in (gain, gain.real):
            product = (modes * factor).astype(modes.dtype)
            same(fourier.convolve(rows, factor, size), fft.irfft(product, size))
            same(fourier.irfft(product, size), fft.irfft((modes * factor).astype(modes.dtype), size))
            np.testing.assert_array_equal(product, (modes * factor).astype(modes.dtype))
        np.testing.assert_array_equal(rows, kept)


def test_convolve_takes_whole_numbers_and_a_gain_for_each_row():
    size = GRIDDED[1]
    rows = np.arange(2 * size).reshape(2, size) % 7
    np.testing.assert_allclose(fourier.convolve(rows, np.full(size // 2 + 1, 0.5), size), rows / 2, atol=1e-12)
    gains = np.outer([1, 3], np.ones(size // 2 + 1))
    np.testing.assert_allclose(fourier.convolve(rows, gains, size), rows * [[1], [3]], atol=1e-12)
