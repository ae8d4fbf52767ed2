"""The records with which plugins describe parameters, manoeuvres of the satellite, and how to fit a calibration.

The measurement equation models the difference of two test masses' accelerations as a sum of terms. One of them is
δ × gravity, where δ measures a violation of the equivalence principle. The others are defects of the instrument, and
each declares its `Parameter`s. A calibration measures some of those in a session (one stretch of measurement) during
which a `Manoeuvre` makes their effect large. It tells the pipeline how to fit that session by returning a `Plan`.
"""

from collections.abc import Mapping

from attrs import field, frozen

from microscope_core.data.arrays import Floats


@frozen
class Parameter:
    """A parameter of the measurement equation, with its default prior.

    name: the name by which terms, priors and results refer to it.
    unit: its SI unit, which is empty if it is dimensionless.
    value: the mean of its default prior.
    sigma: the standard deviation of that prior.
    assumed: no session is expected to measure it, so there is no warning if it stays at its prior.
    optional: it takes part in the analysis, and appears in the `values` that its term is given, only if a session
        measures it or the user gives it a prior.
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
    """A sinusoidal motion, amplitude × sin(2π frequency t), along an axis or about it.

    axis: a unit vector in the instrument's frame.
    amplitude: in m/s², rad, m or a channel's unit, according to the field of the `Manoeuvre` that holds it.
    frequency: in Hz.

    This one rocks the satellite by 0.05 rad about z:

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
    """What the satellite does during a session, as the simulator needs to know it.

    session: the session's name without its number and its instrument, such as CAL_K1dxDFIS1_01. Calibrations that give
        the same name share one session.
    orbits: the session's length. An orbit takes 99 minutes.
    spin: the rate of rotation about y, against the orbital motion, as a multiple of the orbital frequency f_orb.
    push: an oscillating acceleration of the whole satellite, in m/s².
    rock: an oscillating rotation of the whole satellite, in rad.
    inner: an oscillating displacement of the inner test mass, in m.
    outer: an oscillating displacement of the outer test mass, in m.
    heater: the period, in seconds, at which a heater beside the first temperature probe is switched, or 0 for none.
    drive: an oscillation that is added to each of these further channels, such as a coil's magnetic field, in the
        channel's SI unit. Its axis counts only for a channel of three components.

    Here the satellite is pushed to and fro along x for five orbits, without spin:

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
    drive: Mapping[str, Oscillation] = field(factory=dict, kw_only=True, hash=False)


@frozen
class Combination:
    """A derived quantity that is linear in the parameters: Σ coefficient × parameter.

    coefficients: by the parameter's name.
    unit: the SI unit of the sum.
    sigmas: the standard errors of any coefficients that were themselves measured, by the parameter's name.

    A combination that is listed in a `Plan` is reported with its error. For example, the quadratic response of the
    inner sensor is the sum of the common part, k2c, and the differential part, k2d:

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
    """How one session is to be fitted for a calibration.

    lines: the measured frequencies (Hz) that carry the calibration's signal, each under a label. An estimator that fits
        only in bands of frequency is given a band around each.
    nuisance: further regressors by name, each of shape (n,). They are fitted in this session alone.
    derived: combinations of parameters to report, by name.
    parameters: those of the calibration's parameters that this session can measure, if that depends on its data. None
        means all of them.

    This plan fits a signal at 1.2 mHz, and lets a cosine and a sine absorb whatever lies at its third harmonic:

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
