"""Checks that a session's channels belong together: one clock, one frame, SI units, and one orbit round the Earth.

A session is one uninterrupted measurement, and a channel is one of its recorded quantities. The fit estimates the
noise PSD from the data, so a fit to a misread channel looks as good as any other. The channels are therefore checked
before any fit (`campaign/screening.py`), against laws that hold whatever the orbit, the spin and the manoeuvre:

- The accelerations and the displacements of the test masses lie within the instrument's range.
- The gravity g has the magnitude of some orbit round the Earth. That magnitude gives the distance r.
- The gravity gradient is that of a point mass: T = (GM/r³)(3 ĝĝᵀ − 1).
- In an inertial frame, g turns at the rate θ̇ of a free fall: r θ̇² = |g| + r̈. The satellite's angular velocity Ω is
  used to go from the instrument's frame to an inertial one, so this law tests Ω too.
- The angular acceleration Ω̇ integrates to the change of Ω.

"Rocking" is the angular oscillation that the satellite makes in some calibration sessions. Throughout this file,
`indices` are the sample numbers at which a law is tested.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.spatial.transform import Rotation

from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.session import Session
from microscope_core.environment.kepler import (
    GM,
    MISSION_GRAVITY,
    distance_from_gravity,
    is_earth_orbit,
    is_mission_orbit,
)

# The relative error that is allowed in T. The Earth's flattening moves T by under 1 % from that of a point mass.
_GRADIENT_TOLERANCE = 0.03
# The relative error that is allowed in θ̇. On the real orbit its law holds to 0.1 %; the rest allows for the noise of
# the attitude.
_ORBITAL_RATE_TOLERANCE = 0.02
# In s, the interval over which the turning of g is measured. A longer one is more often broken by a gap.
_TURN_INTERVAL = 2.0
# In s, the step of the second difference that gives r̈. It is short beside an orbit, yet does not amplify rounding.
_RADIAL_STEP = 60.0
# In s, the intervals over which Ω̇ is integrated. The first is an eighth of the period of the mission's rocking. A
# rocking whose period divides that interval would not show in it, so there is a second one, in the golden ratio.
_INTEGRATION_INTERVALS = (100.0, 61.8)
# In rad/s, the rms change of Ω over such an interval from which the satellite counts as rocking. The mission's
# rocking gives 2e-4, and the jitter of the attitude under a tenth of that.
_MIN_ROCKING = 5e-5
# In m/s², the largest believable bias of an acceleration. It is beyond the sensors' range.
_MAX_BIAS = 1e-3
# In m/s², the largest believable change from one sample to the next. It is 200 times that of the design noise, and
# under 1,000 times that of the quieter noise seen in flight, so that data in mm/s² are caught.
_MAX_SAMPLE_CHANGE = 1e-7
# In m, the largest believable displacement. The masses can move by 0.6 mm.
_MAX_DISPLACEMENT = 1e-3
# In Hz, the range of believable sampling rates. The mission sampled at 4 Hz, and dates in a wrong unit miss this range.
_SAMPLING_RATE_RANGE = (0.02, 100.0)
# The laws are tested at about this many samples, which is quick and enough for the quantiles that are compared.
_CHECKED_SAMPLES = 2000
# The factors by which common non-SI units enlarge a channel, each with the unit's name.
_UNIT_FACTORS = {180 / np.pi: "degrees", 0.5 / np.pi: "turns", 1e9: "Eötvös or nm", 1e6: "µ-units", 1e5: "mGal"}


def find_inconsistencies(session: Session) -> list[str]:
    """Return a message for each law that the session's channels break. The list is empty for a sound session."""
    lowest_rate, highest_rate = _SAMPLING_RATE_RANGE
    if not lowest_rate < session.fs < highest_rate:
        return [f"It is sampled at {session.fs:.4g} Hz, where the mission has 4. Its dates must be in milliseconds."]
    valid_indices = np.flatnonzero(session.valid)
    # The stride is made odd, so that it does not lock onto the spin.
    stride = (len(valid_indices) // _CHECKED_SAMPLES) | 1
    indices = valid_indices[::stride]
    return [
        *_check_magnitudes(session, indices),
        *_check_orbit(session, indices),
        *_check_angular_acceleration(session, indices),
    ]


def _unit_hint(ratio: float) -> str:
    """Return a sentence that explains why a channel is `ratio` times its expected value, with a space before it.

    The ratio must be within 5 % of −1, of a power of ten or of a known unit's factor. Otherwise return "".
    """
    if not 0 < abs(ratio) < np.inf:
        return ""
    if abs(ratio + 1) < 0.05:
        return " Its sign is reversed."
    powers_of_ten = {10.0**power: "" for power in range(-9, 10) if power}
    for factor, unit in (powers_of_ten | _UNIT_FACTORS).items():
        if abs(abs(ratio) / factor - 1) < 0.05:
            guess = f" ({unit}?)" if unit else ""
            return f" It is {factor:.4g} times too large, so its unit is wrong{guess}."
    return ""


def _with_valid_neighbours(session: Session, indices: Indices, *lags: int) -> Indices:
    """Return those indices i for which the sample i + lag exists and is valid, for each of the `lags`."""
    for lag in lags:
        indices = indices[(indices + lag >= 0) & (indices + lag < len(session))]
        indices = indices[session.valid[indices + lag]]
    return indices


def _check_magnitudes(session: Session, indices: Indices) -> Iterator[str]:
    """Yield a message for each acceleration or displacement that is too large to be in SI units."""
    pairs = _with_valid_neighbours(session, indices, 1)
    triples = _with_valid_neighbours(session, indices, 1, 2)
    for name in ("half_difference", "common"):
        if name not in session or not len(pairs):
            continue
        along_x = np.atleast_2d(session[name])[0]
        bias = np.median(np.abs(along_x[pairs]))
        change = np.median(np.abs(along_x[pairs + 1] - along_x[pairs]))
        if len(triples):
            # A fast manoeuvre has large first differences too, but small second ones. In white noise, the second
            # differences are √3 times the first.
            second_differences = along_x[triples + 2] - 2 * along_x[triples + 1] + along_x[triples]
            change = min(change, np.median(np.abs(second_differences)) / 3**0.5)
        if bias > _MAX_BIAS or change > _MAX_SAMPLE_CHANGE:
            yield (
                f"Its {name} along x is about {bias:.2g} and changes by {change:.2g} from sample to sample, which is "
                "too much for m/s². Check its unit."
            )
    if "displacement" in session:
        displacement = np.quantile(np.abs(session["displacement"][:, indices]), 0.9, axis=1).max()
        if displacement > _MAX_DISPLACEMENT:
            yield f"Its masses are {displacement:.2g} apart, which is too much for metres. Check the positions' unit."


def _check_orbit(session: Session, indices: Indices) -> Iterator[str]:
    """Yield a message for each way in which g, T and Ω fail to describe one orbit round the Earth.

    |g|, T and the rate at which g turns each give the distance from the Earth. Any orbit is accepted if they agree.
    """
    if "gravity" not in session:
        return
    magnitudes = np.linalg.norm(session["gravity"][:, indices], axis=0)
    low, median, high = np.quantile(magnitudes, [0.05, 0.5, 0.95])
    comparison = f"|g| is {low:.4g} to {high:.4g}, where MICROSCOPE's orbit has {MISSION_GRAVITY} m/s²"
    hint = _unit_hint(median / MISSION_GRAVITY)
    if not is_earth_orbit(low, high):
        yield f"{comparison}, and no orbit round the Earth has that.{hint}"
        return
    faults = []
    if "gradient" in session:
        faults.append(_check_gradient(session, indices))
    if "omega" in session:
        faults.append(_check_orbital_rate(session, indices))
    # If |g| is not the mission's and no other channel confirms it, then g itself is the likely culprit.
    if all(faults) and not is_mission_orbit(low, high):
        advice = hint or " Check its unit, and that g, T and Ω come from the same flight."
        yield f"{comparison}, and neither T nor the turning of g shows another orbit with that gravity.{advice}"
    else:
        yield from (fault for fault in faults if fault)


def _gravity_at(session: Session, indices: Indices) -> tuple[Floats, Floats]:
    """Return the magnitude of g in m/s², shape (m,), and its direction, shape (3, m), at m samples."""
    gravity = session["gravity"][:, indices]
    magnitude = np.maximum(np.linalg.norm(gravity, axis=0), 1e-30)  # a few samples may be zero
    return magnitude, gravity / magnitude


def _check_gradient(session: Session, indices: Indices) -> str | None:
    """Return a message if T differs from the point mass's (GM/r³)(3 ĝĝᵀ − 1), or None if it agrees."""
    gravity, down = _gravity_at(session, indices)
    measured = session["gradient"][:, indices]
    rows, columns = np.triu_indices(3)  # the channel holds the six components of the upper triangle
    identity = (rows == columns)[:, None]
    expected = GM / distance_from_gravity(gravity) ** 3 * (3 * down[rows] * down[columns] - identity)
    expected_norm = np.linalg.norm(expected, axis=0)
    relative_error = np.quantile(np.linalg.norm(measured - expected, axis=0) / expected_norm, 0.9)
    if relative_error <= _GRADIENT_TOLERANCE:
        return None
    ratio = float(np.median(np.sum(measured * expected, axis=0) / expected_norm**2))
    advice = _unit_hint(ratio) or " Check the order of its components, and that g and T have the same dates and axes."
    return f"The gradient T differs by {relative_error:.0%} from the one that goes with g.{advice}"


def _check_orbital_rate(session: Session, indices: Indices) -> str | None:
    """Return a message if g, seen from an inertial frame, does not turn at the rate of a free fall.

    Return None if it does, or if the gaps leave no sample at which to tell.
    """
    radial_lag = max(min(round(_RADIAL_STEP * session.fs), len(session) // 4), 1)
    usable = _with_valid_neighbours(session, indices, -radial_lag, radial_lag)
    steps = 2 * max(round(_TURN_INTERVAL * session.fs / 2), 1)
    starts = _with_valid_neighbours(session, usable, *range(1, steps + 1))
    if not len(starts):  # the gaps leave no whole interval, so follow g for one sample only
        steps = 1
        starts = _with_valid_neighbours(session, usable, 1)
    if not len(starts):
        return None

    expected_rate = _free_fall_rate(session, starts, radial_lag)
    _, down_before = _gravity_at(session, starts)
    _, down_after = _gravity_at(session, starts + steps)
    down_after_without_spin = _integrate_rotation(session, starts, steps).apply(down_after.T).T
    orbital_rate = _angle_between(down_before, down_after_without_spin) * session.fs / steps / (2 * np.pi)
    if np.quantile(np.abs(orbital_rate / expected_rate - 1), 0.9) <= _ORBITAL_RATE_TOLERANCE:
        return None

    apparent_rate = _angle_between(down_before, down_after) * session.fs / steps / (2 * np.pi)
    spin_rate = np.linalg.norm(session["omega"][:, starts], axis=0) / (2 * np.pi)
    f_apparent = float(np.median(apparent_rate))
    f_spin = float(np.median(spin_rate))
    f_orb = float(np.median(expected_rate))
    low, high = 1e3 * np.quantile(orbital_rate, [0.05, 0.95])
    hint = _unit_hint(f_spin / max(f_apparent - f_orb, 1e-12)) if f_spin > f_orb else ""
    return (
        f"g turns at {1e3 * f_apparent:.4g} mHz and Ω gives a spin of {1e3 * f_spin:.4g} mHz. Together they give "
        f"f_orb = {low:.4g} to {high:.4g} mHz, where |g| gives {1e3 * f_orb:.4g}. "
        f"Check the dates of g and Ω, and the unit and sign of Ω.{hint}"
    )


def _free_fall_rate(session: Session, indices: Indices, lag: int) -> Floats:
    """Return θ̇/2π in Hz at each of the samples, from r θ̇² = |g| + r̈. r̈ is a second difference over ±`lag` samples."""
    gravity, _ = _gravity_at(session, indices)
    distance = distance_from_gravity(gravity)
    earlier_distance = distance_from_gravity(_gravity_at(session, indices - lag)[0])
    later_distance = distance_from_gravity(_gravity_at(session, indices + lag)[0])
    radial_acceleration = (earlier_distance - 2 * distance + later_distance) * (session.fs / lag) ** 2
    rate: Floats = np.sqrt(np.maximum(gravity + radial_acceleration, 1e-30) / distance) / (2 * np.pi)
    return rate


def _integrate_rotation(session: Session, starts: Indices, steps: int) -> Rotation:
    """Return, for each of `starts`, the rotation from the instrument's axes `steps` samples later to its axes then.

    Ω is integrated as a product of finite rotations, each with the coning correction (the cross product below). A
    steady spin is therefore exact, however fast it is.
    """
    angles_per_sample = (session["omega"][:, starts + lag].T / session.fs for lag in range(steps + 1))
    rotation = Rotation.identity(len(starts))
    for before, after in pairwise(angles_per_sample):
        rotation = rotation * Rotation.from_rotvec((before + after) / 2 + np.cross(before, after) / 12)
    return rotation


def _angle_between(first: Floats, second: Floats) -> Floats:
    """Return the angles in rad, shape (m,), between two sets of vectors of shape (3, m)."""
    sine = np.linalg.norm(np.cross(first, second, axis=0), axis=0)
    cosine = np.sum(first * second, axis=0)
    angle: Floats = np.arctan2(sine, cosine)
    return angle


def _check_angular_acceleration(session: Session, indices: Indices) -> Iterator[str]:
    """Yield one message if the integral of Ω̇ is not the change of Ω."""
    if "omega" not in session or "omega_dot" not in session:
        return
    # Both running sums skip the same steps: those that begin or end in a gap.
    is_valid_step = session.valid[1:] & session.valid[:-1]
    omega_dot = session["omega_dot"]
    running_change = np.cumsum(np.diff(session["omega"]) * is_valid_step, axis=1)
    running_integral = np.cumsum((omega_dot[:, 1:] + omega_dot[:, :-1]) * (is_valid_step / (2 * session.fs)), axis=1)
    for interval in _INTEGRATION_INTERVALS:
        lag = max(round(interval * session.fs), 1)
        starts = indices[indices + lag < len(is_valid_step)]
        if len(starts) < 2:
            continue
        change = running_change[:, starts + lag] - running_change[:, starts]
        integral = running_integral[:, starts + lag] - running_integral[:, starts]
        if fault := _compare_change_with_integral(change, integral):
            yield fault
            return


def _compare_change_with_integral(change: Floats, integral: Floats) -> str | None:
    """Return a message if the changes of Ω and the integrals of Ω̇ disagree, or None if they agree.

    Both have shape (3, m), in rad/s, for the same m intervals. They come from different sensors, so only gross faults
    count, and a constant bias of Ω̇ is no fault.
    """
    intervals = change.shape[1]
    change = (change - change.mean(axis=1, keepdims=True)).ravel()
    integral = (integral - integral.mean(axis=1, keepdims=True)).ravel()
    change_norm = np.linalg.norm(change)
    integral_norm = np.linalg.norm(integral)
    larger_norm = max(change_norm, integral_norm)
    ratio = float(integral @ change / change_norm**2) if change_norm else np.inf

    # A rocking stands far above the noise, so the two must then agree to 20 %.
    is_rocking = larger_norm > _MIN_ROCKING * intervals**0.5
    differs_in_rocking = is_rocking and np.linalg.norm(integral - change) > 0.2 * larger_norm
    # Even without rocking, a wrong unit shows as a close correlation whose slope is far from one.
    is_correlated = change_norm and integral_norm and abs(integral @ change) > 0.95 * change_norm * integral_norm
    differs_in_scale = is_correlated and abs(ratio - 1) > 0.5
    if differs_in_rocking or differs_in_scale:
        return f"Ω̇ is not the rate of change of Ω.{_unit_hint(ratio) or ' Check the dates, axes and units of both.'}"
    return None
