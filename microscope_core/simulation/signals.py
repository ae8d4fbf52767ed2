"""Sinusoidal signals of new physics, which a scenario injects so that a frequency scan can be tested on them."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from microscope_core.data.arrays import Floats
from microscope_core.simulation.scenario import Signal


def differential_signal(signals: Sequence[Signal], channels: Mapping[str, Floats], times: Floats) -> Floats:
    """Return what the signals add to Γ1x − Γ2x, the difference of the two sensors along x, in m/s², shape (n,).

    channels: the session's channels, of which "gravity" and "attitude" are used.
    times: seconds since the first sample of the first session that tests the equivalence principle, shape (n,).
    """
    total = np.zeros(len(times))
    for signal in signals:
        # For the kind "acceleration", this wave is the whole signal.
        wave = signal.amplitude * np.cos(2 * np.pi * signal.frequency * times - signal.phase)
        if signal.kind == "delta":
            # The Eötvös parameter δ oscillates, and it acts through the Earth's gravity along x.
            wave *= channels["gravity"][0]
        elif signal.kind == "sky":
            # The force has a fixed direction on the sky, which is projected on the instrument's turning x axis.
            direction = np.array(signal.direction) / np.linalg.norm(signal.direction)
            to_instrument = Rotation.from_quat(channels["attitude"].T, scalar_first=True).inv()
            wave *= to_instrument.apply(direction)[:, 0]
        total += wave
    return total
