"""Filling the gaps of a user's series, on whatever timeline."""

import numpy as np
from attrs import evolve

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Problem, Series
from microscope_core.errors import InputError
from microscope_core.interfaces import GapFiller
from microscope_core.numerics.continuous import ContinuousSolver
from microscope_core.numerics.noise import NoiseFit
from microscope_core.registry.methods import Method
from microscope_core.series.methods import call_filler, log, one_thread
from microscope_core.series.observations import Observations
from microscope_core.series.runs.layout import ALIKE_STEPS, Part, parts_of
from microscope_core.series.uneven.models import AveragedNoise

# A missing sample is one whose white noise has this variance, where the series has one.
_UNSEEN = 1e10


def filled(
    observations: Observations, filler: Method[GapFiller], rng: np.random.Generator, *, by_default: bool, exact: bool
) -> Floats:
    """by_default: the user has not chosen the filler, so another may stand for it."""
    timeline, series = observations.timeline, observations.series()
    if series.valid.all():
        return series.values.copy()
    if timeline.on_one_grid:
        return call_filler(filler, evolve(series, accuracy=Accuracy.of((len(series.valid), 2), exact=exact)), rng)
    values = series.values.copy()
    for part in parts_of(timeline, series.valid, ALIKE_STEPS, long_apart=True):
        y, inside = part.laid(series.values), part.points >= 0
        missing = np.isnan(y) & inside
        if missing.any():
            offset, level = _offsets_and_levels(part, y)
            own = Series((y - offset) / level, np.isfinite(y), part.fs, accuracy=Accuracy.of((len(y), 2), exact=exact))
            found = (
                call_filler(filler, own, rng)
                if part.times is None
                else _unevenly(own, part.times, filler, by_default, rng)
            )
            values[part.points[missing]] = (found * level + offset)[missing]
    if lost := [run.name for run in timeline.runs if np.isnan(values[run.points]).any()] or np.isnan(values).any():
        where = f"Run {lost[0]}" if isinstance(lost, list) else "The series"
        raise InputError(f"{where} has under two valid samples, so there is nothing to fill from. Leave it out.")
    return values


def _offsets_and_levels(part: Part, y: Floats) -> tuple[Floats, Floats]:
    """At each sample, its run's mean and the rms of its steps."""
    runs = [own[np.isfinite(own)] for own in (y[stretch] for stretch in part.stretches)]
    offsets, levels = np.array([(own.mean(), np.sqrt(np.mean(np.diff(own) ** 2)) or 1.0) for own in runs]).T
    return offsets[part.members], levels[part.members]


def _unevenly(
    series: Series, times: Floats, filler: Method[GapFiller], by_default: bool, rng: np.random.Generator
) -> Floats:
    valid = series.valid
    if filler.name == "linear":
        return np.asarray(np.interp(times, times[valid], series.values[valid]))
    if not by_default:
        raise InputError(
            f"The times are uneven, and the filler {filler.name} needs an even grid. Name no method and no option, "
            "for the conditional mean under a noise model; or choose linear."
        )
    problem = Problem(series.values, np.ones((len(valid), 1)), valid, series.fs, times=times)
    with one_thread():
        fit = AveragedNoise().fit(problem, rng)
    if not isinstance(fit, NoiseFit):  # the series is a constant
        return np.full(len(valid), fit.values[0])
    solver = fit.held.solver
    assert isinstance(solver, ContinuousSolver) and fit.noise_model is not None
    for message in (
        f"The times are uneven, so the gaps get their mean under {fit.noise_model.model} noise.",
        *fit.doubts,
    ):
        log.warning(message)
    white = np.full(len(valid), _UNSEEN)
    white[valid] = solver.white
    waits = np.diff((times - times[0]) * series.fs, prepend=-1.0)
    everywhere = evolve(solver, valid=np.ones(len(valid), bool), white=white, waits=waits)
    residual = np.where(valid, series.values - fit.values[0], 0.0)
    return np.asarray(fit.values[0] + residual - white * everywhere.weigh(residual[None])[0])
