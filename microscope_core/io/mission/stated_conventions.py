"""Converting a measurement session from the units, signs, axes and clock that the user states to ours.

Ours are these. Accelerations are in m/s², along the instrument's x, y and z. The difference is half of the inner test
mass's acceleration minus the outer's. The model channels, which were computed on the ground (gravity, its gradient, and
the satellite's rotation), are dated by the accelerations' clock. docs/conventions.md explains each statement.
"""

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Floats
from microscope_core.data.conventions import Conventions, parse_axes
from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.io.mission import names
from microscope_core.io.mission.alignment import DatedSeries, resample
from microscope_core.times.grid import Grid

# The channels to which a stated clock offset applies.
_ON_THE_MODEL_CLOCK = (*names.MODEL, "attitude")


def convert_values(session: Session, conventions: Conventions) -> Session:
    """Return the session with every stated convention applied, except for the clock offset.

    The reader of files applies that offset itself, while it resamples the model channels.
    """
    channels = dict(session.channels)
    if conventions.axes is not None:
        channels |= _reorder_difference(session, conventions.axes)
    if conventions.common_axes is not None and "common" in channels:
        channels["common"] = _reorder(channels["common"], conventions.common_axes)
    scale = conventions.scale or 1.0
    factors = {
        "half_difference": scale * conventions.to_half_difference,
        "half_difference_yz": scale * conventions.to_half_difference,
        "common": scale,
        "gravity": conventions.gravity_sign or 1.0,
    }
    for name, factor in factors.items():
        if factor != 1 and name in channels:
            channels[name] = factor * channels[name]
    return evolve(session, channels=channels)


def convert_session(session: Session, conventions: Conventions) -> Session:
    """Return a session that was given in memory with all the stated conventions applied.

    Its model channels already share the accelerations' samples, so a clock offset means interpolating them again.
    """
    if conventions.clock_offset:
        session = _shift_model_channels(session, conventions.clock_offset)
    return convert_values(session, conventions)


def _reorder(components: Floats, axes: str) -> Floats:
    """Return the stored `components`, shape (3, n), as x, y and z. `axes` says where each is stored, as in "x -z y"."""
    return np.array([sign * components[index] for index, sign in parse_axes(axes)])


def _reorder_difference(session: Session, axes: str) -> dict[str, Floats]:
    """Return the channels of the half difference with `axes` applied. Raises InputError if the true x is not stored."""
    if "half_difference_yz" in session:
        components = _reorder(np.vstack([session["half_difference"], session["half_difference_yz"]]), axes)
        return {"half_difference": components[0], "half_difference_yz": components[1:]}
    index, sign = parse_axes(axes)[0]
    if index != 0:
        raise InputError(
            f"conventions.axes takes x from the stored {'XYZ'[index]} component, but {session.name} has only X. "
            f"Add {' and '.join(names.HALF_DIFFERENCE[1:])}, or change `axes`."
        )
    return {"half_difference": sign * session["half_difference"]}


def _shift_model_channels(session: Session, late_by: float) -> Session:
    """Return the session with its model channels moved `late_by` seconds earlier.

    The samples that the moved channels no longer cover, at an end or beside a gap, become invalid.
    """
    grid = Grid(0.0, 1 / session.fs, np.arange(len(session)))
    channels = dict(session.channels)
    valid = session.valid.copy()
    for name in _ON_THE_MODEL_CLOCK:
        if name not in session:
            continue
        rows = []
        for values in session[name]:
            series = DatedSeries(grid.times - late_by, values, session.valid, f"{name} of {session.name}")
            (shifted,), covered = resample(series, grid)
            rows.append(shifted)
            valid &= covered
        channels[name] = np.array(rows)
    return evolve(session, valid=valid, channels=channels)
