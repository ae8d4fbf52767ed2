"""Simulated sessions for the conformance checks of systematics models and calibrations.

A session is one continuous recording of the satellite, and a manoeuvre says how the satellite and its test masses
move during one. Every session here comes from the same simulated instrument, with a fixed seed.
"""

from collections.abc import Mapping

from attrs import evolve

from microscope_core.data.calibration import Manoeuvre
from microscope_core.data.session import Session
from microscope_core.environment.frames import seconds_since_2000
from microscope_core.environment.orbit import SunSynchronous
from microscope_core.simulation.mission import Mission
from microscope_core.simulation.scenario import Disturbances, Instrument, Scenario, SessionSpec, Waveform
from microscope_core.simulation.sensors import build_sensors, measurable_truth

# The simulator's default instrument, with the noise that it was designed to have. The common quadratic factor k2c, the
# temperature's drift and a moving mass's stiffness are zero by default, and are set here so that the checks meet them.
# The one session is a placeholder, since the caller supplies the manoeuvre.
_SCENARIO = Scenario(
    sessions=(SessionSpec(purpose=""),),
    instrument=Instrument(k2c=3000),
    disturbances=Disturbances(noise="design", thermal_drift=0.05, stiffness=1.5e-5),
)
# The true value of each parameter of that instrument, by name, in SI units.
TRUTH = measurable_truth(*build_sensors(_SCENARIO.instrument))


def build_mission(manoeuvre: Manoeuvre, channels: Mapping[str, Waveform] | None = None) -> Mission:
    """Return a simulated mission, in a Sun-synchronous orbit, whose only session performs `manoeuvre`.

    channels: the waveforms of any further channels.
    """
    start = seconds_since_2000(_SCENARIO.start)
    return Mission(evolve(_SCENARIO, channels=channels or {}), (manoeuvre,), (start,), SunSynchronous())


def simulate_session(manoeuvre: Manoeuvre, channels: Mapping[str, Waveform] | None = None) -> Session:
    """Return the data of a session that performs `manoeuvre`, with any further `channels`."""
    return build_mission(manoeuvre, channels).session(0, 0)
