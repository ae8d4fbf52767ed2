"""Files that follow another convention are noticed, and are read correctly once the user states it."""

import numpy as np
import pytest
from attrs import evolve
from deliveries import as_text, rewrite, unit_folder
from support import FAST, approx, codes, known, small_campaign

import microscope_core as mc
from microscope_core.io.mission import names

ACCELERATIONS = ("half_difference", "half_difference_yz", "common")
MODEL = ("gravity", "gradient", "omega", "omega_dot")
MEASURED = ("delta_x", "delta_z", "offcentring_x", "offcentring_y", "offcentring_z", "a_c12")


@pytest.fixture(scope="module")
def flight():
    """A rocking session, one with a moving mass, and an EP session."""
    return small_campaign(3, ("offcentring_y", "a_c12"), science=1, instrument={"k2c": 0, "delta": 1e-13})


@pytest.fixture(scope="module")
def run(flight):
    def analyse(sessions, **conventions):
        return mc.run(sessions, **FAST, priors=known(flight.truth, but=MEASURED), conventions=conventions)

    return analyse


@pytest.fixture(scope="module")
def sound(flight, run):
    return run(flight.sessions)


def scaled(session, factor, channels):
    return evolve(session, channels=session.channels | {name: factor * session[name] for name in channels})


def reordered(session, order):
    components = np.vstack([session["half_difference"], session["half_difference_yz"]])[order]
    changed = {"half_difference": components[0], "half_difference_yz": components[1:]}
    return evolve(session, channels=session.channels | changed)


def model_dated_late(session, samples):
    delayed = {name: np.roll(session[name], samples, axis=-1) for name in MODEL}
    return evolve(session, channels=session.channels | delayed).cut(abs(samples), len(session) - abs(samples))


def statuses(result):
    return {name: check.status for name, check in result.conventions.items()}


def assert_same_delta(result, sound, within=0.1):
    expected = sound.parameters["delta_x"]
    assert result.trusted, result.warnings
    assert result.parameters["delta_x"].value == approx(expected.value, abs=within * expected.sigma)


def test_a_sound_campaign_confirms_all_that_can_be_measured(sound):
    confirmed = dict.fromkeys(("scale", "difference", "sign", "axes", "clock_offset"), "confirmed")
    assert statuses(sound) == confirmed | {"gravity_sign": "assumed"}
    assert sound.trusted


def test_an_ep_session_alone_confirms_only_the_axes(flight):
    result = mc.run(flight.sessions[-1:], **FAST, priors=known(flight.truth))
    assert [name for name, status in statuses(result).items() if status != "assumed"] == ["axes"]


