"""Combining independent estimates, of a campaign's segments or of a series' runs: each is a few whitened equations."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg, special

from microscope_core.data.arrays import Floats
from microscope_core.data.runs import Agreement
from microscope_core.errors import AnalysisError
from microscope_core.numerics.regression import undetermined

_DEGENERATE = 1e-8


def pseudo_inverse(design: Floats, names: Sequence[str], refusal: Callable[[str], str]) -> Floats:
    """∂values/∂targets of the stacked equations. refusal: the message, from the names that they cannot determine."""
    norms = np.linalg.norm(design, axis=0)
    scaled = design / np.where(norms > 0, norms, 1)
    left, strengths, right = np.linalg.svd(scaled, full_matrices=len(scaled) < len(names))
    null = np.pad(strengths, (0, len(names) - len(strengths))) < _DEGENERATE
    if null.any():
        raise AnalysisError(refusal(", ".join(dict.fromkeys(undetermined(right[null], names)))))
    inverse: Floats = (right.T / strengths) @ left[:, : len(names)].T / norms[:, None]
    return inverse


def agreement_of(values: Floats, errors: Floats, scale: float) -> Agreement | None:
    """The χ² of values = truth + errors @ ξ about their best common value, for independent unit normals ξ.

    scale: the least error that one of them has of its own. None if no degree of freedom is left.
    """
    differences, spread = np.diff(values) / scale, np.diff(errors, axis=0) / scale
    inverse, dof = linalg.pinvh(spread @ spread.T, atol=0.1 / len(values) ** 2, rtol=0, return_rank=True)
    chi2 = float(differences @ inverse @ differences)
    return Agreement(chi2, int(dof), float(special.chdtrc(dof, chi2))) if dof else None
