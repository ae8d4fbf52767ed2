"""The outside yardstick's cases. `python -m benchmarks accuracy` runs them with every seed."""

import numpy as np
import pytest
from support import rms

import microscope_core as mc

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["crackles", "outage", "flight"])
def test_mecm_and_karma_match_gls_with_the_true_spectrum_and_ols_does_not(cases, name):
    found = {"mecm": [], "karma": [], "ols": []}
    for seed in range(5):
        case = cases.make(name, seed)
        best, bound = cases.best_fit(case)
        for estimator, figures in found.items():
            fit = mc.fit(case.y, case.design, cases.FS, estimator)
            figures.append(((fit.values - best) / bound, fit.sigmas / bound))
    for estimator in ("mecm", "karma"):
        excess, ratio = np.transpose(found[estimator], (1, 0, 2))
        assert rms(excess) <= 0.2
        assert 0.92 <= ratio.mean() <= 1.08
    assert rms(np.array(found["ols"])[:, 0]) > 1


@pytest.mark.parametrize("method", [("mecm",), ("karma",), ("adam", "inpainting"), ("adam", "icon")], ids=str)
def test_a_strong_signal_survives_the_periodic_mask(cases, method):
    case, delta = cases.make("flight", 0), 100 * 5.1e-15
    fit = mc.fit(case.y + delta * case.design[:, 0], case.design, cases.FS, *method)
    assert abs(fit.values[0] - cases.TRUTH[0] - delta) < 3 * fit.sigmas[0]
    assert fit.sigmas[0] < 1.3 * 5.1e-15
