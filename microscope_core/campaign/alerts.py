"""Warnings on a result, in plain words."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
from scipy import special

from microscope_core.campaign.bad_sessions import described
from microscope_core.campaign.driver import CampaignSolution
from microscope_core.data.calibration import Parameter
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    Diagnostic,
    doubt,
    warning,
)
from microscope_core.data.result import Result, SessionResult
from microscope_core.data.runs import UNLIKELY

_MOST_OUTLIERS = 2
# In σ: a disturbance that stands this high is surely there.
_SEEN = 4.0
_GLITCHES = (
    "Glitches that follow the signal are left in the data. Turn the search for glitches on, or lengthen the mask."
)
_ADVICE = {
    "neighbours": "The error bar does not describe these data.",
    "glitch-threshold": _GLITCHES,
    "glitch-modulation": _GLITCHES,
    "noise-power": "A true violation cannot do that. Glitches too faint to find would, and they cannot be taken out.",
    "twin": "A line at f_spin whose size follows the orbit puts as much at f_EP, where it cannot be told from δ.",
}
_LOOK = "A true violation would not do that: look for a disturbance that does."
_NEARLY_DEGENERATE = 0.999
# δ's error over that of the quiet stretches. The measure is itself good to some 15 %.
_COSTLY = 1.6
_MOST_PLACES = 3
# The masked fraction of a session that deserves a warning. The mission lost up to some 40 % to glitches.
_MOSTLY_MASKED = 0.5


def alerts(result: Result, solution: CampaignSolution) -> tuple[Diagnostic, ...]:
    """Return the diagnostics that follow from a result's own tests and tables."""
    found = [] if solution.converged else [_no_convergence(result, solution.unsettled_by)]
    found += _of_campaign(result, solution.campaign.analysis.equation.parameters)
    found += [warning(Code.DUPLICATE, one.reason) for one in result.left_out if one.cause == "duplicate"]
    found += [warning(Code.SKIPPED, f"Left out: {described(bad)}") for bad in result.left_out if bad.cause == "bad"]
    found += _of_checks(result)
    for session in result.sessions:
        found += _of_session(session)
    lined = {session.name: size for session in result.sessions if (size := session.quality.mask_line)}
    if lined:
        where = ", ".join(lined) if len(lined) <= 3 else f"{len(lined)} segments"
        message = (
            f"The mask has a line at f_EP in {where} (up to {max(lined.values()):.1%} of the samples). Glitches follow "
            "the signal's own rhythm there, so whatever the mask misses of them would bias δ. Try a longer mask window."
        )
        found.append(warning(Code.MASK_LINE, message))
    return tuple(found)


def _no_convergence(result: Result, unsettled_by: float | None) -> Diagnostic:
    settings = result.settings
    if unsettled_by is None:
        cause = f"the last pass still moved a parameter by {result.passes[-1].largest_move:.2g}σ"
    else:
        cause = (
            f"the sessions were last fitted at values that lie {unsettled_by:.2g}σ from the solution, and each new fit "
            "moves the solution again"
        )
    message = (
        f"The calibration did not converge in {settings.max_passes} passes: {cause}, where the tolerance is "
        f"{settings.tolerance:g}σ. Raise max_passes. If that does not help, look for a session that the model "
        "fits poorly."
    )
    return doubt(Code.NO_CONVERGENCE, message)


def _of_campaign(result: Result, parameters: Mapping[str, Parameter]) -> Iterator[Diagnostic]:
    if result.headline is None:
        yield warning(Code.NO_SCIENCE, "No EP session was fitted, so δ was not measured.")
    for name, agreed in result.agreement.items():
        if agreed.p_value < UNLIKELY and name not in (*result.settings.per_session, *result.moving):
            yield doubt(
                Code.DISAGREEMENT,
                f"The segments disagree on {name} (χ² = {agreed.chi2:.1f} for {agreed.dof} degrees of freedom). "
                "Look for a bad segment; if the parameter really changes, list it under per_session.",
            )
    if moving := [name for name in result.moving if name not in result.settings.per_session]:
        yield warning(
            Code.AGEING,
            f"Repeated calibrations disagree on {', '.join(moving)}, so each segment takes the nearest in time. "
            "See in the report that they drift, and that none is simply wrong.",
        )
    control = result.parameters.get("delta_z")
    if control and control.status == "estimated" and special.chdtrc(1, (control.value / control.sigma) ** 2) < UNLIKELY:
        yield doubt(
            Code.DELTA_Z,
            f"δ_z is {abs(control.value / control.sigma):.1f}σ from zero. No violation of the equivalence principle "
            "can do that, so a systematic error is left at f_EP, and may be in δ_x too.",
        )
    kept = [name for name, p in parameters.items() if result.parameters[name].status == "prior" and not p.assumed]
    if kept:
        yield warning(
            Code.PRIOR,
            f"Left at the prior, as no session estimated it: {', '.join(kept)}. The statistical error of δ allows only "
            "for the prior's σ, which is zero unless a campaign file sets it.",
        )
    if unmet := [name for name, estimate in result.parameters.items() if estimate.meets_required is False]:
        yield warning(Code.PRECISION, f"Less precise than required: {', '.join(unmet)}. Add calibration sessions.")
    if pairs := _nearly_degenerate(result):
        yield warning(
            Code.DEGENERATE, f"The sessions can barely tell apart {'; '.join(pairs)}. Their errors are large."
        )


