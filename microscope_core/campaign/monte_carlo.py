"""Monte Carlo propagation of the calibration's errors to the final estimates, with moment-matched draws.

The last step of a run solves the sessions that test the equivalence principle, with the instrument's parameters held
at their calibrated values. By default, those parameters' errors are propagated linearly. With the setting
propagate = "monte-carlo", `campaign/driver.py` does this instead:

1. `draw_parameters` draws D sets of the held parameters from their joint Gaussian distribution.
2. Each session is corrected again with each set, which shifts its linear equations.
3. `propagate_draws` turns the scatter that those shifts cause into the errors of the estimates.

As everywhere in a campaign, the errors of the E unknowns are carried as "loadings" on S independent standard normal
sources: values = truth + loadings @ ξ. The sources are the priors, and then the noise of each of the R equations.
"""

import numpy as np
from attrs import frozen

from microscope_core.campaign.combination import Estimates, Step
from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError

# A singular value of the normalised loadings under this is rounding error, and its direction is not drawn.
_MIN_SINGULAR_VALUE = 1e-9


@frozen(eq=False)
class Draws:
    """D random sets of the held parameters, whose covariance has the rank r.

    deviations: each set minus the calibrated values, shape (D, E). They are zero for the unknowns that are not held.
    normals: the standard normal numbers from which the sets were made, shape (D, r).
    directions: the orthonormal combinations of the error sources that those numbers stand for, shape (r, S).
    """

    deviations: Floats
    normals: Floats
    directions: Floats


def draw_parameters(calibrated: Estimates, step: Step, count: int, rng: np.random.Generator) -> Draws:
    """Return `count` draws of the parameters that `step` held, from the distribution of the `calibrated` estimates.

    The sample has exactly the wanted mean and covariance (moment matching), so a few draws are enough.
    """
    loadings = calibrated.loadings * ~step.is_solved[:, None]
    sigmas = np.linalg.norm(loadings, axis=1)
    # Each row is normalised first, because the parameters' units differ by many orders of magnitude.
    normalised_loadings = loadings / np.where(sigmas > 0, sigmas, 1)[:, None]
    _, singular_values, directions = np.linalg.svd(normalised_loadings, full_matrices=False)
    directions = directions[singular_values > _MIN_SINGULAR_VALUE]
    rank = len(directions)
    if count < 2 * rank + 2:
        raise InputError(f"draws is {count}; {rank} uncertain parameters need {2 * rank + 2} at least.")
    normals = rng.standard_normal((count, rank))
    # Centring and orthonormalising the columns gives them a sample mean of zero and a sample covariance of one.
    normals = np.linalg.qr(normals - normals.mean(axis=0))[0] * np.sqrt(count)
    return Draws(deviations=normals @ directions @ loadings.T, normals=normals, directions=directions)


def propagate_draws(step: Step, draws: Draws, shifts: Floats) -> Estimates:
    """Return the step's estimates, with the scatter over the draws in place of the linearly propagated errors.

    The scatter is regressed on the draws. Its linear part goes to the existing sources of error, and so keeps its
    correlation with the held parameters. The remainder becomes D new sources, so the loadings have shape (E, S + D).

    shifts: what each draw adds to the model's side of each equation, shape (D, R).
    """
    count = len(shifts)
    changes = -shifts @ step.gain.T  # of each estimate in each draw, shape (D, E)
    slopes = changes.T @ draws.normals / count
    nonlinear_loadings = (changes - draws.normals @ slopes.T).T / np.sqrt(count)

    prior_count = step.estimates.loadings.shape[1] - step.gain.shape[1]
    noise_loadings = np.hstack([np.zeros((len(step.is_solved), prior_count)), step.gain])
    solved_loadings = noise_loadings + slopes @ draws.directions
    linear_loadings = np.where(step.is_solved[:, None], solved_loadings, step.estimates.loadings)
    return Estimates(step.estimates.values, np.hstack([linear_loadings, nonlinear_loadings]))
