"""Measuring, in one segment, the signals whose size or phase mechanics fixes. They test the files' conventions.

A segment is a stretch of data that is fitted in one piece. "The difference" is that of the two test masses'
accelerations, and the offcentring Δ is the distance between their centres. Ω is the satellite's angular velocity, and
the satellite "rocks" when it oscillates about an axis. Gravity turns in the instrument at the frequency f_EP, and "the
tide" is the acceleration T Δ that its gradient T causes. The model channels are g, T and Ω.

- The tide at 2 f_EP must give the same offcentring (Δx, Δz) on the x axis as on the z axis. That tests the axes.
- A mass that moves while the satellite rocks feels the Coriolis and Euler accelerations −(2 Ω × Δ̇ + Ω̇ × Δ) across
  its motion. No unknown parameter enters them, so they test the scale and the sign of the difference.
- While the satellite rocks, the Euler acceleration of the offcentring must be in phase with Ω̇. A part in quadrature
  shows that the model channels and the accelerations are dated by different clocks.

`campaign/conventions.py` combines these measurements over the segments, and judges them.
"""

from collections.abc import Callable, Mapping

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.session import Session
from microscope_core.errors import AnalysisError, PluginError
from microscope_core.numerics.block_regression import differenced_means, robust_regression
from microscope_core.numerics.lines import strongest_line
from microscope_core.series.cleaning.detections import normalise_variance
from microscope_core.session.fit import SessionFit

# Twenty orbits at 4 Hz measure each of these signals far better than its test needs.
_MOST_SAMPLES = 476_000
# With this many averaging windows in a period, the first difference keeps three quarters of a line's amplitude.
_WINDOWS_PER_PERIOD = 8
# The tide's test needs the orbit to lie in the instrument's x–z plane: T_xy and T_yz under this fraction of T_xz.
_MOST_OUT_OF_PLANE = 0.05
# In m, the amplitude from which a mass counts as moved on purpose. The mission moved it by 5 µm.
_LEAST_MOTION = 1e-7
# In rad/s², the amplitude of Ω̇ from which the satellite counts as rocking. The mission's rocking gives 3e-6.
_LEAST_ROCKING = 3e-8
# A channel counts as one sinusoid if a line holds this fraction of its variance.
_PURE_LINE = 0.5
# A column of the fit is the Euler term if its correlation with Ω̇ is at least this.
_LEAST_CORRELATION = 0.9


@frozen
class Measurement:
    """A `value` and its standard error `sigma`."""

    value: float
    sigma: float


@frozen
class Offcentring:
    """The offcentring (`x`, `z`) that explains the tide on one axis, and the error `sigma` of each part, in m."""

    x: float
    z: float
    sigma: float


@frozen
class KnownSignals:
    """What one segment shows of each signal. A field is empty or None if the segment has no such signal.

    tide_as_x: for each of the three components of the difference, the offcentring that it implies if it is the x axis.
    tide_as_z: for each of those components, the offcentring that it implies if it is the z axis.
    gain: the Coriolis and Euler accelerations of a moving mass, over those that mechanics predicts.
    lag: the seconds by which the dates of the model channels are late.
    """

    tide_as_x: tuple[Offcentring, ...] = ()
    tide_as_z: tuple[Offcentring, ...] = ()
    gain: Measurement | None = None
    lag: Measurement | None = None


def measure_known_signals(
    fitted: SessionFit, values: Mapping[str, float], estimate: Callable[[Problem], Fit], *, science: bool
) -> KnownSignals:
    """Return measurements of whichever of the signals the fitted segment holds.

    values: the parameters with which its data were corrected.
    estimate: the estimator that fitted it.
    science: whether the segment tests the equivalence principle. Only then is the tide measured, and nothing else.
    """
    session = evolve(fitted.session, valid=fitted.problem.valid).cut(0, _MOST_SAMPLES)
    if science:
        return _measure_tide(session, fitted.plan.lines["f_EP"])
    gain, lag = _measure_moving_mass(session)
    return KnownSignals(gain=gain, lag=lag or _measure_rocking_lag(fitted, values, estimate))