def _of_checks(result: Result) -> Iterator[Diagnostic]:
    if result.injection is not None:
        added = result.injection.added
        yield warning(Code.INJECTED, f"δ includes a fake violation of {added:g}. Do not publish it as a measurement.")
    for test in (test for test in result.null_tests if not test.passed):
        yield doubt(
            Code.NULL_TEST,
            f"A null test fails (p = {test.p_value:.1g}): {test.finding}. {_ADVICE.get(test.name, _LOOK)}",
        )
    for line in result.systematics:
        if line.size is None and line.level and line.level_sigma and abs(line.level) > _SEEN * line.level_sigma:
            yield doubt(
                Code.UNKNOWN_SYSTEMATIC,
                f"{line.name} follows g_x, by {line.level:.2g} ± {line.level_sigma:.1g} {line.level_unit}, and "
                "its effect on δ is unknown. Add a session that measures it, or give its coupling a prior.",
            )


def _nearly_degenerate(result: Result) -> list[str]:
    names, covariance = result.covariance.names, np.array(result.covariance.matrix)
    limit = _NEARLY_DEGENERATE * np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    pairs = [(names[i], names[j]) for i, j in np.argwhere(np.triu(np.abs(covariance) > limit, 1))]
    return [" and ".join(pair) for pair in pairs if all(result.parameters[n].status == "estimated" for n in pair)]


def _cost_of(session: SessionResult) -> str:
    quality, kinds = session.quality, Counter(event.kind for event in session.events)
    frozen = any(event.kind == "frozen" for event in session.events)
    causes = [f"{session.masked:.0%} of it is {'frozen or ' * frozen}masked"] * (session.masked > 0.2)
    causes += ["the noise changes"] * bool(kinds["noise"])
    causes += [f"{kinds['leap']} leaps had to be sized"] * (kinds["leap"] > session.orbits)
    places = [f"from {start:.0f} to {stop:.0f} s" for start, stop in quality.loud]
    more = f" and in {len(places) - _MOST_PLACES} more places" * (len(places) > _MOST_PLACES)
    where = (
        f"It is loud or masked {', '.join(places[:_MOST_PLACES])}{more}." if places else "No one stretch stands out."
    )
    return (
        f"{session.name} has {quality.cost:.1f} times the error that its quiet stretches would give: "
        f"{' and '.join(causes) or 'the cause is not known'}. {where}"
    )


def _of_session(session: SessionResult) -> Iterator[Diagnostic]:
    quality = session.quality
    for message in quality.notes:
        code = Code.METHOD if quality.converged else Code.NO_CONVERGENCE
        yield Diagnostic(code, "doubt" if message in quality.doubts else "warning", f"{session.name}: {message}")
    if session.masked > _MOSTLY_MASKED:
        message = (
            f"{session.masked:.0%} of {session.name} is masked or missing. Check that its mask file has 1 for a good "
            "sample, and that the mask settings suit its glitches."
        )
        yield warning(Code.MASKED, message)
    if quality.cost and quality.cost > _COSTLY:
        yield warning(Code.COSTLY, _cost_of(session))
    faults = []
    if (
        quality.dof > 0
        and quality.chi2 > 1.1 * quality.dof
        and special.chdtrc(quality.dof, quality.chi2) < UNLIKELY / 10
    ):
        faults.append(f"χ² is {quality.chi2:.0f} for {quality.dof:.0f} degrees of freedom")
    if quality.outliers > _MOST_OUTLIERS:
        faults.append(f"{quality.outliers} whitened residuals lie beyond 6σ, so glitches have escaped the mask")
    if quality.unmodelled_line:
        faults.append(f"a line that no term explains stands at {quality.unmodelled_line:.4g} Hz, beside a signal")
    if faults:
        yield doubt(Code.POOR_FIT, f"The model fits {session.name} poorly: {'; '.join(faults)}.")
