"""The warnings on a campaign's result, worded from the statistics that the result already holds.

A diagnostic is a "warning" if the user should know of it, and a "doubt" if it makes the result not trusted.
`campaign/summary.py` adds those made here to each result, and docs/diagnostics.md explains them to users.

δ (`delta_x`) measures a violation of the equivalence principle. It is the coefficient of the gravity g_x, which
oscillates at the frequency f_EP. δ_z is the coefficient of g_z, and is zero even if the principle is violated. A
segment is a measurement session, or a part of one, that is fitted in one piece.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import zip_longest

import numpy as np
from scipy import special

from microscope_core.builtin import DELTA_Z
from microscope_core.campaign.bad_sessions import describe_left_out
from microscope_core.campaign.driver import CampaignSolution
from microscope_core.data.calibration import Parameter
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, doubt, warning
from microscope_core.data.result import Result
from microscope_core.data.runs import FAILING_P_VALUE
from microscope_core.data.session_result import Quality, SessionResult

# A segment may have this many whitened residuals beyond 6σ. Gaussian noise has almost none, but one or two stray
# samples do no harm.
_MAX_OUTLIERS = 2
# A segment's χ² counts as too high only above this multiple of its degrees of freedom. With millions of those, a
# harmless excess of 1 % would already be significant.
_MAX_REDUCED_CHI2 = 1.1
# It counts as too low under this multiple, at which the error bars are 1.5 times too large.
_MIN_REDUCED_CHI2 = 1 / 1.5**2
# In σ. A disturbance that stands this high is surely there: noise gives as much once in 16,000 times.
_DETECTION_SIGMAS = 4.0
# Two estimates are nearly degenerate above this correlation, at which each error is 22 times what it would be alone.
_DEGENERATE_CORRELATION = 0.999
# A segment gets a warning if δ's error is this many times what its quiet stretches would give. That ratio is itself
# good to some 15 %.
_MAX_COST = 1.6
# A message lists at most this many segments or stretches, so that it stays readable.
_MAX_LISTED = 3
# The masked fraction of a segment that deserves a warning. Beyond it, more samples are lost than are fitted.
_MOSTLY_MASKED = 0.5

# The codes of a segment's fit that the result repeats. Programs know all its other messages by the code "method".
_SEGMENT_CODES = (Code.BANDS_DISAGREE, Code.SATURATED, Code.LEAKAGE, Code.FILLED_DATA)

# The advice that follows a failure of either test for glitches.
_GLITCH_ADVICE = (
    "Glitches that follow the signal are left in the data. Turn the search for glitches on, or lengthen the mask."
)
# The advice that follows a failed null test (a test of something that should be zero), by the test's name.
_NULL_TEST_ADVICE = {
    "neighbours": "The error bar does not describe these data.",
    "glitch-threshold": _GLITCH_ADVICE,
    "glitch-modulation": _GLITCH_ADVICE,
    "noise-power": "A true violation cannot do that. Glitches too faint to find would, and they cannot be taken out.",
    "twin": "A line at f_spin whose size follows the orbit puts as much at f_EP, where it cannot be told from δ.",
}
# The advice for the other null tests, which all look for a change of δ.
_DEFAULT_ADVICE = "A true violation would not do that: look for a disturbance that does."


def result_diagnostics(result: Result, solution: CampaignSolution) -> tuple[Diagnostic, ...]:
    """Return the diagnostics that follow from a result's own tests and tables."""
    diagnostics = []
    if not solution.converged:
        diagnostics.append(_no_convergence_doubt(result, solution.linearisation_distance))
    diagnostics += _parameter_diagnostics(result, solution.campaign.analysis.equation.parameters)
    diagnostics += _left_out_warnings(result)
    diagnostics += _systematic_diagnostics(result)
    for segment in result.sessions:
        diagnostics += _segment_diagnostics(segment)
    diagnostics += _mask_line_warning(result)
    return tuple(diagnostics)


def _no_convergence_doubt(result: Result, linearisation_distance: float | None) -> Diagnostic:
    """Return the doubt that says why the calibration did not converge.

    linearisation_distance: in σ, how far from the solution the sessions were last fitted, if that was too far. With
        None, the fits had converged, but the passes (the rounds of solving each calibration in turn) had not.
    """
    settings = result.settings
    if linearisation_distance is None:
        cause = f"the last pass still moved a parameter by {result.passes[-1].largest_move:.2g}σ"
    else:
        cause = (
            f"the sessions were last fitted at values that lie {linearisation_distance:.2g}σ from the solution, and "
            "each new fit moves the solution again"
        )
    message = (
        f"The calibration did not converge in {settings.max_passes} passes: {cause}, where the tolerance is "
        f"{settings.tolerance:g}σ. Raise max_passes. If that does not help, look for a session that the model "
        "fits poorly."
    )
    return doubt(Code.NO_CONVERGENCE, message)


