"""The simulator's errors of knowledge, its reference instrument, and the data of earlier releases."""

import json

import attrs
import numpy as np
import pytest
from support import FAST, approx, known, pulls, rms

import microscope_core as mc
from benchmarks import tolerances
from microscope_core.builtin.mechanics import Inertia
from microscope_core.simulation.scenario import Errors

SHORT = [{"purpose": "ep", "orbits": 0.3}]
# Each error, at a size that should move δ by several times 1e-15, and the channels that it may change.
ERRORS = {
    "time_offset": (60.0, {"gravity", "gradient", "omega", "omega_dot"}),
    "time_jitter": (1.0, {"gravity", "gradient", "omega", "omega_dot"}),
    "attitude": (1e-2, {"gravity", "gradient"}),
    "gravity": (3.0, {"gravity"}),
    "gradient": (3e-9, {"gradient"}),
    "angular_velocity": (1e-7, {"omega", "omega_dot"}),
    "coupling_drift": (1e-4, {"half_difference", "common"}),
}


def session_with(errors, seed=0):
    sessions = [{"purpose": "a_d11", "orbits": 0.1}, {"purpose": "ep", "orbits": 0.5, "wait": 30}]
    simulation = mc.simulate("demo", seed, sessions=sessions, errors=errors, disturbances={"glitches": 0, "losses": 0})
    return simulation.sessions[1]


def delta_of(session):
    priors = known(mc.simulate("demo").truth)
    result = mc.run([session], priors=priors, clean={"enabled": False}, check_channels=False, max_passes=1, **FAST)
    return result.parameters["delta_x"].value


@pytest.mark.parametrize("name", ERRORS)
def test_each_error_changes_only_its_channels_and_moves_delta_only_when_large(name):
    size, affected = ERRORS[name]
    clean, large, tiny = (session_with({name: factor * size}) for factor in (0, 1, 1e-4))
    changed = {channel for channel in clean.channels if not np.array_equal(clean[channel], large[channel])}
    assert changed - {"half_difference_yz"} == affected
    assert abs(delta_of(large) - delta_of(clean)) > 3e-16
    assert abs(delta_of(tiny) - delta_of(clean)) < 3e-17


def test_every_error_is_tested_and_tabulated():
    assert set(ERRORS) == set(tolerances.TRIAL_SIZES) == set(attrs.fields_dict(Errors))


def test_an_error_is_the_same_whichever_others_are_on():
    alone = session_with({"gradient": 1e-9})
    assert np.array_equal(alone["gradient"], session_with({"gradient": 1e-9, "gravity": 1.0})["gradient"])
    assert not np.array_equal(alone["gradient"], session_with({"gradient": 1e-9}, seed=1)["gradient"])


@pytest.mark.slow
def test_the_budget_line_for_the_angular_velocity_matches_the_scatter_that_it_causes():
    truth = mc.simulate("demo").truth
    terms = []
    for seed in range(60):
        # An rms of 2e-9 gives the cosine and the sine at f_EP a standard deviation of 1e-9 each.
        (session,) = mc.simulate("paper", seed, sessions=SHORT, errors={"angular_velocity": 2e-9})
        phase = np.arctan2(session["gravity"][2], session["gravity"][0])
        harmonics = np.array([wave(k * phase) for k in (1, 2, 3) for wave in (np.cos, np.sin)] + [phase**0])
        terms.append(np.linalg.lstsq(harmonics.T, Inertia().value(session, truth))[0][0])
    (line,) = Inertia(omega_error=1e-9).systematics(session, truth)
    assert rms(terms) == approx(line.acceleration, rel=0.25)
    assert not list(Inertia().systematics(session, truth))
    result = mc.run([session], priors=known(truth), options={"inertia.omega_error": 1e-9}, **FAST)
    listed = {one.name: one for one in result.systematics}["angular velocity"]
    assert listed.size == approx(line.acceleration / 7.9, rel=0.05)


def test_the_neglected_term_of_gravity_along_y_is_far_below_any_error():
    for spin in (0, 17.5):
        simulation = mc.simulate("worst-case", sessions=[{"purpose": "ep", "orbits": 2, "spin": spin}])
        x, y, _ = simulation.sessions[0]["gravity"]
        assert abs(simulation.truth["a_c12"] * (y @ x) / (x @ x)) < 1e-5


@pytest.mark.slow
def test_the_reference_instrument_has_no_violation_and_its_own_noise_and_defects(tmp_path, cli):
    sessions = [{"purpose": "ep", "orbits": 1}]
    both = mc.simulate("paper", 2, unit="both", sessions=sessions, instrument={"delta": 1e-13})
    suep, suref = both.sessions
    assert (suep.name[-4:], suref.name[-5:], len(both)) == ("SUEP", "SUREF", 2)
    assert abs(np.corrcoef(np.diff(suep["half_difference"]), np.diff(suref["half_difference"]))[0, 1]) < 0.03
    (alone,) = mc.simulate("paper", 2, sessions=sessions, instrument={"delta": 1e-13})
    assert np.array_equal(suep["half_difference"], alone["half_difference"])
    truth = both.of_unit("SUREF").truth
    assert truth["delta_x"] == 0
    assert all(truth[name] != approx(both.truth[name], rel=0.1) for name in ("a_d11", "offcentring_x", "k2d"))
    result = mc.run(both.sessions, unit="SUREF", priors=known(truth), **FAST)
    assert abs(pulls(result, truth)["delta_x"]) < 3.5 < 1e-13 / result.parameters["delta_x"].sigma

    both.write(tmp_path / "both")
    assert [one.name for one in mc.read_sessions(tmp_path / "both", unit="SUREF")] == [suref.name]
    cli("run", tmp_path / "both" / "SUREF", "--out", tmp_path / "results", "--estimator", "adam")
    assert json.loads((tmp_path / "results" / "result.json").read_text())["truth"]["delta_x"] == 0


def test_the_reference_instrument_takes_the_defects_that_are_meant_for_it():
    def truth(**changes):
        return mc.simulate("demo", **changes).of_unit("SUREF").truth

    assert truth(unit="SUREF", instrument={"k2d": 1000})["k2d"] == approx(1000)
    assert truth(unit="both", reference={"k2d": 1000})["k2d"] == approx(1000)
    assert truth(unit="both", instrument={"k2d": 0})["k2d"] == approx(0, abs=1e-9)
    assert truth(unit="SUREF", reference={"delta": 1e-14})["delta_x"] == approx(1e-14)
    with pytest.raises(mc.InputError, match="finite"):
        truth(unit="both", reference={"k2d": float("nan")})
    with pytest.raises(mc.InputError, match="no unit"):
        truth()


@pytest.mark.parametrize(
    ("preset", "difference", "common"),
    [
        ("demo", 2.3283021743607486e-08, 5.983977581204455e-08),
        ("flight", 2.3843488356620578e-08, 5.982958008009243e-08),
        ("rough", 2.382438597798614e-08, 5.982964360817368e-08),
    ],
)
def test_a_scenario_gives_the_samples_that_it_gave_in_the_release_de5ac9e(preset, difference, common):
    sessions = [{"purpose": "a_c12", "orbits": 0.2}, {"purpose": "thermal", "orbits": 0.2}, *SHORT]
    session = mc.simulate(preset, 5, sessions=sessions).sessions[-1]
    assert (session["half_difference"][1000], session["common"][1, 2000]) == approx((difference, common), rel=1e-9)
