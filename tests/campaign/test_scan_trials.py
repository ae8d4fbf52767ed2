from types import SimpleNamespace

import numpy as np
import pytest
from support import approx

from microscope_core.campaign.scan.combination import CoherenceBand
from microscope_core.campaign.scan.trials import TrialsFactor


@pytest.mark.parametrize("groups", [[[0]], [[0, 40]], [[0, 7.3, 31]], [[0, 20], [50]]])
def test_the_false_alarm_probability_matches_the_highest_peaks_of_white_noise(groups):
    """Sessions of 32 samples, which start after so many of their own lengths."""
    rng, length, draws, size = np.random.default_rng(0), 32, 1000, 1 << 13
    chi2 = np.zeros((draws, size // 4))
    for starts in groups:
        times = np.concatenate([int(length * start) + np.arange(length) for start in starts])
        waves = np.exp(-2j * np.pi * np.outer(times, np.arange(size // 8, 3 * size // 8)) / size)
        chi2 += 2 * np.abs(rng.standard_normal((draws, len(times))) @ waves) ** 2 / len(times)
    like = {
        "duration": length,
        "step": 0.1,
        "unprojected_information": np.ones(9),
        "sidebands": SimpleNamespace(mix=np.ones((1, 1))),
    }
    band = CoherenceBand(
        1 / 8, 3 / 8, [[SimpleNamespace(start=length * start, **like) for start in one] for one in groups]
    )
    chances = TrialsFactor.estimate([band], rng).false_alarm(chi2.max(axis=1), np.full(draws, 2 * len(groups)))
    assert np.mean(chances < 0.1) == approx(0.1, abs=0.035)
