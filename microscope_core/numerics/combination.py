"""Combining independent estimates by least squares, and the χ² test of whether they agree.

The estimates come from separately fitted pieces of data: the segments of a campaign, or the runs of one series. Each
piece is reduced to a few whitened linear equations, whose errors are independent and of unit variance. Stacked, these
read design @ values = targets, and the Moore–Penrose pseudo-inverse of the design solves them.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg, special

from microscope_core.data.arrays import Floats
from microscope_core.data.runs import Agreement
from microscope_core.errors import AnalysisError
from microscope_core.numerics.regression import undetermined_names

# With the design's columns scaled to unit length, a singular value below this counts as zero. It is about the square
# root of double precision.
_MIN_SINGULAR_VALUE = 1e-8


def pseudo_inverse(design: Floats, names: Sequence[str], refusal: Callable[[str], str]) -> Floats:
    """Return the pseudo-inverse of `design`, shape (m, k), by singular value decomposition.

    The result has shape (k, m), and is ∂values/∂targets of the least-squares solution. Raises AnalysisError if the
    equations leave a parameter undetermined.

    names: the parameter of each column.
    refusal: makes the error's message from the comma-separated names of the undetermined parameters.
    """
    norms = np.linalg.norm(design, axis=0)
    scaled = design / np.where(norms > 0, norms, 1)
    # With fewer equations than parameters, only the full decomposition holds the null vectors.
    left, singular_values, right = np.linalg.svd(scaled, full_matrices=len(scaled) < len(names))
    is_null = np.pad(singular_values, (0, len(names) - len(singular_values))) < _MIN_SINGULAR_VALUE
    if is_null.any():
        distinct_names = dict.fromkeys(undetermined_names(right[is_null], names))
        raise AnalysisError(refusal(", ".join(distinct_names)))
    inverse: Floats = (right.T / singular_values) @ left[:, : len(names)].T / norms[:, None]
    return inverse


def agreement_of(values: Floats, errors: Floats, scale: float) -> Agreement | None:
    """Test whether several estimates of one parameter agree. Return their χ², its degrees of freedom and its p-value.

    The model is values = truth + errors @ ξ, where ξ are independent unit normal variables, so the estimates may be
    correlated. χ² is taken from their successive differences, in which the truth cancels. It equals the χ² about the
    best common value. Returns None if no degree of freedom is left.

    values: the estimates, shape (m,).
    errors: how much each estimate moves with each ξ, shape (m, sources).
    scale: the smallest standard error that any estimate has independently of the others. A combination of differences
        whose error is far below this is not counted as a degree of freedom.
    """
    differences = np.diff(values) / scale
    difference_errors = np.diff(errors, axis=0) / scale
    covariance = difference_errors @ difference_errors.T
    inverse, dof = linalg.pinvh(covariance, atol=0.1 / len(values) ** 2, rtol=0, return_rank=True)
    chi2 = float(differences @ inverse @ differences)
    if not dof:
        return None
    p_value = float(special.chdtrc(dof, chi2))
    return Agreement(chi2, int(dof), p_value)
