"""Detects outliers and steps in a series at uneven times, by forward selection among candidates.

`pipeline.fit_regression` uses this as its cleaning step when the times lie on no grid. The fit's noise supplies a
Kalman filter, whose innovations are each sample's prediction error in units of its σ.

1. Take the largest innovations of the residual as candidates for an outlier or a step.
2. Whiten a unit spike or a unit step for each candidate, and project out the fit's regressors.
3. Accept the most significant candidate by generalised least squares (GLS), project it out of the others, and repeat
   until none passes the threshold.
4. If cleaning is asked for, mask the outliers, add the steps as regressors, fit again and search again.

A `Problem` is the regression y = design @ θ + noise, with its mask of valid samples. `Detections` lists what was
detected, with each outlier as a `Glitch` and each step as a `LevelStep`.
"""

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.state_space import KalmanSolver
from microscope_core.series.cleaning.clean_fit import CleanFit, Estimate, SearchOutcome
from microscope_core.series.cleaning.detections import Detections, Glitch, LevelStep, apply_detections
from microscope_core.series.cleaning.peaks import bonferroni_threshold
from microscope_core.series.cleaning.search import FALSE_ALARM, FEWEST_SAMPLES
from microscope_core.series.cleaning.user_series import add_doubt_if_shifted, warn_if_not_converged
from microscope_core.series.uneven.innovations import Whitener

# An innovation is a candidate if it exceeds this fraction of the detection threshold. It uses only the past, and so may
# show no more than 1/√2 of an outlier's significance.
_CANDIDATE_FRACTION = 0.7
# The number of innovations that are followed up in one search, times the number of samples, is at most this. Each of
# them needs whitened series of the full length, so this bounds the time and the memory.
_MAX_CANDIDATE_SAMPLES = 3e6
# This many innovations may be followed up in one search, however long the series is.
_MIN_CANDIDATES = 4
# No more than this many are followed up in one search, however short the series is.
_MAX_CANDIDATES = 100
# The most rounds of cleaning, fitting and searching again. If that is not enough, the fit carries a warning.
_MAX_ROUNDS = 12


@frozen
class UnevenCleaning:
    """A `Cleaning` for a series at uneven times. Its methods take `estimate`, which fits one regression.

    clean: mask the outliers and fit the steps. Otherwise they are only reported.
    """

    clean: bool

    def detect(self, problem: Problem, estimate: Estimate) -> SearchOutcome:
        """Fit the series as it is, and return that fit with the outliers and steps in its residual."""
        fit = estimate(problem)
        return SearchOutcome(_find_events(problem, fit), fit)

    def estimate(self, problem: Problem, outcome: SearchOutcome, estimate: Estimate) -> CleanFit:
        """Return the final fit. If `clean` is set, allow for the detections and search again until nothing is new."""
        assert outcome.fit is not None
        if not self.clean or outcome.detections.is_empty:
            return CleanFit(problem, outcome.fit, outcome.detections)
        found = Detections()
        new = outcome.detections
        for _ in range(_MAX_ROUNDS):
            found = Detections((*found.steps, *new.steps), (*found.glitches, *new.glitches))
            cleaned_problem = apply_detections(problem, found, np.zeros(len(problem.y), bool))
            fit = estimate(cleaned_problem)
            new = _find_events(cleaned_problem, fit)
            if new.is_empty:
                break
        result = CleanFit(cleaned_problem, fit, evolve(found, converged=new.is_empty))
        # The fit is not to be trusted if the cleaning has moved a value by more than masking pure noise could.
        result = evolve(result, fit=add_doubt_if_shifted(problem, outcome.fit, result))
        return warn_if_not_converged(result, result.detections)


