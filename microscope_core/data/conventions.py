"""The conventions of a campaign's files: those that the user states, and what the data say about each."""

import math
import re
from typing import Any, Literal

from attrs import Attribute, field, frozen, validators

from microscope_core.errors import InputError

_AXES = re.compile(r"([+-]?)([xyz])")


def parse_axes(written: str) -> list[tuple[int, float]]:
    """Return, for the instrument's x, y and z in turn, the stored component that holds it and its sign.

    The text names those components, as in "yxz" or "x, -z, y".
    """
    compact = re.sub(r"[\s,]", "", written.lower().replace("−", "-"))
    parts = _AXES.findall(compact)
    if _AXES.sub("", compact) or sorted(letter for _, letter in parts) != ["x", "y", "z"]:
        raise InputError(f'The axes are {written!r}. Give x, y and z once each, as in "yxz" or "x -z y".')
    return [("xyz".index(letter), -1.0 if sign == "-" else 1.0) for sign, letter in parts]


def _valid_axes(_: object, __: object, written: str) -> None:
    parse_axes(written)


def _valid_scale(_: object, __: object, scale: float) -> None:
    if not 0 < scale < math.inf:
        raise InputError(f"scale is {scale}. Give the m/s² in one unit of the files, and any minus sign under `sign`.")


def _valid_sign(_: object, attribute: "Attribute[Any]", sign: float) -> None:
    if sign not in (1, -1):
        raise InputError(f"{attribute.name} is {sign}; give 1 or -1.")


def _valid_offset(_: object, __: object, seconds: float) -> None:
    if not math.isfinite(seconds):
        raise InputError(f"clock_offset is {seconds}; give a finite number of seconds.")


@frozen(kw_only=True)
class Conventions:
    """What the user states that the files hold. None means that nothing is stated, and the usual value is assumed.

    scale: the m/s² in one unit of the stored accelerations; usually 1.
    difference: whether AccDif is "half" of Γ1 − Γ2, as is usual, or the "full" difference.
    sign: −1 if the difference is the outer mass minus the inner; usually 1.
    axes, common_axes: the stored components that hold x, y and z, of the difference and of the common mode.
    gravity_sign: −1 if the model's g has the opposite sign; usually 1.
    clock_offset: the seconds by which the dates of the model channels are late; usually 0.
    """

    scale: float | None = field(default=None, validator=validators.optional(_valid_scale))
    difference: Literal["half", "full"] | None = None
    sign: float | None = field(default=None, validator=validators.optional(_valid_sign))
    axes: str | None = field(default=None, validator=validators.optional(_valid_axes))
    common_axes: str | None = field(default=None, validator=validators.optional(_valid_axes))
    gravity_sign: float | None = field(default=None, validator=validators.optional(_valid_sign))
    clock_offset: float | None = field(default=None, validator=validators.optional(_valid_offset))

    @property
    def to_half_difference(self) -> float:
        """The factor that takes a stored AccDif to half of the inner mass minus the outer, in the files' own unit."""
        return (self.sign or 1.0) * (0.5 if self.difference == "full" else 1.0)

    @property
    def x_is_stored_elsewhere(self) -> bool:
        """Whether the difference along x is in the files' Y or Z component."""
        return self.axes is not None and parse_axes(self.axes)[0][0] != 0


@frozen
class ConventionCheck:
    """What a campaign says about one convention.

    status: "confirmed" or "contradicted" by the data, or only "assumed" because the campaign cannot test it.
    finding: the measurement behind that status, or the reason that there is none, in plain words.
    """

    status: Literal["confirmed", "contradicted", "assumed"]
    finding: str
