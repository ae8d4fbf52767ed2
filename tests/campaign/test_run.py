"""Whole runs on small simulated campaigns."""

import hashlib
import json
import shutil

import h5py
import numpy as np
import pytest
from attrs import evolve
from support import FAST, PURPOSES, QUIET, approx, known, pulls, small_campaign, worst_pull

import microscope_core as mc


def test_a_run_recovers_every_parameter(campaign, result):
    assert len(pulls(result, campaign.truth)) == 11
    assert worst_pull(result, campaign.truth) < 4
    assert result.converged
    assert result.passes[0].largest_move > 100
    assert result.passes[-1].largest_move < 0.1
    assert result.parameters["k2c"].status == "prior"
    assert result.parameters["a_d12"].meets_required
    assert np.sqrt(np.diag(result.covariance.matrix)) == approx(
        [result.parameters[n].sigma for n in result.covariance.names]
    )
    assert np.linalg.norm([*result.budget.values()]) == approx(result.parameters["delta_x"].sigma, rel=1e-3)


def test_the_linear_passes_end_where_linearising_again_would(campaign, result):
    priors = {name: {"value": result.parameters[name].value} for name in result.covariance.names}
    again = mc.run(campaign.sessions, **FAST, priors=priors, max_passes=1)
    assert again.passes[0].largest_move < 0.15


@pytest.mark.slow
def test_without_calibration_delta_is_wrong():
    simulation = small_campaign(science=1, disturbances=QUIET | {"drag_free_line": 1e-9})
    on, off = (pulls(mc.run(simulation.sessions, **FAST, calibrate=c), simulation.truth) for c in (True, False))
    assert abs(on["delta_x"]) < 4
    assert np.hypot(off["delta_x"], off["delta_z"]) > 20  # the line's phase shares it between the two


def test_single_mass_sessions_give_k2c():
    simulation = small_campaign(purposes=["a_d11", "k2_inner", "k2_outer"], science=0, instrument={"k2c": 3000})
    result = mc.run(simulation.sessions, **FAST, priors=known(simulation.truth, but=("a_d11", "k2d", "k2c")))
    assert worst_pull(result, simulation.truth) < 4
    assert result.parameters["k2c"].sigma < 100
    assert result.parameters["k2_inner"].value == approx(3000 + 5612.6, rel=0.02)
    mean = simulation.sessions[0]["common"][0].mean(), simulation.sessions[0]["half_difference"].mean()
    expected = simulation.truth["a_d11"] + 2 * np.dot(mean, [5612.6, 3000])
    assert abs(result.parameters["a_d11_prime"].value - expected) < 4 * result.parameters["a_d11_prime"].sigma


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{"combine": "time"}, {"drift": "temperature"}, {"joint": True}, {"workers": 2}, {"options": {"degree": 4}}],
    ids=str,
)
def test_other_settings_recover_the_truth_with_the_same_error_bar(campaign, result, settings):
    other = mc.run(campaign.sessions, **FAST, **settings)
    assert worst_pull(other, campaign.truth) < 4
    assert (other.parameters == result.parameters) == ("workers" in settings)
    assert other.parameters["delta_x"].sigma == approx(result.parameters["delta_x"].sigma, rel=0.1)


@pytest.mark.parametrize("estimator", ["mecm", "karma"])
@pytest.mark.slow
def test_a_joint_fit_with_glitches_is_as_precise_as_the_passes(estimator):
    simulation = small_campaign(purposes=["a_d12"], science=1, disturbances={"jitter": 0})
    settings = {"priors": known(simulation.truth, but=("a_d12", "delta_x", "offcentring_x"))}
    iterative, joint = (mc.run(simulation.sessions, estimator, joint=j, **settings) for j in (False, True))
    assert worst_pull(joint, simulation.truth) < 4
    assert joint.sessions[0].masked > 0.02
    for name in pulls(joint, simulation.truth):
        assert joint.parameters[name].sigma < 1.05 * iterative.parameters[name].sigma


def test_degenerate_parameters_are_named(campaign):
    with pytest.raises(mc.AnalysisError, match="cannot determine c_d11:"):
        mc.run(campaign.sessions[-1:], **FAST, joint=True, estimate=["delta_x", "offcentring_x", "c_d11"])


def test_offcentrings_may_differ_between_sessions():
    first, second = (
        small_campaign(s, (), instrument={"offcentring": [x, 0, 0], "k2c": 0}) for s, x in enumerate((2e-5, 3e-5))
    )
    sessions, priors = [first.sessions[0], second.sessions[1]], known(first.truth)
    apart = mc.run(sessions, **FAST, priors=priors, per_session=["offcentring_x", "offcentring_z"])
    assert [s.parameters["offcentring_x"].value for s in apart.sessions] == approx([2e-5, 3e-5], abs=5e-8)
    assert abs(pulls(apart, first.truth)["delta_x"]) < 4
    assert apart.agreement["offcentring_x"].p_value < 1e-9
    assert "disagreement" not in {alert.code for alert in apart.warnings}


