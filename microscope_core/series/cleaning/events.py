"""Reporting the outliers, steps and changes of the noise level that were detected in a user's series.

The commands `fit` and `scan` turn the detections into `SeriesEvent` records with `list_events`, and the records into
notes and warnings with `describe_events`. What the search calls a glitch is reported as an "outlier".
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    Diagnostic,
    note,
    warning,
)
from microscope_core.data.noise import SeriesEvent
from microscope_core.data.problem import Fit, Problem
from microscope_core.series.cleaning.detections import Detections, Glitch

# A message names at most this many events, the largest ones, so that it stays readable. It only counts the others.
_MAX_LISTED = 5
# For each kind of event: the title of its message, and the word for what the cleaning does about it.
_WORDING = {
    "outlier": ("Outliers", "masked"),
    "step": ("Steps", "fitted"),
    "noise": ("Changing noise", "weighted"),
}


def list_events(
    detections: Detections, problem: Problem, fit: Fit, time_of: Callable[[int], str], *, cleaned: bool
) -> tuple[SeriesEvent, ...]:
    """Return the detected outliers, steps and stretches of unusual noise as events, in order of time.

    problem: the regression before any cleaning.
    fit: the fit of that regression. After cleaning, the steps' sizes follow the regression's own parameters in it.
    time_of: gives the time of a sample as text, in the user's own notation.
    cleaned: whether the fit allows for the detections, or they are only being reported.
    """
    events = []
    for glitch in detections.glitches:
        sample = _peak_sample(glitch, problem, fit)
        if sample is not None:
            size = float(glitch.size)
            events.append(SeriesEvent("outlier", sample, time_of(sample), glitch.start, glitch.stop, size, cleaned))
    for step in detections.steps:
        size = float(fit.values[fit.names.index(step.name)] if cleaned else step.size)
        sample = min(max(step.onset, step.start), step.stop)
        events.append(SeriesEvent("step", sample, time_of(sample), step.start, step.stop, size, cleaned))
    # The stretch whose level is nearest to 1 is the reference for the others, and is not an event.
    reference = min(detections.stretches, key=lambda stretch: abs(np.log(stretch.level)), default=None)
    for stretch in detections.stretches:
        if stretch is not reference:
            start = stretch.start
            events.append(SeriesEvent("noise", start, time_of(start), start, stretch.stop, stretch.level, cleaned))
    return tuple(sorted(events, key=lambda event: event.sample))


def _peak_sample(glitch: Glitch, problem: Problem, fit: Fit) -> int | None:
    """Return the sample in the glitch's mask whose residual goes furthest in its direction; None if none is valid."""
    span = slice(glitch.start, glitch.stop)
    model = problem.design[span] @ fit.values[: problem.design.shape[1]]
    residual = np.where(problem.valid[span], problem.y[span] - model, np.nan)
    if not np.isfinite(residual).any():
        return None
    return glitch.start + int(np.nanargmax(np.sign(glitch.size) * residual))


def describe_events(events: Sequence[SeriesEvent], time_of: Callable[[int], str]) -> Iterator[Diagnostic]:
    """Yield one message for each kind of event: a note if the fit allows for those events, and otherwise a warning.

    time_of: gives the time of a sample as text, in the user's own notation.
    """
    for kind, (title, remedy) in _WORDING.items():
        of_kind = [event for event in events if event.kind == kind]
        if not of_kind:
            continue
        largest = sorted(of_kind, key=lambda event: -abs(event.size))[:_MAX_LISTED]
        largest.sort(key=lambda event: event.sample)
        listing = "; ".join(_describe(event, time_of) for event in largest)
        if len(of_kind) > _MAX_LISTED:
            listing += f"; and {len(of_kind) - _MAX_LISTED} more"
        if of_kind[0].cleaned:
            yield note(Code.EVENTS, f"{title}, now {remedy}: {listing}.")
        else:
            advice = f"With --clean (clean=True in Python) they are {remedy}."
            yield warning(Code.EVENTS, f"{title}, which may spoil the fit: {listing}. {advice}")


def _describe(event: SeriesEvent, time_of: Callable[[int], str]) -> str:
    """Return a phrase that gives the event's size and time."""
    if event.kind == "noise":
        return f"{event.size:.2g} times as loud from {event.time} to {time_of(event.stop - 1)}"
    return f"{event.size:+.3g} at {event.time}"
