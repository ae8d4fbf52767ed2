"""Converts fitted coefficients into the quantities that people quote: amplitudes, phases and trends per year.

`microscope fit` prints these beside the coefficients. Their errors are propagated to first order.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from attrs import frozen

from microscope_core.data.problem import Fit
from microscope_core.series.regressors import Regressor
from microscope_core.times.time_axis import SECONDS_IN
from microscope_core.times.timeline import Timeline

# The standard deviation, in degrees, of a phase that is uniform round the circle. No phase's error is larger.
_UNIFORM_PHASE_SIGMA = 360 / math.sqrt(12)


@frozen
class DerivedQuantity:
    """A quantity that is computed from fitted coefficients.

    name: such as "amplitude_0.05" or "trend_1_per_year".
    value: its estimate.
    sigma: its standard error.
    unit: the unit of both, in which [name] stands for the unit of the table's column of that name.
    """

    name: str
    value: float
    sigma: float
    unit: str


def derived_quantities(terms: Sequence[Regressor], fit: Fit, timeline: Timeline) -> Iterator[DerivedQuantity]:
    """Yield the amplitude and the phase of each fitted sinusoid, and each trend coefficient per year.

    Trends are converted only if the times are dates, or have a known unit and span more than a day.

    terms: the regressors in the order of `fit.values`. Each cosine is followed by its sine.
    """
    has_time_unit = bool(timeline.times.scale)
    spans_days = has_time_unit and np.ptp(timeline.times.values) + timeline.grid.step > SECONDS_IN["d"]
    for index, term in enumerate(terms):
        if term.kind == "cos":
            yield from _amplitude_and_phase(term, fit, [index, index + 1])
        elif term.kind == "trend" and (timeline.times.are_dates or spans_days):
            power = int(term.name.removeprefix("trend_"))
            if power == 0:  # the offset has no time in its unit
                continue
            factor = timeline.times.seconds_in["yr"] ** power
            series_unit = term.unit.rpartition("/")[0]
            unit = f"{series_unit}/yr^{power}" if power > 1 else f"{series_unit}/yr"
            value = float(fit.values[index] * factor)
            sigma = float(fit.sigmas[index] * factor)
            yield DerivedQuantity(f"{term.name}_per_year", value, sigma, unit)


def _amplitude_and_phase(cosine: Regressor, fit: Fit, pair: list[int]) -> tuple[DerivedQuantity, DerivedQuantity]:
    """Return the amplitude, and the phase in degrees, such that c cos ωt + s sin ωt = amplitude × cos(ωt − phase).

    The time t counts from the first sample. `pair` holds the indices of c and s in `fit.values`.
    """
    c, s = fit.values[pair]
    covariance = fit.covariance[np.ix_(pair, pair)]
    amplitude = math.hypot(c, s)
    phase = math.atan2(s, c)
    radial, tangential = np.array([[math.cos(phase), math.sin(phase)], [-math.sin(phase), math.cos(phase)]])
    amplitude_sigma = math.sqrt(max(radial @ covariance @ radial, 0))
    tangential_sigma = math.sqrt(max(tangential @ covariance @ tangential, 0))
    if amplitude:
        phase_sigma = min(math.degrees(tangential_sigma / amplitude), _UNIFORM_PHASE_SIGMA)
    else:
        phase_sigma = _UNIFORM_PHASE_SIGMA
    frequency = cosine.name.removeprefix("cos_")
    return (
        DerivedQuantity(f"amplitude_{frequency}", amplitude, amplitude_sigma, cosine.unit),
        DerivedQuantity(f"phase_{frequency}", math.degrees(phase), phase_sigma, "deg"),
    )