@pytest.mark.parametrize("index", range(len(PURPOSES)))
def test_a_session_that_lacks_its_excitation_is_an_error(campaign, index):
    donor = campaign.sessions[{3: 0, 4: 5, 5: 4}.get(index, (index + 1) % 3)]
    with pytest.raises(mc.InputError, match=f"{campaign.sessions[index].name} lacks the excitation"):
        mc.run([evolve(donor, name=campaign.sessions[index].name)], **FAST)


@pytest.mark.slow
def test_a_campaign_file_sets_purposes_segments_bands_and_priors(tmp_path):
    simulation = small_campaign(purposes=["a_d12"], science=1, orbits=2)
    simulation.write(tmp_path / "data")
    next(tmp_path.glob("data/Session_2_*")).rename(tmp_path / "data" / "mystery")
    priors = "".join(f"{name}.value = {value}\n" for name, value in simulation.truth.items() if name != "a_d12")
    (tmp_path / "c.toml").write_text(
        f"""folder = "data"
estimator = "adam"
gapfill = "linear"
estimate = ["delta_x", "a_d12"]
mask.enabled = false
[[sessions]]
path = "mystery"
purposes = ["A_D12"]
bands = [[0.0008, 0.002]]
[[sessions]]
path = "Session_4_EPR_V3DFIS1_01_SUEP"
segments = [[0, 0.8], [1, 2]]
[priors]
{priors}"""
    )
    result = mc.run(tmp_path / "c.toml")
    assert [round(session.orbits, 2) for session in result.sessions] == [2, 0.8, 1]
    assert result.sessions[0].quality.dof == approx(2 * 0.0012 * 2 / 1.6818e-4, rel=0.15)
    assert pulls(result, simulation.truth).keys() == {"delta_x", "a_d12"}
    assert worst_pull(result, simulation.truth) < 4


@pytest.mark.slow
def test_the_command_writes_a_result_that_owes_nothing_to_the_truth(campaign, campaign_folder, result, tmp_path, call):
    folder = shutil.copytree(campaign_folder, tmp_path / "campaign")
    (folder / "truth.json").write_text('{"delta_x": 5}')
    flags = ("--estimator", "adam", "--gapfill", "linear", "--no-mask", "--export")
    printed = call("run", folder, "--out", tmp_path / "out", *flags)
    saved = json.loads((tmp_path / "out" / "result.json").read_text())
    assert (saved["format"], saved["truth"], saved["seed"]) == (1, {"delta_x": 5}, 0)
    for name, estimate in result.parameters.items():
        assert saved["parameters"][name]["value"] == approx(estimate.value, abs=0.05 * estimate.sigma)
    assert saved["plugins"]["microscope-calibrations"] == "0.1.0+src"
    name, digest = next(iter(saved["inputs"].items()))
    assert hashlib.sha256((folder / name).read_bytes()).hexdigest() == digest
    assert "δ = (" in printed.out
    assert "Warning: Left at the prior" in printed.err
    assert len(list(tmp_path.glob("out/products/*.h5"))) == 8
    before = (tmp_path / "out" / "result.json").read_bytes()
    next(folder.glob("*_CAL_K1dx*")).rename(folder / "Session_2_CAL_deltaY_01_SUEP")
    call("run", folder, "--out", tmp_path / "out", *flags, status=2)
    assert (tmp_path / "out" / "result.json").read_bytes() == before


@pytest.mark.slow
def test_refitting_an_exported_file_gives_the_runs_delta(tmp_path):
    simulation = small_campaign(purposes=(), science=1, orbits=2, disturbances={"jitter": 0, "losses": 1})
    delta = mc.run(simulation.sessions, out=tmp_path, export=True, priors=known(simulation.truth)).parameters["delta_x"]
    with h5py.File(next(tmp_path.glob("products/*.h5"))) as file:
        assert (file.attrs["format"], file["calibrated"].attrs["unit"]) == (1, "m s-2")
        assert file["design"].attrs["names"][0] == "delta_x"
        valid, design = file["mask"][:] == 1, file["design"][:]
        fit = mc.fit(np.where(valid, file["calibrated"][:], np.nan), design, file.attrs["fs"])
        np.testing.assert_array_equal(file["filled"][:][valid], file["calibrated"][:][valid])
        assert np.abs(file["filled"][:] - design @ fit.values).max() < 1e-8
        assert np.nanstd(file["residuals"][:] - (file["calibrated"][:] - design @ fit.values)) < 1e-12
        assert np.diff(file["dates"][:2]) == 0.25
    assert abs(fit.values[0] - delta.value) < 0.05 * delta.sigma
    assert fit.sigmas[0] == approx(delta.sigma, rel=0.05)
