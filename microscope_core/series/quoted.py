"""A fit's answers as people quote them: amplitudes and phases, and trends by the year."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from attrs import frozen

from microscope_core.data.problem import Fit
from microscope_core.series.regressors import Regressor
from microscope_core.times.time_axis import SECONDS_IN
from microscope_core.times.timeline import Timeline

# The standard deviation of a phase that could be anything.
_ANY_PHASE = 360 / math.sqrt(12)


@frozen
class Quoted:
    name: str
    value: float
    sigma: float
    unit: str


def quoted(terms: Sequence[Regressor], fit: Fit, timeline: Timeline) -> Iterator[Quoted]:
    """c cos ωt + s sin ωt = amplitude × cos(ωt − phase), with t from the first sample. Errors are to first order."""
    long_record = timeline.times.scale and np.ptp(timeline.times.values) + timeline.grid.step > SECONDS_IN["d"]
    for index, term in enumerate(terms):
        if term.kind == "cos":
            yield from _polar(term, fit, [index, index + 1])
        elif term.kind == "trend" and (timeline.times.dated or long_record):
            power = int(term.name.removeprefix("trend_"))
            year = timeline.times.seconds_in["yr"] ** power
            unit = term.unit.rpartition("/")[0] + "/yr" + f"^{power}" * (power > 1)
            if power:
                yield Quoted(
                    f"{term.name}_per_year", float(fit.values[index] * year), float(fit.sigmas[index] * year), unit
                )


def _polar(cosine: Regressor, fit: Fit, pair: list[int]) -> tuple[Quoted, Quoted]:
    (c, s), covariance = fit.values[pair], fit.covariance[np.ix_(pair, pair)]
    amplitude, phase = math.hypot(c, s), math.atan2(s, c)
    along, across = np.array([[math.cos(phase), math.sin(phase)], [-math.sin(phase), math.cos(phase)]])
    sigma, sideways = (math.sqrt(max(direction @ covariance @ direction, 0)) for direction in (along, across))
    phase_sigma = min(math.degrees(sideways / amplitude), _ANY_PHASE) if amplitude else _ANY_PHASE
    frequency = cosine.name.removeprefix("cos_")
    return (
        Quoted(f"amplitude_{frequency}", amplitude, sigma, cosine.unit),
        Quoted(f"phase_{frequency}", math.degrees(phase), phase_sigma, "deg"),
    )
