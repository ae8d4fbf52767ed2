"""The iterations of sparse inpainting: iterative hard thresholding, and a grouped shrinkage with conjugate gradients.

Both fill the missing samples of a series so that its coefficients in a dictionary, such as a cosine transform, have
little power where the spectrum is quiet. Both change only the missing samples.

The hard rule is that of Bergé et al. 2015 (arXiv:1512.00492). Each iteration sets the coefficients below a falling
threshold to zero, transforms back, and copies the result into the gaps. Noise coefficients cross the threshold by
chance, so this fill adds noise of its own.

The grouped rule avoids that by judging neighbouring coefficients together. It is a form of iteratively reweighted least
squares. Each iteration takes these steps:

1. Estimate the power E of each coefficient c as the mean square of its group. A coefficient that stands far out of its
   group, such as a spectral line, gets a higher E of its own.
2. Lower the threshold λ, which is a power too, towards the lowest E.
3. Shrinking c by the Wiener factor E/(E + λ) would remove the fraction w = λ/(E + λ) of it. Move the missing samples by
   one step of nonlinear conjugate gradients (Polak–Ribière) on Σ w c², with an exact line search.

Conjugate gradients need more steps the more decades the spectrum spans, and a fill that is stopped early leaks the loud
frequencies into the quiet ones. So by default a wide spectrum is iterated until the groups' powers stop falling.
"""

import math
from collections import deque
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from microscope_core.numerics import burg
from microscope_gapfill_inpainting.dictionaries import Dictionary, Floats, Indices

# An optional function that is called after each iteration, with the series and the fraction of the iterations done. It
# may change the series in place, and returns whether it did.
Constraint = Callable[[Floats, float], bool] | None

# The hard threshold falls as erfc(2.8 × the fraction of the iterations done), to 1e-4 of its start. The 2.8 is that of
# the public code of the authors' group.
_HARD_THRESHOLD_DECAY = 2.8
# The hard rule's default number of iterations.
_HARD_ITERATIONS = 50
# The grouped rule's usual number of iterations. Its conjugate steps do more in 30 than plain ones in 50.
_USUAL_ITERATIONS = 30
# That number serves while the spectrum's highest power is at most this many times its lowest. MICROSCOPE's design noise
# spans 2e6.
_USUAL_POWER_RANGE = 1e7
# A wider spectrum gets at most this many iterations. LIGO's strain, with 5 % of it missing, needs 60 to 300.
_MAX_ITERATIONS = 400
# They end sooner if no group's power has fallen by more than this factor, which is 5 % in an error bar, …
_SETTLED_POWER_RATIO = 1.1
# … over this many iterations. On LIGO's strain the descent can pause for 20 and then go on.
_SETTLING_ITERATIONS = 25
# A coefficient stands out of its group if its square is over this many times the group's mean. Gaussian noise does so
# in about one coefficient of 100,000.
_OUTLIER_RATIO = 20.0
# λ stops at a fraction of the noise's lowest power. That is three times the fraction of missing samples, but within
# these bounds.
_FLOOR_FRACTION_BOUNDS = (0.1, 0.3)
# In one iteration, ln λ goes this fraction of its remaining way down.
_THRESHOLD_STEP = 0.25
# Single precision serves while the lowest power is above this fraction of the coefficients' mean square.
_FLOAT32_POWER_RANGE = 1e-10
# λ never aims below this fraction of that mean square. It is the square of double precision, with a margin.
_FLOAT64_POWER_RANGE = 1e-28


class _ConjugateDirections:
    """Makes the search directions of nonlinear conjugate gradients, by Polak and Ribière's formula.

    A direction is the gradient g plus β times the last direction, with β = g·(g − g_last)/|g_last|². A negative β is
    replaced by zero, which restarts the method.
    """

    def __init__(self) -> None:
        """Start with no history, so that the first direction is the gradient itself."""
        self._last: tuple[Floats, Floats] | None = None

    def next_direction(self, gradient: Floats) -> Floats:
        """Return the search direction for this `gradient`, and remember both for the next call."""
        direction = gradient
        if self._last is not None:
            last_gradient, last_direction = self._last
            last_squared_norm = float(last_gradient @ last_gradient) or math.inf
            beta = float(gradient @ (gradient - last_gradient)) / last_squared_norm
            direction = gradient + max(beta, 0.0) * last_direction
        self._last = gradient, direction
        return direction


def inpaint_hard(
    series: Floats, missing: Indices, dictionary: Dictionary, iterations: int | None, constrain: Constraint
) -> Floats:
    """Fill the samples of `series` at the indices `missing` by iterative hard thresholding, in place, and return it.

    The threshold falls from the size of the largest coefficient to nearly zero over the `iterations`, by default 50.
    """
    iterations = iterations or _HARD_ITERATIONS
    largest = float(np.abs(dictionary.analyse(series)).max())
    for iteration in range(1, iterations + 1):
        threshold = largest * math.erfc(_HARD_THRESHOLD_DECAY * iteration / iterations)
        coefficients = dictionary.analyse(series)
        coefficients *= np.abs(coefficients) > threshold  # sets the smaller ones to zero
        series[missing] = dictionary.synthesise(coefficients)[missing]
        if constrain:
            constrain(series, iteration / iterations)
    return series


