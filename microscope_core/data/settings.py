"""Everything that a campaign file can set."""

import math
from collections.abc import Mapping
from typing import Any, Literal

from attrs import Attribute, field, frozen, validators

from microscope_core.data.arrays import Band
from microscope_core.data.conventions import Conventions
from microscope_core.data.systematic import Systematic
from microscope_core.errors import InputError

Option = bool | int | float | str
Propagation = Literal["none", "analytic", "monte-carlo"]
Domain = Literal["frequency", "time"]


def positive(_: object, attribute: "Attribute[Any]", value: float) -> None:
    if not 0 < value < math.inf:
        raise InputError(f"{attribute.name} is {value}; give a positive number.")


def not_negative(_: object, attribute: "Attribute[Any]", value: float) -> None:
    if not 0 <= value < math.inf:
        raise InputError(f"{attribute.name} is {value}; give zero or a positive number.")


def finite(_: object, attribute: "Attribute[Any]", value: float) -> None:
    if not math.isfinite(value):
        raise InputError(f"{attribute.name} is {value}; give a finite number.")


def _ranges(_: object, attribute: "Attribute[Any]", ranges: tuple[Band, ...]) -> None:
    for low, high in ranges:
        if not 0 <= low < high < math.inf:
            raise InputError(f"{attribute.name} holds [{low}, {high}]; give [from, to] with 0 ≤ from < to.")


@frozen(kw_only=True)
class Prior:
    """What is known of a parameter beforehand, in its SI unit."""

    value: float = field(default=0.0, validator=finite)
    sigma: float = field(default=0.0, validator=not_negative)


@frozen(kw_only=True)
class MaskSettings:
    """σ-clipping: thresholds in standard deviations; the window round an outlier and the moving average in seconds."""

    enabled: bool = True
    differential_sigma: float = field(default=4.0, validator=positive)
    common_sigma: float = field(default=5.0, validator=positive)
    before: float = field(default=1.0, validator=not_negative)
    after: float = field(default=15.0, validator=not_negative)
    average: float = field(default=8.0, validator=positive)


@frozen(kw_only=True)
class Span:
    """A stretch of one `session` (its number, name or a pattern): seconds since its first sample, and how many."""

    session: int | str
    time: float = field(validator=not_negative)
    duration: float = field(default=0.0, validator=not_negative)


@frozen(kw_only=True)
class AddedEvent(Span):
    """An event that the user knows of. Its span is masked, and a leap also gets a step."""

    kind: Literal["leap", "glitch"]


def _lasting(_: object, attribute: "Attribute[Any]", spans: tuple[Span, ...]) -> None:
    if not all(span.duration for span in spans):
        raise InputError(f"Each {attribute.name} needs a duration, in seconds.")


@frozen(kw_only=True)
class CleanSettings:
    """What is dealt with beyond the paper's clipping; docs/cleaning.md explains each field."""

    enabled: bool = True
    leaps: bool = True
    glitches: bool = True
    lines: bool = True
    noise: bool = True
    ageing: bool = True
    add: tuple[AddedEvent, ...] = ()
    veto: tuple[Span, ...] = field(default=(), validator=_lasting)


@frozen(kw_only=True)
class Settings:
    """How a campaign is analysed; docs/campaign.md explains each field."""

    estimator: str | None = None
    gapfill: str | None = None
    noise: str | None = None
    drift: str = "polynomial"
    signals: tuple[str, ...] = ()
    options: Mapping[str, Option] = field(factory=dict)
    exclude: tuple[int | str, ...] = ()
    skip_bad: bool = False
    check_channels: bool = True
    conventions: Conventions = field(factory=Conventions)
    calibrate: bool = True
    estimate: tuple[str, ...] | None = None
    per_session: tuple[str, ...] = ()
    priors: Mapping[str, Prior] = field(factory=dict)
    mask: MaskSettings = MaskSettings()
    clean: CleanSettings = CleanSettings()
    systematics: tuple[Systematic, ...] = ()
    inject: float | None = field(default=None, validator=validators.optional(finite))
    band_bins: float = field(default=12.0, validator=positive)
    min_passes: int = field(default=2, validator=positive)
    max_passes: int = field(default=5, validator=positive)
    tolerance: float = field(default=0.1, validator=positive)
    combine: Domain = "frequency"
    joint: bool = False
    exact: bool = False
    propagate: Propagation = "analytic"
    draws: int = field(default=100, validator=positive)
    seed: int = field(default=0, validator=not_negative)


@frozen(kw_only=True)
class SessionEntry:
    """One session of a campaign.

    purposes: names of calibrations; empty means those that recognise the session's name.
    segments: [from, to] in orbits since the first sample; empty means the whole session.
    bands: [low, high] in Hz; empty means round the measured lines.
    level: the level folder to read, or the start of its name, where there are several.
    channels: paths that replace the search, by the file's usual name.
    epoch: the UTC date from which its dates count; 2000-01-01 unless the campaign gives another.
    """

    path: str
    purposes: tuple[str, ...] = ()
    segments: tuple[Band, ...] = field(default=(), validator=_ranges)
    bands: tuple[Band, ...] = field(default=(), validator=_ranges)
    level: str | None = None
    channels: Mapping[str, str] = field(factory=dict)
    epoch: str | None = None
