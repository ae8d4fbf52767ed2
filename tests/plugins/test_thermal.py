"""The thermal term and its calibration."""

import numpy as np
import pytest
from attrs import evolve
from support import FAST, QUIET, approx, codes, known, pulls, rms

import microscope_core as mc

LINE = 2e-5


def flown(seed=0, science=1, **troubles):
    sessions = [{"purpose": "thermal", "orbits": 1}, *[{"purpose": "ep", "orbits": 1}] * science]
    changes = {"disturbances": QUIET, "instrument": {"k2c": 0}, "troubles": {"thermal_line": LINE} | troubles}
    simulation = mc.simulate("demo", seed, sessions=sessions, **changes)
    truth = simulation.truth
    return simulation.sessions, truth, known(truth, but=("delta_x", "delta_z", "thermal_coupling_1"))


@pytest.mark.slow
def test_a_heated_session_corrects_delta_and_without_it_the_line_is_reported(tmp_path):
    sessions, truth, priors = flown(probe_noise=2e-5)
    result = mc.run(sessions, **FAST, priors=priors)
    assert max(map(abs, pulls(result, truth).values())) < 4
    assert result.parameters["thermal_sensitivity_1"].value == approx(6e-9, rel=1e-3)
    assert "thermal_coupling_2" not in result.parameters

    blind = mc.run(sessions[1:], **FAST, priors=priors)
    assert pulls(blind, {"delta_x": truth["delta_x"]})["delta_x"] > 4
    line = blind.systematics[0]
    assert (line.name, line.size, line.level) == ("temperature 1", None, approx(LINE, rel=0.05))
    assert "unknown-systematic" in codes(blind) - codes(result)

    prior = {"thermal_coupling_1": {"value": truth["thermal_coupling_1"], "sigma": 2e-9}}
    stood_in = mc.run(sessions[1:], **FAST, priors=priors | prior)
    assert stood_in.parameters["delta_x"].value == approx(result.parameters["delta_x"].value, abs=2e-16)
    assert stood_in.budget["thermal_coupling_1"] == approx(2e-9 * LINE / 7.93, rel=0.05)


@pytest.mark.slow
def test_noisy_probes_neither_bias_the_sensitivity_nor_swamp_the_data():
    """Regressed on the raw probe, the sensitivity would be low by many σ."""
    results = [
        (mc.run(s, **FAST, priors=priors), truth)
        for s, truth, priors in (flown(seed, probe_noise=1e-2) for seed in range(8))
    ]
    assert 0.4 < rms([pulls(result, truth)["thermal_coupling_1"] for result, truth in results]) < 1.7
    deltas = [result.parameters["delta_x"] for result, _ in results]
    assert max(delta.sigma for delta in deltas) < 4e-15
    assert 0.4 < rms([(delta.value - 1e-14) / np.hypot(delta.sigma, delta.systematic) for delta in deltas]) < 1.7
    assert rms([(delta.value - 1e-14) / delta.sigma for delta in deltas]) > 10


def test_only_the_first_of_two_proportional_probes_gets_a_coupling():
    (heated,), truth, priors = flown(science=0, probe_noise=2e-4)
    first = heated["temperatures"][0]
    twin = 1.2 * first + 2e-4 * np.random.default_rng(0).standard_normal(len(first))
    heated = evolve(heated, channels=heated.channels | {"temperatures": np.array([first, twin])}, probes=("3", "det1"))
    found = mc.run([heated], **FAST, priors=priors).sessions[0].parameters
    assert {name: e.value for name, e in found.items()} == {
        "thermal_coupling_3": approx(truth["thermal_coupling_1"], rel=2e-3)
    }


@pytest.mark.slow
def test_a_technical_session_without_heating_is_left_out_with_a_notice(campaign_folder, campaign, tmp_path, call):
    from microscope_core.io.mission.writer import write_session

    write_session(tmp_path / "in", campaign.sessions[-1])
    write_session(tmp_path / "in", evolve(campaign.sessions[-2], name="Session_30_TSPF_OTHER_01_SUEP"))
    (tmp_path / "in" / "Session_32_TSPF_EMPTY_01_SUEP").mkdir()
    assert call("inspect", tmp_path / "in").out.count("(unused)") == 2
    told = call("run", tmp_path / "in", "--out", tmp_path / "out").err
    assert "Notice: Session_30_TSPF_OTHER_01_SUEP has no probe that shows periodic heating" in told
    assert [session.cause for session in mc.load_result(tmp_path / "out").left_out] == ["unsuitable"] * 2
