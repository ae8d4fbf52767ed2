"""Discovery, options, and faults inside plugins."""

import json
import os

import numpy as np
import pytest
from support import FAST, FS, sinusoid

import microscope_core as mc

Y = np.where(np.arange(200) % 17 == 3, np.nan, np.random.default_rng(0).standard_normal(200))
HOOK = "import microscope_core as mc\n@mc.hookimpl\ndef {hook}():\n    return [{plugin}]\n"
ZERO = "'microscope_core.builtin.fillers:Zero'"
STRANGERS = {
    "crash": "raise RuntimeError('no licence')",
    "misspelt": HOOK.format(hook="microscope_gap_filers", plugin=""),
    "junk": HOOK.format(hook="microscope_gap_fillers", plugin="'text'"),
    "twin": HOOK.format(hook="microscope_gap_fillers", plugin=f"mc.Plugin('mecm', {ZERO})"),
    "future": HOOK.format(hook="microscope_gap_fillers", plugin=f"mc.Plugin('future', {ZERO}, api=99)")
    + HOOK.format(hook="microscope_later", plugin=""),
    "lazy": HOOK.format(hook="microscope_systematics", plugin="mc.Plugin('lazy', 'nowhere:Term')"),
    "good": HOOK.format(hook="microscope_gap_fillers", plugin=f"mc.Plugin('good', {ZERO})"),
}


@pytest.mark.slow
def test_broken_plugins_are_reported_and_the_rest_go_on(cli, tmp_path, campaign_folder):
    for name, source in STRANGERS.items():
        (tmp_path / f"stranger_{name}.py").write_text(source)
        (info := tmp_path / f"a_{name}-1.0.dist-info").mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: a-{name}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[microscope]\n{name} = stranger_{name}\n")
    env = {"PYTHONPATH": os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])}
    listing = json.loads(cli("plugins", "--json", env=env).stdout)
    fillers = {plugin["name"]: plugin for plugin in listing["plugins"] if plugin["kind"] == "gapfill"}
    assert fillers["good"]["distribution"] == "a-good"
    assert fillers["mecm"]["distribution"] == "microscope-gapfill-mecm"
    assert fillers["inpainting"]["options"] == {"iterations": None, "dictionary": "global", "rule": "grouped"}
    problems = " ".join(listing["problems"])
    for words in (
        "no licence",
        "microscope_gap_filers",
        "not 'text'",
        "already has that name",
        "needs plugin API 99",
        "nowhere",
    ):
        assert words in problems
    done = cli(
        "run", next(campaign_folder.glob("Session_16_*")), "--out", tmp_path / "out", "--estimator", "ols", env=env
    )
    assert "lazy of a-lazy" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"estimator": "eve"}, "Known: adam, karma, .*mecm, .*ols"),
        ({"estimator": "icon"}, "icon is a gapfill"),
        ({"options": {"iterations": 3}}, r"Options: mecm.max_iterations \(now 30\)"),
        ({"options": {"max_iterations": "many"}}, "give a whole number"),
        ({"options": {"max_iterations": 0}}, "must be >= 1"),
        ({"estimator": "karma", "options": {"solver": "slow"}}, "choose from fast, kalman"),
        ({"estimator": object()}, "lacks fit, handles_gaps"),
    ],
)
def test_wrong_names_and_options_list_the_right_ones(arguments, message):
    with pytest.raises(mc.InputError, match=message):
        mc.fit(Y, sinusoid(200), FS, **arguments)


@pytest.mark.parametrize(
    ("fill", "message"),
    [
        (lambda series: 1 / 0, "raised ZeroDivisionError"),
        (lambda series: None, "returned NoneType"),
        (lambda series: series.values, "returned values that are not finite"),
        (lambda series: np.zeros(200), "changed observed samples"),
    ],
)
def test_a_fillers_fault_is_reported_under_its_name(fill, message):
    class Mine:
        def fill(self, series, rng):
            return fill(series)

    with pytest.raises(mc.PluginError, match=f"The gapfill Mine {message}"):
        mc.fit(Y, sinusoid(200), FS, "adam", Mine())


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ((1, 2), "returned tuple, not a Fit"),
        (mc.Fit(np.zeros(3), np.eye(3), None), "as values, not an array of shape"),
        (mc.Fit(np.full(2, np.nan), np.eye(2), None), "not finite"),
        (mc.Fit(np.zeros(2), -np.eye(2), None), "negative variance"),
        (mc.Fit(np.zeros(2), np.eye(2), None), "not a Spectrum"),
    ],
)
def test_an_estimators_fault_is_reported_under_its_name(returned, message):
    class Mine:
        handles_gaps = True

        def fit(self, problem, rng):
            return returned

    with pytest.raises(mc.PluginError, match=f"The estimator Mine .*{message}"):
        mc.fit(Y, sinusoid(200), FS, Mine())


def test_faults_of_terms_and_calibrations_are_reported_under_their_names(campaign):
    class Term:
        role, parameters, channels = "signal", (mc.Parameter("p"),), ()
        value = partials = lambda self, session, values: np.zeros(3)

    class Purpose:
        parameters, manoeuvre = {"a_d12": None}, mc.Manoeuvre("X", 1)
        recognises = plan = lambda self, anything: True

    with pytest.raises(mc.PluginError, match="The systematic Term did not return its value"):
        mc.run(campaign.sessions[-1:], **FAST, signals=[Term()])
    with pytest.raises(mc.PluginError, match="The calibration Purpose returned bool from plan"):
        mc.run(campaign.sessions[-1:], **FAST, calibrations=[Purpose()])


def test_a_signal_that_no_session_can_see_alone_is_found_across_them():
    """δ(t) = δ + drift × t, in sessions so short and far apart that each sees only a constant."""
    from attrs import evolve
    from support import known, small_campaign

    class Drifting:
        role, parameters, channels = "signal", (mc.Parameter("delta_rate", "1/s"),), ("gravity",)

        def partials(self, session, values):
            return {"delta_rate": (session.start + session.times) * session["gravity"][0]}

        def value(self, session, values):
            return values["delta_rate"] * self.partials(session, values)["delta_rate"]

    simulation, sessions = small_campaign(purposes=(), science=3), []
    for start, session in zip((-1e7, 0, 3e7), simulation, strict=True):
        moved = evolve(session, start=start)
        added = session["half_difference"] + Drifting().value(moved, {"delta_rate": 4e-21}) / 2
        sessions.append(evolve(moved, channels=session.channels | {"half_difference": added}))
    result = mc.run(sessions, **FAST, signals=[Drifting()], priors=known(simulation.truth))
    for name, truth in (("delta_rate", 4e-21), ("delta_x", 1e-14)):
        assert abs(result.parameters[name].value - truth) < 4 * result.parameters[name].sigma
    assert result.parameters["delta_rate"].sigma < 2e-22
    assert result.covariance.matrix[0][-1] < 0
    assert result.agreement["delta_x"].dof == 1
