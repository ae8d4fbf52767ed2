"""Simulated anomalies that repeat, drift or freeze, and two that imitate a violation of the equivalence principle.

A scenario switches them on under `troubles`, to test that the analysis removes or reports them. `draw_troubles` adds
them to the other anomalies. Their shapes and sizes, and so the constants below, are this project's own choices.

They are added to Γ1x − Γ2x, the difference of the two sensors along x, for one session (one uninterrupted measurement).
f_orb is the orbital frequency and f_spin the satellite's spin frequency. A violation would be proportional to g_x, the
Earth's gravity along x, which oscillates at f_EP = f_orb + f_spin. A line is a sinusoid.
"""

import numpy as np
from scipy import signal, special

from microscope_core.data.arrays import Floats
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.simulation.dynamics import FS
from microscope_core.simulation.scenario import Troubles

# Each pair below is a range, from which a value is drawn uniformly.
# The fraction of each orbit that is spent in the Earth's shadow.
_SHADOW_FRACTIONS = (0.12, 0.22)
# The time, in s, that the bias takes to change on entering or leaving the shadow.
_ECLIPSE_TRANSITION_TIMES = (20.0, 200.0)
# The distance of an unidentified line from f_EP, in cycles per session.
_LINE_OFFSETS = (3.0, 10.0)
# The time constant, in s, of the slower of the warm-up's two exponentials. That of the faster is a fifth of it.
_WARM_UP_TIMES = (1500.0, 6000.0)
# The duration, in s, of a freeze of the telemetry.
_FREEZE_TIMES = (60.0, 500.0)

# A drifting line departs from its nominal amplitude by up to this fraction, and from its phase by as many radians.
_LINE_DRIFT = 0.5
# The depth to which the orbit modulates the amplitude of the `mirrored_line`.
_ORBITAL_MODULATION = 0.4
# The distance, in m/s², between the two levels of the telegraph noise.
_TELEGRAPH_SIZE = 1e-10
# The peak, in m/s², of a sub-threshold glitch. One such glitch stands about 1.5σ high in the noise seen in flight.
_SUBTHRESHOLD_SIZE = 2.5e-11
# The time constant, in s, of a sub-threshold glitch's exponential decay.
_SUBTHRESHOLD_DECAY = 1.5
# The depth to which g_x modulates the rate of the sub-threshold glitches.
_SUBTHRESHOLD_MODULATION = 0.6
# The duration of one sample, in orbits.
_ORBITS_PER_SAMPLE = ORBITAL_FREQUENCY / FS


def draw_slow_troubles(gravity_x: Floats, spin: float, troubles: Troubles, rng: np.random.Generator) -> Floats:
    """Return what this module's anomalies add to Γ1x − Γ2x, in m/s², shape (n,). `spin` is f_spin / f_orb."""
    samples = len(gravity_x)
    orbits = np.arange(samples) * _ORBITS_PER_SAMPLE  # the time since the first sample
    total = np.zeros(samples)
    # Each anomaly has its own random stream, so that turning one off leaves the others as they were.
    eclipse_rng, line_rng, drifting_rng, mirrored_rng, warm_up_rng, telegraph_rng, glitch_rng = rng.spawn(7)
    if troubles.eclipses:
        total += troubles.eclipses * _draw_shadow(orbits, eclipse_rng)
    if troubles.stray_line:
        # This is an unidentified line just above or below f_EP. The offset is in cycles per orbit.
        offset = line_rng.choice([-1, 1]) * line_rng.uniform(*_LINE_OFFSETS) / orbits[-1]
        total += troubles.stray_line * _draw_cosine((spin + 1 + offset) * orbits, line_rng)
    if troubles.drifting_line and spin:
        # This is a line at f_spin whose amplitude and phase change slowly.
        gain = 1 + _LINE_DRIFT * _draw_slow_variation(samples, drifting_rng)
        phase = _LINE_DRIFT * _draw_slow_variation(samples, drifting_rng)
        total += troubles.drifting_line * gain * _draw_cosine(spin * orbits + phase / (2 * np.pi), drifting_rng)
    if troubles.mirrored_line and spin:
        # A line at f_spin that is modulated at f_orb has two equal sidebands. The upper one lies at f_EP.
        gain = 1 + _ORBITAL_MODULATION * _draw_cosine(orbits, mirrored_rng)
        total += troubles.mirrored_line * gain * _draw_cosine(spin * orbits, mirrored_rng)
    if troubles.warm_up:
        time_constant = warm_up_rng.uniform(*_WARM_UP_TIMES)
        scaled_time = orbits / ORBITAL_FREQUENCY / time_constant
        total += troubles.warm_up * (0.7 * np.exp(-scaled_time) + 0.3 * np.exp(-5 * scaled_time))
    if troubles.flips:
        # This is telegraph noise: the bias switches between two levels at each event of a Poisson process.
        flips_per_sample = troubles.flips * _ORBITS_PER_SAMPLE
        total += _TELEGRAPH_SIZE * (np.cumsum(telegraph_rng.poisson(flips_per_sample, samples)) % 2)
    if troubles.swarm:
        # These glitches are too faint to be detected one by one. Their rate follows g_x, and so does their mean.
        rate = (
            troubles.swarm * _ORBITS_PER_SAMPLE * (1 + _SUBTHRESHOLD_MODULATION * gravity_x / np.abs(gravity_x).max())
        )
        decay_per_sample = np.exp(-1 / (_SUBTHRESHOLD_DECAY * FS))
        total += signal.lfilter([_SUBTHRESHOLD_SIZE], [1, -decay_per_sample], glitch_rng.poisson(rate))
    return total


def freeze_telemetry(values: Floats, per_orbit: float, rng: np.random.Generator) -> None:
    """Make `values`, shape (n,), repeat one value for minutes at a time, in place. `per_orbit` is how often."""
    count = round(per_orbit * len(values) * _ORBITS_PER_SAMPLE)
    for start in rng.integers(0, len(values), count):
        length = round(rng.uniform(*_FREEZE_TIMES) * FS)
        values[start : start + length] = values[start]


def _draw_cosine(turns: Floats, rng: np.random.Generator) -> Floats:
    """Return cos(2π `turns` + φ), with one random phase φ for all the samples."""
    return np.cos(2 * np.pi * (turns + rng.random()))


def _draw_slow_variation(samples: int, rng: np.random.Generator) -> Floats:
    """Return a smooth curve within ±1, shape (samples,): a random piece of a sine, at most half a period long."""
    half_periods = rng.uniform(0.3, 1)
    start = 2 * rng.random()
    return np.asarray(np.sin(np.pi * (half_periods * np.linspace(0, 1, samples) + start)))


def _draw_shadow(orbits: Floats, rng: np.random.Generator) -> Floats:
    """Return a curve that is 1 in the Earth's shadow and 0 in sunlight, with smooth edges, at the times `orbits`.

    The shadow's phase and length, and the width of its edges, are random. All times here are in orbits.
    """
    from_mid_shadow = np.abs((orbits + rng.random()) % 1 - 0.5)
    transition_time = rng.uniform(*_ECLIPSE_TRANSITION_TIMES) * ORBITAL_FREQUENCY
    half_length = rng.uniform(*_SHADOW_FRACTIONS) / 2
    # The logistic function's steepest slope is 1/4, so the factor 4 makes an edge last about `transition_time`.
    return np.asarray(special.expit((half_length - from_mid_shadow) * 4 / transition_time))
