"""New physics, put in on purpose."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from microscope_core.data.arrays import Floats
from microscope_core.simulation.scenario import Signal


def differential_signal(signals: Sequence[Signal], channels: Mapping[str, Floats], times: Floats) -> Floats:
    """What they add to Γ1x − Γ2x, in m/s². times: seconds from the first sample of the first EP session."""
    total = np.zeros(len(times))
    for signal in signals:
        wave = signal.amplitude * np.cos(2 * np.pi * signal.frequency * times - signal.phase)
        if signal.kind == "delta":
            wave *= channels["gravity"][0]
        elif signal.kind == "sky":
            to_instrument = Rotation.from_quat(channels["attitude"].T, scalar_first=True).inv()
            wave *= to_instrument.apply(np.array(signal.direction) / np.linalg.norm(signal.direction))[:, 0]
        total += wave
    return total
