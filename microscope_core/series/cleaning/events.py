"""What was found in a user's series, as events and in words."""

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
from microscope_core.series.cleaning.findings import Findings

_LISTED = 5


def events_of(
    findings: Findings, problem: Problem, fit: Fit, place: Callable[[int], str], *, cleaned: bool
) -> tuple[SeriesEvent, ...]:
    """`fit` is of `problem`, and has the steps' own columns after its regressors if it was cleaned."""
    events, count = [], problem.design.shape[1]
    for glitch in findings.glitches:
        span = slice(glitch.start, glitch.stop)
        residual = np.where(problem.valid[span], problem.y[span] - problem.design[span] @ fit.values[:count], np.nan)
        if np.isfinite(residual).any():
            sample = glitch.start + int(np.nanargmax(np.sign(glitch.size) * residual))
            events.append(
                SeriesEvent("outlier", sample, place(sample), glitch.start, glitch.stop, float(glitch.size), cleaned)
            )
    for leap in findings.leaps:
        size = fit.values[fit.names.index(leap.name)] if cleaned else leap.size
        sample = min(max(leap.place, leap.start), leap.stop)
        events.append(SeriesEvent("step", sample, place(sample), leap.start, leap.stop, float(size), cleaned))
    usual = min(findings.stretches, key=lambda stretch: abs(np.log(stretch.level)), default=None)
    for stretch in (stretch for stretch in findings.stretches if stretch is not usual):
        start, stop = stretch.start, stretch.stop
        events.append(SeriesEvent("noise", start, place(start), start, stop, stretch.level, cleaned))
    return tuple(sorted(events, key=lambda event: event.sample))


def notes_on(events: Sequence[SeriesEvent], place: Callable[[int], str]) -> Iterator[Diagnostic]:
    described: dict[str, tuple[str, str, Callable[[SeriesEvent], str]]] = {
        "outlier": ("Outliers", "masked", lambda event: f"{event.size:+.3g} at {event.time}"),
        "step": ("Steps", "fitted", lambda event: f"{event.size:+.3g} at {event.time}"),
        "noise": (
            "Changing noise",
            "weighted",
            lambda event: f"{event.size:.2g} times as loud from {event.time} to {place(event.stop - 1)}",
        ),
    }
    for kind, (title, remedy, one) in described.items():
        if not (own := [event for event in events if event.kind == kind]):
            continue
        largest = sorted(sorted(own, key=lambda event: -abs(event.size))[:_LISTED], key=lambda event: event.sample)
        listed = "; ".join(map(one, largest)) + f"; and {len(own) - _LISTED} more" * (len(own) > _LISTED)
        if own[0].cleaned:
            yield note(Code.EVENTS, f"{title}, now {remedy}: {listed}.")
        else:
            advice = f"With --clean (clean=True in Python) they are {remedy}."
            yield warning(Code.EVENTS, f"{title}, which may spoil the fit: {listed}. {advice}")
