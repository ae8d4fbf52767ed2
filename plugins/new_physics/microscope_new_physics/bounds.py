"""One-sided bounds on δ."""

import math

from scipy import special

from microscope_core import InputError


def one_sided_bounds(delta: float, sigma: float, confidence: float = 0.95) -> tuple[float, float]:
    """The largest |δ| at this confidence, if δ is known to be positive; and if it is known to be negative.

    The Gaussian of mean `delta` and width `sigma`, the total error, is cut at zero. With Φ its unit distribution,
    the first is δ − σ Φ⁻¹((1 − confidence) Φ(δ/σ)). From the mission's published result:

    >>> [f"{bound:.1e}" for bound in one_sided_bounds(-1.5e-15, 2.75e-15)]
    ['4.5e-15', '6.5e-15']
    """
    if not (math.isfinite(delta) and 0 < sigma < math.inf):
        raise InputError(f"δ is {delta:g} ± {sigma:g}; give a finite value and a positive error.")
    if not 0.5 <= confidence < 1:
        raise InputError(f"The confidence is {confidence:g}; give one from 0.5 to below 1, such as 0.95.")
    positive, negative = (
        float(mean - sigma * special.ndtri_exp(math.log1p(-confidence) + special.log_ndtr(mean / sigma)))
        for mean in (delta, -delta)
    )
    return positive, negative
