"""The quick robust regression, against plain sums and against the scatter over seeds."""

import numpy as np
from support import approx, coloured, gappy, red_psd, rms, sinusoid

from microscope_core.numerics.block_regression import differenced_means, robust_regression


def test_the_means_are_those_of_hann_windows_over_the_valid_samples():
    rng = np.random.default_rng(0)
    values, valid, hop = rng.standard_normal(1000), gappy(1000, rng, 10, 8), 20
    window = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)) ** 2
    spans = [slice(start, start + 2 * hop) for start in range(0, 1000 - hop, hop)]
    means = [np.average(values[span], weights=window * valid[span]) for span in spans]
    np.testing.assert_allclose(differenced_means([values], valid, hop)[0], np.diff(means), atol=1e-12)


def test_the_errors_cover_the_scatter_in_spite_of_glitches_and_gaps():
    samples, truth, pulls, plain_pulls = 16_000, np.array([0.5, -0.2]), [], []
    design = sinusoid(samples, 0.02).T
    for seed in range(100):
        rng = np.random.default_rng(seed)
        y = 1e3 + truth @ design + coloured(red_psd, samples, rng)
        y[rng.integers(0, samples, 5)] += 3000
        means = differenced_means([y, *design, np.arange(samples)], gappy(samples, rng), 25)
        estimate = robust_regression(means[0], means[1:3], means[3:])
        pulls += [*(estimate.values - truth) / estimate.sigmas]
        plain_pulls += [*(np.linalg.lstsq(means[1:].T, means[0])[0][:2] - truth) / estimate.sigmas]
    assert rms(pulls) == approx(0.9, abs=0.4)
    assert rms(plain_pulls) > 2 * rms(pulls)


def test_a_signal_that_the_nuisance_explains_is_not_estimated():
    rows = np.random.default_rng(0).standard_normal((3, 100))
    assert robust_regression(rows[0], rows[1:2], np.array([rows[2], 2 * rows[1], 0 * rows[0]])) is None
