"""The user's control of the parameters and the data: fixed values, priors, masked spans, the cache, notebooks."""

import logging
import shutil
import sys

import attrs
import h5py
import numpy as np
import pytest
from support import FAST, approx, known, small_campaign

import microscope_core as mc


@pytest.fixture(scope="module")
def simulation():
    return small_campaign(4, purposes=("a_d11",), science=1, orbits=0.8)


@pytest.fixture(scope="module")
def folder(simulation, tmp_path_factory):
    folder = tmp_path_factory.mktemp("control") / "campaign"
    simulation.write(folder)
    return folder


@pytest.fixture(scope="module")
def settings(simulation):
    measured = ("delta_x", "delta_z", "offcentring_x", "offcentring_z", "a_d11", "k2d")
    return FAST | {"priors": known(simulation.truth, but=measured)}


@pytest.fixture(scope="module")
def plain(simulation, settings):
    return mc.run(simulation.sessions, **settings)


def messages(result, code):
    return [one.message for one in result.diagnostics if one.code == code]


def test_a_fixed_parameter_keeps_its_value_despite_its_session(simulation, settings):
    result = mc.run(simulation.sessions, **settings, fixed={"A_d11": 0.0085})
    fixed = result.parameters["a_d11"]
    assert (fixed.value, fixed.sigma, fixed.status) == (0.0085, 0.0, "fixed")
    assert result.parameters["k2d"].status == "estimated"
    assert not any("a_d11" in line.name for line in result.systematics)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fixed": {"a_d99": 1}}, "No parameter is named 'a_d99'"),
        ({"fixed": {"delta_x": 0}}, "neither fixed nor left out"),
        ({"fixed": {"k2d": 0}, "estimate": ["k2d"]}, "both fixed and estimated"),
        ({"fixed": {"k2d": float("nan")}}, "give a finite number"),
        ({"without": ["equivalence"]}, "neither fixed nor left out"),
        ({"without": ["magnetism"]}, "no term or calibration of this run"),
        ({"mask": {"spans": [{"session": 99, "time": 1, "duration": 1}]}}, "matches no session"),
        ({"mask": {"spans": [{"session": 4, "time": 1}]}}, "needs a duration"),
        ({"mask": {"spans": [{"session": 4, "time": 1e5, "duration": 1}]}, "skip_bad": True}, "which ends at"),
        ({"sessions": ["Session_4"]}, "these sessions are in memory"),
    ],
)
def test_bad_settings_are_refused_before_any_fit(simulation, changes, message):
    stages = []
    with pytest.raises(mc.InputError, match=message):
        mc.run(simulation.sessions, progress=lambda stage, *_: stages.append(stage), **changes)
    assert not any(stage.startswith("Fitting") for stage in stages)


def test_a_prior_on_a_measured_parameter_is_reported_and_so_is_a_conflict(simulation, settings, plain):
    priors = {"a_d11": {"value": 0.02, "sigma": 1e-3}, "k2d": {"value": 5000, "sigma": 2000}}
    result = mc.run(simulation.sessions, **settings | {"priors": settings["priors"] | priors})
    assert "a_d11, k2d" in messages(result, "prior-unused")[0]
    (conflict,) = messages(result, "prior-conflict")
    assert "a_d11" in conflict and "k2d" not in conflict
    assert not messages(plain, "prior-unused")


@pytest.mark.slow
def test_the_starting_values_hardly_change_the_errors():
    sessions = [{"purpose": purpose, "orbits": 1} for purpose in ("a_d11", "a_d12", "ep")]
    simulation = mc.simulate("paper", 5, sessions=sessions)
    measured = ("delta_x", "offcentring_x", "a_d11", "a_d12", "k2d")
    from_zero = mc.run(simulation.sessions, priors=known(simulation.truth, but=(*measured, "offcentring_z")))
    from_truth = mc.run(simulation.sessions, priors=known(simulation.truth, but=()))
    for name in measured:
        assert from_zero.parameters[name].sigma == approx(from_truth.parameters[name].sigma, rel=0.05)


def test_a_results_parameters_serve_as_priors(simulation, plain):
    again = mc.run(simulation.sessions[1:], **FAST, priors=plain.parameters)
    assert again.parameters["a_d11"].value == plain.parameters["a_d11"].value
    assert again.parameters["a_d11"].sigma == approx(plain.parameters["a_d11"].sigma)
    assert again.parameters["delta_x"].value == approx(plain.parameters["delta_x"].value, rel=0.05)


