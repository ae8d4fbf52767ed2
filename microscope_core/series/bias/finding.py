"""What a check for bias is given, and what it returns.

A `Problem` is the regression y = design @ θ + noise, with its mask of valid samples. It has n samples and k parameters.
"""

from collections.abc import Mapping, Sequence
from typing import Literal, Self, get_args

import numpy as np
from attrs import evolve, field, frozen

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.diagnostics import Diagnostic
from microscope_core.data.problem import Fit, Problem
from microscope_core.errors import InputError
from microscope_core.series.cleaning.clean_fit import CleanFit
from microscope_core.series.cleaning.detections import normalise_variance
from microscope_core.series.error_bar_check import residuals_to_check
from microscope_core.series.noise.uncertainties import scale_of_noise
from microscope_core.series.noise.weights import weights_of

# The ways to remove a bias: fit only the bands that agree, mask the unmeasured samples, or fit the missing lines.
Remedy = Literal["bands", "mask", "lines"]

# In σ. A bias that is established matters from this size on. A smaller one leaves a value within 4σ of the truth in
# more than 99 fits of 100.
MATERIAL_SHIFT = 1.5
# A message names at most this many parameters.
_MAX_NAMED = 4


def read_remedies(given: str | Sequence[str] | None) -> frozenset[str]:
    """Return the remedies that a user asked for, as one name or several. Raise InputError on an unknown one."""
    names = given if isinstance(given, list | tuple | set | frozenset) else [] if given is None else [given]
    for name in names:
        if name not in get_args(Remedy):
            raise InputError(f"There is no remedy {name!r}. Give one or more of {', '.join(get_args(Remedy))}.")
    return frozenset(map(str, names))


def how_to_ask_for(remedy: Remedy) -> str:
    """Return the words that tell a user how to ask for this remedy."""
    return f'--remedy {remedy} (remedy="{remedy}" in Python)'


@frozen(eq=False)
class Finding:
    """A fault that a check has found.

    diagnostic: the cause and the way forward, for the user.
    remedy: the name of the remedy, if there is one that `apply` can carry out.
    applied: the note that replaces the diagnostic once the remedy has been applied.
    columns: the regressors that the remedy adds, by name, each of shape (n,).
    subtracted: what the remedy takes from the design's existing columns, by their indices.
    """

    diagnostic: Diagnostic
    remedy: Remedy | None = None
    applied: Diagnostic | None = None
    columns: Mapping[str, Floats] = field(factory=dict)
    subtracted: Mapping[int, Floats] = field(factory=dict)

    def apply(self, problem: Problem) -> Problem:
        """Return the problem with the remedy carried out. The new parameters follow the old ones."""
        design = np.column_stack([problem.design, *self.columns.values()])
        for index, part in self.subtracted.items():
            design[:, index] -= part
        problem.accuracy.compute_budget.allow_cells(design.size)
        return evolve(problem, design=design, names=(*problem.names, *self.columns))


@frozen(eq=False)
class Subject:
    """A fit under test, with each sample divided by its relative noise amplitude so that the noise is stationary.

    problem: the regression, with any masks and columns that the cleaning added.
    fit: the estimator's own fit of it.
    weights: that fit's ∂θ/∂y, shape (k, n).
    residuals: its residuals, shape (n,), to which the weights apply.
    scale: what each sample has been divided by, shape (n,), or 1.
    sigmas: the final errors of the parameters that the user wants, by index. A shift is judged against these.
    """

    problem: Problem
    fit: Fit
    weights: Floats
    residuals: Floats
    scale: Floats | float
    sigmas: Mapping[int, float]

    @classmethod
    def of(cls, cleaned: CleanFit, sigmas: Mapping[int, float]) -> Self:
        """Return the subject for an estimator's fit after any cleaning."""
        problem, fit = cleaned.variance_normalised()
        weights = weights_of(fit, problem)
        residuals = residuals_to_check(fit, problem)
        scale = 1.0 if cleaned.noise_scale is None else cleaned.noise_scale
        of_uncertainties = scale_of_noise(fit, problem)
        if of_uncertainties is None:
            return cls(problem, fit, weights, residuals, scale, sigmas)
        problem = normalise_variance(evolve(problem, errors=None), of_uncertainties)
        weights = weights * of_uncertainties
        residuals = residuals / of_uncertainties
        fit = evolve(fit, weights=weights, residuals=residuals)
        return cls(problem, fit, weights, residuals, scale * of_uncertainties, sigmas)

    @property
    def valid(self) -> Flags:
        """Return which samples took part in the fit, shape (n,)."""
        return self.problem.valid


def describe_shifts(names: Sequence[str], shifts: Mapping[int, float]) -> str:
    """Return the largest `shifts`, which are in σ and are keyed by the parameter's index, as in "a by 3.1σ"."""
    largest = sorted(shifts, key=lambda index: -abs(shifts[index]))[:_MAX_NAMED]
    return ", ".join(f"{names[index]} by {abs(shifts[index]):.1f}σ" for index in largest)
