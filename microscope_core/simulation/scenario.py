"""What to simulate; docs/simulation.md explains each field."""

from typing import Any, Literal

from attrs import Attribute, evolve, field, frozen, validators

from microscope_core.data.settings import finite, not_negative, positive
from microscope_core.errors import InputError
from microscope_core.io.mission.writer import Level

Vector = tuple[float, float, float]

_FINITE_VECTOR = validators.deep_iterable(finite)


@frozen(kw_only=True)
class Instrument:
    """The physical defects, in SI units. The defaults are the inputs of the paper's Table 1."""

    delta: float = field(default=1e-14, validator=finite)
    offcentring: Vector = field(default=(33.275e-6, -16.9e-6, -26.559e-6), validator=_FINITE_VECTOR)
    a_d: Vector = field(default=(9.877e-3, 1.5983e-3, -1.4026e-3), validator=_FINITE_VECTOR)
    a_c: tuple[float, float] = field(default=(2.99e-3, -3.75e-3), validator=_FINITE_VECTOR)
    k2d: float = field(default=5612.6, validator=finite)
    k2c: float = field(default=0.0, validator=finite)
    c_d: Vector = field(default=(0.0, 0.0, 0.0), validator=_FINITE_VECTOR)
    bias: tuple[float, float] = field(default=(2.5e-8, -1.2e-8), validator=_FINITE_VECTOR)


@frozen(kw_only=True)
class Disturbances:
    """Everything that is not in the measurement equation. The defaults are none at all."""

    noise: str = "none"
    drag_free_noise: float = field(default=0.0, validator=not_negative)
    drag_free_line: float = field(default=0.0, validator=not_negative)
    jitter: float = field(default=0.0, validator=not_negative)
    thermal_drift: float = field(default=0.0, validator=not_negative)
    stiffness: float = field(default=0.0, validator=finite)
    glitches: float = field(default=0.0, validator=not_negative)
    glitch_size: tuple[float, float] = field(default=(1.5e-8, 3e-7), validator=validators.deep_iterable(positive))
    glitch_modulation: Vector = field(default=(0.2, 0.4, 0.3), validator=_FINITE_VECTOR)
    saturation: float = field(default=2.5e-7, validator=positive)
    losses: float = field(default=0.0, validator=not_negative)


@frozen(kw_only=True)
class Troubles:
    """What spoils flight data beyond loud glitches. The defaults are none at all."""

    leaps: float = field(default=0.0, validator=not_negative)
    leap_size: tuple[float, float] = field(default=(4e-11, 2e-9), validator=validators.deep_iterable(positive))
    faint_glitches: float = field(default=0.0, validator=not_negative)
    faint_size: float = field(default=1.2e-10, validator=positive)
    faint_modulation: float = field(default=0.7, validator=finite)
    lines: float = field(default=0.0, validator=not_negative)
    louder: float = field(default=1.0, validator=positive)
    thermal_line: float = field(default=0.0, validator=finite)
    probe_noise: float = field(default=0.0, validator=not_negative)
    eclipses: float = field(default=0.0, validator=finite)
    stray_line: float = field(default=0.0, validator=not_negative)
    drifting_line: float = field(default=0.0, validator=not_negative)
    mirrored_line: float = field(default=0.0, validator=not_negative)
    warm_up: float = field(default=0.0, validator=finite)
    flips: float = field(default=0.0, validator=not_negative)
    freezes: float = field(default=0.0, validator=not_negative)
    swarm: float = field(default=0.0, validator=not_negative)


@frozen(kw_only=True)
class Ageing:
    """How far the instrument moves in a year, from the first session on, in SI units."""

    a_d11: float = field(default=0.0, validator=finite)
    k2d: float = field(default=0.0, validator=finite)
    offcentring: Vector = field(default=(0.0, 0.0, 0.0), validator=_FINITE_VECTOR)

    def applied(self, instrument: Instrument, years: float) -> Instrument:
        x, y, z = (start + years * rate for start, rate in zip(instrument.offcentring, self.offcentring, strict=True))
        a_d = (instrument.a_d[0] + years * self.a_d11, instrument.a_d[1], instrument.a_d[2])
        return evolve(instrument, offcentring=(x, y, z), a_d=a_d, k2d=instrument.k2d + years * self.k2d)

    @property
    def moving(self) -> set[str]:
        rates = {"a_d11": self.a_d11, "thermal_coupling_1": self.a_d11, "k2d": self.k2d} | {
            f"offcentring_{a}": r for a, r in zip("xyz", self.offcentring, strict=True)
        }
        return {name for name, rate in rates.items() if rate}


@frozen(kw_only=True)
class Flown:
    """One session: the manoeuvre of the calibration `purpose`, with any of these in place of its own.

    wait: days since the session before it ended.
    """

    purpose: str
    orbits: float | None = field(default=None, validator=validators.optional(positive))
    spin: float | None = field(default=None, validator=validators.optional(not_negative))
    glitches: float | None = field(default=None, validator=validators.optional(not_negative))
    leaps: float | None = field(default=None, validator=validators.optional(not_negative))
    wait: float = field(default=0.0, validator=not_negative)


def _has_a_direction(_: object, attribute: "Attribute[Any]", vector: Vector) -> None:
    if not any(vector):
        raise InputError(f"{attribute.name} is zero; give a vector in J2000.")


@frozen(kw_only=True)
class Signal:
    """amplitude × cos(2π frequency t − phase), as `scan` looks for it. direction: a sky force's, in J2000."""

    kind: Literal["acceleration", "delta", "sky"]
    amplitude: float = field(validator=finite)
    frequency: float = field(validator=not_negative)
    phase: float = field(default=0.0, validator=finite)
    direction: Vector = field(default=(0.0, 0.0, 1.0), validator=[_FINITE_VECTOR, _has_a_direction])


@frozen(kw_only=True)
class Scenario:
    sessions: tuple[Flown, ...] = ()
    instrument: Instrument = Instrument()
    disturbances: Disturbances = Disturbances()
    troubles: Troubles = Troubles()
    ageing: Ageing = Ageing()
    unit: Literal["SUEP", "SUREF"] = "SUEP"
    level: Level = "N2a"
    start: str = "2016-10-27T00:30:00"
    orbit: str | None = None
    attitude: bool = False
    signals: tuple[Signal, ...] = ()

    @property
    def with_attitude(self) -> bool:
        return self.attitude or any(signal.kind == "sky" for signal in self.signals)
