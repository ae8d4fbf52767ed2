"""The paper's appendix: the mean and variance of the calibrated acceleration, sample by sample."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Literal

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Floats
from microscope_core.data.result import Result
from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.session.equation import Equation, instrument_terms


def calibrated_moments(
    session: Session,
    result: Result,
    sensor_sigmas: Sequence[float],
    method: Literal["variational", "general"] = "general",
) -> tuple[Floats, Floats]:
    """The mean (m/s²) and variance (m²/s⁴) of what correction leaves beside the signal of δ; each of shape (n,).

    sensor_sigmas: the rms noise of one sample of the inner and the outer sensor, in m/s², alike on every axis.

    With z the errors of the result's parameters and the six noises, in σ, the calibrated acceleration is
    g·z + z·Hz/2. Its mean is tr H/2. Its variance is g·g by the variational method; the general method adds the
    products of errors, tr H²/2. A parameter's error is the same at every sample, so this variance must not be used
    as white noise in a fit: `propagate` does that job.

    Two sensors of equal noise leave about √2 times that noise in their difference:

    >>> import microscope_core as mc
    >>> simulation = mc.simulate("paper", sessions=[{"purpose": "ep", "orbits": 1}])
    >>> result = mc.run(simulation.sessions, priors={name: {"value": x} for name, x in simulation.truth.items()})
    >>> mean, variance = mc.calibrated_moments(simulation.sessions[0].cut(0, 100), result, (1e-9, 1e-9))
    >>> print(variance.shape, f"{variance.mean() ** 0.5:.1e} m/s²")
    (100,) 1.4e-09 m/s²
    """
    if method not in ("variational", "general"):
        raise InputError(f"method is {method!r}; choose variational or general.")
    if len(sensor_sigmas) != 2 or not all(0 <= sigma < np.inf for sigma in sensor_sigmas):
        raise InputError("sensor_sigmas needs two numbers: the rms noise of the inner sensor and of the outer.")
    equation = Equation.of([term for term in instrument_terms() if term.name != "equivalence"])
    names = [name for name in result.covariance.names if name in equation.parameters]
    defaults = {name: parameter.value for name, parameter in equation.parameters.items()}
    values = np.array([result.parameters[name].value for name in names])
    root = _square_root(result, names)

    def calibrated(z: Floats) -> Floats:
        inner, outer = z[-6:].reshape(2, 3) * np.array(sensor_sigmas)[:, None]
        channels = {
            **session.channels,
            "half_difference": session["half_difference"] + (inner[0] - outer[0]) / 2,
            "common": session["common"] + (inner + outer)[:, None] / 2,
        }
        drawn = defaults | dict(zip(names, values + root @ z[:-6], strict=True))
        return float(inner[0] - outer[0]) - equation.value(evolve(session, channels=channels), drawn)

    # The equation is a polynomial of low degree, so differences over one σ are as good as derivatives.
    steps = np.eye(root.shape[1] + 6)
    centre = calibrated(0 * steps[0])
    mean, variance, bends = np.zeros(len(session)), np.zeros(len(session)), []
    for step in steps:
        up, down = calibrated(step), calibrated(-step)
        bends.append(up + down - 2 * centre)
        mean += bends[-1] / 2
        variance += ((up - down) / 2) ** 2
    if method == "general":
        for i, j in combinations_with_replacement(range(len(steps)), 2):
            if i == j:
                variance += bends[i] ** 2 / 2
            else:
                both = calibrated(steps[i] + steps[j]) + calibrated(-steps[i] - steps[j]) - 2 * centre
                variance += ((both - bends[i] - bends[j]) / 2) ** 2
    return mean, variance


def _square_root(result: Result, names: Sequence[str]) -> Floats:
    places = [result.covariance.names.index(name) for name in names]
    covariance = np.array(result.covariance.matrix)[np.ix_(places, places)]
    sigmas = np.sqrt(np.diag(covariance))
    scales = np.where(sigmas > 0, sigmas, 1)
    strengths, axes = np.linalg.eigh(covariance / np.outer(scales, scales))
    root: Floats = sigmas[:, None] * (axes * np.sqrt(strengths.clip(0)))[:, strengths > 1e-12]
    return root
