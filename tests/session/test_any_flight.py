"""The guards on whatever the simulator can fly: no sound session is refused, and each fault still is."""

import numpy as np
import pytest
from attrs import evolve, frozen
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support import FAST, approx, known, worst_pull

import microscope_core as mc
from microscope_core.campaign.opening import open_campaign
from microscope_core.campaign.screening import check_session
from microscope_core.session.consistency import find_inconsistencies

GM, F_ORB = 3.986004415e14, 1.6818e-4
# In orbits, by purpose: two periods of the slowest excitation, since under 1.5 cannot be told from a drift.
SHORTEST = dict.fromkeys(("a_d11", "a_d12", "a_d13", "offcentring_y", "a_c12", "a_c13"), 0.28)
SHORTEST |= {"k2_inner": 0.04, "k2_outer": 0.04, "thermal": 1.0}
FAULTS = {
    "g in cm/s²": ("gravity", lambda g: 100 * g, "|g| is"),
    "g too strong": ("gravity", lambda g: 1.05 * g, "|g| is"),
    "T in Eötvös": ("gradient", lambda t: 1e9 * t, "Eötvös"),
    "T reversed": ("gradient", np.negative, "sign is reversed"),
    "T out of order": ("gradient", lambda t: t[[0, 3, 5, 1, 2, 4]], "gradient T"),
    "Ω with a false spin": ("omega", lambda omega: omega + np.array([[0], [1e-4], [0]]), "f_orb = "),
    "difference in nm/s²": ("half_difference", lambda a: 1e9 * a, "half_difference"),
    "common mode in mm/s²": ("common", lambda a: 1e3 * a, "common"),
}


def between(low, high):
    """Evenly in the logarithm. Hypothesis's own floats crowd at the ends."""
    return st.sampled_from(np.geomspace(low, high, 97).tolist())


SPINS = st.sampled_from([0.0, 4.5, 17.5, 70.0]) | between(0.2, 500)
PRESETS = st.sampled_from(["paper", "demo", "worst-case", "flight", "rough"])
AXES = st.sampled_from([(1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0), (0.6, 0.0, 0.8)])


def oscillations(low, high):
    frequencies = st.just(0.01) | between(1e-3, 0.05)  # 100 s is a span of one of the checks
    return st.none() | st.builds(mc.Oscillation, AXES, between(low, high), frequencies)


@frozen
class Own:
    """A calibration of the user's, with any manoeuvre."""

    manoeuvre: mc.Manoeuvre
    name, parameters = "own", {"a_d11": None}

    def recognises(self, name):
        return False

    def plan(self, session):
        return mc.Plan({})


def with_fault(session, channel, change):
    return evolve(session, channels=session.channels | {channel: change(session[channel])})


def assert_faults_trip(session, faults=FAULTS):
    for fault, (channel, change, message) in faults.items():
        assert message in " ".join(find_inconsistencies(with_fault(session, channel, change))), fault
    assert "f_orb = " in " ".join(find_inconsistencies(evolve(session, fs=session.fs / 2)))


def check_a_flight(preset, purpose, spin, stretch, seed):
    orbits = stretch * SHORTEST.get(purpose, max(2 / (1 + spin), 0.02))
    (session,) = mc.simulate(preset, seed, sessions=[{"purpose": purpose, "orbits": orbits, "spin": spin}])
    analysis, (segment,), _ = open_campaign([session], None, {}, {})
    plan, faults = check_session(segment, segment.load(), analysis.settings)
    assert faults == []
    if purpose == "ep":
        f_ep = (1 + spin) * F_ORB
        assert (plan.lines["f_EP"], plan.lines["2 f_EP"]) == approx((f_ep, 2 * f_ep), rel=0.02)
    assert_faults_trip(session)
    if spin:
        assert "f_orb = " in find_inconsistencies(with_fault(session, "omega", np.degrees))[0]
    if purpose in ("offcentring_y", "a_c12", "a_c13"):
        for change in (np.degrees, np.negative, np.zeros_like):
            assert "rate of change" in find_inconsistencies(with_fault(session, "omega_dot", change))[0]
    if "displacement" in session:
        assert "metres" in find_inconsistencies(with_fault(session, "displacement", lambda x: 1e3 * x))[0]


FLIGHTS = PRESETS, st.just("ep") | st.sampled_from(sorted(SHORTEST)), SPINS, between(1, 4), st.integers(0, 999)


@pytest.mark.slow
@settings(max_examples=15, phases=[Phase.generate])
@given(*FLIGHTS)
def test_the_missions_manoeuvres_pass_and_their_faults_are_caught_at_any_spin_and_length(
    preset, purpose, spin, stretch, seed
):
    check_a_flight(preset, purpose, spin, stretch, seed)


@pytest.mark.slow
@settings(max_examples=100, phases=[Phase.generate])
@given(*FLIGHTS)
def test_a_hundred_sound_flights_pass_and_their_faults_are_caught(preset, purpose, spin, stretch, seed):
    check_a_flight(preset, purpose, spin, stretch, seed)


