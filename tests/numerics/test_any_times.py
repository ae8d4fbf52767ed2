"""The filter and the transform at any times, against dense sums."""

import numpy as np
import pytest
from support import approx

from microscope_core.numerics.continuous_kalman import ContinuousSolver
from microscope_core.numerics.nufft import ScatteredTransform
from microscope_core.series.noise.components import components_of, in_continuous_time

WALK, POWER_LAW, AR1 = map(in_continuous_time, components_of("walk+powerlaw+ar1"))


def test_the_continuous_kalman_filter_inverts_the_dense_covariance():
    rng = np.random.default_rng(0)
    waits = rng.exponential(size=200) * rng.choice([0.01, 1, 300], 200)
    times, white, rows = waits.cumsum(), rng.uniform(0.1, 1, 200), rng.standard_normal((2, 200))
    law = POWER_LAW.source(-1.3, int(times[-1]))
    rates, lags = np.maximum(-np.log(law.poles), 1e-30), np.abs(times[:, None] - times)
    sums = rates[:, None] + rates
    entered = law.weights * (-np.expm1(-sums * np.minimum.outer(times, times)[..., None, None]) / sums @ law.weights)
    covariance = np.sum(entered * np.exp(-rates * lags[..., None]), axis=-1)
    covariance += np.minimum.outer(times, times) + 0.9**lags + np.diag(white)
    solver = ContinuousSolver(np.ones(200, bool), (), [law, WALK.source(0, 0), AR1.source(0.9, 0)], white, waits)
    assert solver.weigh(rows) == approx(np.linalg.solve(covariance, rows.T).T, abs=1e-6)
    assert solver.log_determinant == approx(np.linalg.slogdet(covariance)[1])


@pytest.mark.parametrize("index", [-3, -2.09, -1, 0, 1])
@pytest.mark.parametrize("steps", [300, 10_000, 10_000_000])
def test_a_continuous_power_law_source_has_the_stated_spectrum(index, steps):
    source, cycles = POWER_LAW.source(index, steps), np.geomspace(2 / steps, 3, 50)
    response = np.sum(source.weights / (2j * np.pi * cycles[:, None] - np.log(source.poles)), axis=1)
    assert np.abs(response) ** 2 == approx(POWER_LAW.gain(index, cycles), rel=0.03 if index > 0 else 0.002)


@pytest.mark.parametrize("reach", [0.5, 1.0])
def test_the_nufft_at_scattered_times_equals_the_direct_sum(reach):
    rng = np.random.default_rng(0)
    times, rows, cycles = rng.uniform(-80, 300, 100), rng.standard_normal((2, 100)), rng.uniform(-reach, reach, 40)
    transform = ScatteredTransform(rows, times, reach)
    for found, at in ((transform.at(cycles), cycles), (transform.on_grid(200), np.arange(101) / 200)):
        assert found == approx(rows @ np.exp(-2j * np.pi * np.outer(times, at)), abs=1e-4)
