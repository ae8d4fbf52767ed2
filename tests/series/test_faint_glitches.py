"""The two corrections for glitches at the threshold: `missed` moves a value, `masked_noise_fraction` its error."""

import numpy as np
import pytest
from support import approx, clean_fit

import microscope_core as mc
from microscope_core.series.cleaning.glitches import masked_noise_fraction
from microscope_core.series.cleaning.peaks import FilterOutput
from microscope_core.series.cleaning.residual import Residual
from microscope_core.series.cleaning.search import short_precision
from microscope_core.series.cleaning.shapes import MatchedFilter, Shape
from microscope_core.series.cleaning.targets import Targets
from microscope_core.series.noise.user_spectrum import KnownNoise

SAMPLES = 200_000
WAVE = np.cos(0.01 * np.arange(SAMPLES))
UNIT_NOISE = KnownNoise(mc.Spectrum(np.array([0.5]), np.array([2.0])))


def problem_of(y):
    return mc.Problem(y, np.c_[WAVE, np.ones(SAMPLES)], np.ones(SAMPLES, bool), 1.0, names=("wave", "offset"))


def estimate(problem):
    return UNIT_NOISE.fit(problem, np.random.default_rng(0))


@pytest.mark.slow
def test_the_correction_for_missed_glitches_removes_most_of_their_bias():
    shifts = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        noise = rng.standard_normal(SAMPLES)
        glitches = (rng.random(SAMPLES) < 0.005 * (1 + WAVE)) * rng.uniform(3.5, 5.5, SAMPLES)
        done = clean_fit(problem_of(noise + glitches), estimate, Targets(clipped=np.zeros(SAMPLES, bool)))
        calm = estimate(problem_of(noise))
        shifts.append(
            (done.fit.values[0] + np.array([0, done.missed_glitch_bias[0]]) - calm.values[0]) / calm.sigmas[0]
        )
    corrected, uncorrected = np.mean(shifts, axis=0)
    assert uncorrected > 0.7 and abs(corrected) < uncorrected / 2


@pytest.mark.parametrize("threshold", [2.5, 3.0])
def test_a_signal_loses_the_predicted_fraction_when_noise_peaks_are_masked(threshold):
    noise, amplitude = np.random.default_rng(0).standard_normal(SAMPLES), 0.3
    problem = problem_of(noise)
    residual = Residual.of(problem, estimate(problem))
    output = FilterOutput.of(MatchedFilter.of(Shape(), short_precision(residual)), residual)
    share = masked_noise_fraction(
        output, threshold, 2 * output.expected_peaks(threshold), residual.precision.weight[300]
    )

    def clipped_fit(y):
        kept = np.abs(y) < threshold
        return y[kept] @ WAVE[kept] / (WAVE[kept] @ WAVE[kept])

    gain = (clipped_fit(noise + amplitude * WAVE) - clipped_fit(noise - amplitude * WAVE)) / (2 * amplitude)
    assert 1 - gain == approx(share, rel=0.2)