def _find_events(problem: Problem, fit: Fit) -> Detections:
    """Return the significant outliers and steps in the fit's residual, with their sizes in the series' unit."""
    observed = np.flatnonzero(problem.valid)
    whitener = Whitener.of(problem, fit) if len(observed) >= FEWEST_SAMPLES else None
    if whitener is None:
        return Detections()
    solver = whitener.kalman_filter
    # In σ, for the false-alarm probability over the whole series, with two shapes tried at each sample.
    threshold = bonferroni_threshold(len(observed), 2, FALSE_ALARM)
    spikes, steps = _candidates(solver, whitener.rows[-1:], observed, threshold)
    index = np.arange(len(problem.y))
    shapes = np.vstack([index == spikes[:, None], index >= steps[:, None]]) / whitener.scale
    whitened_rows = solver.innovations(np.vstack([whitener.rows, shapes]))
    basis, residual, templates = np.split(whitened_rows, [len(whitener.rows) - 1, len(whitener.rows)])
    selected = _select_forward(basis, residual[0], templates, threshold)
    sizes = {row: size * whitener.unit for row, size, _ in selected}
    significances = {row: significance for row, _, significance in selected}
    found_outliers = [
        Glitch(sample, sample + 1, sizes[row], significance=significances[row])
        for row, sample in enumerate(spikes.tolist())
        if row in sizes
    ]
    found_steps = [
        LevelStep(sample, sample, sample, size=sizes[row], significance=significances[row])
        for row, sample in enumerate(steps.tolist(), len(spikes))
        if row in sizes
    ]
    return Detections(steps=tuple(found_steps), glitches=tuple(found_outliers))


def _candidates(solver: KalmanSolver, residual: Floats, observed: Indices, threshold: float) -> tuple[Indices, Indices]:
    """Return the samples at which to test for an outlier, and those at which to test for a step.

    residual: shape (1, n), in the solver's units.
    observed: the indices of the valid samples.
    threshold: the detection threshold, in σ.
    """
    magnitudes = np.abs(solver.innovations(residual)[0])
    count = int(np.clip(_MAX_CANDIDATE_SAMPLES / len(observed), _MIN_CANDIDATES, _MAX_CANDIDATES))
    largest = np.argsort(-magnitudes)[:count]
    largest = largest[magnitudes[largest] > _CANDIDATE_FRACTION * threshold]
    # An outlier also spoils the prediction of the next sample, so the sample before a large innovation is tried too.
    spikes = observed[np.union1d(largest, np.maximum(largest - 1, 0))]
    # A step that is small beside the white noise shows only in the cumulative sum of C⁻¹ r, with C the noise's
    # covariance and r the residual. The peak of that sum is always tried.
    cumulative = np.abs(np.cumsum(solver.weigh(residual)[0, observed]))[:-1]
    steps = observed[np.union1d(largest[largest > 0], np.argmax(cumulative) + 1)]
    return spikes, steps


def _select_forward(
    basis: Floats, residual: Floats, templates: Floats, threshold: float
) -> list[tuple[int, float, float]]:
    """Return the row number, the fitted size and the significance of each template that passes `threshold` σ.

    They are in order of selection. Each template is fitted together with the regressors in the rows of `basis`, and
    with the templates that were selected before it. All the arrays are whitened.
    """
    selected: list[tuple[int, float, float]] = []
    full_energies = np.sum(templates**2, axis=1)
    orthonormal = np.linalg.qr(basis.T)[0]
    templates = templates - templates @ orthonormal @ orthonormal.T
    gram = templates @ templates.T
    correlations = templates @ residual
    while True:
        # A template that has been projected out almost entirely gets an infinite energy, and so no significance.
        energies = np.where(np.diag(gram) > 1e-6 * full_energies, np.diag(gram), np.inf)
        # Of two equivalent templates, the rounding makes the first win, whatever the floating-point errors.
        z_scores = (np.abs(correlations) / np.sqrt(energies)).round(6)
        best = int(np.argmax(z_scores))
        if z_scores[best] < threshold:
            return selected
        size = float(correlations[best] / energies[best])
        selected.append((best, size, float(z_scores[best])))
        correlations = correlations - gram[best] * size
        gram = gram - np.outer(gram[best], gram[best]) / energies[best]
