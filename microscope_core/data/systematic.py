"""A source of systematic error in δ, as a plugin or the user declares it.

δ measures a violation of the equivalence principle (EP). Its signal is the acceleration δ g_x, where g_x is the Earth's
gravity along the instrument's sensitive axis, which oscillates at the frequency f_EP. Any disturbance at that frequency
can imitate it. The systematic budget lists such disturbances, over all the sessions (stretches of measurement).
"""

import math
from typing import Any

from attrs import Attribute, field, frozen

from microscope_core.errors import InputError


def _check_size(_: object, attribute: "Attribute[Any]", value: float | None) -> None:
    """Raise InputError unless a size is None, or is finite and not negative. This is an attrs validator."""
    if value is not None and not 0 <= value < math.inf:
        raise InputError(f"{attribute.name} is {value}; give a 1σ size, zero or positive.")


@frozen
class Systematic:
    """One entry in the budget of δ's systematic error. Give its size as `delta` or as `acceleration`, but not as both.

    With neither, the source is listed as one whose size is unknown, and which the budget leaves out.

    name: the source's name in the budget.
    delta: its 1σ effect on δ.
    acceleration: its 1σ amplitude at f_EP, in m/s². It is taken to be in phase with g_x, so that its effect on δ is
        acceleration / the amplitude of g_x.
    common: the error is the same in every session, and so does not average down.
    method: how the size was found, in words.
    sessions: in a campaign file, the sessions that it applies to, as numbers, ranges, names or patterns. The default is
        all.
    level: the size of the disturbance itself, if that was measured, such as a temperature's amplitude at f_EP.
    level_sigma: the standard error of `level`.
    level_unit: the unit of `level`.
    remedy: if its size is unknown, what the user could do to settle it, in words.

    A term of the measurement equation gives its entries from a method `systematics(session, values)`. `run` also takes
    them as a setting:

    >>> import microscope_core as mc
    >>> sessions = mc.simulate("paper", sessions=[{"purpose": "ep", "orbits": 1}]).sessions
    >>> result = mc.run(sessions, systematics=[mc.Systematic("magnetic", acceleration=7.9e-15)])
    >>> f"{result.parameters['delta_x'].systematic:.1e}"
    '1.0e-15'
    """

    name: str
    delta: float | None = field(default=None, kw_only=True, validator=_check_size)
    acceleration: float | None = field(default=None, kw_only=True, validator=_check_size)
    common: bool = field(default=True, kw_only=True)
    method: str = field(default="", kw_only=True)
    sessions: tuple[int | str, ...] = field(default=(), kw_only=True)
    level: float | None = field(default=None, kw_only=True)
    level_sigma: float = field(default=0.0, kw_only=True, validator=_check_size)
    level_unit: str = field(default="", kw_only=True)
    remedy: str = field(default="", kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.delta is not None and self.acceleration is not None:
            raise InputError(f"The systematic {self.name} has both delta and acceleration. Give one.")
