"""The simulator against the analysis's equation, which it never calls, and against its own settings."""

import json

import numpy as np
import pytest
from scipy import signal
from support import PURPOSES, QUIET, approx, small_campaign

import microscope_core as mc
from microscope_core.data.settings import MaskSettings
from microscope_core.environment.instrument_noise import SPECTRA
from microscope_core.session.cleaning.clipping import glitch_mask
from microscope_core.session.equation import Equation, instrument_terms
from microscope_core.simulation.disturbances import random_onsets
from microscope_core.simulation.presets import PRESETS

EQUATION = Equation.of(instrument_terms())


def corrected(session, values):
    return 2 * session["half_difference"] - EQUATION.value(session, values)


@pytest.mark.parametrize(
    "flown",
    [*({"purpose": p} for p in (*PURPOSES, "k2_inner", "k2_outer", "ep")), {"purpose": "ep", "spin": 0}],
    ids=str,
)
def test_the_equation_at_the_true_values_cancels_a_noise_free_session(flown):
    simulation = mc.simulate(
        "worst-case",
        sessions=[flown | {"orbits": 0.5}],
        instrument={"c_d": [1e-5, -2e-5, 3e-5]},
        disturbances={"noise": "none", "glitches": 0, "losses": 0, "thermal_drift": 0, "stiffness": 0},
    )
    (session,), truth = simulation, simulation.truth
    assert corrected(session, truth).std() < 5e-15
    for name in ("offcentring_z", "a_d11", "k2d", "c_d12"):
        assert corrected(session, truth | {name: -truth[name]}).std() > 5e-15


def test_truth_is_the_measurable_combination():
    assert mc.simulate("paper").truth["a_d11"] == approx(9.887e-3, abs=1e-6)


@pytest.mark.parametrize("noise", ["design", "flight", "table"])
def test_the_noise_has_the_spectrum_that_the_scenario_names(noise, tmp_path):
    expected = SPECTRA.get(noise, lambda f: (1e-11 * f / 0.01) ** 2)
    (tmp_path / "asd.csv").write_text("Hz;m/s2/rtHz\n0,001;1e-12\n10;1e-8\n")
    (tmp_path / "s.toml").write_text(
        f"disturbances.noise = '{noise.replace('table', 'asd.csv')}'\n[[sessions]]\npurpose = 'ep'\norbits = 3"
    )
    simulation = mc.simulate(tmp_path / "s.toml")
    frequencies, power = signal.welch(corrected(simulation.sessions[0], simulation.truth), 4, "blackmanharris", 4096)
    for band in (slice(20, 100), slice(100, 1500)):
        assert np.mean(power[band] / expected(frequencies[band])) == approx(1, abs=0.1)


def test_jitter_makes_the_angular_acceleration_peak_between_10_and_100_millihertz():
    (session,) = small_campaign(purposes=(), science=1, disturbances=QUIET | {"jitter": 1e-5})
    frequencies, power = signal.welch(session["omega_dot"][0], 4, nperseg=2048)
    assert 0.01 < frequencies[np.argmax(power)] < 0.1


def test_the_glitch_rate_follows_the_spin():
    onsets = random_onsets(2_000_000, 200, 4.5, (0, 0.5, 0), np.random.default_rng(0))
    depths = [2 * abs(np.exp(2j * np.pi * multiple * 1.6818e-4 * onsets / 4).mean()) for multiple in (1, 4.5, 5.5)]
    assert depths == approx([0, 0.5, 0], abs=0.05)
    assert len(onsets) == approx(200 * 2_000_000 / 4 * 1.6818e-4, rel=0.03)


@pytest.mark.slow
def test_flight_preset_has_the_missions_lengths_and_masked_fractions(shared):
    table = np.genfromtxt(shared / "data" / "mission" / "suep_segments.csv", delimiter=",", names=True)
    segments = [flown for flown in PRESETS["flight"].sessions if flown.purpose == "ep"]
    assert [flown.orbits for flown in segments] == table["orbits"].tolist()
    for index in (10, 12):
        simulation = mc.simulate(
            "flight", sessions=[{"purpose": "ep", "orbits": 10, "glitches": segments[index].glitches}]
        )
        (session,) = simulation
        kept = glitch_mask(corrected(session, simulation.truth), session["common"], session.valid, 4, MaskSettings())
        assert 100 * (1 - kept.mean()) == approx(table["masked_percent"][index], abs=2.5)


def test_lost_and_saturated_samples_are_flagged_and_the_seed_fixes_the_data():
    def session(seed):
        return small_campaign(seed, (), 1, disturbances={"losses": 5, "saturation": 3e-8}).sessions[0]

    first, lost = session(1), session(1)["common"][0] == 0
    assert lost.any()
    assert not first.valid[lost].any()
    assert np.any(~first.valid & ~lost)
    assert np.array_equal(first["common"], session(1)["common"])
    assert not np.array_equal(first["common"], session(2)["common"])


def test_the_command_never_overwrites(call, tmp_path):
    (tmp_path / "s.toml").write_text("preset = 'Demo'\nlevel = 'n1a'\n[[sessions]]\npurpose = 'ep'\norbits = 0.1")
    call("simulate", tmp_path / "s.toml", "--out", tmp_path / "out", "--seed", 3)
    assert json.loads((tmp_path / "out" / "truth.json").read_text())["delta_x"] == 1e-14
    assert json.loads((tmp_path / "out" / "simulation.json").read_text())["seed"] == 3
    assert list(tmp_path.glob("out/Session_2_EPR_V3DFIS1_01_SUEP/N1a*/SUEP/IS2/AccelerationX.bin"))
    assert "never overwritten" in call("simulate", tmp_path / "s.toml", "--out", tmp_path / "out", status=2).err
    assert "The presets: demo" in call("simulate", "dmeo", "--out", tmp_path / "other", status=2).err
