"""One session of the MICROSCOPE satellite, held in memory.

A session is one stretch of measurement in one configuration, from a few orbits to 120. The instrument has two
accelerometers (sensors), each with one test mass, whose accelerations are Γ1 and Γ2. Their sensitive axis is x.
"""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Self

import numpy as np
from attrs import evolve, field, frozen

from microscope_core.data.arrays import Flags, Floats
from microscope_core.errors import InputError

# The mission's own channels, each with the shape of one sample. The number of temperatures varies, so it has None.
STANDARD_CHANNELS: Mapping[str, tuple[int, ...] | None] = {
    "half_difference": (),
    "half_difference_yz": (2,),
    "common": (3,),
    "gravity": (3,),
    "gradient": (6,),
    "omega": (3,),
    "omega_dot": (3,),
    "displacement": (3,),
    "displacement_rate": (3,),
    "displacement_acceleration": (3,),
    "inner_position": (3,),
    "attitude": (4,),
    "temperatures": None,
}


def require_further_channel_name(name: str) -> None:
    """Raise InputError unless `name` can name a channel beyond the mission's own, and a file too."""
    if name in STANDARD_CHANNELS or not re.fullmatch(r"\w+", name):
        raise InputError(
            f"{name!r} cannot name a further channel. Use letters, digits and _, and not the name of one of the "
            "mission's own channels."
        )


def _as_paths(files: Iterable[str | os.PathLike[str]]) -> tuple[Path, ...]:
    """Return the files as a tuple of paths."""
    return tuple(map(Path, files))


@frozen
class StoredSession:
    """A session that a `Reader` has found, but not yet loaded.

    name: the session's name. Calibrations recognise a session by it, and "SUEP" or "SUREF" in it gives the instrument.
    files: every file that loading it reads. Their checksums go into the result and into the keys of the cache.

    >>> import microscope_core as mc
    >>> stored = mc.StoredSession("Session_234_EPR_V3DFIS2_01_SUEP", ["data/234.npz"])
    >>> stored.files[0].suffix
    '.npz'
    """

    name: str
    files: tuple[Path, ...] = field(converter=_as_paths)


@frozen(eq=False)
class Session:
    """The recorded quantities (channels) of one session, on one even time grid, in SI units and the instrument's frame.

    name: the session's name, such as Session_2_EPR_V3DFIS1_01_SUEP.
    fs: the sampling rate, in Hz.
    start: the date of the first sample, in seconds on the clock of the session's files.
    valid: shape (n,), true for each usable sample. Elsewhere the channels' values mean nothing, but are still finite.
    channels: the arrays below, by name, with time along the last axis. Only `half_difference` must be present. There
        may also be further channels under any other name, such as a magnetic field for a term of your own.
    probes: the names of the rows of `temperatures`, such as 1, det1 or is2_3. If it is empty they are 1, 2, 3 and so
        on.

    ============================= ======== ===========================================================================
    half_difference               (n,)     (Γ1x − Γ2x)/2, m/s², where Γ1 is the inner mass's acceleration
    half_difference_yz            (2, n)   the half differences along y and z, which serve to check the conventions
    common                        (3, n)   the common mode (Γ1 + Γ2)/2, m/s²
    gravity                       (3, n)   the Earth's gravity g, m/s²
    gradient                      (6, n)   the gravity gradient T = ∂g/∂x as xx, xy, xz, yy, yz, zz, 1/s²
    omega, omega_dot              (3, n)   the satellite's angular velocity Ω, rad/s, and its derivative, rad/s²
    displacement                  (3, n)   the measured position of the outer mass minus that of the inner, m
    displacement_rate             (3, n)   its first derivative, m/s
    displacement_acceleration     (3, n)   its second derivative, m/s²
    inner_position                (3, n)   the position of the inner mass alone, m (simulated sessions only)
    attitude                      (4, n)   quaternions from the instrument's frame to J2000 (simulated sessions only)
    temperatures                  (m, n)   the readings of m probes, K
    ============================= ======== ===========================================================================

    >>> import microscope_core as mc
    >>> (session,) = mc.simulate("paper", sessions=[{"purpose": "ep", "orbits": 1}])
    >>> session.name, session.fs
    ('Session_2_EPR_V3DFIS1_01_SUEP', 4.0)
    >>> first_minute = session.cut(0, 240)
    >>> first_minute["gravity"].shape, "temperatures" in first_minute
    ((3, 240), True)
    """

    name: str
    fs: float
    start: float
    valid: Flags
    channels: Mapping[str, Floats]
    probes: tuple[str, ...] = field(default=(), kw_only=True)

    def __len__(self) -> int:
        """Return the number of samples, valid or not."""
        return len(self.valid)

    def __contains__(self, channel: str) -> bool:
        """Return whether the session has the channel of this name."""
        return channel in self.channels

    def __getitem__(self, channel: str) -> Floats:
        """Return the channel of this name. Raise InputError if the session lacks it."""
        if channel not in self.channels:
            raise InputError(
                f"{self.name} has no {channel} channel. Add its files, or give their paths in a campaign file; "
                "`microscope inspect` lists what is missing."
            )
        return self.channels[channel]

    @property
    def times(self) -> Floats:
        """Each sample's time in seconds since the first sample, shape (n,)."""
        return np.arange(len(self)) / self.fs

    def cut(self, first: int, stop: int) -> Self:
        """Return a session that holds only the samples first ≤ i < stop. It shares its memory with this one."""
        channels = {name: values[..., first:stop] for name, values in self.channels.items()}
        return evolve(self, start=self.start + first / self.fs, valid=self.valid[first:stop], channels=channels)
