"""Simulated sessions for the checks of terms and calibrations."""

from microscope_core.data.calibration import Manoeuvre
from microscope_core.data.session import Session
from microscope_core.environment.frames import seconds_since_2000
from microscope_core.environment.orbit import SunSynchronous
from microscope_core.simulation.mission import Mission
from microscope_core.simulation.scenario import Disturbances, Flown, Instrument, Scenario
from microscope_core.simulation.sensors import build_sensors, measurable_truth

_SCENARIO = Scenario(
    sessions=(Flown(purpose=""),),
    instrument=Instrument(k2c=3000),
    disturbances=Disturbances(noise="design", thermal_drift=0.05, stiffness=1.5e-5),
)
TRUTH = measurable_truth(*build_sensors(_SCENARIO.instrument))


def _mission(manoeuvre: Manoeuvre) -> Mission:
    return Mission(_SCENARIO, (manoeuvre,), (seconds_since_2000(_SCENARIO.start),), SunSynchronous())


def flown(manoeuvre: Manoeuvre) -> Session:
    return _mission(manoeuvre).session(0, 0)


def truth_of(manoeuvre: Manoeuvre) -> dict[str, float]:
    return _mission(manoeuvre).truth
