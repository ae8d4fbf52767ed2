"""One-sided bounds on the Eötvös parameter δ, from a Gaussian that is truncated at zero.

A theory of a new force fixes the sign of δ. The bound is then the Bayesian upper limit with a flat prior on that side
of zero. `microscope limits` prints these bounds, and `coupling_limits` turns them into limits on the force.
"""

import math

from scipy import special

from microscope_core import InputError


def one_sided_bounds(delta: float, sigma: float, confidence: float = 0.95) -> tuple[float, float]:
    """Return two upper bounds on |δ|: one if δ is known to be positive, and one if it is known to be negative.

    The measurement is a Gaussian of mean `delta` and standard deviation `sigma`, the total error. It is truncated at
    zero, and the bound encloses the fraction `confidence` of what remains. With Φ the standard normal distribution
    function, the first bound is δ − σ Φ⁻¹((1 − confidence) Φ(δ/σ)). The second has −δ in place of δ.

    The mission's published result gives:

    >>> [f"{bound:.1e}" for bound in one_sided_bounds(-1.5e-15, 2.75e-15)]
    ['4.5e-15', '6.5e-15']
    """
    if not (math.isfinite(delta) and 0 < sigma < math.inf):
        raise InputError(f"δ is {delta:g} ± {sigma:g}; give a finite value and a positive error.")
    if not 0.5 <= confidence < 1:
        raise InputError(f"The confidence is {confidence:g}; give one from 0.5 to below 1, such as 0.95.")
    return _upper_bound(delta, sigma, confidence), _upper_bound(-delta, sigma, confidence)


def _upper_bound(mean: float, sigma: float, confidence: float) -> float:
    """Return the `confidence` quantile of a Gaussian that is truncated to positive values."""
    # The probability above the bound is taken as a logarithm, so that it cannot underflow if the mean is far below 0.
    log_tail_probability = math.log1p(-confidence) + special.log_ndtr(mean / sigma)
    return float(mean - sigma * special.ndtri_exp(log_tail_probability))
