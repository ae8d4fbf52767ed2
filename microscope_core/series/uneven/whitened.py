"""A fit at uneven times, seen through its noise model: the innovations are an even series of white noise."""

import numpy as np
from attrs import evolve

from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.noise import NoiseFit
from microscope_core.numerics.state_space import KalmanSolver


def whitened(problem: Problem, held: NoiseFit, fit: Fit) -> tuple[Problem, Fit]:
    """`held` is the estimator's fit of `problem`, and `fit` is of its first parameters."""
    solver, valid = held.held.solver, problem.valid
    assert isinstance(solver, KalmanSolver) and held.weights is not None
    rows = np.zeros((len(problem.names) + len(held.rows), len(valid)))
    rows[:, valid] = solver.innovations(np.vstack([problem.design.T / held.held.unit, held.rows]))
    design, basis, residuals = np.split(rows, [len(problem.names), len(rows) - 1])
    # The weights lie in the span of the whitened regressors, and their response to each is known.
    response = held.weights[: len(fit.names)] @ held.rows[:-1].T * held.held.unit
    weights = np.linalg.solve(basis @ basis.T, response.T).T @ basis
    white = Spectrum(np.array([problem.fs / 2]), np.array([2 / problem.fs]))
    seen = evolve(fit, noise=white, weights=weights, residuals=residuals[0], noise_model=None)
    return Problem(residuals[0], design.T, valid, problem.fs, names=problem.names), seen
