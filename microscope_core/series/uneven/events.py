"""Outliers and steps at uneven times. The filter's innovations point to them, and each is then tested by exact GLS."""

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.noise import NoiseFit
from microscope_core.numerics.state_space import KalmanSolver
from microscope_core.series.cleaning.clean_fit import CleanFit, Detections, Estimate
from microscope_core.series.cleaning.findings import Findings, Glitch, Leap, cleaned
from microscope_core.series.cleaning.peaks import sure_threshold
from microscope_core.series.cleaning.search import FALSE_ALARM, FEWEST_SAMPLES
from microscope_core.series.cleaning.user_series import doubted_if_moved, warn_if_unsettled

# An innovation sees only the past, and so may show no more than 1/√2 of an outlier.
_HINT = 0.7
# As many hints are followed at a time as have so many samples in all, within these bounds.
_TESTED_SAMPLES, _HINTS = 3e6, (4, 100)
_MOST_ROUNDS = 12


@frozen
class UnevenCleaning:
    """A `Cleaning` for a series at uneven times. Unless `clean` is true, what it detects is only reported."""

    clean: bool

    def detect(self, problem: Problem, estimate: Estimate) -> Detections:
        """Fit the series as it is, and test the largest innovations of that fit."""
        fit = estimate(problem)
        return Detections(_look(problem, fit), fit)

    def estimate(self, problem: Problem, detections: Detections, estimate: Estimate) -> CleanFit:
        """Allow for the detections, and search and fit again until nothing more is found."""
        assert detections.fit is not None
        if not self.clean or detections.findings.is_empty:
            return CleanFit(problem, detections.fit, detections.findings)
        found, more = Findings(), detections.findings
        for _ in range(_MOST_ROUNDS):
            found = Findings((*found.leaps, *more.leaps), (*found.glitches, *more.glitches))
            rest = cleaned(problem, found, np.zeros(len(problem.y), bool))
            fit = estimate(rest)
            if (more := _look(rest, fit)).is_empty:
                break
        done = CleanFit(rest, fit, evolve(found, settled=more.is_empty))
        done = evolve(done, fit=doubted_if_moved(problem, detections.fit, done))
        return warn_if_unsettled(done, done.findings)


def _look(problem: Problem, fit: Fit) -> Findings:
    places = np.flatnonzero(problem.valid)
    if not isinstance(fit, NoiseFit) or len(places) < FEWEST_SAMPLES:
        return Findings()
    solver, threshold = fit.held.solver, sure_threshold(len(places), 2, FALSE_ALARM)
    assert isinstance(solver, KalmanSolver)
    surprises = np.abs(solver.innovations(fit.rows[-1:])[0])
    hints = np.argsort(-surprises)[: int(np.clip(_TESTED_SAMPLES / len(places), *_HINTS))]
    hints = hints[surprises[hints] > _HINT * threshold]
    # A step that is small beside the white noise shows only in the sums of the weighted residual.
    sums = np.abs(np.cumsum(solver.weigh(fit.rows[-1:])[0, places]))[:-1]
    spikes = places[np.union1d(hints, np.maximum(hints - 1, 0))]
    steps = places[np.union1d(hints[hints > 0], np.argmax(sums) + 1)]
    index = np.arange(len(problem.y))
    whitened = solver.innovations(np.vstack([fit.rows, index == spikes[:, None], index >= steps[:, None]]))
    basis, residual, shapes = np.split(whitened, [len(fit.rows) - 1, len(fit.rows)])
    sizes = {place: size * fit.held.unit for place, size in _standing_out(basis, residual[0], shapes, threshold)}
    return Findings(
        leaps=tuple(Leap(at, at, at, size=sizes[n]) for n, at in enumerate(steps.tolist(), len(spikes)) if n in sizes),
        glitches=tuple(Glitch(at, at + 1, sizes[n]) for n, at in enumerate(spikes.tolist()) if n in sizes),
    )


def _standing_out(basis: Floats, residual: Floats, shapes: Floats, threshold: float) -> list[tuple[int, float]]:
    """The shapes that pass, each beside the stronger ones, with their sizes. Of two that are alike, the first wins."""
    found: list[tuple[int, float]] = []
    whole = np.sum(shapes**2, axis=1)
    frame = np.linalg.qr(basis.T)[0]
    shapes = shapes - shapes @ frame @ frame.T
    gram, overlaps = shapes @ shapes.T, shapes @ residual
    while True:
        left = np.where(np.diag(gram) > 1e-6 * whole, np.diag(gram), np.inf)
        heights = (np.abs(overlaps) / np.sqrt(left)).round(6)
        if heights[best := int(np.argmax(heights))] < threshold:
            return found
        found.append((best, float(overlaps[best] / left[best])))
        overlaps, gram = overlaps - gram[best] * found[-1][1], gram - np.outer(gram[best], gram[best]) / left[best]
