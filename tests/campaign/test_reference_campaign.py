"""The outside yardstick's campaign, which knows nothing of our equation."""

import json
import subprocess
import sys

import numpy as np
import pytest
from support import pulls, worst_pull

import microscope_core as mc
from microscope_core.session.equation import Equation, instrument_terms

BEST_SIGMAS = {
    "delta_x": 4.8e-16,
    **dict.fromkeys(("offcentring_x", "offcentring_z"), 1.7e-9),
    "offcentring_y": 3.8e-9,
    **dict.fromkeys(("a_d11", "a_d12", "a_d13"), 1.3e-7),
    **dict.fromkeys(("a_c12", "a_c13"), 1.1e-5),
    "k2d": 3.8,
}


@pytest.fixture
def written(shared, tmp_path):
    def write(*flags):
        subprocess.run([sys.executable, "-B", shared / "reference" / "campaign.py", tmp_path, *flags], check=True)
        return json.loads((tmp_path / "truth.json").read_text())

    return write


@pytest.mark.parametrize("index", range(8))
def test_the_equation_is_newtons_law(reference, tmp_path, index):
    from dataclasses import replace

    plan, unit = replace(reference.plans(1)[index], orbits=0.5), reference.draw_instrument(0)
    data = reference.simulate(plan, unit, "none", 0, np.random.default_rng(0))
    reference.write_session(tmp_path / f"Session_1_{plan.name}_SUEP", plan, data, 530_000_000_000)
    (session,), equation = mc.read_sessions(tmp_path), Equation.of(instrument_terms())
    left = 2 * session["half_difference"] - equation.value(
        session, dict.fromkeys(equation.parameters, 0) | unit.truth()
    )
    phase = 2 * np.pi * reference.F_MASS * session.times
    nuisance = np.c_[np.vander(np.linspace(-1, 1, len(left)), 4), np.cos(phase), np.sin(phase)]
    assert np.std(left - nuisance @ np.linalg.lstsq(nuisance, left)[0]) < 2e-15


@pytest.mark.slow
def test_default_and_joint_runs_recover_the_truth_and_need_calibration_and_masking(written, tmp_path):
    truth = written()
    result = mc.run(tmp_path)
    assert len(pulls(result, truth)) == 11
    assert worst_pull(result, truth) < 4
    for name, best in BEST_SIGMAS.items():
        low, high = (0.8, 1.25) if name == "delta_x" else (0.7, 1.4)
        assert low < result.parameters[name].sigma / best < high, name
    joint = mc.run(tmp_path, joint=True)
    assert worst_pull(joint, truth) < 4
    assert all(joint.parameters[name].sigma < 1.05 * result.parameters[name].sigma for name in truth)
    for control in ({"calibrate": False}, {"mask": {"enabled": False}}):
        wrong = mc.run(tmp_path, **control).parameters["delta_x"]
        assert abs(wrong.value - truth["delta_x"]) > 10 * result.parameters["delta_x"].sigma


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "methods"),
    [("--seed 1 --noise flight --glitches 90", ()), ("--seed 2 --glitches 0", ("adam",)), ("", ("adam", "inpainting"))],
)
def test_other_noises_and_methods_recover_the_truth(written, tmp_path, flags, methods):
    truth = written(*flags.split())
    result = mc.run(tmp_path, *methods)
    assert result.converged
    assert worst_pull(result, truth) < 4