def _difference_components(session: Session) -> list[Floats]:
    """Return the full difference along x, y and z, or nothing if the session has no transverse measurements."""
    if "half_difference_yz" not in session:
        return []
    return [2 * session["half_difference"], *(2 * session["half_difference_yz"])]


def _drift_terms(session: Session) -> list[Floats]:
    """Return the regressors t, t² and t³, each of shape (n,), with t running from −1 to 1."""
    time = np.linspace(-1, 1, len(session))
    return [time, time * time, time * time * time]


def _window_step(session: Session, frequency: float) -> int:
    """Return the number of samples from one averaging window to the next, for a line at `frequency` Hz."""
    return max(round(session.fs / frequency / _WINDOWS_PER_PERIOD), 1)


def _measure_tide(session: Session, f_ep: float) -> KnownSignals:
    """Return the offcentrings from fits of T_xx Δx + T_xz Δz, and of T_xz Δx + T_zz Δz, to each component.

    The answer is empty if a channel is missing, if the orbit is not in the x–z plane, or if a fit fails.
    """
    components = _difference_components(session)
    if not components or "gradient" not in session:
        return KnownSignals()
    means = differenced_means(
        [*components, *session["gradient"], *_drift_terms(session)], session.valid, _window_step(session, 2 * f_ep)
    )
    targets = means[:3]
    xx, xy, xz, _, yz, zz = means[3:9]
    drift = means[9:]
    if max(np.linalg.norm(xy), np.linalg.norm(yz)) > _MOST_OUT_OF_PLANE * np.linalg.norm(xz):
        return KnownSignals()
    found = []
    for tide in (np.array([xx, xz]), np.array([xz, zz])):
        for target in targets:
            if (estimate := robust_regression(target, tide, drift)) is None:
                return KnownSignals()
            x, z = estimate.values.tolist()
            found.append(Offcentring(x, z, float(estimate.sigmas.max())))
    return KnownSignals(tide_as_x=tuple(found[:3]), tide_as_z=tuple(found[3:]))


def _measure_moving_mass(session: Session) -> tuple[Measurement | None, Measurement | None]:
    """Return the gain and the lag that the Coriolis and Euler accelerations of a moving mass show.

    Each is None if it cannot be measured. They need one mass to oscillate while the satellite rocks about another axis.
    """
    needed = ("displacement", "displacement_rate", "omega", "omega_dot", "gradient")
    components = _difference_components(session)
    if not components or not all(channel in session for channel in needed):
        return None, None
    moving_axis = int(np.argmax(session["displacement"].std(axis=1, where=session.valid)))
    motion = strongest_line(session["displacement"][moving_axis], session.valid, session.fs)
    rocking = _find_rocking(session)
    if rocking is None or motion.share < _PURE_LINE or motion.amplitude < _LEAST_MOTION:
        return None, None
    rocking_axis, rocking_frequency = rocking
    if rocking_axis == moving_axis:
        return None, None
    across = 3 - rocking_axis - moving_axis  # the third axis, since the three indices add up to 3
    position = session["displacement"]
    velocity = session["displacement_rate"]
    omega = session["omega"]
    omega_dot = session["omega_dot"]

    def acceleration(rate: Floats, rate_of_change: Floats) -> Floats:
        """Return −(2 Ω × Δ̇ + Ω̇ × Δ) along the third axis in m/s², for Ω = `rate` and Ω̇ = `rate_of_change`."""
        vector = -2 * np.cross(rate, velocity, axis=0) - np.cross(rate_of_change, position, axis=0)
        component: Floats = vector[across]
        return component

    angular_frequency = 2 * np.pi * rocking_frequency
    predicted = acceleration(omega, omega_dot)
    # This is the derivative of the prediction with respect to the date at which Ω is taken, since Ω̈ = −ω² Ω.
    quadrature = acceleration(omega_dot, -(angular_frequency**2) * omega)
    # The fixed offcentring has lines of its own, and so has the cross-talk from the moving axis.
    rate = omega[rocking_axis]
    rate_of_change = omega_dot[rocking_axis]
    nuisance = [rate, rate_of_change, rate * rate, position[moving_axis], velocity[moving_axis], *session["gradient"]]
    rows = [components[across], predicted, quadrature, *nuisance, *_drift_terms(session)]
    means = differenced_means(rows, session.valid, _window_step(session, motion.frequency + rocking_frequency))
    if (estimate := robust_regression(means[0], means[1:3], means[3:])) is None:
        return None, None
    in_phase, in_quadrature = map(Measurement, estimate.values.tolist(), estimate.sigmas.tolist())
    size = float(np.hypot(in_phase.value, angular_frequency * in_quadrature.value))
    gain = Measurement(float(np.copysign(size, in_phase.value)), in_phase.sigma)
    return gain, _lag_from_phase(in_phase.value, in_quadrature, angular_frequency)


