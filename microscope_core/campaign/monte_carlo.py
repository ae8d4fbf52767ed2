"""Error propagation by redrawing the parameters, and correcting the EP sessions again with each draw."""

import numpy as np
from attrs import frozen

from microscope_core.campaign.combination import Estimates, Step
from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError


@frozen(eq=False)
class Draws:
    """deviations = normals @ (a square root of the parameters' covariance), shape (D, P).

    sources: the orthonormal mixes of the error sources that the `normals`, shape (D, r), stand for.
    """

    deviations: Floats
    normals: Floats
    sources: Floats


def draw_parameters(calibrated: Estimates, step: Step, count: int, rng: np.random.Generator) -> Draws:
    """Draw the parameters that the step held. The sample has their exact mean and covariance, so few draws do."""
    errors = calibrated.errors * ~step.solved[:, None]
    sigmas = np.linalg.norm(errors, axis=1)
    _, strengths, sources = np.linalg.svd(errors / np.where(sigmas > 0, sigmas, 1)[:, None], full_matrices=False)
    sources = sources[strengths > 1e-9]
    if count < 2 * len(sources) + 2:
        raise InputError(f"draws is {count}; {len(sources)} uncertain parameters need {2 * len(sources) + 2} at least.")
    normals = rng.standard_normal((count, len(sources)))
    normals = np.linalg.qr(normals - normals.mean(axis=0))[0] * np.sqrt(count)
    return Draws(normals @ sources @ errors.T, normals, sources)


def propagated(step: Step, draws: Draws, shifts: Floats) -> Estimates:
    """The step's estimates, with the draws' scatter in place of the analytic errors. shifts: shape (D, rows)."""
    count, priors = len(shifts), step.estimates.errors.shape[1] - step.gain.shape[1]
    effects = -shifts @ step.gain.T
    # The part that follows the draws keeps its correlation with them; the rest is a source of its own.
    slope = effects.T @ draws.normals / count
    rest = (effects - draws.normals @ slope.T).T / np.sqrt(count)
    linear = np.hstack([np.zeros((len(step.solved), priors)), step.gain]) + slope @ draws.sources
    return Estimates(
        step.estimates.values, np.hstack([np.where(step.solved[:, None], linear, step.estimates.errors), rest])
    )
