"""`run` doubts a session whose sensor is saturated, or whose measured regressor is noisy."""

import numpy as np
import pytest
from attrs import evolve
from support import FAST, known, pulls, small_campaign

import microscope_core as mc


def doubts(result):
    return {one.code for one in result.warnings if one.doubt}


def with_channel(session, name, values):
    return evolve(session, channels=session.channels | {name: values})


@pytest.mark.slow
def test_a_session_that_is_clipped_within_its_noise_is_doubted():
    simulation = small_campaign(purposes=(), science=1, orbits=2)
    (session,) = simulation.sessions
    half = session["half_difference"]
    clipped = with_channel(session, "half_difference", np.minimum(half, np.quantile(half, 0.99)))
    assert "saturated" in doubts(mc.run([clipped], **FAST, priors=known(simulation.truth)))
    assert "saturated" not in doubts(mc.run([session], **FAST, priors=known(simulation.truth)))


@pytest.mark.slow
def test_a_calibration_whose_common_mode_is_noisy_is_doubted():
    simulation = small_campaign(purposes=("a_d11",), science=0)
    (session,) = simulation.sessions
    priors = known(simulation.truth, but=("a_d11",))
    common = session["common"]
    noise = 0.3 * common[0].std() * np.random.default_rng(0).standard_normal(common.shape)
    result = mc.run([with_channel(session, "common", common + noise)], priors=priors)
    assert "bands-disagree" in doubts(result) and abs(pulls(result, simulation.truth)["a_d11"]) > 4
    assert mc.run([session], priors=priors).trusted
