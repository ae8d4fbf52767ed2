"""Checks that a session's channels belong together: one clock, one frame, SI units, and one orbit round the Earth.

The noise spectrum is learnt from the data, so a fit to a misread channel looks as good as any other.
Each check is a law that holds whatever the orbit, the spin and the manoeuvre.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.spatial.transform import Rotation

from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.session import Session
from microscope_core.environment.kepler import GM, MISSION_GRAVITY, distance_at, is_earth_orbit, is_mission_orbit

# The flattening moves T by under 1 % from that of a point mass.
_GRADIENT_TOLERANCE = 0.03
# On the real orbit the law holds to 0.1 %; the rest is room for the attitude's noise.
_ORBITAL_RATE_TOLERANCE = 0.02
# Seconds: the turn of g is followed for the first; the distance is differenced over the second, to each side.
_TURN_SPAN, _RADIAL_SPAN = 2.0, 60.0
# Ω̇ is compared with the change of Ω over this many seconds, an eighth of the rocking's period. A rocking whose period
# divides that span would not show in it, so there is a second, in the golden ratio.
_RATE_SPANS = (100.0, 61.8)
# In such a span, rocking changes Ω by 2e-4 rad/s, and the attitude's jitter by under a tenth of that.
_ROCKING = 5e-5
# m/s²: the largest believable bias, which is past the sensors' range; and the largest believable change from one
# sample to the next: 200 times the design noise's, and under 1,000 times that of the quieter noise of flight.
_LARGEST_BIAS, _LARGEST_STEP = 1e-3, 1e-7
# m: the masses have 0.6 mm of room.
_LARGEST_DISPLACEMENT = 1e-3
# Hz: the mission sampled at 4.
_SAMPLING_RATES = (0.02, 100.0)
_CHECKED_SAMPLES = 2000
_FACTORS = {180 / np.pi: "degrees", 0.5 / np.pi: "turns", 1e9: "Eötvös or nm", 1e6: "µ-units", 1e5: "mGal"}


def inconsistencies(session: Session) -> list[str]:
    """A sentence on each thing that cannot be right."""
    observed = np.flatnonzero(session.valid)
    # An odd stride does not lock onto the spin.
    at = observed[:: len(observed) // _CHECKED_SAMPLES | 1]
    if not _SAMPLING_RATES[0] < session.fs < _SAMPLING_RATES[1]:
        return [f"It is sampled at {session.fs:.4g} Hz, where the mission has 4. Its dates must be in milliseconds."]
    checks = (_measured_sizes, _orbit, _angular_acceleration)
    return [fault for check in checks for fault in check(session, at)]


def _unit_hint(ratio: float) -> str:
    """For a channel that is `ratio` times what it should be."""
    if not 0 < abs(ratio) < np.inf:
        return ""
    if abs(ratio + 1) < 0.05:
        return " Its sign is reversed."
    factors = {**{10.0**power: "" for power in range(-9, 10) if power}, **_FACTORS}
    near = next((factor for factor in factors if abs(abs(ratio) / factor - 1) < 0.05), None)
    if near is None:
        return ""
    return f" It is {near:.4g} times too large, so its unit is wrong" + (
        f" ({factors[near]}?)." if factors[near] else "."
    )


def _with_neighbours(session: Session, at: Indices, *lags: int) -> Indices:
    """Those of the samples whose neighbours at these lags are valid too."""
    for lag in lags:
        at = at[(at + lag >= 0) & (at + lag < len(session))]
        at = at[session.valid[at + lag]]
    return at


def _measured_sizes(session: Session, at: Indices) -> Iterator[str]:
    pairs, triples = _with_neighbours(session, at, 1), _with_neighbours(session, at, 1, 2)
    for name in ("half_difference", "common"):
        if name not in session or not len(pairs):
            continue
        along_x = np.atleast_2d(session[name])[0]
        bias, step = np.median(np.abs(along_x[pairs])), np.median(np.abs(along_x[pairs + 1] - along_x[pairs]))
        if len(triples):  # a brisk manoeuvre makes steps but hardly bends them; white noise bends them by √3 steps
            bends = along_x[triples + 2] - 2 * along_x[triples + 1] + along_x[triples]
            step = min(step, np.median(np.abs(bends)) / 3**0.5)
        if bias > _LARGEST_BIAS or step > _LARGEST_STEP:
            yield (
                f"Its {name} along x is about {bias:.2g} and changes by {step:.2g} from sample to sample, which is "
                "too much for m/s². Check its unit."
            )
    if "displacement" in session:
        moved = np.quantile(np.abs(session["displacement"][:, at]), 0.9, axis=1).max()
        if moved > _LARGEST_DISPLACEMENT:
            yield f"Its masses are {moved:.2g} apart, which is too much for metres. Check the positions' unit."


def _orbit(session: Session, at: Indices) -> Iterator[str]:
    """|g|, T and the rate at which g turns each give the distance from the Earth. Any orbit will do if they agree."""
    if "gravity" not in session:
        return
    sizes = np.linalg.norm(session["gravity"][:, at], axis=0)
    low, middle, high = np.quantile(sizes, [0.05, 0.5, 0.95])
    stated = f"|g| is {low:.4g} to {high:.4g}, where MICROSCOPE's orbit has {MISSION_GRAVITY} m/s²"
    hint = _unit_hint(middle / MISSION_GRAVITY)
    if not is_earth_orbit(low, high):
        yield f"{stated}, and no orbit round the Earth has that.{hint}"
        return
    witnesses = {"gradient": _gradient, "omega": _orbital_rate}
    faults = [check(session, at) for channel, check in witnesses.items() if channel in session]
    if all(faults) and not is_mission_orbit(low, high):
        mend = hint or " Check its unit, and that g, T and Ω come from the same flight."
        yield f"{stated}, and neither T nor the turning of g shows another orbit with that gravity.{mend}"
    else:
        yield from filter(None, faults)


def _gravity_at(session: Session, at: Indices) -> tuple[Floats, Floats]:
    """|g|, shape (n,), and its direction, shape (3, n)."""
    gravity = session["gravity"][:, at]
    size = np.maximum(np.linalg.norm(gravity, axis=0), 1e-30)  # a few samples may be zero
    return size, gravity / size


def _gradient(session: Session, at: Indices) -> str | None:
    """T = (GM/r³)(3 ĝĝᵀ − 1), to the Earth's flattening."""
    (gravity, down), measured = _gravity_at(session, at), session["gradient"][:, at]
    rows, columns = np.triu_indices(3)
    expected = GM / distance_at(gravity) ** 3 * (3 * down[rows] * down[columns] - (rows == columns)[:, None])
    size = np.linalg.norm(expected, axis=0)
    miss = np.quantile(np.linalg.norm(measured - expected, axis=0) / size, 0.9)
    if miss <= _GRADIENT_TOLERANCE:
        return None
    hint = _unit_hint(float(np.median(np.sum(measured * expected, axis=0) / size**2)))
    return f"The gradient T differs by {miss:.0%} from the one that goes with g." + (
        hint or " Check the order of its components, and that g and T have the same dates and axes."
    )