def test_a_parameter_that_was_never_constrained_does_not_become_a_prior(simulation):
    first = mc.run(simulation.sessions[1:], **FAST)
    assert "a_d11" not in mc.run(simulation.sessions[1:], **FAST, priors=first.parameters).settings.priors


def test_a_masked_span_is_not_fitted(simulation, settings):
    spans = [{"session": 4, "time": 1000, "duration": 50}]
    campaign = mc.load_campaign(simulation.sessions, **settings | {"mask": {"enabled": False, "spans": spans}})
    session = campaign.explore(4)
    assert np.array_equal(~session.valid, (session.times >= 1000) & (session.times < 1050))


@pytest.mark.slow
def test_an_explored_session_is_the_one_that_a_run_exports(folder, settings, tmp_path):
    campaign = mc.load_campaign(folder, out=tmp_path, **settings)
    assert list(campaign.sessions.values()) == [("a_d11", "k2d"), ("ep", "offcentring_x", "offcentring_z")]
    campaign.run(export=True)
    session = campaign.explore("EPR_*", calibrated=True)
    with h5py.File(tmp_path / "products" / f"{session.name}.h5") as product:
        for ours, stored in ((session.residuals, "residuals"), (session.corrected, "calibrated")):
            assert np.array_equal(ours, product[stored][:], equal_nan=True)
    assert session.raw - session.terms["common_mode"] != approx(session.raw)
    with pytest.raises(mc.InputError, match="matches Session_2"):
        campaign.explore("Session_*")


def test_run_takes_the_sessions_of_a_campaign_file(folder, settings, simulation):
    name = simulation.sessions[1].name
    result = mc.run(folder, sessions=[{"path": name, "segments": [[0, 0.5]]}], **settings)
    assert [segment.name for segment in result.sessions] == [f"{name} orbits 0-0.5"]
    assert result.source.campaign["sessions"][0]["path"] == name


@pytest.mark.slow
def test_a_moved_project_keeps_its_cache_and_a_change_is_named(folder, settings, tmp_path, caplog):
    shutil.copytree(folder, tmp_path / "here" / "campaign")
    first = mc.run(tmp_path / "here" / "campaign", out=tmp_path / "here" / "results", **settings)
    project = (tmp_path / "here").rename(tmp_path / "there")
    with caplog.at_level(logging.WARNING):
        moved = mc.run(project / "campaign", out=project / "results", **settings)
        assert "Reused 4 of 4 fits" in caplog.text and moved.parameters == first.parameters
        mc.run(project / "campaign", out=project / "results", band_bins=10, **settings)
        assert "Reused 0 of 4 fits" in caplog.text and "the setting band_bins changed" in caplog.text


def test_a_result_gives_data_frames_and_saves_itself(plain, tmp_path, monkeypatch):
    assert plain.to_frame().loc["delta_x", "sigma"] == plain.parameters["delta_x"].sigma
    segments = plain.to_frame("segments")
    assert segments["delta_x"].iloc[1] == plain.sessions[1].parameters["delta_x"].value
    assert set(plain.to_frame("budget")["kind"]) == {"statistical", "systematic"}
    assert list(plain.to_frame("diagnostics")["message"]) == [one.message for one in plain.diagnostics]
    assert mc.load_result(plain.save(tmp_path)).parameters == plain.parameters
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(mc.InputError, match="need pandas"):
        plain.to_frame()


def test_report_takes_a_renamed_result(call, plain, tmp_path, monkeypatch):
    monkeypatch.setattr("microscope_core.report.pages._session_panels", lambda _: [])
    monkeypatch.setattr("microscope_core.report.pages._campaign_panels", lambda _: [])
    monkeypatch.setattr("microscope_core.report.pages.workers_for", lambda *_: 1)
    call("report", attrs.evolve(plain, null_tests=()).save(tmp_path).rename(tmp_path / "suep.json"))
    assert "δ = (" in (tmp_path / "suep.html").read_text(encoding="utf-8")


def test_a_campaign_file_elsewhere_keeps_the_simulations_truth(call, folder, simulation, tmp_path):
    (tmp_path / "campaign.toml").write_text(f"folder = '{folder}'\nexclude = [2]\nmask.enabled = false")
    call("run", tmp_path / "campaign.toml", "--out", tmp_path / "out", "--estimator", "adam", "--workers", 1)
    assert mc.load_result(tmp_path / "out").truth == simulation.truth
