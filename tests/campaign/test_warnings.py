"""Each warning, set off on purpose."""

import numpy as np
import pytest
from attrs import evolve
from support import FAST, codes, known, small_campaign

import microscope_core as mc


@pytest.fixture
def run(campaign):
    def altered(added=lambda session, index: 0, valid=lambda session: session.valid, **settings):
        sessions = []
        for index, session in enumerate(campaign.sessions[-2:]):
            difference = {"half_difference": session["half_difference"] + added(session, index) / 2}
            sessions.append(evolve(session, valid=valid(session), channels=session.channels | difference))
        return mc.run(sessions, **FAST | settings, priors=known(campaign.truth))

    return altered


def test_a_clean_run_only_lists_its_priors(run, result):
    assert codes(run()) == codes(result) == {"prior"}
    assert "estimated it: k2c." in result.warnings[0].message


@pytest.mark.slow
def test_too_few_passes_or_iterations_are_reported_as_no_convergence(campaign, run):
    unfinished = mc.run(campaign.sessions, **FAST, max_passes=2)
    assert "no-convergence" in codes(unfinished)
    assert not unfinished.converged
    assert "no-convergence" in codes(run(estimator="mecm", gapfill=None, options={"max_iterations": 1}, max_passes=1))


def test_segments_with_different_deltas_are_reported_as_a_disagreement(run):
    assert "disagreement" in codes(run(lambda session, index: 5e-14 * index * session["gravity"][0]))


def test_a_signal_in_step_with_g_z_is_reported_as_delta_z(run):
    assert codes(run(lambda session, _: 3e-14 * session["gravity"][2])) == {"prior", "delta-z"}


def test_unmasked_glitches_are_reported_as_a_poor_fit(run):
    result = run(lambda session, _: 3e-8 * (np.arange(len(session)) % 3000 == 1500))
    assert any(alert.code == "poor-fit" and "escaped the mask" in alert.message for alert in result.warnings)


def test_a_line_beside_the_signal_is_reported_as_a_poor_fit(run):
    result = run(lambda session, _: 2e-12 * np.sin(2 * np.pi * 3.8e-3 * session.times))
    assert any(alert.code == "poor-fit" and "no term explains" in alert.message for alert in result.warnings)


def test_a_high_chi2_is_reported_as_a_poor_fit(run):
    from microscope_core.builtin.adam import Adam

    class Misfit:
        handles_gaps = False

        def fit(self, problem, rng):
            return evolve(Adam().fit(problem, rng), chi2=200.0, dof=50.0)

    assert any(alert.code == "poor-fit" and "χ² is 200" in alert.message for alert in run(estimator=Misfit()).warnings)


@pytest.mark.slow
def test_gaps_that_follow_gravity_are_reported_as_a_mask_line(run):
    def valid(session):
        return (session["gravity"][0] < 7) | (np.random.default_rng(0).random(len(session)) < 0.9)

    assert "mask-line" in codes(run(valid=valid, estimator="karma", gapfill=None))


def test_an_estimators_own_note_reaches_the_result(run):
    assert "method" in codes(run(estimator="ols", gapfill=None))


def test_an_imprecise_calibration_without_an_ep_session_gets_both_warnings():
    simulation = small_campaign(
        purposes=["a_c12"], science=0, orbits=0.4, disturbances={"noise": "flight", "glitches": 0}
    )
    result = mc.run(simulation.sessions, "ols", priors=known(simulation.truth, but=("a_c12",)))
    assert {"precision", "no-science"} <= codes(result)
    assert result.parameters["a_c12"].meets_required is False


def test_nearly_degenerate_parameters_are_named_in_a_warning(campaign):
    estimate = ["offcentring_y", "c_d13"]
    result = mc.run(
        campaign.sessions[3:4], **FAST, joint=True, estimate=estimate, priors=known(campaign.truth, estimate)
    )
    assert any(alert.code == "degenerate" and "offcentring_y and c_d13" in alert.message for alert in result.warnings)


@pytest.mark.slow
def test_a_session_that_cannot_resolve_its_steep_spectrum_is_doubted_as_a_fit_would_be(campaign):
    session = campaign.sessions[-1].cut(0, 7000)
    drift = np.random.default_rng(0).standard_normal(len(session))
    for _ in range(3):
        drift = np.cumsum(drift)
    steep = {"half_difference": session["half_difference"] + 1e-16 * drift}
    result = mc.run([evolve(session, channels=session.channels | steep)], priors=known(campaign.truth))
    assert any(one.doubt and "too short to resolve" in one.message for one in result.diagnostics)
