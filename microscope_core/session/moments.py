"""The mean and variance of the calibrated acceleration at each sample, by second-order propagation of errors.

The calibrated acceleration is the measured difference of the two test masses' accelerations, minus the instrument's
terms of the measurement equation. It is uncertain because the instrument's parameters are, and because the terms are
computed from noisy accelerations. Let z hold those errors as independent standard normal variables: the parameters'
errors, then the noise of each of the two sensors on each of three axes. To second order, the error of the calibrated
acceleration is

    g·z + z·Hz/2,

where the gradient g and the Hessian H are found by central differences. Its mean is tr(H)/2, and its variance is
g·g + tr(H²)/2. This is the calculation in the appendix of Bergé et al. (arXiv:2012.06484); docs/methods.md lists where
it differs from the printed formulas. It is a public function for users, and no fit depends on it.
"""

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

# The number of noises at the end of z: two sensors with three axes each.
_SENSOR_NOISES = 6
# An eigenvalue of the parameters' correlation matrix under this is rounding error, and its direction is dropped.
_MIN_EIGENVALUE = 1e-12


def calibrated_moments(
    session: Session,
    result: Result,
    sensor_sigmas: Sequence[float],
    method: Literal["variational", "general"] = "general",
) -> tuple[Floats, Floats]:
    """Return the mean (m/s²) and the variance (m²/s⁴) of the calibrated acceleration's error, each of shape (n,).

    That error is what is left beside the signal of a violation, once the instrument's terms have been subtracted.

    session: the n samples at which the moments are wanted.
    result: the run that gives the instrument's parameters and their covariance.
    sensor_sigmas: the rms noise of one sample of the inner and the outer sensor, in m/s², alike on every axis.
    method: "variational" gives the variance to first order in the errors. "general" adds their products.

    With z the errors of the result's parameters and the six noises, in σ, the error is g·z + z·Hz/2. Its mean is
    tr H/2. Its variance is g·g by the variational method, and the general method adds tr H²/2. A parameter's error is
    the same at every sample, so this variance must not be used as white noise in a fit. A run's setting `propagate`
    carries the parameters' errors into its result instead.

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
    # The term "equivalence" is the signal of a violation, which calibration leaves in the data.
    equation = Equation.of(instrument_terms()).without_terms({"equivalence", *result.settings.without})
    names = [name for name in result.covariance.names if name in equation.parameters]
    defaults = {name: parameter.value for name, parameter in equation.parameters.items()}
    values = np.array([result.parameters[name].value for name in names])
    covariance_root = _covariance_square_root(result, names)

    def calibrated_at(z: Floats) -> Floats:
        """Return the calibrated acceleration for the errors z, shape (n,), up to a part that does not depend on z."""
        inner, outer = z[-_SENSOR_NOISES:].reshape(2, 3) * np.array(sensor_sigmas)[:, None]
        channels = {
            **session.channels,
            "half_difference": session["half_difference"] + (inner[0] - outer[0]) / 2,
            "common": session["common"] + (inner + outer)[:, None] / 2,
        }
        perturbed = defaults | dict(zip(names, values + covariance_root @ z[:-_SENSOR_NOISES], strict=True))
        return float(inner[0] - outer[0]) - equation.value(evolve(session, channels=channels), perturbed)

    # The equation is a polynomial of low degree, so differences over one σ are as good as derivatives.
    steps = np.eye(covariance_root.shape[1] + _SENSOR_NOISES)
    centre = calibrated_at(np.zeros(len(steps)))
    mean = np.zeros(len(session))
    variance = np.zeros(len(session))
    hessian_diagonal = []
    for step in steps:
        up = calibrated_at(step)
        down = calibrated_at(-step)
        hessian_diagonal.append(up + down - 2 * centre)
        mean += hessian_diagonal[-1] / 2
        variance += ((up - down) / 2) ** 2
    if method == "general":
        for i, j in combinations_with_replacement(range(len(steps)), 2):
            if i == j:
                variance += hessian_diagonal[i] ** 2 / 2
            else:
                # This second difference is H_ii + 2 H_ij + H_jj. H_ij² occurs twice in tr H², which cancels the half.
                along_both = calibrated_at(steps[i] + steps[j]) + calibrated_at(-steps[i] - steps[j]) - 2 * centre
                variance += ((along_both - hessian_diagonal[i] - hessian_diagonal[j]) / 2) ** 2
    return mean, variance


def _covariance_square_root(result: Result, names: Sequence[str]) -> Floats:
    """Return a matrix L, shape (len(names), rank), such that L Lᵀ is the covariance of the named parameters."""
    indices = [result.covariance.names.index(name) for name in names]
    covariance = np.array(result.covariance.matrix)[np.ix_(indices, indices)]
    sigmas = np.sqrt(np.diag(covariance))
    # The parameters' units differ by many orders of magnitude, so it is the correlation matrix that is decomposed.
    scales = np.where(sigmas > 0, sigmas, 1)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    correlation_root = (eigenvectors * np.sqrt(eigenvalues.clip(0)))[:, eigenvalues > _MIN_EIGENVALUE]
    root: Floats = sigmas[:, None] * correlation_root
    return root
