"""One measurement session, in memory."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from attrs import evolve, field, frozen

from microscope_core.data.arrays import Flags, Floats
from microscope_core.errors import InputError


@frozen(eq=False)
class Session:
    """Channels on one even time grid, in SI units and the instrument frame. Time is the last axis.

    ============================= ======== ===========================================================
    half_difference               (n,)     (Γ1x − Γ2x)/2, m/s²; sensor 1 is the inner mass
    half_difference_yz            (2, n)   the same along y and z, which serve to check the conventions
    common                        (3, n)   (Γ1 + Γ2)/2, m/s²
    gravity                       (3, n)   g, m/s²
    gradient                      (6, n)   T = ∂g/∂x as xx, xy, xz, yy, yz, zz, 1/s²
    omega, omega_dot              (3, n)   Ω in rad/s and Ω̇ in rad/s²
    displacement                  (3, n)   measured position of the outer mass less the inner's, m
    displacement_rate             (3, n)   its first derivative, m/s
    displacement_acceleration     (3, n)   its second derivative, m/s²
    inner_position                (3, n)   the inner mass alone, m (simulated sessions only)
    attitude                      (4, n)   quaternions from the instrument to J2000 (simulated only)
    temperatures                  (m, n)   K
    ============================= ======== ===========================================================

    Only `half_difference` must be present. Every value is finite, and means nothing where `valid`, shape (n,),
    is false. `fs` is in Hz. `start` dates the first sample in seconds, on the clock of the session's files.
    `probes` names the rows of `temperatures`, as 1, det1 or is2_3; if it is empty they are 1, 2, 3 and so on.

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
        return len(self.valid)

    def __contains__(self, channel: str) -> bool:
        return channel in self.channels

    def __getitem__(self, channel: str) -> Floats:
        if channel not in self.channels:
            raise InputError(
                f"{self.name} has no {channel} channel. Add its files, or give their paths in a campaign file; "
                "`microscope inspect` lists what is missing."
            )
        return self.channels[channel]

    @property
    def times(self) -> Floats:
        """Seconds since the first sample, shape (n,)."""
        return np.arange(len(self)) / self.fs

    def cut(self, first: int, stop: int) -> Self:
        """The samples first ≤ i < stop, sharing memory with this session."""
        channels = {name: values[..., first:stop] for name, values in self.channels.items()}
        return evolve(self, start=self.start + first / self.fs, valid=self.valid[first:stop], channels=channels)
