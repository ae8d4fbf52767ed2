"""Tests whether samples that were not really measured affect a fit.

Gaps may have been filled before the series was stored, and a logger may have written one block several times. Such
samples hold neither the signal nor new noise, so they bias the values and make the error bars too small.
`patterns.py` finds them. The estimator then fits the series again without them, and the two fits are compared. The
remedy is to mask them. A `Problem` is the regression y = design @ θ + noise, with its mask of valid samples.
"""

from collections.abc import Mapping

import numpy as np
from attrs import evolve

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Flags
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, doubt, note, warning
from microscope_core.data.problem import Problem
from microscope_core.errors import AnalysisError, Declined, PluginError
from microscope_core.numerics.regression import Regression
from microscope_core.series.bias.finding import Finding, describe_shifts, how_to_ask_for
from microscope_core.series.bias.patterns import Levels, copied_samples, filled_samples
from microscope_core.series.cleaning.clean_fit import CleanFit, Estimate

# In σ. The samples matter if masking them moves a value by this much. They are known to be false, so the shift needs
# no test of significance.
_MAX_SHIFT = 1.0
# They also matter if masking them enlarges an error bar by this factor.
_MAX_SIGMA_RATIO = 1.2


def find_unmeasured(problem: Problem, levels: Levels, *, copies: bool = True) -> tuple[Flags, str]:
    """Return which samples were not measured, shape (n,), and a sentence that says how that shows.

    levels: the different values of the valid samples.
    copies: whether a stretch that repeats an earlier one counts.
    """
    observed = problem.y[problem.valid]
    filled = filled_samples(observed, levels)
    copied = copied_samples(observed, levels) & ~filled if copies else np.zeros_like(filled)
    flags = np.zeros(len(problem.y), bool)
    flags[problem.valid] = filled | copied
    clauses = []
    if filled.any():
        clauses.append(f"{np.count_nonzero(filled)} are constant or interpolated, as if gaps had been filled")
    if copied.any():
        clauses.append(f"{np.count_nonzero(copied)} repeat an earlier stretch")
    first = int(np.argmax(flags))
    return flags, f"Some samples hold no new noise: {', and '.join(clauses)}. The first is sample {first}."


def mask_unmeasured(problem: Problem) -> tuple[Problem, tuple[Diagnostic, ...]]:
    """Return the problem without the samples that were not measured, and a note if there were any."""
    flags, description = find_unmeasured(problem, Levels.of(problem.y[problem.valid]))
    if not flags.any() or Regression.of(problem).noise_free:
        return problem, ()
    return evolve(problem, valid=problem.valid & ~flags), (note(Code.REMEDY, f"{description} They were masked."),)


def check_unmeasured(
    cleaned: CleanFit, levels: Levels, sigmas: Mapping[int, float], estimate: Estimate, *, copies: bool
) -> Finding | None:
    """Return a finding if some samples were not measured, and otherwise None. It is a doubt if they affect the fit.

    levels: the different values of the valid samples.
    sigmas: the final errors of the parameters that the user wants, by index.
    estimate: fits a problem by the estimator that made `cleaned`.
    copies: as in `find_unmeasured`.
    """
    flags, description = find_unmeasured(cleaned.problem, levels, copies=copies)
    if not flags.any():
        return None
    advice = f"Set them to NaN, or give {how_to_ask_for('mask')}."
    problem, fit = cleaned.variance_normalised()
    accuracy = Accuracy.of(problem.design.shape, exact=False)
    try:
        masked = estimate(evolve(problem, valid=problem.valid & ~flags, accuracy=accuracy))
    except (AnalysisError, Declined) as error:
        if isinstance(error, PluginError):
            raise
        return Finding(doubt(Code.UNMEASURED, f"{description} The other samples cannot be fitted alone. {advice}"))

    shifts = {index: (masked.values[index] - fit.values[index]) / sigma for index, sigma in sigmas.items()}
    shifts = {index: shift for index, shift in shifts.items() if abs(shift) > _MAX_SHIFT}
    sigma_ratio = max(masked.sigmas[index] / max(fit.sigmas[index], sigma) for index, sigma in sigmas.items())
    if shifts:
        effect = f"Masking them moves {describe_shifts(problem.names, shifts)}."
    elif sigma_ratio > _MAX_SIGMA_RATIO:
        effect = f"Masking them makes an error bar {sigma_ratio:.1f} times larger."
    else:
        return Finding(warning(Code.UNMEASURED, f"{description} They hardly affect this fit. {advice}"))
    return Finding(doubt(Code.UNMEASURED, f"{description} {effect} {advice}"))
