import json

import numpy as np
import pytest
from support import approx, known

import microscope_core as mc

WAITS = (0, 23.3, 61.7, 37.1, 48.9, 52.2, 71.6, 44.4)
YEAR = [{"purpose": "ep", "orbits": 1, "wait": days, "spin": 4.5 if days > 60 else 17.5} for days in WAITS]
DIRECTION = np.array([1, 2, 2]) / 3


def scanned(kind, signals=(), sessions=YEAR, seed=0, troubles=None, **options):
    simulation = mc.simulate("paper", seed, sessions=sessions, signals=signals, attitude=True, troubles=troubles or {})
    return mc.scan_campaign(simulation.sessions, kind, priors=known(simulation.truth), **{"highest": 2e-3} | options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "frequency", "coherence"),
    [("acceleration", 1.43e-3, 1e6), ("delta", 7.6e-4, 1e6), ("sky", 1.26e-3, 1e6), ("delta", 7.6e-4, 100)],
)
def test_a_ten_sigma_signal_is_recovered_from_sessions_spread_over_a_year(kind, frequency, coherence):
    calm = scanned(kind)
    assert calm.false_alarm.min() > 0.01
    assert np.std(calm.values / calm.sigmas) == approx(1, abs=0.15)
    amplitude = 10 * float(np.sqrt(np.mean(calm.sigmas[np.searchsorted(calm.frequencies, frequency)] ** 2)))
    signal = {"kind": kind, "amplitude": amplitude, "frequency": frequency, "direction": tuple(DIRECTION.tolist())}
    found = scanned(kind, [signal], coherence=coherence)
    peak = found.peaks[0]
    assert peak.false_alarm < 1e-3
    assert abs(peak.frequency - frequency) < 3 * peak.frequency_sigma < 1e-4
    assert abs(peak.amplitude - amplitude) < 3 * peak.sigma < amplitude / 2
    assert np.isnan(found.values[np.searchsorted(found.frequencies, frequency)]).all() == (coherence < 1e6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "frequency", "amplitude"), [("delta", 3e-7, 3e-13), ("sky", 3e-7, 3e-12), ("sky", 1.26e-3, 3e-12)]
)
def test_the_phase_and_the_direction_of_a_signal_are_recovered(kind, frequency, amplitude):
    signal = {"kind": kind, "amplitude": amplitude, "frequency": frequency, "phase": 1.0}
    signal["direction"] = tuple(DIRECTION.tolist())
    found = scanned(kind, [signal], lowest=frequency, highest=frequency + 1e-13)
    truth = amplitude * np.outer([np.cos(1), np.sin(1)], DIRECTION if kind == "sky" else 1).ravel()
    assert found.sigmas[0].max() < amplitude / 20
    assert found.values[0] == approx(truth, abs=4 * found.sigmas[0].max() + 0.03 * amplitude)


@pytest.mark.slow
def test_the_instruments_lines_are_marked():
    signal = {"kind": "acceleration", "amplitude": 1e-12, "frequency": 1.43e-3}
    sessions = [{"purpose": "ep", "orbits": 3}]
    found = scanned("acceleration", [signal], sessions, troubles={"lines": 3e-12}, highest=8e-3)
    marks = {round(peak.frequency, 5): peak.instrument for peak in found.peaks if peak.false_alarm < 1e-3}
    assert marks.pop(1.43e-3) is None
    assert marks and all(marks.values())


@pytest.mark.slow
def test_the_sky_needs_the_attitude_which_the_simulator_writes(call, tmp_path):
    sessions = [{"purpose": "ep", "orbits": 1}]
    mc.simulate("paper", sessions=sessions).write(tmp_path / "blind")
    assert "needs the attitude" in call("scan", tmp_path / "blind", "--signal", "sky", status=2).err
    assert "is for a table" in call("scan", tmp_path / "blind", "--trend", "1", status=2).err
    signal = {"kind": "sky", "amplitude": 2e-12, "frequency": 1.26e-3}
    mc.simulate("paper", sessions=sessions, signals=[signal], instrument={"a_d": [0, 0, 0]}).write(tmp_path / "seeing")
    printed = call("scan", tmp_path / "seeing", "--signal", "sky", "--json", "--out", tmp_path / "found")
    peak = json.loads(printed.out)["peaks"][0]
    assert (peak["frequency"], peak["amplitude"]) == (approx(1.26e-3, rel=0.01), approx(2e-12, rel=0.1))
    assert "only 2 of the 3 directions" in printed.err
    assert "cos_z" in (tmp_path / "found" / "scan.csv").read_text()[:200]


@pytest.mark.parametrize("wrong", [{"signal": "axion"}, {"lowest": 1.0}, {"coherence": 0}])
def test_an_invalid_signal_range_or_coherence_is_refused(wrong):
    with pytest.raises(mc.InputError, match=r"choose|give"):
        mc.scan_campaign([], **wrong)
