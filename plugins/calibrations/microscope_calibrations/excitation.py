"""What the calibrations share: the mission's three oscillations, and the check that a session really has one.

A calibration session (one uninterrupted measurement) excites a defect of the instrument with a sinusoidal motion, so
that the defect shows as a line, a sinusoid of known frequency, in the difference of the two accelerometers. The nominal
oscillations below serve only the simulator. The analysis measures each frequency from the session's own data.
"""

import re
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from microscope_core import InputError, Oscillation, Session
from microscope_core.numerics import strongest_line

# The parameters that a calibration estimates, each with the precision required of it in SI units, or with None.
Precisions = Mapping[str, float | None]

# The index of the accelerometers' sensitive axis.
X = 0
# The index of the axis about which the satellite spins.
Y = 1
# The index of the third axis.
Z = 2
# The unit vector of each axis, by its index.
_UNIT_VECTORS = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))

# An excitation must hold at least this fraction of its component's variance. A lower value would accept noisier
# sessions, and also more sessions that were given the wrong purpose.
_LEAST_VARIANCE_FRACTION = 0.3
# Its amplitude must also be at least this fraction of the largest in-phase amplitude among the three axes. Leakage from
# another axis through a misalignment is far smaller than that.
_LEAST_AXIS_FRACTION = 0.3


def linear_oscillation(axis: int) -> Oscillation:
    """Return the nominal acceleration with which the thrusters shake the satellite along `axis`, in m/s².

    The frequency is that in the mission team's code. The amplitude is recalled from the literature.
    """
    return Oscillation(_UNIT_VECTORS[axis], amplitude=5e-8, frequency=1.22847554e-3)


def angular_oscillation(axis: int) -> Oscillation:
    """Return the nominal rotation with which the satellite rocks about `axis`, in rad, as in the mission's files."""
    return Oscillation(_UNIT_VECTORS[axis], amplitude=0.05, frequency=1.3e-3)


def mass_oscillation(axis: int) -> Oscillation:
    """Return the nominal displacement of one test mass along `axis`, in m.

    The frequency is that in the mission team's code. The amplitude is assumed.
    """
    return Oscillation(_UNIT_VECTORS[axis], amplitude=1e-5, frequency=9.88e-3)


class RecognisedByName:
    """The base of the calibrations that recognise their sessions by the mission's names for them.

    pattern: a regular expression. It must match at the start of the name or after an underscore, in any letter case.
    """

    pattern: ClassVar[str]

    def recognises(self, name: str) -> bool:
        """Return whether a session of this name, such as Session_70_CAL_K1dxDFIS1_01_SUREF, serves the calibration."""
        return bool(re.search(f"(^|_){self.pattern}", name, re.IGNORECASE))


def measure_excitation_frequency(session: Session, channel: str, axis: int, least_amplitude: float) -> float:
    """Return the frequency, in Hz, of the oscillation in one component of a session's vector channel.

    Raise InputError if that component has no clear oscillation of at least `least_amplitude`, in the channel's SI unit.

    An oscillation along another axis shows in this one too, through the misalignments. So the oscillation must not be
    much smaller than the part of the other components that is in phase with it. Their part in quadrature does not
    count, because a spinning satellite turns a true angular oscillation into such a part about another axis.
    """
    line = strongest_line(session[channel][axis], session.valid, session.fs)
    # Fit a cosine, a sine and an offset to all three components, at the line's frequency.
    phase = 2 * np.pi * line.frequency * session.times[session.valid]
    basis = np.array([np.cos(phase), np.sin(phase), np.ones(len(phase))])
    coefficients = np.linalg.lstsq(basis @ basis.T, basis @ session[channel][:, session.valid].T)[0]
    phasors = coefficients[:2]  # a column (cosine, sine) for each component
    # This is each component's amplitude in phase with the wanted one, times the wanted one's amplitude.
    in_phase = np.abs(phasors[:, axis] @ phasors)
    is_weak = line.share < _LEAST_VARIANCE_FRACTION or line.amplitude < least_amplitude
    is_leakage = in_phase[axis] < _LEAST_AXIS_FRACTION * in_phase.max()
    if is_weak or is_leakage:
        raise InputError(
            f"{session.name} lacks the excitation that its purpose needs: an oscillation of {channel} along "
            f"{'xyz'[axis]} (the strongest line there has amplitude {line.amplitude:.2g}, in SI units). "
            "Give the session its true purpose in a campaign file, or leave it out."
        )
    return line.frequency


def sinusoid_regressors(session: Session, frequency: float, label: str) -> dict[str, NDArray[np.floating]]:
    """Return a cosine and a sine at `frequency` Hz, each of shape (n,), under the names LABEL_cos and LABEL_sin.

    Together they fit a line of unknown amplitude and phase.
    """
    phase = 2 * np.pi * frequency * session.times
    return {f"{label}_cos": np.cos(phase), f"{label}_sin": np.sin(phase)}
