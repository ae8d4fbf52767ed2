"""A term that needs a further channel, with its calibration: from a scenario, through files, to the result."""

import json
import shutil
from importlib import metadata

import attrs
import numpy as np
import pytest
from support import FAST, approx, known

import microscope_core as mc
from microscope_core.registry import discovery
from microscope_core.report import wording
from microscope_core.testing import checks

COUPLING = 2e-8


@attrs.frozen
class Magnetic:
    role = "instrument"
    parameters = (mc.Parameter("coupling", "m/s²/T"),)
    channels = ("field",)

    def value(self, session, values):
        return values["coupling"] * session["field"][0]

    def partials(self, session, values):
        return {"coupling": session["field"][0]}


@attrs.frozen
class Coil:
    parameters = {"coupling": None}  # noqa: RUF012
    manoeuvre = mc.Manoeuvre("CAL_coil_01", 0.3, drive={"field": mc.Oscillation((1, 0, 0), 1e-3, 8e-3)})

    def recognises(self, name):
        return "_CAL_coil_" in name

    def plan(self, session):
        if np.ptp(session["field"][0]) < 1e-4:
            raise mc.InputError("The coil is off.")
        return mc.Plan({"f_coil": 8e-3})


def install(patch):
    """Make the two classes look as an installed outside package's plugins do."""
    installed = discovery.installed_plugins()
    entries = [
        discovery.Entry(kind, mc.Plugin(name, target), "magnets", "1.2", is_outside=True)
        for kind, name, target in (("systematic", "magnetic", Magnetic), ("calibration", "coil", Coil))
    ]
    registry = attrs.evolve(installed, entries=(*installed.entries, *entries))
    patch.setattr("microscope_core.registry.methods.installed_plugins", lambda: registry)


@pytest.fixture
def installed(monkeypatch):
    install(monkeypatch)


@pytest.fixture(scope="module")
def simulation():
    with pytest.MonkeyPatch.context() as patch:
        install(patch)
        return mc.simulate(
            "paper",
            parameters={"coupling": COUPLING},
            channels={"field": {"offset": [1e-5, 0, 0], "lines": [{"amplitude": 1e-4, "frequency": "f_EP"}]}},
            sessions=[{"purpose": "coil"}, {"purpose": "ep", "orbits": 0.6, "spin": 17.5}],
        )


@pytest.fixture(scope="module")
def folder(simulation, tmp_path_factory):
    folder = tmp_path_factory.mktemp("magnetic")
    simulation.write(folder)
    return folder


def run(source, simulation, **settings):
    priors = known(simulation.truth, but=("delta_x", "delta_z", "offcentring_x", "offcentring_z", "coupling"))
    return mc.run(source, **FAST | {"priors": priors} | settings)


def messages(result, code):
    return [one.message for one in result.diagnostics if one.code == code]


def pull(result, simulation, name):
    estimate = result.parameters[name]
    return (estimate.value - simulation.truth[name]) / estimate.sigma


def test_the_term_is_calibrated_from_files_and_named_and_without_it_delta_is_biased(installed, simulation, folder):
    result = run(folder / "campaign.toml", simulation)
    assert simulation.truth["coupling"] == COUPLING
    assert abs(pull(result, simulation, "coupling")) < 3 and abs(pull(result, simulation, "delta_x")) < 3
    (named,) = messages(result, "outside-plugin")
    assert "systematic magnetic (magnets 1.2)" in named and "calibration coil (magnets 1.2)" in named

    without = run(folder / "campaign.toml", simulation, without=["Magnetic"], fixed={"coupling": 1.0})
    assert without.parameters["delta_x"].value == approx(COUPLING * 1e-4 / 7.9, rel=0.15)
    assert "coupling" not in without.parameters and not messages(without, "outside-plugin")
    assert messages(without, "without") and without.settings.without == ("magnetic",)


def test_a_campaign_without_the_channel_gives_the_same_delta_as_before(simulation, folder, monkeypatch):
    before = run(folder, simulation)
    install(monkeypatch)
    after = run(folder, simulation)
    assert after.parameters == before.parameters and after.trusted == before.trusted
    assert "magnetic is left out of every session" in messages(after, "missing-channel")[0]
    assert [one.cause for one in after.left_out] == ["unsuitable"]


def test_a_known_term_that_an_ep_session_cannot_evaluate_is_a_doubt(installed, simulation):
    coil, science = simulation.sessions
    lacking = attrs.evolve(science, channels={name: one for name, one in science.channels.items() if name != "field"})
    result = run([coil, lacking], simulation)
    assert any(one.code == "missing-channel" and one.doubt for one in result.diagnostics)