def _parameter_diagnostics(result: Result, declared: Mapping[str, Parameter]) -> Iterator[Diagnostic]:
    """Yield the diagnostics on parameters that are unmeasured, inconsistent, imprecise or degenerate.

    declared: the parameters as the measurement equation declares them.
    """
    if result.headline is None:
        yield warning(Code.NO_SCIENCE, "No EP session was fitted, so δ was not measured.")
    # These have a value for each segment, or for each calibration, so their estimates need not agree.
    allowed_to_vary = (*result.settings.per_session, *result.moving)
    for name, agreement in result.agreement.items():
        if agreement.p_value < FAILING_P_VALUE and name not in allowed_to_vary:
            yield doubt(
                Code.DISAGREEMENT,
                f"The segments disagree on {name} (χ² = {agreement.chi2:.1f} for {agreement.dof} degrees of freedom). "
                "Look for a bad segment; if the parameter really changes, list it under per_session.",
            )
    drifting = [name for name in result.moving if name not in result.settings.per_session]
    if drifting:
        yield warning(
            Code.AGEING,
            f"Repeated calibrations disagree on {', '.join(drifting)}, so each segment takes the nearest in time. "
            "See in the report that they drift, and that none is simply wrong.",
        )
    delta_z = result.parameters.get(DELTA_Z)
    if delta_z and delta_z.status == "estimated":
        significance = abs(delta_z.value / delta_z.sigma)
        if special.chdtrc(1, significance**2) < FAILING_P_VALUE:
            yield doubt(
                Code.DELTA_Z,
                f"δ_z is {significance:.1f}σ from zero. No violation of the equivalence principle "
                "can do that, so a systematic error is left at f_EP, and may be in δ_x too.",
            )
    at_prior = [name for name, one in declared.items() if result.parameters[name].status == "prior" and not one.assumed]
    if at_prior:
        yield warning(
            Code.PRIOR,
            f"Left at the prior, as no session estimated it: {', '.join(at_prior)}. The statistical error of δ allows "
            "for the σ of each prior that you gave. Where you gave none, it takes that σ to be zero.",
        )
    imprecise = [name for name, estimate in result.parameters.items() if estimate.meets_required is False]
    if imprecise:
        yield warning(Code.PRECISION, f"Less precise than required: {', '.join(imprecise)}. Add calibration sessions.")
    pairs = _nearly_degenerate_pairs(result)
    if pairs:
        yield warning(
            Code.DEGENERATE, f"The sessions can barely tell apart {'; '.join(pairs)}. Their errors are large."
        )


def _nearly_degenerate_pairs(result: Result) -> list[str]:
    """Return a phrase "a and b" for each pair of estimated parameters that are almost perfectly correlated."""
    names = result.covariance.names
    covariance = np.array(result.covariance.matrix)
    variances = np.diag(covariance)
    is_correlated = np.abs(covariance) > _DEGENERATE_CORRELATION * np.sqrt(np.outer(variances, variances))
    pairs = []
    for i, j in np.argwhere(np.triu(is_correlated, 1)):
        if result.parameters[names[i]].status == result.parameters[names[j]].status == "estimated":
            pairs.append(f"{names[i]} and {names[j]}")
    return pairs


def _left_out_warnings(result: Result) -> Iterator[Diagnostic]:
    """Yield a warning for each segment that was left out as a duplicate, and then for each that was skipped as bad."""
    for segment in result.left_out:
        if segment.cause == "duplicate":
            yield warning(Code.DUPLICATE, segment.reason)
    for segment in result.left_out:
        if segment.cause == "bad":
            yield warning(Code.SKIPPED, f"Left out: {describe_left_out(segment)}")


def _systematic_diagnostics(result: Result) -> Iterator[Diagnostic]:
    """Yield the diagnostics on a δ that may be biased: by an injection, or as a null test or a disturbance suggests."""
    if result.injection is not None:
        added = result.injection.added
        yield warning(Code.INJECTED, f"δ includes a fake violation of {added:g}. Do not publish it as a measurement.")
    for test in result.null_tests:
        if not test.passed:
            advice = _NULL_TEST_ADVICE.get(test.name, _DEFAULT_ADVICE)
            yield doubt(Code.NULL_TEST, f"A null test fails (p = {test.p_value:.1g}): {test.finding}. {advice}")
    # `level` is the measured disturbance itself, such as a temperature at f_EP. `size` is its effect on δ.
    for line in result.systematics:
        is_detected = line.level and line.level_sigma and abs(line.level) > _DETECTION_SIGMAS * line.level_sigma
        if is_detected and line.size is None:
            yield doubt(
                Code.UNKNOWN_SYSTEMATIC,
                f"{line.name} follows g_x, by {line.level:.2g} ± {line.level_sigma:.1g} {line.level_unit}, and "
                "its effect on δ is unknown. Add a session that measures it, or give its coupling a prior.",
            )


