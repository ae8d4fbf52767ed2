"""The noise-free version of a simulated session, at a low sampling rate, from which a forecast takes its regressors.

A session is one uninterrupted measurement. Its expected version holds everything that is planned or periodic: the
orbit, the manoeuvre, the heater, the further channels, and the residual drag at f_EP, the frequency at which the
Earth's gravity turns in the instrument. Nothing is drawn at random, and no sample is missing.
"""

import numpy as np
from attrs import evolve

from microscope_core.data.calibration import Manoeuvre
from microscope_core.data.session import Session
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.simulation.disturbances import INITIAL_TEMPERATURES, THERMAL_SENSITIVITY, periodic_warming
from microscope_core.simulation.dynamics import FS, compute_dynamics, sample_count
from microscope_core.simulation.mission import Mission
from microscope_core.simulation.own_terms import further_channels

# The samples in one period of a session's fastest line. With eight, even the line's third harmonic is not aliased.
_SAMPLES_PER_PERIOD = 8
# A session gets at least this many samples, so that a short one is not too coarse for the calibrations' own checks.
_FEWEST_SAMPLES = 2048
# A heater is switched on and off, so it has lines up to about this multiple of its own frequency.
_HEATER_HARMONICS = 8
# The degree of the gravity model. The higher harmonics hold under a millionth of g, and so add no information.
_GRAVITY_DEGREE = 4


def expected_session(mission: Mission, index: int) -> Session:
    """Return the session at `index` in the mission without noise, at a rate that just resolves its signals."""
    scenario = mission.scenario
    manoeuvre = mission.manoeuvres[index]
    sensors = mission.sensors(index)
    fs = _sampling_rate(mission, manoeuvre)
    dynamics = compute_dynamics(
        manoeuvre,
        mission.orbit,
        mission.starts[index],
        sensors,
        evolve(scenario.disturbances, jitter=0.0),
        np.random.default_rng(0),  # it would only draw the jitter
        scenario.with_attitude,
        fs=fs,
        degree=_GRAVITY_DEGREE,
    )
    gravity = dynamics.channels["gravity"]
    samples = gravity.shape[1]
    # The drag's line has a random phase. At 45° from g_x, its part in step with g_x is the rms over all phases.
    drag = scenario.disturbances.drag_free_line * np.cos(np.arctan2(gravity[2], gravity[0]) - np.pi / 4)
    thermal_line = scenario.troubles.thermal_line if manoeuvre.spin > 0 else 0.0
    warming = np.zeros((len(INITIAL_TEMPERATURES), samples))
    warming[0] = periodic_warming(gravity[0], manoeuvre.heater, thermal_line, fs)
    inner, outer = (
        sensor.read(applied + drag, dynamics.channels["omega_dot"], bias)
        for sensor, applied, bias in zip(sensors, dynamics.applied, THERMAL_SENSITIVITY @ warming, strict=True)
    )
    half_difference = (inner - outer) / 2
    channels = {
        **dynamics.channels,
        "half_difference": half_difference[0],
        "half_difference_yz": half_difference[1:],
        "common": (inner + outer) / 2,
        "temperatures": INITIAL_TEMPERATURES + warming,
        **further_channels(mission.waveforms, manoeuvre, gravity, fs),
    }
    return Session(mission.session_name(index), fs, mission.starts[index], np.ones(samples, bool), channels)


def _sampling_rate(mission: Mission, manoeuvre: Manoeuvre) -> float:
    """Return a rate in Hz that resolves every line of a session. It is at most the mission's own."""
    oscillations = [manoeuvre.push, manoeuvre.rock, manoeuvre.inner, manoeuvre.outer, *manoeuvre.drive.values()]
    channel_lines = [line for waveform in mission.waveforms.values() for line in waveform.lines]
    frequencies = [
        2 * (1 + manoeuvre.spin) * ORBITAL_FREQUENCY,  # the Earth's tide
        _HEATER_HARMONICS / manoeuvre.heater if manoeuvre.heater else 0.0,
        *(oscillation.frequency for oscillation in oscillations if oscillation is not None),
        *(line.frequency for line in channel_lines if not isinstance(line.frequency, str)),
    ]
    duration = sample_count(manoeuvre) / FS
    return min(max(_SAMPLES_PER_PERIOD * max(frequencies), _FEWEST_SAMPLES / duration), FS)
