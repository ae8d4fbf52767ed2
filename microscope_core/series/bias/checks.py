"""Runs the checks for bias on one fit. `pipeline.check_fit` calls them for every estimator.

The checks run from the most specific to the most general. False samples or a missing line also make the frequency
bands disagree, so the first doubt ends the search, and the user is given one cause at a time.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

from microscope_core.data.problem import Fit
from microscope_core.errors import AnalysisError
from microscope_core.numerics.regression import is_rounding
from microscope_core.series.bias.bands import Transforms, check_bands
from microscope_core.series.bias.finding import Finding, Subject
from microscope_core.series.bias.lines import check_lines
from microscope_core.series.bias.patterns import Levels
from microscope_core.series.bias.saturation import check_saturation
from microscope_core.series.bias.unmeasured import check_unmeasured
from microscope_core.series.cleaning.clean_fit import CleanFit, Estimate

# A series with fewer valid samples than this is too short for any of the checks.
_MIN_SAMPLES = 32


def check_for_bias(cleaned: CleanFit, fit: Fit, count: int, estimate: Estimate, *, copies: bool) -> list[Finding]:
    """Return what the checks find in the fit of a user's series. Only the last finding can be a doubt.

    cleaned: the regression after any cleaning, with the estimator's own fit of it.
    fit: the final fit, whose error bars decide whether a bias matters.
    count: the number of leading parameters that the caller wants. The others were added as nuisance terms.
    estimate: fits a problem by the same estimator.
    copies: whether a stretch that repeats an earlier one counts as not measured.
    """
    subject = subject_of(cleaned, fit, range(count))
    if subject is None:
        return []
    problem = cleaned.problem
    levels = Levels.of(problem.y[problem.valid])
    transforms = Transforms.of(subject) if problem.times is None else None
    # A refitted parameter has come from the lowest frequencies alone, in noise models that were tested on them.
    refitted = [index for index in range(count) if problem.names[index] in fit.refitted]
    checks: list[Callable[[], Finding | None]] = [
        lambda: check_saturation(problem, levels, subject),
        lambda: check_unmeasured(cleaned, levels, subject.sigmas, estimate, copies=copies),
        lambda: _unless_unsolvable(lambda: check_lines(subject, transforms)),
        lambda: check_bands(subject, transforms, refitted),
    ]
    findings = []
    for check in checks:
        finding = check()
        if finding is not None:
            findings.append(finding)
            if finding.diagnostic.doubt:
                break
    return findings


def subject_of(cleaned: CleanFit, fit: Fit, indices: Sequence[int]) -> Subject | None:
    """Return the subject for testing the parameters with these `indices`, or None if the fit cannot be tested.

    A fit cannot be tested if it did not converge, or if the series is very short or holds no noise.
    """
    problem = cleaned.problem
    sigmas = {index: float(fit.sigmas[index]) for index in indices if fit.sigmas[index] > 0}
    if not (sigmas and fit.converged and problem.valid.sum() >= _MIN_SAMPLES):
        return None
    subject = Subject.of(cleaned, sigmas)
    return None if is_rounding(subject.residuals, subject.problem.y[problem.valid]) else subject


def _unless_unsolvable(check: Callable[[], Finding | None]) -> Finding | None:
    """Return the check's finding, or None if its own solves fail. The check of the bands then still sees the fault."""
    with suppress(AnalysisError):
        return check()
    return None
