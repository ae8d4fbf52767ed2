"""Fills the gaps of a user's series for `fill`, in the way that suits its sampling.

- On one even grid, the chosen filler is called directly.
- A series may consist of runs: stretches of data with their own grid, offset and noise level. Runs that can share one
  noise spectrum are joined into a "part" (`runs/layout.py`). Each run is standardised, and the part is filled as one
  series.
- At uneven times, a gap gets its conditional mean under a fitted continuous-time noise model, by Kalman smoothing.
  A filler that takes uneven times, such as linear interpolation, can be chosen instead.
"""

import numpy as np
from attrs import evolve

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Problem, Series
from microscope_core.errors import Declined, InputError
from microscope_core.interfaces import GapFiller
from microscope_core.numerics.continuous_kalman import ContinuousSolver
from microscope_core.numerics.lorentzian_mixture import sampling_intervals
from microscope_core.numerics.noise import Noise
from microscope_core.registry.methods import Method
from microscope_core.series.methods import call_filler, log, one_thread
from microscope_core.series.observations import Observations
from microscope_core.series.runs.layout import SIMILAR_STEP_RATIO, Part, group_runs
from microscope_core.series.uneven.models import AveragedNoise

# The Kalman smoother treats a missing sample as a measurement with this white-noise variance, in units of the
# residual's variance. It is so large that the sample has no influence.
_MISSING_VARIANCE = 1e10


def fill_gaps(
    observations: Observations, filler: Method[GapFiller], rng: np.random.Generator, *, by_default: bool, exact: bool
) -> Floats:
    """Return a copy of `observations.y` with every gap filled.

    by_default: the user has not chosen the filler, so another method may replace it at uneven times.
    exact: ask the filler's solvers for no approximation, and set no compute budget.
    """
    timeline = observations.timeline
    series = observations.series()
    if series.valid.all():
        return series.values.copy()
    if timeline.on_one_grid:
        return call_filler(filler, evolve(series, accuracy=_accuracy_for(len(series.valid), exact)), rng)
    values = series.values.copy()
    for part in group_runs(timeline, series.valid, SIMILAR_STEP_RATIO, separate_long_runs=True):
        y = part.gather(series.values)
        missing = np.isnan(y) & (part.points >= 0)  # the padding between runs is not wanted
        if not missing.any():
            continue
        offset, level = _offsets_and_levels(part, y)
        standardised = Series((y - offset) / level, np.isfinite(y), part.fs, accuracy=_accuracy_for(len(y), exact))
        if part.times is None:
            filled = call_filler(filler, standardised, rng)
        else:
            filled = _fill_at_uneven_times(standardised, part.times, filler, by_default, rng)
        values[part.points[missing]] = (filled * level + offset)[missing]
    if np.isnan(values).any():
        unfilled_runs = [run.name for run in timeline.runs if np.isnan(values[run.points]).any()]
        where = f"Run {unfilled_runs[0]}" if unfilled_runs else "The series"
        raise InputError(f"{where} has under two valid samples, so there is nothing to fill from. Leave it out.")
    return values


def _accuracy_for(samples: int, exact: bool) -> Accuracy:
    """Return the solvers' tolerances and compute budget for a fill, which fits two columns: an offset and a trend."""
    return Accuracy.of((samples, 2), exact=exact)


def _offsets_and_levels(part: Part, y: Floats) -> tuple[Floats, Floats]:
    """Return two arrays shaped like `y`: the mean of each sample's run, and the rms of that run's first differences."""
    per_run = []
    for run_slice in part.run_slices:
        values = y[run_slice]
        values = values[np.isfinite(values)]
        level = np.sqrt(np.mean(np.diff(values) ** 2)) or 1.0  # a constant run is left unscaled
        per_run.append((values.mean(), level))
    offsets, levels = np.array(per_run).T
    return offsets[part.run_index], levels[part.run_index]


def _fill_at_uneven_times(
    series: Series, times: Floats, filler: Method[GapFiller], by_default: bool, rng: np.random.Generator
) -> Floats:
    """Return an estimate of the series at all its `times`. Raise InputError if the user's filler needs a grid."""
    if filler.declares("takes_times") and not by_default:
        return call_filler(filler, evolve(series, times=times), rng)
    if not by_default:
        raise Declined(
            f"The times are uneven, and the filler {filler.name} needs an even grid. Name no method and no option, "
            "for the conditional mean under a noise model; or choose linear."
        )
    return _conditional_mean(series, times, rng)


def _conditional_mean(series: Series, times: Floats, rng: np.random.Generator) -> Floats:
    """Fit an offset and a noise model, and return the offset plus the smoothed coloured noise at all the `times`."""
    valid = series.valid
    problem = Problem(series.values, np.ones((len(valid), 1)), valid, series.fs, times=times)
    with one_thread():
        fit = AveragedNoise().fit(problem, rng)
    offset = fit.values[0]
    if fit.noise_model is None:  # the series is a constant
        return np.full(len(valid), offset)
    solver = Noise.of(fit, problem, on_circle=False).kalman_filter  # that of the likeliest noise model
    log.warning(f"The times are uneven, so the gaps get their mean under {fit.noise_model.model} noise.")
    for message in fit.doubts:
        log.warning(message)
    white_variances = np.full(len(valid), _MISSING_VARIANCE)
    white_variances[valid] = solver.white
    everywhere = np.ones(len(valid), bool)
    intervals = sampling_intervals(times, everywhere, series.fs)
    smoother = ContinuousSolver(everywhere, (), solver.sources, white_variances, intervals)
    residual = np.where(valid, series.values - offset, 0.0)
    # With C the noise's covariance and D its white part, the coloured part of r has the conditional mean r − D C⁻¹ r.
    return np.asarray(offset + residual - white_variances * smoother.weigh(residual[None])[0])
