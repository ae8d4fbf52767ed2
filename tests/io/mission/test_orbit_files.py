"""g and T from the orbit files and the attitude, across midnight and a leap second."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from deliveries import unit_folder

import microscope_core as mc
from microscope_core.environment.attitude import orbit_axes
from microscope_core.environment.frames import celestial_to_terrestrial, seconds_since_2000
from microscope_core.environment.orbit import SunSynchronous
from microscope_core.io.mission.channels import write_channel
from microscope_core.io.mission.writer import write_session

START, MIDNIGHT = "2016-12-31T23:40:00", seconds_since_2000("2017-01-01")


def write_orbit(path, first, last, frame=1, error=0.0):
    """Minutes from the midnight that followed the leap second. The orbit runs on the clock of the day before."""
    even = MIDNIGHT + 60.0 * np.arange(first, last + 1)
    stamps = [f"{datetime(2000, 1, 1) + timedelta(seconds=time):%Y/%m/%d %H:%M:%S}.000" for time in even]
    even += even >= MIDNIGHT
    if first < 0 <= last and frame == 2:
        stamps.insert(-first, "2016/12/31 23:59:60.000")
        even = np.insert(even, -first, MIDNIGHT)
    positions = SunSynchronous().position(even + error)
    if frame == 2:
        positions = np.einsum("nij,nj->ni", celestial_to_terrestrial(even), positions)
    rows = (
        f"2\t{stamp}\t{x:.5f}\t{y:.5f}\t{z:.5f}\t0\t0\t0" for stamp, (x, y, z) in zip(stamps, positions, strict=True)
    )
    path.write_text("\n".join(["#BEGIN_OF_FILE", f"1\t2017/01/02 00:00:00\t{frame}", *rows, "#END_OF_FILE"]))


@pytest.fixture(scope="module")
def session():
    sessions = [{"purpose": "ep", "orbits": 0.5, "spin": 0}]
    return mc.simulate("paper", sessions=sessions, start=START).sessions[0]


@pytest.fixture
def mission(session, tmp_path):
    unit = unit_folder(write_session(tmp_path, session))
    for path in [*unit.glob("Acc_gravite*"), *unit.glob("Gradient*")]:
        path.unlink()
    attitude = orbit_axes(SunSynchronous(), session.start + session.times[len(session) // 2])
    for index, part in enumerate(attitude.as_quat(scalar_first=True)):
        write_channel(unit / f"Quaternion{index}.bin", np.full(len(session), part), "datation_actens.bin")
    (unit.parent / "Mission").mkdir()
    (unit.parent / "Mission" / "MIC_CECT_ORBIT_EVENTS_2016").write_text("no orbit")
    write_orbit(unit.parent / "Mission" / "MIC_CECT_PREDICTED_ORBIT_2016", -100, 100, error=1.0)
    return unit.parent / "Mission"


def error_of_g(mission, session):
    """One second along the orbit is 8e-3 m/s²."""
    return np.abs(next(mc.read_sessions(mission.parents[1]))["gravity"] - session["gravity"]).max()


@pytest.mark.parametrize("frame", [1, 2])
def test_the_precise_orbit_is_preferred_and_crosses_a_leap_second(mission, session, frame):
    assert error_of_g(mission, session) > 5e-3
    write_orbit(mission / "MIC_CECT_DETERMINATED_ORBIT_2016", -100, 100, error=1.0)
    write_orbit(mission / "MIC_CECT_PRECISE_ORBIT_2016", -100, 100, frame)
    assert error_of_g(mission, session) < 1e-7


@pytest.mark.parametrize("overlap", [-1, 0, 20])
def test_daily_files_are_joined(mission, session, overlap):
    write_orbit(mission / "MIC_CECT_DETERMINATED_ORBIT_20161231", -100, overlap)
    write_orbit(mission / "MIC_CECT_DETERMINATED_ORBIT_20170101", 0, 100)
    assert error_of_g(mission, session) < 1e-7


def test_an_orbit_with_a_gap_is_replaced_by_a_less_accurate_one_or_refused(mission, session, caplog):
    write_orbit(mission / "MIC_CECT_DETERMINATED_ORBIT_20161231", -100, -5)
    write_orbit(mission / "MIC_CECT_DETERMINATED_ORBIT_20170101", 15, 100)
    assert error_of_g(mission, session) > 5e-3
    assert "come from" in caplog.text and "PREDICTED" in caplog.text
    next(mission.glob("*PREDICTED*")).unlink()
    with pytest.raises(mc.InputError, match="has no position from 2016-12-31T23:55:00"):
        error_of_g(mission, session)
