"""What terms and calibrations declare."""

from collections.abc import Mapping

from attrs import field, frozen

from microscope_core.data.arrays import Floats


@frozen
class Parameter:
    """A parameter of the measurement equation, with its SI `unit` and its default prior, `value` ± `sigma`.

    assumed: no session is expected to measure it, so keeping the prior deserves no warning.
    optional: it is in a run, and in the `values` that its term gets, only if a session measures it or it has a prior.
    largest: the largest size that the instrument's specification allows, in `unit`. It bounds the parameter's effect
        on δ when nothing measures it, and an estimate far above it casts doubt on the unit of the accelerations.

    >>> import microscope_core as mc
    >>> sensitivity = mc.Parameter("thermal_sensitivity", "m/s²/K", value=4e-9, sigma=1e-9)
    >>> print(sensitivity.value, "±", sensitivity.sigma, sensitivity.unit)
    4e-09 ± 1e-09 m/s²/K
    """

    name: str
    unit: str = ""
    value: float = 0.0
    sigma: float = 0.0
    assumed: bool = field(default=False, kw_only=True)
    optional: bool = field(default=False, kw_only=True)
    largest: float | None = field(default=None, kw_only=True)


@frozen
class Oscillation:
    """amplitude × sin(2π frequency t) along or about a unit `axis` of the instrument frame; frequency in Hz.

    The amplitude's unit follows from its place in a `Manoeuvre`. Rocking by 0.05 rad about z:

    >>> import microscope_core as mc
    >>> rock = mc.Oscillation(axis=(0, 0, 1), amplitude=0.05, frequency=1.3e-3)
    >>> round(1 / rock.frequency)  # the period, in seconds
    769
    """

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
    heater: the period in s at which a heater beside the first probe is switched, or 0 for none.

    Five orbits without spin, pushed to and fro along x:

    >>> import microscope_core as mc
    >>> manoeuvre = mc.Manoeuvre("CAL_K1dxDFIS1_01", orbits=5, push=mc.Oscillation((1, 0, 0), 5e-8, 1.2e-3))
    >>> manoeuvre.spin, manoeuvre.push.amplitude
    (0.0, 5e-08)
    """

    session: str
    orbits: float
    spin: float = field(default=0.0, kw_only=True)
    push: Oscillation | None = field(default=None, kw_only=True)
    rock: Oscillation | None = field(default=None, kw_only=True)
    inner: Oscillation | None = field(default=None, kw_only=True)
    outer: Oscillation | None = field(default=None, kw_only=True)
    heater: float = field(default=0.0, kw_only=True)


@frozen
class Combination:
    """A derived quantity: Σ coefficient × parameter, in `unit`. `sigmas` are the coefficients' own errors.

    Listed in a `Plan`, it is reported with its error. The inner mass's quadratic factor is k2c + k2d:

    >>> import microscope_core as mc
    >>> inner = mc.Combination({"k2c": 1.0, "k2d": 1.0}, unit="s²/m")
    >>> values = {"k2c": 1500.0, "k2d": 5600.0}
    >>> sum(weight * values[name] for name, weight in inner.coefficients.items())
    7100.0
    """

    coefficients: Mapping[str, float]
    unit: str = ""
    sigmas: Mapping[str, float] = field(factory=dict, kw_only=True)


@frozen(eq=False)
class Plan:
    """How a calibration wants one session fitted.

    lines: the measured frequencies (Hz) that carry the signal, by label. The fit's bands surround them.
    nuisance: extra regressors, each of shape (n,), fitted in this session alone.
    derived: combinations of parameters to report, by name.
    parameters: those of the calibration's that this session can measure, if that depends on its data; None for all.

    Fit round a line at 1.2 mHz, and leave free whatever lies at its third harmonic:

    >>> import numpy as np
    >>> import microscope_core as mc
    >>> phase = 2 * np.pi * 3 * 1.2e-3 * np.arange(24_000) / 4.0
    >>> plan = mc.Plan({"f_push": 1.2e-3}, nuisance={"cos 3f": np.cos(phase), "sin 3f": np.sin(phase)})
    >>> plan.lines, list(plan.nuisance)
    ({'f_push': 0.0012}, ['cos 3f', 'sin 3f'])
    """

    lines: Mapping[str, float]
    nuisance: Mapping[str, Floats] = field(factory=dict, kw_only=True)
    derived: Mapping[str, Combination] = field(factory=dict, kw_only=True)
    parameters: tuple[str, ...] | None = field(default=None, kw_only=True)
