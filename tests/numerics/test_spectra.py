"""The smoother, the line finder and the thinning of curves."""

import numpy as np
import pytest
from support import FS, approx, coloured, gappy, red_psd, sinusoid

import microscope_core as mc
from microscope_core.environment.instrument_noise import SPECTRA
from microscope_core.numerics import strongest_line
from microscope_core.numerics.downsampling import amplitude_spectrum
from microscope_core.numerics.smoothing import smooth_spectrum


def smoothed(density, seed):
    power = density * np.random.default_rng(seed).exponential(size=len(density))
    return smooth_spectrum(power, np.ones(len(density)), 1.0)


def test_smoothing_preserves_a_narrow_line_without_raising_its_neighbours():
    density = np.ones(20_000)
    density[5000:5008] = 1e8
    spectrum = smoothed(density, 0)
    assert np.median(spectrum(np.arange(5000, 5008))) > 1e7
    np.testing.assert_allclose(spectrum([4900, 5100]), 1, rtol=0.15)


def test_a_sharp_bend_does_not_bias_the_lowest_bins():
    density = SPECTRA["flight"](np.arange(3000) * 1.68e-4)
    ratios = [smoothed(density, seed)(7) / density[7] for seed in range(40)]
    assert np.mean(np.sqrt(ratios)) == approx(1, abs=0.08)


def test_the_slope_is_carried_below_the_first_bin():
    density = np.maximum(np.arange(5000.0), 1) ** -2
    assert np.median([smoothed(density, seed)(0.25) for seed in range(15)]) == approx(16, rel=0.5)


@pytest.mark.parametrize("estimator", ["mecm", "karma", "adam"])
def test_psd_is_one_sided_in_units_per_hertz(estimator):
    rng, n = np.random.default_rng(4), 20_000
    y = np.where(gappy(n, rng, 200) | (estimator == "adam"), coloured(red_psd, n, rng), np.nan)
    frequencies = np.array([0.05, 0.3, 1.5])
    np.testing.assert_allclose(mc.fit(y, sinusoid(n), FS, estimator).psd(frequencies), red_psd(frequencies), rtol=0.2)


def test_strongest_line_measures_a_sinusoid_in_spite_of_gaps_and_a_trend():
    rng, n = np.random.default_rng(5), 60_000
    valid = gappy(n, rng, 150, 80)
    y = 3 * sinusoid(n, 1.23456e-3)[:, 1] + np.linspace(5, 9, n) + 0.1 * rng.standard_normal(n)
    line = strongest_line(np.where(valid, y, 1e6), valid, FS)
    assert line.frequency == approx(1.23456e-3, rel=2e-5)
    assert line.amplitude == approx(3, rel=0.01)
    assert strongest_line(rng.standard_normal(n), valid, FS).share < 0.05


def test_the_amplitude_spectrum_preserves_a_lines_height_and_the_noise_level():
    n = 400_000
    frequencies, amplitudes = amplitude_spectrum(
        np.random.default_rng(6).standard_normal(n) + 0.1 * sinusoid(n, 1.0)[:, 0], FS
    )
    assert len(frequencies) <= 300
    assert frequencies[np.argmax(amplitudes)] == approx(1.0, abs=1e-4)
    assert amplitudes.max() == approx(0.1 * np.sqrt(n / FS / 2), rel=0.15)
    assert np.median(amplitudes) == approx(np.sqrt(2 / FS), rel=0.05)
