"""Calibration errors reach δ, and the appendix's moments are those of a simulation."""

import numpy as np
import pytest
from attrs import evolve
from support import FAST, approx, known, pulls, rms, small_campaign

import microscope_core as mc
from microscope_core.data.estimate import Estimate
from microscope_core.data.result import Covariance
from microscope_core.session.equation import Equation, instrument_terms

MODES = ("none", "analytic", "monte-carlo")
POOR = {"a_d11": 4e-3, "a_d12": 4e-3, "a_d13": 4e-3}


def poorly_known(truth, rng):
    priors = {
        name: {"value": truth[name] + sigma * rng.standard_normal(), "sigma": sigma} for name, sigma in POOR.items()
    }
    return known(truth) | priors


@pytest.mark.slow
def test_a_shared_error_does_not_average_down():
    simulation = small_campaign(purposes=(), science=1)
    priors = poorly_known(simulation.truth, np.random.default_rng(0))
    # Each copy has a bias of its own, so that it has the same errors and yet is not recognised as a duplicate.
    (session,) = simulation.sessions
    biased = ({"half_difference": session["half_difference"] + 1e-12 * number} for number in range(4))
    copies = [
        evolve(session, name=f"Session_{n}_EPR_V3", channels=session.channels | one) for n, one in enumerate(biased)
    ]
    one, four = (mc.run(copies[:count], **FAST, priors=priors).budget for count in (1, 4))
    assert four["noise"] == approx(one["noise"] / 2, rel=0.01)
    assert four["a_d11"] == approx(one["a_d11"], rel=0.01)


@pytest.mark.slow
def test_propagation_changes_only_the_error_and_monte_carlo_matches_analytic():
    simulation = small_campaign(purposes=())
    priors = poorly_known(simulation.truth, np.random.default_rng(1))
    none, analytic, redrawn = (
        mc.run(simulation.sessions, **FAST, priors=priors, propagate=mode).parameters["delta_x"] for mode in MODES
    )
    assert none.value == approx(analytic.value) == redrawn.value
    assert analytic.sigma > 2 * none.sigma
    assert redrawn.sigma == approx(analytic.sigma, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["priors", "sessions"])
def test_a_poor_calibration_gives_unit_pulls_only_if_its_errors_are_propagated(source, record_property):
    found = {mode: [] for mode in MODES}
    for seed in range(60):
        if source == "priors":
            simulation = small_campaign(seed, (), science=1)
            sessions, priors = simulation.sessions, poorly_known(simulation.truth, np.random.default_rng(seed))
        else:  # a_d12 from one short session, against a drag-free residual that is far too strong
            disturbances = {"glitches": 0, "losses": 0, "jitter": 0, "drag_free_noise": 0}
            calibration = small_campaign(seed, ["a_d12"], 0, disturbances=disturbances | {"noise": "flight"})
            simulation = small_campaign(seed + 1000, (), 1, disturbances=disturbances | {"drag_free_line": 1e-8})
            sessions = [*calibration, *simulation]
            priors = known(simulation.truth, but=("delta_x", "a_d12"))
        for mode in MODES:
            result = mc.run(sessions, **FAST, priors=priors, propagate=mode, draws=20)
            found[mode].append(pulls(result, simulation.truth)["delta_x"])
    none, analytic, redrawn = map(rms, found.values())
    print(f"pull rms from poor {source}: {none:.2f}, {analytic:.2f}, {redrawn:.2f}")
    assert none > 2
    assert 0.75 < analytic < 1.25
    assert redrawn == approx(analytic, rel=0.1)


@pytest.mark.slow
def test_the_moments_of_the_calibrated_acceleration_match_a_simulation(campaign, result):
    """With errors so large that their products show, which the variational method leaves out."""
    rng, noise = np.random.default_rng(0), (6e-5, 3e-5)
    session = campaign.sessions[0].cut(500, 503)
    sigmas = {"a_d11": 0.05, "a_d12": 0.3, "k2d": 1000.0, "offcentring_y": 1e-3}
    parameters = {n: Estimate(result.parameters[n].value, sigmas.get(n, 0.0)) for n in result.covariance.names}
    matrix = np.diag([estimate.sigma**2 for estimate in parameters.values()])
    wide = evolve(result, parameters=parameters, covariance=Covariance(tuple(parameters), matrix))
    equation, draws = Equation.of(instrument_terms()), []
    clean = 2 * session["half_difference"] - equation.value(session, {n: e.value for n, e in parameters.items()})
    for _ in range(6000):
        inner, outer = rng.standard_normal((2, 3, 3)) * np.array(noise)[:, None, None]
        measured = {"half_difference": (inner[0] - outer[0]) / 2, "common": (inner + outer) / 2}
        noisy = evolve(session, channels=session.channels | {n: session[n] + more for n, more in measured.items()})
        drawn = {name: rng.normal(e.value, e.sigma) for name, e in parameters.items()}
        draws.append(2 * noisy["half_difference"] - equation.value(noisy, drawn) - clean)
    mean, general = mc.calibrated_moments(session, wide, noise)
    assert mean.mean() == approx(np.mean(draws), rel=0.1)
    assert general.mean() == approx(np.var(draws), rel=0.06)
    assert mc.calibrated_moments(session, wide, noise, "variational")[1].mean() < 0.85 * np.var(draws)
