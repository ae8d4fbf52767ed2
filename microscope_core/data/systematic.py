"""A source of systematic error, as a term or a campaign file declares it."""

import math
from typing import Any

from attrs import Attribute, field, frozen

from microscope_core.errors import InputError


def _size(_: object, attribute: "Attribute[Any]", value: float | None) -> None:
    if value is not None and not 0 <= value < math.inf:
        raise InputError(f"{attribute.name} is {value}; give a 1σ size, zero or positive.")


@frozen
class Systematic:
    """One line of δ's systematic budget: 1σ, as `delta` or as an `acceleration` at f_EP in m/s², but not both.

    With neither, the source is listed as one that the budget leaves out. An acceleration is taken to be in step with
    g_x, so that δ = acceleration / the amplitude of g_x.

    common: it is the same in every session, and so does not average down. method: how it was found.
    sessions: in a campaign file, those that it holds for, as in `exclude`; all by default.
    level, level_sigma, level_unit: the disturbance itself, such as a probe's line, if it was measured.

    A term brings its lines from a method `systematics(session, values)`; a run takes them as a setting:

    >>> import microscope_core as mc
    >>> sessions = mc.simulate("paper", sessions=[{"purpose": "ep", "orbits": 1}]).sessions
    >>> result = mc.run(sessions, systematics=[mc.Systematic("magnetic", acceleration=7.9e-15)])
    >>> f"{result.parameters['delta_x'].systematic:.1e}"
    '1.0e-15'
    """

    name: str
    delta: float | None = field(default=None, kw_only=True, validator=_size)
    acceleration: float | None = field(default=None, kw_only=True, validator=_size)
    common: bool = field(default=True, kw_only=True)
    method: str = field(default="", kw_only=True)
    sessions: tuple[int | str, ...] = field(default=(), kw_only=True)
    level: float | None = field(default=None, kw_only=True)
    level_sigma: float = field(default=0.0, kw_only=True, validator=_size)
    level_unit: str = field(default="", kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.delta is not None and self.acceleration is not None:
            raise InputError(f"The systematic {self.name} has both delta and acceleration. Give one.")
