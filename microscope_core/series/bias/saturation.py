"""Tests whether a saturated sensor biases a fit.

Samples that pile up at the least or the greatest value have been clipped, and their true values lie beyond it. Masking
them is no remedy, because the gaps would then depend on the signal. So the bias is estimated, and the fit is doubted if
it is large.

If m samples are clipped, their mean excess over the limit is taken to be the distance from the limit within which m
other samples lie. That is about right for Gaussian noise, and too large for a strong sinusoid. The bias is the
estimator's response to that excess. A `Subject` is the fit under test.
"""

import numpy as np

from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import doubt, warning
from microscope_core.data.problem import Problem
from microscope_core.series.bias.finding import Finding, Subject, describe_shifts
from microscope_core.series.bias.patterns import Levels, saturation_limits

# In σ. The fit is doubted if the estimated bias exceeds this.
_MAX_SHIFT = 1.0


def check_saturation(problem: Problem, levels: Levels, subject: Subject) -> Finding | None:
    """Return a finding if the series is clipped, and otherwise None. It is a doubt if that biases a value.

    problem: the regression in the series' own unit.
    levels: the different values of its valid samples.
    """
    limits = saturation_limits(levels)
    if not limits:
        return None
    observed = problem.y[problem.valid]
    excess = np.zeros(len(problem.y))
    for limit in limits:
        is_clipped = problem.valid & (problem.y == limit)
        distances = np.sort(np.abs(observed[observed != limit] - limit))
        mean_excess = distances[min(int(is_clipped.sum()), len(distances) - 1)]
        excess[is_clipped] = mean_excess if limit == levels.values[-1] else -mean_excess
    shifts = {
        index: float(subject.weights[index] @ (excess / subject.scale)) / sigma
        for index, sigma in subject.sigmas.items()
    }
    shifts = {index: shift for index, shift in shifts.items() if abs(shift) > _MAX_SHIFT}
    description = (
        f"{np.count_nonzero(excess)} samples pile up at {' and at '.join(f'{limit:.6g}' for limit in limits)}, "
        "the end of the data's range, as if the sensor were saturated."
    )
    if not shifts:
        return Finding(warning(Code.SATURATED, f"{description} That hardly affects this fit."))
    message = (
        f"{description} That may bias {describe_shifts(problem.names, shifts)}. Masking them would bias the fit too. "
        "Fit only stretches in which the series stays clear of the limit."
    )
    return Finding(doubt(Code.SATURATED, message))
