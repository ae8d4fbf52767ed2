"""The units, signs, axes and clocks of the mission's files: what the user states, and what the data say about each.

The instrument has two test masses, whose accelerations are Γ1 (the inner) and Γ2 (the outer). The files called AccDif
hold their difference, and others hold their mean, the common mode. The model channels hold computed quantities, such as
the Earth's gravity g. How all these are stored is an assumption, which the analysis of a campaign (a set of measurement
sessions) tests where it can. See docs/conventions.md.
"""

import math
import re
from typing import Any, Literal

from attrs import Attribute, field, frozen, validators

from microscope_core.errors import InputError

# One axis with an optional sign, such as "-z".
_AXES = re.compile(r"([+-]?)([xyz])")


def parse_axes(written: str) -> list[tuple[int, float]]:
    """Return, for the instrument's x, y and z in turn, the index of its stored component and its sign (±1).

    The text names those components, as in "yxz" or "x, -z, y". Raise InputError unless it names each of them once.
    """
    compact = re.sub(r"[\s,]", "", written.lower().replace("−", "-"))
    parts = _AXES.findall(compact)
    unmatched_text = _AXES.sub("", compact)
    if unmatched_text or sorted(letter for _, letter in parts) != ["x", "y", "z"]:
        raise InputError(f'The axes are {written!r}. Give x, y and z once each, as in "yxz" or "x -z y".')
    return [("xyz".index(letter), -1.0 if sign == "-" else 1.0) for sign, letter in parts]


def _check_axes(_: object, __: object, written: str) -> None:
    """Raise InputError unless the text names the three axes. This and the next three functions are attrs validators."""
    parse_axes(written)


def _check_scale(_: object, __: object, scale: float) -> None:
    """Raise InputError unless the scale is positive and finite."""
    if not 0 < scale < math.inf:
        raise InputError(f"scale is {scale}. Give the m/s² in one unit of the files, and any minus sign under `sign`.")


def _check_sign(_: object, attribute: "Attribute[Any]", sign: float) -> None:
    """Raise InputError unless the sign is 1 or −1."""
    if sign not in (1, -1):
        raise InputError(f"{attribute.name} is {sign}; give 1 or -1.")


def _check_offset(_: object, __: object, seconds: float) -> None:
    """Raise InputError unless the clock's offset is finite."""
    if not math.isfinite(seconds):
        raise InputError(f"clock_offset is {seconds}; give a finite number of seconds.")


@frozen(kw_only=True)
class Conventions:
    """What the user states that the files hold. None means that nothing is stated, and the usual value is assumed.

    scale: the m/s² in one unit of the stored accelerations; usually 1.
    difference: whether AccDif is "half" of Γ1 − Γ2, as is usual, or the "full" difference.
    sign: −1 if the difference is the outer mass minus the inner; usually 1.
    axes: the stored components of the difference that hold x, y and z; usually "xyz".
    common_axes: the stored components of the common mode that hold x, y and z; usually "xyz".
    gravity_sign: −1 if the model's g has the opposite sign; usually 1.
    clock_offset: the seconds by which the dates of the model channels are late; usually 0.
    """

    scale: float | None = field(default=None, validator=validators.optional(_check_scale))
    difference: Literal["half", "full"] | None = None
    sign: float | None = field(default=None, validator=validators.optional(_check_sign))
    axes: str | None = field(default=None, validator=validators.optional(_check_axes))
    common_axes: str | None = field(default=None, validator=validators.optional(_check_axes))
    gravity_sign: float | None = field(default=None, validator=validators.optional(_check_sign))
    clock_offset: float | None = field(default=None, validator=validators.optional(_check_offset))

    @property
    def to_half_difference(self) -> float:
        """The factor that takes a stored AccDif to half of the inner mass minus the outer, in the files' own unit."""
        return (self.sign or 1.0) * (0.5 if self.difference == "full" else 1.0)

    @property
    def x_is_stored_elsewhere(self) -> bool:
        """Whether the difference along x is in the files' Y or Z component."""
        if self.axes is None:
            return False
        component_of_x, _ = parse_axes(self.axes)[0]
        return component_of_x != 0


@frozen
class ConventionCheck:
    """What a campaign says about one convention.

    status: "confirmed" or "contradicted" by the data, or only "assumed" because the campaign cannot test it.
    finding: the measurement behind that status, or the reason that there is none, in plain words.
    """

    status: Literal["confirmed", "contradicted", "assumed"]
    finding: str
