"""Diagnostics on what the user chose, and on what the installed plugins added to a run without being asked.

A term is a plugin that adds to the measurement equation, and a segment is a session, or a part of one, that is fitted
in one piece. An outside plugin is one that is not released with the core. Every installed instrument term and
calibration takes part in a run, so a result must say which ones did.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import special

from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, doubt, note, warning
from microscope_core.data.estimate import Estimate
from microscope_core.data.result import Result
from microscope_core.data.runs import FAILING_P_VALUE
from microscope_core.registry.methods import Method
from microscope_core.session.analysis import Analysis
from microscope_core.session.segments import Segment

# A message names at most this many segments, so that it stays readable.
_MAX_LISTED = 3
# In σ. A parameter that is this far from zero is taken to be real, so its term cannot be left out without a bias.
_SIGNIFICANT = 3.0


def choice_diagnostics(
    result: Result, analysis: Analysis, segments: Sequence[Segment], methods: Sequence[Method[Any]]
) -> list[Diagnostic]:
    """Return all the diagnostics of this module. `methods` are the plugins that took part in the run."""
    return [
        *_outside_plugin_notes(methods),
        *_without_warnings(result),
        *_omitted_term_diagnostics(result, analysis, segments),
        *_prior_diagnostics(result),
    ]


def _outside_plugin_notes(methods: Sequence[Method[Any]]) -> Iterator[Diagnostic]:
    """Yield a note that names each outside plugin that took part, with its package and that package's version."""
    outside = [method for method in methods if method.is_outside]
    if not outside:
        return
    names = dict.fromkeys(f"the {one.kind} {one.name} ({one.distribution} {one.version})" for one in outside)
    message = f"Outside plugins took part: {', '.join(names)}."
    if any(method.kind in ("systematic", "calibration") for method in outside):
        message += " To leave out a term or a calibration, give --without NAME."
    yield note(Code.OUTSIDE_PLUGIN, message)


def _without_warnings(result: Result) -> Iterator[Diagnostic]:
    """Yield a warning if the user has left out any term or calibration."""
    if result.settings.without:
        names = ", ".join(result.settings.without)
        yield warning(Code.WITHOUT, f"Left out on request: {names}. The errors do not allow for what that leaves in δ.")


def _omitted_term_diagnostics(result: Result, analysis: Analysis, segments: Sequence[Segment]) -> Iterator[Diagnostic]:
    """Yield a diagnostic for each term that some segments lack a channel for.

    It is a doubt if the term is known not to be zero, since its effect then stays in those segments' data. An outside
    term whose channel no segment has is in the position of any effect that the model lacks, and gives only a warning.
    """
    terms_in_use = {term.name: term for term in analysis.equation.terms}
    for name in dict.fromkeys(term for segment in segments for term in segment.omitted_terms):
        affected = [segment for segment in segments if name in segment.omitted_terms]
        channels = dict.fromkeys(channel for segment in affected for channel in segment.omitted_terms[name])
        if len(affected) == len(segments):
            where = "every session"
        elif len(affected) > _MAX_LISTED:
            where = f"{len(affected)} of the {len(segments)} segments"
        else:
            where = ", ".join(segment.name for segment in affected)
        message = (
            f"The term {name} is left out of {where}, for lack of the channel {', '.join(channels)}. To supply that, "
            "name its file under `channels` in a campaign file, and run that file."
        )
        parameters = terms_in_use[name].instance.parameters if name in terms_in_use else ()
        estimates = {one.name: result.parameters[one.name] for one in parameters if one.name in result.parameters}
        non_zero = [one for one, estimate in estimates.items() if abs(estimate.value) > _SIGNIFICANT * estimate.sigma]
        if non_zero and any(segment.science for segment in affected):
            yield doubt(Code.MISSING_CHANNEL, f"{message} Since {non_zero[0]} is not zero, δ may be biased.")
        else:
            yield warning(Code.MISSING_CHANNEL, message)


def _prior_diagnostics(result: Result) -> Iterator[Diagnostic]:
    """Yield a note on the priors that were only starting values, and a warning on those that the data contradict."""
    estimated: dict[str, Estimate] = {name: one for name, one in result.parameters.items() if one.status == "estimated"}
    priors = {name: prior for name, prior in result.settings.priors.items() if name in estimated}
    if not priors:
        return
    yield note(
        Code.PRIOR_UNUSED,
        f"Sessions measure {', '.join(priors)}, so each of their priors served only as a starting value. To hold a "
        "parameter at a value, list it under `fixed`.",
    )
    conflicts = []
    for name, prior in priors.items():
        estimate = estimated[name]
        distance = abs(estimate.value - prior.value) / float(np.hypot(estimate.sigma, prior.sigma))
        if special.chdtrc(1, distance**2) < FAILING_P_VALUE:
            conflicts.append(f"{name} is {estimate.value:.6g}, {distance:.3g}σ from its prior of {prior.value:.6g}")
    if conflicts:
        message = f"The sessions disagree with the priors: {'; '.join(conflicts)}. The sessions' values were used."
        yield warning(Code.PRIOR_CONFLICT, message)
