"""The attitude quaternions, scalar first, that take instrument vectors to J2000."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.io.mission import names
from microscope_core.io.mission.alignment import Track, model_times, resampled
from microscope_core.io.mission.files import SessionFiles, dated_channel
from microscope_core.times.grid import Grid


def continuous(tracks: Sequence[Track]) -> list[Track]:
    """The four parts, good only where they make a rotation, and with no jump from q to −q for a spline to cross."""
    if len({len(track.values) for track in tracks}) > 1:
        raise InputError(f"{tracks[0].source} and the other quaternion files differ in length. Export them again.")
    parts = np.array([track.values for track in tracks])
    good = np.all([track.good for track in tracks], axis=0) & (np.abs(np.linalg.norm(parts, axis=0) - 1) < 0.01)
    kept = parts[:, good]
    parts[:, good] *= np.cumprod(np.r_[1, np.sign(np.sum(kept[:, 1:] * kept[:, :-1], axis=0))])[: good.sum()]
    return [evolve(track, values=part, good=good) for track, part in zip(tracks, parts, strict=True)]


def read_attitude(files: SessionFiles, session: Session, late_by: float) -> tuple[Floats, Flags]:
    """Return the attitude at the session's samples, shape (4, n), and where it is known.

    late_by: the seconds by which its dates are late.
    """
    grid, tracks = Grid(session.start, 1 / session.fs, np.arange(len(session))), []
    for name, path in zip(names.QUATERNION, files.attitude, strict=True):
        dated = files.binary.get(name) or dated_channel(path, name, names.unit_of(files.name))
        values, good = dated.read()
        tracks.append(Track(model_times(dated.read_dates(), grid, str(path), late_by), values, good, str(path)))
    parts = [resampled(track, grid) for track in continuous(tracks)]
    return np.array([values[0] for values, _ in parts]), np.all([valid for _, valid in parts], axis=0)
