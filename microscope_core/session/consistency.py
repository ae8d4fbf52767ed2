"""Checks that a session's channels belong together: one clock, one frame, SI units, and MICROSCOPE's orbit.

The noise spectrum is learnt from the data, so a fit to a misread channel looks as good as any other.
"""

from collections.abc import Iterator

import numpy as np

from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.session import Session
from microscope_core.environment.orbit import ORBITAL_FREQUENCY

_GM = 3.986004415e14
# m/s² at MICROSCOPE's height. The eccentricity and the Earth's flattening move it by under 0.5 %.
_GRAVITY, _GRAVITY_TOLERANCE = 7.93, 0.02
# The flattening moves T by under 1 % from that of a point mass.
_GRADIENT_TOLERANCE = 0.03
# The eccentricity moves the orbital rate by 0.3 %; the rest is room for the attitude's noise.
_ORBITAL_RATE_TOLERANCE = 0.02
# Ω̇ is compared with the change of Ω over this many seconds, an eighth of the rocking's period.
_RATE_SPAN = 100.0
# In that span, rocking changes Ω by 2e-4 rad/s, and the attitude's jitter by under a tenth of that.
_ROCKING = 5e-5
# m/s²: the largest believable bias, which is past the sensors' range; and the largest believable change from one
# sample to the next, some 100 times the noise of flight.
_LARGEST_BIAS, _LARGEST_STEP = 1e-3, 2e-7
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
    checks = (_measured_sizes, _gravity_size, _gradient, _orbital_rate, _angular_acceleration)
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


def _with_neighbour(session: Session, at: Indices, lag: int) -> Indices:
    """Those of the samples whose neighbour `lag` later is valid too."""
    inside = at[at + lag < len(session)]
    return inside[session.valid[inside + lag]]


def _measured_sizes(session: Session, at: Indices) -> Iterator[str]:
    pairs = _with_neighbour(session, at, 1)
    for name in ("half_difference", "common"):
        if name not in session or not len(pairs):
            continue
        along_x = np.atleast_2d(session[name])[0]
        bias, step = np.median(np.abs(along_x[pairs])), np.median(np.abs(along_x[pairs + 1] - along_x[pairs]))
        if bias > _LARGEST_BIAS or step > _LARGEST_STEP:
            yield (
                f"Its {name} along x is about {bias:.2g} and changes by {step:.2g} from sample to sample, which is "
                "too much for m/s². Check its unit."
            )
    if "displacement" in session:
        moved = np.quantile(np.abs(session["displacement"][:, at]), 0.9, axis=1).max()
        if moved > _LARGEST_DISPLACEMENT:
            yield f"Its masses are {moved:.2g} apart, which is too much for metres. Check the positions' unit."


def _gravity_size(session: Session, at: Indices) -> Iterator[str]:
    if "gravity" in session:
        ratio = np.linalg.norm(session["gravity"][:, at], axis=0) / _GRAVITY
        low, middle, high = np.quantile(ratio, [0.05, 0.5, 0.95])
        if max(1 - low, high - 1) > _GRAVITY_TOLERANCE:
            size = f"{low * _GRAVITY:.4g} to {high * _GRAVITY:.4g}"
            yield f"|g| is {size}, where MICROSCOPE's orbit has {_GRAVITY} m/s².{_unit_hint(middle)}"


def _direction(gravity: Floats) -> Floats:
    direction: Floats = gravity / np.maximum(np.linalg.norm(gravity, axis=0), np.finfo(float).tiny)
    return direction


def _gradient(session: Session, at: Indices) -> Iterator[str]:
    """T = (GM/r³)(3 ĝĝᵀ − 1), to the Earth's flattening."""
    if "gradient" not in session or "gravity" not in session:
        return
    down, measured = _direction(session["gravity"][:, at]), session["gradient"][:, at]
    rows, columns = np.triu_indices(3)
    expected = _GRAVITY**1.5 / _GM**0.5 * (3 * down[rows] * down[columns] - (rows == columns)[:, None])
    size = np.linalg.norm(expected, axis=0)
    miss = np.quantile(np.linalg.norm(measured - expected, axis=0) / size, 0.9)
    if miss > _GRADIENT_TOLERANCE:
        hint = _unit_hint(float(np.median(np.sum(measured * expected, axis=0) / size**2)))
        yield (
            f"The gradient T differs by {miss:.0%} from the one that goes with g on MICROSCOPE's orbit."
            + (hint or " Check the order of its components, and that g and T have the same dates and axes.")
        )


def _orbital_rate(session: Session, at: Indices) -> Iterator[str]:
    """With the satellite's own rotation taken out, g turns at the orbital rate: |dĝ/dt + Ω×ĝ| = 2π f_orb."""
    if "gravity" not in session or "omega" not in session:
        return
    half = max(round(session.fs), 1)
    first = _with_neighbour(session, _with_neighbour(session, at, half), 2 * half)
    if not len(first):
        return
    before, down, after = (_direction(session["gravity"][:, first + lag]) for lag in (0, half, 2 * half))
    turning, omega = (after - before) * session.fs / (2 * half), session["omega"][:, first + half]
    orbital, seen, spin = (
        np.linalg.norm(rate, axis=0) / (2 * np.pi) for rate in (turning + np.cross(omega, down, axis=0), turning, omega)
    )
    if np.quantile(np.abs(orbital / ORBITAL_FREQUENCY - 1), 0.9) <= _ORBITAL_RATE_TOLERANCE:
        return
    f_seen, f_spin = float(np.median(seen)), float(np.median(spin))
    low, high = 1e3 * np.quantile(orbital, [0.05, 0.95])
    hint = _unit_hint(f_spin / max(f_seen - ORBITAL_FREQUENCY, 1e-12)) if f_spin > ORBITAL_FREQUENCY else ""
    yield (
        f"g turns at {1e3 * f_seen:.4g} mHz and Ω gives a spin of {1e3 * f_spin:.4g} mHz. Together they give f_orb = "
        f"{low:.4g} to {high:.4g} mHz, where MICROSCOPE's is {1e3 * ORBITAL_FREQUENCY:.4g}. "
        f"Check the dates of g and Ω, and the unit and sign of Ω.{hint}"
    )


def _angular_acceleration(session: Session, at: Indices) -> Iterator[str]:
    """The integral of Ω̇ is the change of Ω. The two come from different sensors, so only gross faults count."""
    if "omega" not in session or "omega_dot" not in session:
        return
    lag = max(round(_RATE_SPAN * session.fs), 1)
    if len(first := _with_neighbour(session, at, lag)) < 2:
        return
    running = np.cumsum(session["omega_dot"], axis=1) / session.fs
    changed, integral = (values[:, first + lag] - values[:, first] for values in (session["omega"], running))
    changed, integral = ((values - values.mean(axis=1, keepdims=True)).ravel() for values in (changed, integral))
    sizes = np.linalg.norm(changed), np.linalg.norm(integral)
    ratio = float(integral @ changed / sizes[0] ** 2) if sizes[0] else np.inf
    in_proportion = all(sizes) and abs(integral @ changed) > 0.95 * sizes[0] * sizes[1]
    rocking = max(sizes) > _ROCKING * len(first) ** 0.5
    if (rocking and np.linalg.norm(integral - changed) > 0.2 * max(sizes)) or (in_proportion and abs(ratio - 1) > 0.5):
        yield f"Ω̇ is not the rate of change of Ω.{_unit_hint(ratio) or ' Check the dates, axes and units of both.'}"
