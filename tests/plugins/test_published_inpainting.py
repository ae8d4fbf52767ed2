"""The published inpainting and ICON against slow, plain versions of their steps."""

import math

import numpy as np
import pytest
from support import FS, approx, coloured, gappy, red_psd, rms, sinusoid

import microscope_core as mc
from microscope_core.studies.methods import installed_methods
from microscope_gapfill_inpainting.published import block_lengths
from microscope_gapfill_inpainting.published_transforms import (
    inverse_local_dct,
    local_dct,
    wavelet_bands,
    white_noise_levels,
)


def mirrored(series, index):
    period = 2 * (len(series) - 1)
    return series[np.minimum(index % period, -index % period)]


def plain_bands(series, count):
    index = np.arange(len(series))
    bands = [series]
    for level in range(count - 1):
        taps = zip(range(-2, 3), (1, 4, 6, 4, 1), strict=True)
        smooth = sum(weight / 16 * mirrored(bands[-1], index + tap * 2**level) for tap, weight in taps)
        bands[-1:] = [bands[-1] - smooth, smooth]
    return bands


def cosines(block):
    matrix = np.cos(np.pi * np.outer(np.arange(block), np.arange(block) + 0.5) / block)
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def plain_dct(series, block):
    starts = range(-block // 2, len(series), block // 2)
    return np.array([mirrored(series, start + np.arange(block)) for start in starts]) @ cosines(block).T


def plain_inverse(coefficients, samples):
    block = coefficients.shape[1]
    series = np.zeros(samples)
    for number, values in enumerate(coefficients @ cosines(block)):
        index = (number - 1) * block // 2 + np.arange(block)
        inside = (index >= 0) & (index < samples)
        series[index[inside]] += (values * np.sin(np.pi * (np.arange(block) + 0.5) / block) ** 2)[inside]
    return series


def plain_inpainting(y, valid, blocks, iterations, constrained):
    count = len(blocks) + 1
    scales = list(zip(blocks, white_noise_levels(count), strict=True))
    x = np.where(valid, y - y[valid].mean(), 0)
    bands = plain_bands(x, count)
    largest = max(np.abs(plain_dct(bands[j], block)).max() / level for j, (block, level) in enumerate(scales))
    for n in range(1, iterations + 1):
        threshold = largest * math.erfc(2.8 * (n - 1) / (iterations - 1)) * math.cos(np.pi * n / (2 * (iterations - 1)))
        bands = plain_bands(x, count)
        for j, (block, level) in enumerate(scales):
            coefficients = plain_dct(bands[j], block)
            bands[j] = plain_inverse(np.where(np.abs(coefficients) < threshold * level, 0, coefficients), len(y))
        x = np.where(valid, x, sum(bands))
        if constrained:
            bands = plain_bands(x, count)
            for band in bands[:-1]:
                if band[~valid].std() > 0.2 * band[valid].std():
                    band[~valid] *= band[valid].std() / band[~valid].std()
            x = sum(bands)
    return x + y[valid].mean()


@pytest.mark.parametrize("samples", [5, 64, 101])
def test_the_wavelet_bands_are_the_plain_ones_and_add_up_to_the_series(samples):
    series = np.random.default_rng(0).standard_normal(samples)
    bands = np.array(wavelet_bands(series, 5))
    assert bands == approx(np.array(plain_bands(series, 5)), abs=1e-13)
    assert bands.sum(axis=0) == approx(series, abs=1e-13)


@pytest.mark.parametrize(("samples", "block"), [(5, 8), (64, 16), (101, 16), (101, 128)])
def test_the_local_transform_is_the_plain_one_and_its_synthesis_undoes_it(samples, block):
    rng = np.random.default_rng(1)
    series = rng.standard_normal(samples)
    coefficients = local_dct(series, block)
    assert coefficients == approx(plain_dct(series, block), abs=1e-12)
    assert inverse_local_dct(coefficients, samples) == approx(series, abs=1e-12)
    changed = rng.standard_normal(coefficients.shape)
    assert inverse_local_dct(changed, samples) == approx(plain_inverse(changed, samples), abs=1e-12)


def test_the_levels_are_those_of_white_noise():
    *details, _ = wavelet_bands(np.random.default_rng(2).standard_normal(200_000), 5)
    assert white_noise_levels(5) == approx([band.std() for band in details], rel=0.02)


def test_the_blocks_follow_the_largest_step_and_stop_at_the_series_length():
    assert block_lengths(1, 10_000) == []
    assert block_lengths(7, 10_000) == [64, 128]
    assert block_lengths(8, 10_000) == [128, 256, 512]
    assert block_lengths(8, 200) == [128, 256, 256]


@pytest.mark.parametrize("method", ["inpainting2015", "icon2016"])
def test_the_fill_follows_the_published_steps(method):
    y = 7 + coloured(red_psd, 300, np.random.default_rng(3))
    valid = np.ones(300, bool)
    valid[[0, 1, 40, 41, 42, 43, 44, 130, 200, 201, 299]] = False  # the largest step is 6
    filled = mc.fill(np.where(valid, y, np.nan), FS, method, options={"iterations": 12})
    assert filled == approx(plain_inpainting(y, valid, [64, 128], 12, method == "icon2016"), abs=1e-10)


def test_a_strong_sinusoid_is_restored_in_the_gaps():
    y = sinusoid(1000, 0.5)[:, 0]
    valid = gappy(1000, np.random.default_rng(4), count=10)
    filled = mc.fill(np.where(valid, y, np.nan), FS, "inpainting2015")
    assert rms((filled - y)[~valid]) < 0.2 * rms(y[~valid])


@pytest.mark.parametrize("method", ["inpainting2015", "icon2016"])
def test_constant_and_very_short_series_get_their_mean(method):
    assert mc.fill([1.0, np.nan], method=method).tolist() == [1, 1]
    assert mc.fill([np.nan, 2.0, 2.0, np.nan, np.nan, 2.0], method=method).tolist() == [2] * 6


def test_a_study_takes_the_published_methods_only_if_they_are_named():
    labels = {method.label for method in installed_methods()}
    assert {"taper", "adam+icon"} <= labels
    assert not labels & {"mecm2016", "adam+inpainting2015", "adam+icon2016"}
