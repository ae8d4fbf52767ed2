"""What the calibrations share: the mission's oscillations, and checking that a session really has one."""

import re
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from microscope_core import InputError, Oscillation, Session
from microscope_core.numerics import strongest_line

Precisions = Mapping[str, float | None]
X, Y, Z = 0, 1, 2
_AXES = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


def push(axis: int) -> Oscillation:
    return Oscillation(_AXES[axis], 5e-8, 1.22847554e-3)


def rock(axis: int) -> Oscillation:
    return Oscillation(_AXES[axis], 0.05, 1.3e-3)


def move(axis: int) -> Oscillation:
    return Oscillation(_AXES[axis], 1e-5, 9.88e-3)


class NamedSessions:
    """Recognises the sessions whose name has a word that starts with `pattern`."""

    pattern: ClassVar[str]

    def recognises(self, name: str) -> bool:
        return bool(re.search(f"(^|_){self.pattern}", name, re.IGNORECASE))


def excitation_frequency(session: Session, channel: str, axis: int, least: float) -> float:
    """The frequency (Hz) of the oscillation in one component of a channel.

    It must have an amplitude of at least `least`, and outweigh what the other components have in step with it: an
    oscillation about another axis shows in this one too, through the misalignments. What a spin carries from a
    rocking into another axis is a quarter of a period away, and does not count.
    """
    line = strongest_line(session[channel][axis], session.valid, session.fs)
    phase = 2 * np.pi * line.frequency * session.times[session.valid]
    basis = np.array([np.cos(phase), np.sin(phase), np.ones(len(phase))])
    quadratures = np.linalg.lstsq(basis @ basis.T, basis @ session[channel][:, session.valid].T)[0][:2]
    strengths = np.abs(quadratures[:, axis] @ quadratures)
    if line.share < 0.3 or line.amplitude < least or strengths[axis] < 0.3 * strengths.max():
        raise InputError(
            f"{session.name} lacks the excitation that its purpose needs: an oscillation of {channel} along "
            f"{'xyz'[axis]} (the strongest line there has amplitude {line.amplitude:.2g}, in SI units). "
            "Give the session its true purpose in a campaign file, or leave it out."
        )
    return line.frequency


def free_line(session: Session, frequency: float, label: str) -> dict[str, NDArray[np.floating]]:
    """Regressors for a line of unknown amplitude and phase."""
    phase = 2 * np.pi * frequency * session.times
    return {f"{label}_cos": np.cos(phase), f"{label}_sin": np.sin(phase)}
