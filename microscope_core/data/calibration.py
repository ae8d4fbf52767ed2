"""What terms and calibrations declare."""

from collections.abc import Mapping

from attrs import field, frozen

from microscope_core.data.arrays import Floats


@frozen
class Parameter:
    """A parameter of the measurement equation, with its SI `unit` and its default prior, `value` ± `sigma`.

    assumed: no session is expected to measure it, so keeping the prior deserves no warning.
    """

    name: str
    unit: str = ""
    value: float = 0.0
    sigma: float = 0.0
    assumed: bool = field(default=False, kw_only=True)


@frozen
class Oscillation:
    """amplitude × sin(2π frequency t) along or about a unit `axis` of the instrument frame; frequency in Hz."""

    axis: tuple[float, float, float]
    amplitude: float
    frequency: float


@frozen
class Manoeuvre:
    """What the satellite does during a session.

    session: the session's name without number or unit, such as CAL_K1dxDFIS1_01. Calibrations that give the
        same name share one session.
    spin: rotation about y, against the orbital motion, in units of f_orb.
    push: acceleration of the satellite, m/s². rock: its rotation, rad.
    inner, outer: displacement of that test mass, m.
    """

    session: str
    orbits: float
    spin: float = field(default=0.0, kw_only=True)
    push: Oscillation | None = field(default=None, kw_only=True)
    rock: Oscillation | None = field(default=None, kw_only=True)
    inner: Oscillation | None = field(default=None, kw_only=True)
    outer: Oscillation | None = field(default=None, kw_only=True)


@frozen
class Combination:
    """A derived quantity: the sum of coefficient × parameter, in `unit`."""

    coefficients: Mapping[str, float]
    unit: str = ""


@frozen(eq=False)
class Plan:
    """How a calibration wants one session fitted.

    lines: the measured frequencies (Hz) that carry the signal, by label. The fit's bands surround them.
    nuisance: extra regressors, each of shape (n,), fitted in this session alone.
    derived: combinations of parameters to report, by name.
    """

    lines: Mapping[str, float]
    nuisance: Mapping[str, Floats] = field(factory=dict, kw_only=True)
    derived: Mapping[str, Combination] = field(factory=dict, kw_only=True)