def _orbital_rate(session: Session, at: Indices) -> str | None:
    """With the satellite's own rotation taken out, g turns at the rate θ̇ of a free fall: r θ̇² = |g| + r̈."""
    reach = max(min(round(_RADIAL_SPAN * session.fs), len(session) // 4), 1)
    inside = _with_neighbours(session, at, -reach, reach)
    for steps in (2 * max(round(_TURN_SPAN * session.fs / 2), 1), 1):  # the second, if gaps leave no whole span
        if len(first := _with_neighbours(session, inside, *range(1, steps + 1))):
            break
    else:
        return None
    (gravity, before), after = _gravity_at(session, first), _gravity_at(session, first + steps)[1]
    earlier, now, later = (distance_at(_gravity_at(session, first + lag)[0]) for lag in (-reach, 0, reach))
    radial = (earlier - 2 * now + later) * (session.fs / reach) ** 2
    expected = np.sqrt(np.maximum(gravity + radial, 1e-30) / now) / (2 * np.pi)
    unturned = _own_rotation(session, first, steps).apply(after.T).T
    orbital, seen = (_angle(before, end) * session.fs / steps / (2 * np.pi) for end in (unturned, after))
    if np.quantile(np.abs(orbital / expected - 1), 0.9) <= _ORBITAL_RATE_TOLERANCE:
        return None
    spin = np.linalg.norm(session["omega"][:, first], axis=0) / (2 * np.pi)
    f_seen, f_spin, f_orb = (float(np.median(rate)) for rate in (seen, spin, expected))
    low, high = 1e3 * np.quantile(orbital, [0.05, 0.95])
    hint = _unit_hint(f_spin / max(f_seen - f_orb, 1e-12)) if f_spin > f_orb else ""
    return (
        f"g turns at {1e3 * f_seen:.4g} mHz and Ω gives a spin of {1e3 * f_spin:.4g} mHz. Together they give f_orb = "
        f"{low:.4g} to {high:.4g} mHz, where |g| gives {1e3 * f_orb:.4g}. "
        f"Check the dates of g and Ω, and the unit and sign of Ω.{hint}"
    )


def _own_rotation(session: Session, first: Indices, steps: int) -> Rotation:
    """From the instrument's axes `steps` samples after each of `first`, to its axes then.

    Each step is a whole rotation, with the coning term, so a steady spin is exact however fast it is.
    """
    turns = (session["omega"][:, first + lag].T / session.fs for lag in range(steps + 1))
    rotation = Rotation.identity(len(first))
    for start, end in pairwise(turns):
        rotation = rotation * Rotation.from_rotvec((start + end) / 2 + np.cross(start, end) / 12)
    return rotation


def _angle(one: Floats, other: Floats) -> Floats:
    """In rad, between vectors of shape (3, n)."""
    angle: Floats = np.arctan2(np.linalg.norm(np.cross(one, other, axis=0), axis=0), np.sum(one * other, axis=0))
    return angle


def _angular_acceleration(session: Session, at: Indices) -> Iterator[str]:
    """The integral of Ω̇ is the change of Ω. The two come from different sensors, so only gross faults count."""
    if "omega" not in session or "omega_dot" not in session:
        return
    # Both are summed over the same steps: those between valid samples.
    whole, omega_dot = session.valid[1:] & session.valid[:-1], session["omega_dot"]
    changed = np.cumsum(np.diff(session["omega"]) * whole, axis=1)
    integral = np.cumsum((omega_dot[:, 1:] + omega_dot[:, :-1]) * (whole / (2 * session.fs)), axis=1)
    for span in _RATE_SPANS:
        lag = max(round(span * session.fs), 1)
        first = at[at + lag < len(whole)]
        if len(first) > 1 and (fault := _mismatch(*(s[:, first + lag] - s[:, first] for s in (changed, integral)))):
            yield fault
            return


def _mismatch(changed: Floats, integral: Floats) -> str | None:
    """Of the change of Ω and the integral of Ω̇ over the same spans, shapes (3, n). A bias of Ω̇ is no fault."""
    count = changed.shape[1]
    changed, integral = ((values - values.mean(axis=1, keepdims=True)).ravel() for values in (changed, integral))
    sizes = np.linalg.norm(changed), np.linalg.norm(integral)
    ratio = float(integral @ changed / sizes[0] ** 2) if sizes[0] else np.inf
    in_proportion = all(sizes) and abs(integral @ changed) > 0.95 * sizes[0] * sizes[1]
    rocking = max(sizes) > _ROCKING * count**0.5
    if (rocking and np.linalg.norm(integral - changed) > 0.2 * max(sizes)) or (in_proportion and abs(ratio - 1) > 0.5):
        return f"Ω̇ is not the rate of change of Ω.{_unit_hint(ratio) or ' Check the dates, axes and units of both.'}"
    return None