def test_a_required_term_still_refuses_a_session_without_its_channel(simulation):
    science = simulation.sessions[1]
    lacking = attrs.evolve(
        science, channels={name: one for name, one in science.channels.items() if name != "gradient"}
    )
    with pytest.raises(mc.InputError, match="no gradient channel"):
        run([lacking], simulation)


def test_the_checks_supply_a_channel_that_the_plugin_needs(installed):
    assert {check.verdict() for check in (*checks(Magnetic()), *checks(Coil()))} == {("passed", "")}


def write_table(path, session, rows=slice(None, None, 8), separator=","):
    columns = [session.start + session.times, *(session["field"] * 1e9)]
    np.savetxt(path, np.transpose(columns)[rows], delimiter=separator, header=separator.join("txyz"), comments="")


def test_a_table_in_nanotesla_gives_the_channel_in_tesla(simulation, folder, tmp_path):
    science = simulation.sessions[1]
    write_table(tmp_path / "field.csv", science)
    campaign = f'folder = {json.dumps(str(folder))}\nsessions = ["{science.name}"]\n[channels.field]\nunit = "nT"\n'
    (tmp_path / "campaign.toml").write_text(campaign + f"file = {json.dumps(str(tmp_path / 'field.csv'))}")
    (read,) = mc.read_sessions(tmp_path / "campaign.toml")
    assert read["field"] == approx(science["field"], abs=5e-6)
    assert np.abs(read["field"] - science["field"])[:, :-8].max() < 1e-7


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        ({"file": "short.csv", "unit": "nT"}, "does not cover"),
        ({"file": "holed.csv", "unit": "nT"}, "lies in the file's gaps"),
        ({"file": "absent.csv", "unit": "nT"}, "No session has absent.csv"),
        ({"file": "short.csv", "unit": "furlong"}, "'furlong' is not known"),
        ({"file": "short.csv", "unit": "nT", "columns": "w"}, "has no column 'w'"),
    ],
)
def test_a_bad_channel_is_refused_before_any_fit(simulation, folder, tmp_path, channel, message):
    science = simulation.sessions[1]
    own = shutil.copytree(folder / science.name, tmp_path / science.name)
    write_table(own / "short.csv", science, slice(None, 8000, 8))
    write_table(own / "holed.csv", science, np.r_[0:3000:8, len(science) - 3000 : len(science) : 8])
    stages = []
    with pytest.raises(mc.InputError, match=message):
        mc.run(tmp_path, channels={"field": channel}, progress=lambda stage, *_: stages.append(stage))
    assert not any(stage.startswith("Fitting") for stage in stages)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"cupling": 1}}, "No term has a parameter 'cupling'"),
        ({"parameters": {"a_d11": 1}}, "follows from the scenario's `instrument`"),
        ({"parameters": {"coupling": 1}}, "needs the channel field"),
        ({"channels": {"gravity": {}}}, "cannot name a further channel"),
        ({"channels": {"b": {"lines": [{"amplitude": 1, "frequency": "f_x"}]}}}, "f_orb, f_spin or f_EP"),
    ],
)
def test_a_scenario_that_cannot_be_simulated_is_refused(changes, message):
    with pytest.raises(mc.InputError, match=message):
        mc.simulate("paper", terms=[Magnetic()], **changes)


def test_a_fitted_signal_is_shown_beside_delta_with_their_correlation():
    class Wave:
        role, channels, parameters = "signal", (), (mc.Parameter("wave", "m/s²"),)

        def partials(self, session, values):
            return {"wave": np.cos(2 * np.pi * 7e-3 * session.times)}

        def value(self, session, values):
            return values["wave"] * self.partials(session, values)["wave"]

    sessions = [{"purpose": "ep", "orbits": 0.6}]
    simulation = mc.simulate("paper", terms=[Wave()], parameters={"wave": 1e-12}, sessions=sessions)
    result = run(simulation.sessions, simulation, signals=[Wave()], priors=known(simulation.truth, but=["wave"]))
    assert abs(pull(result, simulation, "wave")) < 4
    names = result.covariance.names
    covariance = result.covariance.matrix[names.index("wave")][names.index("delta_x")]
    sigmas = [result.parameters[name].sigma for name in ("wave", "delta_x")]
    assert result.parameters["wave"].correlation == approx(covariance / np.prod(sigmas))
    assert repr(result).splitlines()[2].startswith("wave = ")
    (line,) = wording.signal_lines(result)
    assert "σ from zero, correlation with δ" in line


def test_an_entry_point_without_a_marked_hook_is_reported():
    problems = discovery.discover([metadata.EntryPoint("plain", "colorsys", "microscope")]).problems
    assert len(problems) == 1 and "has no hook" in problems[0]
