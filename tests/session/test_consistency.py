"""Each guard on a session's channels, tripped."""

import numpy as np
import pytest
from attrs import evolve
from deliveries import MODEL, rewrite, unit_folder
from support import FAST, codes, known, small_campaign

import microscope_core as mc
from microscope_core.io.mission.writer import write_session
from microscope_core.session.consistency import find_inconsistencies

SCIENCE, ROCKING, MOVING = -1, 3, 4


def changed(session, **changes):
    return evolve(session, channels=session.channels | {name: f(session[name]) for name, f in changes.items()})


@pytest.mark.parametrize(
    ("index", "changes", "message"),
    [
        (SCIENCE, {"gravity": lambda g: 100 * g}, r"\|g\| is .* 100 times too large"),
        (SCIENCE, {"gravity": lambda g: g * 9.81 / 7.93}, r"\|g\| is 9"),
        (SCIENCE, {"gradient": lambda t: 1e9 * t}, "gradient T .*Eötvös"),
        (SCIENCE, {"gradient": np.negative}, "gradient T .*sign is reversed"),
        (SCIENCE, {"gradient": lambda t: t[[0, 3, 5, 1, 2, 4]]}, "order of its components"),
        (SCIENCE, {"gradient": lambda t: np.roll(t, 40, axis=1)}, "same dates"),
        (SCIENCE, {"omega": np.degrees}, "f_orb = .*degrees"),
        (SCIENCE, {"omega": np.negative}, "f_orb = "),
        (SCIENCE, {"omega": lambda omega: omega * 4.5 / 17.5}, "Ω gives a spin of 0.75"),
        (ROCKING, {"omega": lambda omega: np.roll(omega, 400, axis=1)}, "f_orb = "),
        (ROCKING, {"omega_dot": np.degrees}, "rate of change of Ω.*degrees"),
        (ROCKING, {"omega_dot": np.zeros_like}, "rate of change of Ω"),
        (SCIENCE, {"half_difference": lambda a: 1e9 * a}, "half_difference .*too much for m/s²"),
        (SCIENCE, {"common": lambda a: 1e3 * a}, "common .*too much for m/s²"),
        (MOVING, {"displacement": lambda x: 1e3 * x}, "too much for metres"),
    ],
)
def test_channels_that_do_not_belong_together_are_refused(campaign, index, changes, message):
    with pytest.raises(mc.InputError, match=message):
        mc.run([changed(campaign.sessions[index], **changes)], **FAST)


@pytest.mark.parametrize(("rate", "message"), [(2.0, "g turns at 1.55"), (4000.0, "must be in milliseconds")])
def test_a_wrong_clock_is_refused(campaign, rate, message):
    with pytest.raises(mc.InputError, match=message):
        mc.run([evolve(campaign.sessions[SCIENCE], fs=rate)], **FAST)


def test_sound_sessions_pass_however_rough_and_the_attitudes_unit_is_checked_without_rocking():
    sessions = [{"purpose": name, "orbits": 0.5} for name in ("a_d11", "offcentring_y", "a_c12", "k2_inner", "ep")]
    simulation = mc.simulate("worst-case", sessions=[*sessions, {"purpose": "ep", "orbits": 0.5, "spin": 0}])
    assert [find_inconsistencies(session) for session in simulation.sessions] == [[]] * 6
    assert "degrees" in find_inconsistencies(changed(simulation.sessions[-2], omega_dot=np.degrees))[0]


def test_the_checks_can_be_made_warnings(campaign):
    session = changed(campaign.sessions[SCIENCE], gravity=lambda g: 1.1 * g)
    assert "input" in codes(mc.run([session], **FAST, check_channels=False, priors=known(campaign.truth)))


def test_a_large_loss_in_aligning_is_named(tmp_path):
    simulation = small_campaign(purposes=(), science=1)
    unit = unit_folder(write_session(tmp_path, simulation.sessions[0]))
    rewrite(unit, [*MODEL, "datation_actens"], lambda values: values[: len(values) * 6 // 10])
    alert = mc.run(tmp_path, **FAST, priors=known(simulation.truth)).warnings[0]
    assert alert.code == "input"
    assert "40% of its valid accelerations are lost" in alert.message and "Acc_gravite1.bin" in alert.message
