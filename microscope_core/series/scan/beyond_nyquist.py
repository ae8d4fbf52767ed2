"""Decide whether a series whose times scatter about a grid should be searched beyond that grid's Nyquist frequency.

Observations that are made once a night lie near a grid of whole days, but at varying hours. That scatter, or jitter,
tells a frequency from its aliases, and nothing has filtered out the fast signals. Such a series is best scanned as one
at uneven times. A logger's clock jitters too, but its signals usually do lie below the Nyquist frequency, and a grid
gives it a faster scan and a freer model of the noise.

So a series whose jitter is large enough to resolve aliases is treated as uneven if

- most of its samples have no neighbour on the grid, as a continuous recording's have; or
- the user asks about a frequency above the Nyquist frequency; or
- after a search on the grid, a plain periodogram shows a sinusoid above the Nyquist frequency.
"""

from functools import partial

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, doubt, note
from microscope_core.errors import Declined
from microscope_core.series.methods import Fitter
from microscope_core.series.observations import Observations
from microscope_core.series.scan.any_times.transforms import OVERSAMPLING, FrequencyGrid
from microscope_core.series.scan.maxima import refine_maxima
from microscope_core.series.scan.on_grid.fit import GridFit
from microscope_core.series.scan.statistics import Trials
from microscope_core.series.uneven.models import fitter_for_uneven_times
from microscope_core.times.runs import as_uneven_times

# In cycles per sample. The plain periodogram reaches as far as the default range at uneven times would.
_HIGHEST = 5.0
# But it has at most this many frequencies, so that it takes a second at most.
_MAX_FREQUENCIES = 1 << 21
# The most lines that are tested for being aliases. Each costs a periodogram.
_MAX_TESTED_LINES = 3
# A sinusoid above the Nyquist frequency must have a false-alarm probability under this.
_MAX_FALSE_ALARM = 1e-3
# It must also explain this much more χ² than any sinusoid below does, which is 3σ.
_MIN_CHI2_GAIN = 9.0

# What a user can do if their choice of method holds the scan to the grid.
_REMEDY = "To search further, choose no estimator, filler or option, or name the noise with --noise (noise= in Python)."


def takes_uneven_times(fitter: Fitter) -> bool:
    """Return whether the user's choice of method can estimate the noise at uneven times."""
    try:
        fitter_for_uneven_times(fitter)
    except Declined:
        return False
    return True


def is_sparse(observations: Observations) -> bool:
    """Return whether most valid samples are followed by a gap."""
    valid_points = np.flatnonzero(np.isfinite(observations.y))
    return len(valid_points) > 1 and bool(np.median(np.diff(valid_points)) > 1)


def at_uneven_times(observations: Observations) -> Observations:
    """Return the same samples as a series at uneven times, without the grid's empty points."""
    points = observations.timeline.grid.indices
    return evolve(
        observations,
        y=observations.y[points],
        design=observations.design[points],
        sigma=None if observations.sigma is None else observations.sigma[points],
        timeline=as_uneven_times(observations.timeline),
    )


def frequency_beyond_nyquist(fit: GridFit) -> float | None:
    """Return the frequency, in cycles per sample, of a sinusoid above the Nyquist frequency, or None if none shows.

    The sinusoid may lie in the residual, or the fit may have taken one of its aliases for a line.
    """
    grid = FrequencyGrid(fit.size, min(_HIGHEST, _MAX_FREQUENCIES / (OVERSAMPLING * fit.size)))
    if grid.highest < 2 * fit.nyquist:
        return None
    valid = fit.noise.valid
    times = fit.series.sampling.times[valid]
    rows = fit.rows[:, : fit.size][:, valid]
    tested_rows = [fit.rows_of_line(index) for index in range(min(len(fit.lines), _MAX_TESTED_LINES))]
    is_beyond = grid.frequencies > fit.nyquist
    trials = Trials.of(grid.frequencies, float(np.std(times)))
    for line in (*(fit.coefficients[own] @ rows[own] for own in tested_rows), 0.0):
        series = rows[-1] + line
        series = series - series.mean()
        modes = grid.fourier_sums(series[None], times, grid.frequencies)[0]
        power = modes.real**2 + modes.imag**2
        peaks = [np.argmax(power * is_beyond), np.argmax(power * ~is_beyond)]
        frequencies = refine_maxima(grid.frequencies[peaks], partial(_explained_squares, series, times), fit.resolution)
        beyond, below = _explained_squares(series, times, frequencies)
        variance = max(series @ series - beyond, np.finfo(float).tiny) / len(series)
        is_significant = trials.false_alarm(np.array([beyond / np.var(series)]))[0] < _MAX_FALSE_ALARM
        if is_significant and beyond - below > _MIN_CHI2_GAIN * variance:
            return float(frequencies[0])
    return None


def _explained_squares(series: Floats, times: Floats, frequencies: Floats) -> Floats:
    """Return the sum of squares that a sinusoid of each frequency explains of `series`, by ordinary least squares."""
    explained = np.empty(len(frequencies))
    for index, frequency in enumerate(frequencies):
        phases = 2 * np.pi * frequency * times
        waves = np.array([np.cos(phases), np.sin(phases)])
        waves -= waves.mean(axis=1, keepdims=True)
        projections = waves @ series
        explained[index] = projections @ np.linalg.pinv(waves @ waves.T) @ projections
    return explained


def held_to_grid_note(fitter: Fitter, nyquist: float) -> Diagnostic:
    """Return the note for a sparse series that the user's method can scan only up to `nyquist`, in Hz."""
    message = (
        f"The times could tell frequencies above {nyquist:.4g} from their aliases, but {fitter.label} needs an even "
        f"grid, so the search ended there. {_REMEDY}"
    )
    return note(Code.COVERAGE, message)


def held_to_grid_doubt(fitter: Fitter, frequency: float) -> Diagnostic:
    """Return the doubt for a series with a sinusoid at `frequency`, in Hz, which the user's method cannot reach."""
    message = (
        f"The series shows a sinusoid at {frequency:.9g}, above the Nyquist frequency, so a peak may be its alias. But "
        f"{fitter.label} needs an even grid. {_REMEDY}"
    )
    return doubt(Code.ALIAS, message)