def _find_rocking(session: Session) -> tuple[int, float] | None:
    """Return the axis about which the satellite rocks and the frequency in Hz, or None if it does not rock."""
    if "omega_dot" not in session:
        return None
    sizes = session["omega_dot"].std(axis=1, where=session.valid)
    axis = int(np.argmax(sizes))
    if sizes[axis] * 2**0.5 < _LEAST_ROCKING:
        return None
    line = strongest_line(session["omega_dot"][axis], session.valid, session.fs)
    return (axis, line.frequency) if line.share > _PURE_LINE else None


def _measure_rocking_lag(
    fitted: SessionFit, values: Mapping[str, float], estimate: Callable[[Problem], Fit]
) -> Measurement | None:
    """Return the lag in seconds that the rocking shows, or None if the segment has no Euler term to show it.

    The session is fitted again, with the time derivative of its Euler term as a further column. A lag of one second
    is under 1 % of that term, so this needs the full precision of the estimator.
    """
    session = fitted.session
    problem = fitted.problem
    if (rocking := _find_rocking(session)) is None:
        return None
    axis, frequency = rocking
    columns = problem.design[:, : len(fitted.parameter_names)].T
    correlations = np.abs(np.corrcoef(session["omega_dot"][axis], columns)[0, 1:])
    euler = int(np.argmax(correlations))
    if not correlations[euler] > _LEAST_CORRELATION:
        return None
    angular_frequency = 2 * np.pi * frequency
    # The derivative is that of the column's sinusoid, because differences would amplify the attitude's jitter.
    phase = angular_frequency * session.times
    cosine = np.cos(phase)
    sine = np.sin(phase)
    a, b = np.linalg.lstsq(np.column_stack([cosine, sine])[problem.valid], columns[euler][problem.valid])[0]
    derivative = angular_frequency * (b * cosine - a * sine)
    extended = evolve(
        problem,
        design=np.vstack([problem.design.T, derivative]).T,
        names=(*problem.names, "clock offset"),
        noise=fitted.fit.noise,
    )
    try:
        fit = estimate(normalise_variance(extended, fitted.clean.noise_scale))
    except PluginError:
        raise
    except AnalysisError:  # the clock is then only assumed
        return None
    in_quadrature = Measurement(float(fit.values[-1]), float(fit.sigmas[-1]))
    in_phase = values[fitted.parameter_names[euler]] + float(fit.values[euler])
    return _lag_from_phase(in_phase, in_quadrature, angular_frequency)


def _lag_from_phase(in_phase: float, in_quadrature: Measurement, angular_frequency: float) -> Measurement | None:
    """Return τ for a sinusoid that is measured as A c(t + τ) = A [cos(ωτ) c(t) + sin(ωτ)/ω ċ(t)].

    `in_phase` and `in_quadrature` are the fitted coefficients of c and of ċ. A may have either sign. Return None
    if the first is zero, or the second has no error.
    """
    if not (in_phase and in_quadrature.sigma > 0):
        return None
    amplitude = np.hypot(in_phase, angular_frequency * in_quadrature.value)
    lag = np.arctan(angular_frequency * in_quadrature.value / in_phase) / angular_frequency
    return Measurement(float(lag), float(in_quadrature.sigma / amplitude))