FLAWS = {
    "in Gal": (lambda s: scaled(s, 100, ACCELERATIONS), "scale", {"scale": 0.01}),
    "in units of g": (lambda s: scaled(s, 1 / 9.80665, ACCELERATIONS), "scale", {"scale": 9.80665}),
    "full difference": (lambda s: scaled(s, 2, ACCELERATIONS[:2]), "difference", {"difference": "full"}),
    "masses exchanged": (lambda s: scaled(s, -1, ACCELERATIONS[:2]), "sign", {"sign": -1}),
    "x and y exchanged": (lambda s: reordered(s, [1, 0, 2]), "axes", {"axes": "yxz"}),
    "x and z exchanged": (lambda s: reordered(s, [2, 1, 0]), "axes", {"axes": "zyx"}),
    "axes rotated": (lambda s: reordered(s, [1, 2, 0]), "axes", {"axes": "zxy"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("flaw", FLAWS)
def test_another_convention_is_contradicted_until_it_is_stated(flight, run, sound, flaw):
    alter, name, conventions = FLAWS[flaw]
    sessions = [alter(session) for session in flight.sessions]
    result = run(sessions)
    assert not result.trusted
    assert result.diagnostics[0].code == "convention"
    assert [key for key, status in statuses(result).items() if status == "contradicted"] == [name]
    if isinstance(value := conventions[name], str):
        assert f'conventions.{name} = "{value}"' in result.diagnostics[0].message
    assert_same_delta(run(sessions, **conventions), sound)


def test_a_statement_does_not_settle_a_measured_contradiction(flight, run):
    result = run([scaled(session, 3, ACCELERATIONS) for session in flight.sessions], scale=1.0)
    assert (result.trusted, result.conventions["scale"].status) == (False, "contradicted")
    assert "should be about 0.33" in result.conventions["scale"].finding


@pytest.mark.parametrize(("factor", "cause"), [(0.1, "the noise at f_EP"), (10, "largest allowed value")])
def test_an_implausible_scale_is_doubted_until_the_user_states_it(flight, factor, cause):
    session = scaled(flight.sessions[-1], factor, ACCELERATIONS)
    settings = FAST | {"priors": known(flight.truth) | {"k2d": {"value": flight.truth["k2d"] / factor}}}
    result = mc.run([session], **settings)
    assert not result.trusted
    assert cause in result.conventions["scale"].finding
    stated = mc.run([session], **settings, conventions={"scale": 1})
    assert "convention" not in codes(stated)
    assert stated.conventions["scale"].status == "assumed"


@pytest.mark.slow
def test_flight_noise_in_units_of_g_is_known_by_its_spectrum():
    simulation = mc.simulate("paper", sessions=[{"purpose": "ep", "orbits": 1}], disturbances={"noise": "flight"})
    for factor, status in ((1, "assumed"), (1 / 9.80665, "contradicted")):
        result = mc.run([scaled(simulation.sessions[0], factor, ACCELERATIONS)], priors=known(simulation.truth))
        assert result.conventions["scale"].status == status


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [1, -7])
def test_a_late_clock_is_measured_and_can_be_stated(flight, run, sound, seconds):
    sessions = [model_dated_late(session, 4 * seconds) for session in flight.sessions]
    result = run(sessions)
    assert (result.trusted, result.diagnostics[0].code) == (False, "clock-offset")
    advised = float(result.diagnostics[0].message.rpartition("about ")[2].rstrip("."))
    assert advised == approx(seconds, abs=0.4)
    # A few samples at each end are lost, so this is not quite the same fit.
    assert_same_delta(run(sessions, clock_offset=seconds), sound, within=0.3)


@pytest.mark.slow
def test_the_sign_of_gravity_reverses_delta_and_nothing_can_tell(flight, run, sound):
    sessions = [scaled(session, -1, ["gravity"]) for session in flight.sessions]
    unstated = run(sessions)
    assert unstated.parameters["delta_x"].value == approx(-sound.parameters["delta_x"].value, rel=1e-3)
    assert unstated.conventions["gravity_sign"].status == "assumed"
    assert_same_delta(run(sessions, gravity_sign=-1), sound)


@pytest.mark.slow
@pytest.mark.parametrize("model_as_text", [False, True])
def test_a_campaign_file_states_several_conventions_at_once(flight, run, sound, tmp_path, model_as_text):
    flight.write(tmp_path / "sessions")
    for session in (tmp_path / "sessions").glob("Session_*"):
        unit = unit_folder(session)
        rewrite(unit, names.HALF_DIFFERENCE, lambda values: -200 * values)
        rewrite(unit, names.COMMON, lambda values: 100 * values)
        rewrite(unit, [names.MODEL_DATES], lambda dates: dates + 3100)
        x, y = (unit / f"{name}.bin" for name in names.HALF_DIFFERENCE[:2])
        x.rename(unit / "spare"), y.rename(x), (unit / "spare").rename(y)
        if model_as_text:
            as_text(session, lambda seconds: (seconds // 86400, seconds % 86400))
    file = tmp_path / "campaign.toml"
    file.write_text(
        'folder = "sessions"\n[conventions]\nscale = 0.01\ndifference = "Full"\nsign = -1\naxes = "y, x, z"\n'
        "clock_offset = 3.1\n"
    )
    assert_same_delta(run(file), sound)
    read = next(mc.read_sessions(file))
    np.testing.assert_allclose(read["half_difference"], flight.sessions[0]["half_difference"], rtol=1e-6)


@pytest.mark.slow
def test_damaged_transverse_files_do_not_stop_a_run(flight, run, sound, tmp_path):
    flight.write(tmp_path)
    for path in tmp_path.rglob("AccDifZsca.bin"):
        path.write_bytes(path.read_bytes()[:500])
    result = run(tmp_path)
    assert_same_delta(result, sound)
    assert result.conventions["axes"].status == "assumed"
    with pytest.raises(mc.InputError, match="has only X"):
        run(tmp_path, axes="yxz")


@pytest.mark.parametrize(
    ("conventions", "message"),
    [
        ({"scale": -1}, "minus sign under `sign`"),
        ({"sign": 2}, "give 1 or -1"),
        ({"axes": "xxz"}, "once each"),
        ({"difference": "double"}, "half, full"),
        ({"clock_offset": float("nan")}, "finite"),
        ({"clock": 1}, "Unknown key"),
    ],
)
def test_a_convention_that_makes_no_sense_is_refused(flight, run, conventions, message):
    with pytest.raises(mc.InputError, match=message):
        run(flight.sessions, **conventions)


@pytest.mark.slow
@pytest.mark.draws_report
def test_the_terminal_and_the_report_list_each_convention(flight, call, tmp_path):
    flight.write(tmp_path / "sessions")
    printed = call("run", tmp_path / "sessions", "--out", tmp_path / "out", "--workers", 1, "--clipping-only").out
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    for name, check in mc.load_result(tmp_path / "out").conventions.items():
        assert any(line.split()[:1] == [name] and check.status in line for line in printed.splitlines())
        assert f"<td>{name}</td>" in page