def _segment_diagnostics(segment: SessionResult) -> Iterator[Diagnostic]:
    """Yield the diagnostics on one segment: its estimator's own messages, its lost data, and its goodness of fit."""
    quality = segment.quality
    general_code = Code.METHOD if quality.converged else Code.NO_CONVERGENCE
    for message, own_code in zip_longest(quality.notes, quality.codes):
        code = own_code if own_code in _SEGMENT_CODES else general_code
        yield Diagnostic(code, "doubt" if message in quality.doubts else "warning", f"{segment.name}: {message}")
    if segment.masked > _MOSTLY_MASKED:
        message = (
            f"{segment.masked:.0%} of {segment.name} is masked or missing. Check that its mask file has 1 for a good "
            "sample, and that the mask settings suit its glitches."
        )
        yield warning(Code.MASKED, message)
    if quality.cost and quality.cost > _MAX_COST:
        yield warning(Code.COSTLY, _explain_lost_precision(segment))
    symptoms = _poor_fit_symptoms(quality)
    if symptoms:
        yield doubt(Code.POOR_FIT, f"The model fits {segment.name} poorly: {'; '.join(symptoms)}.")


def _explain_lost_precision(segment: SessionResult) -> str:
    """Return the message that says why, and where, a segment is less precise than its quiet stretches would allow."""
    event_counts = Counter(event.kind for event in segment.events)
    causes = []
    if segment.masked > 0.2:
        how = "frozen or masked" if event_counts["frozen"] else "masked"
        causes.append(f"{segment.masked:.0%} of it is {how}")
    if event_counts["noise"]:
        causes.append("the noise changes")
    # A "leap" is a step of the bias. Each one's size must be fitted, which takes information from δ.
    if event_counts["leap"] > segment.orbits:
        causes.append(f"{event_counts['leap']} leaps had to be sized")

    stretches = [f"from {start:.0f} to {stop:.0f} s" for start, stop in segment.quality.loud]
    where = "No one stretch stands out."
    if stretches:
        more = f" and in {len(stretches) - _MAX_LISTED} more places" if len(stretches) > _MAX_LISTED else ""
        where = f"It is loud or masked {', '.join(stretches[:_MAX_LISTED])}{more}."
    return (
        f"{segment.name} has {segment.quality.cost:.1f} times the error that its quiet stretches would give: "
        f"{' and '.join(causes) or 'the cause is not known'}. {where}"
    )


def _poor_fit_symptoms(quality: Quality) -> list[str]:
    """Return a clause for each sign that the model does not describe a segment's data."""
    symptoms = []
    if quality.dof > 0:
        # Every segment makes this test, so its p-value must be ten times smaller than that of a test made once.
        failing = FAILING_P_VALUE / 10
        reduced = quality.chi2 / quality.dof
        chi2 = f"χ² is {quality.chi2:.0f} for {quality.dof:.0f} degrees of freedom"
        if reduced > _MAX_REDUCED_CHI2 and special.chdtrc(quality.dof, quality.chi2) < failing:
            symptoms.append(chi2)
        elif reduced < _MIN_REDUCED_CHI2 and special.chdtr(quality.dof, quality.chi2) < failing:
            symptoms.append(f"{chi2}, so the noise spectrum and the error bars are too high")
    if quality.outliers > _MAX_OUTLIERS:
        symptoms.append(f"{quality.outliers} whitened residuals lie beyond 6σ, so glitches have escaped the mask")
    if quality.unmodelled_line:
        symptoms.append(f"a line that no term explains stands at {quality.unmodelled_line:.4g} Hz, beside a signal")
    return symptoms


def _mask_line_warning(result: Result) -> Iterator[Diagnostic]:
    """Yield one warning for all the segments, if there are any, whose masked samples recur at f_EP."""
    amplitudes = {segment.name: segment.quality.mask_line for segment in result.sessions if segment.quality.mask_line}
    if not amplitudes:
        return
    where = ", ".join(amplitudes) if len(amplitudes) <= _MAX_LISTED else f"{len(amplitudes)} segments"
    message = (
        f"The mask has a line at f_EP in {where} (up to {max(amplitudes.values()):.1%} of the samples). Glitches "
        "follow the signal's own rhythm there, so whatever the mask misses of them would bias δ. Try a longer mask "
        "window."
    )
    yield warning(Code.MASK_LINE, message)