@pytest.mark.slow
@settings(max_examples=25, phases=[Phase.generate])
@given(PRESETS, SPINS, between(0.02, 0.3), oscillations(1e-8, 5e-6), oscillations(1e-4, 0.3), oscillations(1e-6, 1e-4))
def test_a_users_own_manoeuvre_passes_and_its_faults_are_caught(preset, spin, orbits, push, rock, outer):
    own = Own(mc.Manoeuvre("CAL_own", orbits, spin=spin, push=push, rock=rock, outer=outer))
    linear = {"k2d": 0, "k2c": 0}
    (session,) = mc.simulate(preset, calibrations=[own], sessions=[{"purpose": "own"}], instrument=linear)
    assume(session.valid.mean() > 0.5)
    assert find_inconsistencies(session) == []
    assert_faults_trip(session)


@pytest.mark.parametrize(("purpose", "spin"), [("offcentring_y", 70), ("a_c12", 450), ("ep", 450)])
def test_a_fast_spin_hides_no_signal(purpose, spin):
    check_a_flight("demo", purpose, spin, 70 if purpose == "ep" else 1, 0)


@pytest.mark.parametrize("spin", [0, 17.5, 300])
@pytest.mark.parametrize(("flown", "claimed"), [("a_d11", "a_d12"), ("a_c12", "a_c13"), ("offcentring_y", "a_d11")])
def test_another_manoeuvre_than_the_purposes_is_refused(flown, claimed, spin):
    (session,), (other,) = (
        mc.simulate("demo", sessions=[{"purpose": purpose, "orbits": orbits, "spin": spin}])
        for purpose, orbits in ((flown, 0.3), (claimed, 0.02))
    )
    with pytest.raises(mc.InputError, match="lacks the excitation"):
        mc.run([evolve(session, name=other.name)], **FAST)


def test_a_rocking_whose_period_divides_the_span_is_checked():
    own = Own(mc.Manoeuvre("CAL_own", 0.2, rock=mc.Oscillation((0, 0, 1), 0.01, 0.01)))
    (session,) = mc.simulate("paper", calibrations=[own], sessions=[{"purpose": "own"}])
    assert "rate of change" in find_inconsistencies(with_fault(session, "omega_dot", np.zeros_like))[0]


@pytest.mark.parametrize(("period", "lost"), [(5, 1), (600, 200)])
def test_values_in_the_gaps_do_not_affect_the_checks(campaign, period, lost):
    rocking = campaign.sessions[3]
    valid = np.arange(len(rocking)) % period >= lost
    session = evolve(rocking, valid=valid, channels={k: np.where(valid, v, 1.0) for k, v in rocking.channels.items()})
    assert find_inconsistencies(session) == []
    assert_faults_trip(session)


def write_orbit(path, height, eccentricity):
    """Kepler's ellipse with its perigee at that height (m), for two days, as CNES would write it. Returns f_orb."""
    axis, times = (6378e3 + height) / (1 - eccentricity), np.arange(0, 2 * 86400, 60)
    rate = (GM / axis**3) ** 0.5
    anomaly = rate * times
    for _ in range(40):
        anomaly = rate * times + eccentricity * np.sin(anomaly)
    plane = axis * np.c_[np.cos(anomaly) - eccentricity, (1 - eccentricity**2) ** 0.5 * np.sin(anomaly), 0 * times]
    positions = Rotation.from_euler("zx", [40, 98], degrees=True).apply(plane)
    dates = (str(np.datetime64("2016-10-27T00:00:00") + second).replace("T", "\t") for second in times)
    records = (f"2\t{date}\t{x}\t{y}\t{z}\t0\t0\t0" for date, (x, y, z) in zip(dates, positions, strict=True))
    path.write_text("\n".join(["#BEGIN_OF_FILE", "1\t1", *records, "#END_OF_FILE"]))
    return rate / (2 * np.pi)


@pytest.mark.parametrize(
    ("height", "eccentricity", "spin", "orbits"),
    [(300e3, 0, 17.5, 1), (400e3, 0.01, 70, 0.03), (780e3, 0, 0, 1), (600e3, 0.2, 4.5, 1.5), (20_000e3, 0.02, 17.5, 1)],
)
def test_a_session_on_another_orbit_passes_and_its_faults_are_caught(tmp_path, height, eccentricity, spin, orbits):
    write_orbit(tmp_path / "orbit", height, eccentricity)
    flown = [{"purpose": "ep", "orbits": orbits, "spin": spin}]
    (session,) = mc.simulate("demo", sessions=flown, orbit=str(tmp_path / "orbit"))
    assert find_inconsistencies(session) == []
    assert_faults_trip(session)


def test_delta_and_the_orbital_frequency_are_recovered_on_a_higher_orbit(tmp_path):
    f_orb = write_orbit(tmp_path / "orbit", 1400e3, 0.005)
    flown = [{"purpose": "ep", "orbits": 1.5}]
    simulation = mc.simulate("paper", sessions=flown, orbit=str(tmp_path / "orbit"), instrument={"delta": 1e-13})
    result = mc.run(simulation.sessions, priors=known(simulation.truth), **FAST)
    assert worst_pull(result, simulation.truth) < 4
    assert result.sessions[0].frequencies["f_orb"] == approx(f_orb, rel=0.01)
    assert result.sessions[0].orbits == approx(1.5 * f_orb / F_ORB, rel=0.01)