def inpaint_grouped(
    series: Floats, missing: Indices, dictionary: Dictionary, iterations: int | None, constrain: Constraint
) -> Floats:
    """Return `series` with its samples at the indices `missing` filled by the grouped rule.

    The values must be of order one. The work is done, and the result is returned, in single precision, which is twice
    as fast. If the spectrum's range proves too wide for that, the work goes on in the given array itself.

    Under a constraint the steps are those of steepest descent. They clean the quiet frequencies and leave the
    constraint's work alone, where conjugate steps would undo it.

    iterations: None takes as many as the spectrum needs.
    """
    noise_powers = _powers_in_gap_free_stretches(series, missing)
    floor = _threshold_floor(noise_powers, len(missing) / len(series))
    until_settled = iterations is None and noise_powers.max() > _USUAL_POWER_RANGE * noise_powers.min()
    if iterations is None:
        iterations = _MAX_ITERATIONS if until_settled else _USUAL_ITERATIONS
    recent_powers: deque[Floats] = deque(maxlen=_SETTLING_ITERATIONS + 1)
    original = series
    series = series.astype(np.float32)
    coefficients = dictionary.analyse(series)
    group_sizes = np.diff(dictionary.groups, append=len(coefficients))
    mean_square = float(coefficients @ coefficients) / len(coefficients)
    threshold = mean_square
    outlier_limits: Floats | float = math.inf
    direction_as_series = np.zeros_like(series)
    directions = _ConjugateDirections()
    for iteration in range(1, iterations + 1):
        # Step 1. A coefficient counts towards its group's power only up to the last iteration's outlier limit.
        squares = coefficients * coefficients
        group_sums = np.add.reduceat(np.minimum(squares, outlier_limits), dictionary.groups)
        group_powers = (group_sums / group_sizes).astype(squares.dtype)
        # A group that is quiet by chance would be cancelled all the more, so none may lie below both its neighbours.
        group_powers = ndimage.grey_closing(group_powers, (3,))
        powers = np.repeat(group_powers, group_sizes)
        outlier_limits = _OUTLIER_RATIO * powers
        recent_powers.append(group_powers)
        may_stop = until_settled and iteration > _USUAL_ITERATIONS
        if may_stop and np.all(recent_powers[0] <= _SETTLED_POWER_RATIO * group_powers):
            break

        # Step 2.
        lowest_power = max(float(group_powers.min()), floor, _FLOAT64_POWER_RANGE * mean_square)
        threshold *= min(lowest_power / threshold, 1.0) ** _THRESHOLD_STEP

        # Step 3. A coefficient's E is its group's power, plus what its own square has beyond the outlier limit.
        weights = threshold / (np.maximum(squares - outlier_limits, 0) + powers + threshold)
        gradient = dictionary.synthesise(coefficients * weights)[missing]
        direction = gradient if constrain else directions.next_direction(gradient)
        peak = float(np.abs(direction).max())
        if peak == 0:
            break
        direction = direction / peak  # so that its square stays inside the range of single precision
        direction_as_series[missing] = direction
        change = dictionary.analyse(direction_as_series)
        step_length = float(gradient @ direction) / float((change * weights) @ change)
        series[missing] -= step_length * direction
        coefficients -= step_length * change

        needs_double = series.dtype == np.float32 and lowest_power < _FLOAT32_POWER_RANGE * mean_square
        if needs_double:
            original[missing] = series[missing]
            series = original
            direction_as_series = direction_as_series.astype(float)
            directions = _ConjugateDirections()
        was_constrained = constrain is not None and constrain(series, iteration / iterations)
        if was_constrained or needs_double:
            coefficients = dictionary.analyse(series)
    return series


def _powers_in_gap_free_stretches(series: Floats, missing: Indices) -> Floats:
    """Return the noise's power at evenly spaced frequencies, as the variance of an orthonormal coefficient.

    It comes from an autoregressive model of the gap-free stretches, by Burg's method, so the gaps leak nothing into it.
    """
    valid = np.ones(len(series), bool)
    valid[missing] = False
    model = burg(series, valid, max_order=64, budget=1 << 15)
    # At a sampling rate of 2, the one-sided spectral density equals the variance of an orthonormal coefficient.
    return model.spectrum(fs=2.0, size=1024).density


def _threshold_floor(noise_powers: Floats, missing_fraction: float) -> float:
    """Return the least value that the grouped rule's threshold λ may take, as a mean square of coefficients.

    Given many gaps, the fill could cancel the quietest group outright, and any signal in it, while λ followed it down.
    `noise_powers`, from the gap-free stretches, show how quiet the noise really gets.
    """
    fraction = float(np.clip(3 * missing_fraction, *_FLOOR_FRACTION_BOUNDS))
    return fraction * float(noise_powers.min())
