"""σ-clipping against a sample-by-sample twin."""

import numpy as np
import pytest
from support import FS, gappy, sinusoid

from microscope_core.data.settings import MaskSettings
from microscope_core.session.cleaning.clipping import glitch_mask

SETTINGS = MaskSettings()


def slow_mask(y, valid):
    kept = valid.copy()
    while True:
        deviations = np.zeros(len(y))
        for i in np.flatnonzero(kept):
            near = [j for j in range(max(i - 16, 0), min(i + 17, len(y))) if kept[j]]
            if len(near) > 2:
                deviations[i] = y[i] - np.polyfit(np.array(near) - i, y[near], 1)[1]
        outliers = np.flatnonzero(np.abs(deviations) > 4 * np.sqrt(np.mean(deviations[kept] ** 2)))
        if len(outliers) == 0:
            return kept
        for i in outliers:
            kept[max(i - 4, 0) : i + 61] = False


@pytest.mark.parametrize("seed", range(3))
def test_clipping_matches_a_sample_by_sample_reference(seed):
    rng, n = np.random.default_rng(seed), 1500
    y, valid = rng.standard_normal(n) + np.linspace(0, 300, n), gappy(n, rng, 6)
    y[rng.integers(0, n, 5)] += [400, 60, -20, 9, 7]
    np.testing.assert_array_equal(glitch_mask(y, None, valid, FS, SETTINGS), slow_mask(y, valid))


@pytest.mark.parametrize("place", [0, 1, 9998, 9999])
def test_a_glitch_in_the_first_or_last_samples_is_masked(place):
    y = np.random.default_rng(0).standard_normal(10_000)
    y[place] += 50
    kept = glitch_mask(y, None, np.ones(len(y), bool), FS, SETTINGS)
    assert not kept[max(place - 4, 0) : place + 61].any()
    assert kept.mean() > 0.97


def test_a_common_mode_glitch_is_masked_but_a_large_slow_signal_is_not():
    rng, n = np.random.default_rng(1), 30_000
    difference, common = rng.uniform(-1, 1, n), rng.uniform(-1, 1, (3, n)) + 100 * sinusoid(n, 1.2e-3)[:, 0]
    common[2, 20_000] += 10
    valid = gappy(n, rng, 30, 100)
    valid[19_900:20_100] = True
    lost = np.flatnonzero(valid & ~glitch_mask(difference, common, valid, FS, SETTINGS))
    assert (lost.min(), lost.max()) == (19_996, 20_060)
