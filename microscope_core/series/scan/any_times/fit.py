"""Generalised least squares (GLS) of a series at arbitrary times, on its regressors and on the lines found so far.

A line is a sinusoid with a refined frequency (`lines.py`). The regressors have been projected out of the weight matrix
P (`regressors.py`), so only the lines' coefficients are solved for here. The noise is estimated as `fit` does for runs
and uneven times: for each group of runs by itself, with a level for each run.

Times are in seconds and count from the mean time of the valid samples. Frequencies are in Hz.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.diagnostics import Diagnostic, doubts_among, without_doubts
from microscope_core.data.noise import SeriesEvent
from microscope_core.data.problem import Problem
from microscope_core.errors import AnalysisError
from microscope_core.numerics.regression import Regression
from microscope_core.series.cleaning.events import describe_events
from microscope_core.series.methods import Fitter
from microscope_core.series.observations import Observations
from microscope_core.series.pipeline import Steps
from microscope_core.series.runs.joint import (
    build_part_problems,
    diagnostic_with_run_names,
    events_in_part,
    fit_part_with_levels,
    prefix_run_names,
    unused_run_warnings,
)
from microscope_core.series.runs.layout import usable_runs
from microscope_core.series.runs.offsets import Offsets
from microscope_core.series.scan.any_times.periodogram import AnyTimesPeriodogram
from microscope_core.series.scan.any_times.regressors import (
    WeightedRegressors,
    orthonormaliser,
    plain_basis,
    remove_basis,
)
from microscope_core.series.scan.any_times.transforms import FrequencyGrid
from microscope_core.series.scan.any_times.weighting import PartNoise
from microscope_core.series.scan.any_times.window import SpectralWindow
from microscope_core.series.scan.dominant import PlainSeries, fit_dominant_lines
from microscope_core.series.scan.lines import (
    COLUMNS_PER_LINE,
    Line,
    is_rounding_error,
    line_columns,
    lines_before_first_jump,
    tune_frequencies,
)
from microscope_core.series.scan.search import NOTHING_TO_SEARCH, convergence_doubt

# The noise is estimated again if refining the frequencies has lowered χ² to under this fraction. That happens if a line
# is so strong that the error of its frequency had passed for noise.
_OUTDATED_CHI2_FRACTION = 0.9


@frozen(eq=False, slots=False)
class AnyTimesSeries:
    """What a search of runs or of uneven times starts from.

    observations, problem: the series as it was read, and its regression.
    fitter, steps, rng: the estimator that supplies the noise, whether to clean, and the source of every random draw.
    times: the time of each point of the timeline.
    grid: the default frequencies.
    window: the spectral window of the valid points.
    """

    observations: Observations
    problem: Problem
    fitter: Fitter
    steps: Steps
    rng: np.random.Generator
    times: Floats
    grid: FrequencyGrid
    window: SpectralWindow

    @cached_property
    def resolution(self) -> float:
        """Return the frequency resolution. It is 1/T, or down to 0.58/T if the samples crowd at the two ends."""
        equivalent_duration = np.sqrt(12) * np.std(self.times[self.problem.valid])
        return float(1 / max(self.grid.duration, equivalent_duration))

    @property
    def has_noise_model(self) -> bool:
        """Return whether the noise is given or is a model with few parameters, as it always is at uneven times."""
        return self.fitter.declares("knows_noise") or self.observations.timeline.highest_frequency == np.inf

    def columns(self, lines: Sequence[Line]) -> Floats:
        """Return the three regressors of each of the lines, as rows."""
        rows = [line_columns(line, self.times, self.resolution, np.inf, self.problem.valid) for line in lines]
        return np.array(rows).reshape(-1, len(self.times))


@frozen(eq=False, slots=False)
class AnyTimesFit:
    """The `LineFit` of a series of n points with L lines, in the series' own unit.

    regressors: the series' own regressors, in the noise that the fit is weighted by.
    events: the outliers, steps and changes of the noise level that the estimate of that noise found.
    columns: the lines' regressors, shape (3L, n).
    projected_columns: P times each of them.
    coefficients: their coefficients, shape (3L,).
    covariance: the covariance of those.
    residual: what the regressors and the lines leave of the series, up to a mix of the regressors.
    projected_residual: P times that residual.
    lines_in_noise_fit: the number of leading lines that were fitted when the noise was estimated.
    chi2_in_noise_fit: the fit's χ² just after that estimate.
    """

    series: AnyTimesSeries
    regressors: WeightedRegressors
    events: Sequence[SeriesEvent]
    lines: tuple[Line, ...]
    columns: Floats
    projected_columns: Floats
    coefficients: Floats
    covariance: Floats
    residual: Floats
    projected_residual: Floats
    lines_in_noise_fit: int
    chi2_in_noise_fit: float

    @classmethod
    def of(cls, series: AnyTimesSeries, lines: Sequence[Line]) -> Self:
        """Estimate the noise beside these lines, and return their fit in it."""
        columns = series.columns(lines)
        parts, events = _estimate_noise(series, columns)
        regressors = WeightedRegressors.of(series.problem, parts, series.times, series.grid, series.window, series.rng)
        projected = regressors.project(columns)
        solution = _solve(regressors, lines, columns, projected)
        fit = cls(series, regressors, events, tuple(lines), columns, projected, *solution, len(lines), 0.0)
        return evolve(fit, chi2_in_noise_fit=fit.chi2)

    @property
    def resolution(self) -> float:
        """Return the frequency resolution."""
        return self.series.resolution

    @property
    def nyquist(self) -> float:
        """Return infinity, because no one grid limits the frequencies."""
        return np.inf

    @property
    def dof(self) -> int:
        """Return the number of valid samples beyond the regressors."""
        return int(np.count_nonzero(self.regressors.valid)) - len(self.regressors.basis)

    @property
    def size(self) -> int:
        """Return the number of points plus the number of default frequencies."""
        return len(self.series.times) + len(self.series.grid.frequencies)

    @property
    def chi2(self) -> float:
        """Return the χ² of the residual."""
        return float(self.residual @ self.projected_residual)

    @property
    def noise_is_outdated(self) -> bool:
        """Return whether lines have been added, or have come to fit much better, since the noise was estimated."""
        if self.lines_in_noise_fit < len(self.lines):
            return True
        return not self.is_noise_free and self.chi2 < _OUTDATED_CHI2_FRACTION * self.chi2_in_noise_fit

    @cached_property
    def is_noise_free(self) -> bool:
        """Return whether the lines leave nothing but rounding error."""
        regressors = self.regressors
        weights = regressors.relative_weights
        residual = self.residual - regressors.weighted_basis @ self.residual @ regressors.basis
        residual_rms = float(np.sqrt(weights @ residual**2))
        rms_without_lines = float(np.sqrt(weights @ regressors.y**2))
        largest = float(np.abs(self.series.problem.y[regressors.valid]).max())
        return bool(self.lines) and is_rounding_error(residual_rms, rms_without_lines, largest)

    def line_solution(self, index: int) -> tuple[Floats, Floats]:
        """Return the coefficients of one line's three regressors, and their covariance."""
        own = _rows_of_line(index)
        return self.coefficients[own], self.covariance[own, own]

    def with_lines(self, lines: Sequence[Line]) -> Self:
        """Return the fit with these lines, in the same noise."""
        added = np.zeros((COLUMNS_PER_LINE * (len(lines) - len(self.lines)), len(self.residual)))
        columns = np.vstack([self.columns, added])
        projected = np.vstack([self.projected_columns, added])
        is_changed = np.repeat([line not in self.lines for line in lines], COLUMNS_PER_LINE)
        columns[is_changed] = self.series.columns([line for line in lines if line not in self.lines])
        projected[is_changed] = self.regressors.project(columns[is_changed])
        coefficients, covariance, residual, projected_residual = _solve(self.regressors, lines, columns, projected)
        return evolve(
            self,
            lines=tuple(lines),
            columns=columns,
            projected_columns=projected,
            coefficients=coefficients,
            covariance=covariance,
            residual=residual,
            projected_residual=projected_residual,
            lines_in_noise_fit=min(self.lines_in_noise_fit, lines_before_first_jump(self, lines)),
        )

    def with_new_noise(self) -> Self:
        """Return this fit with the noise estimated again, from a regression that includes the lines."""
        return self.of(self.series, self.lines)

    def periodogram(self) -> AnyTimesPeriodogram:
        """Return the periodogram of what this fit leaves."""
        return AnyTimesPeriodogram.of(self)

    def beside_lines(self, without: int | None) -> tuple[Floats, Floats]:
        """Return P times the residual, and P times the lines' regressors after they are made orthonormal under P.

        without: the index of a line that is taken out of the fit first, or None.
        """
        is_fitted = np.arange(len(self.columns)) // COLUMNS_PER_LINE != without
        columns = self.columns[is_fitted]
        projected = self.projected_columns[is_fitted]
        mixing = orthonormaliser(columns @ projected.T)
        orthonormal = mixing @ projected
        # The line returns to the residual, and the other lines then absorb what they can of it.
        returned = self.coefficients[~is_fitted] @ self.projected_columns[~is_fitted]
        return self.projected_residual + returned - mixing @ (columns @ returned) @ orthonormal, orthonormal

    def diagnostics(self) -> list[Diagnostic]:
        """Return the doubts and notes from the fit of each group of runs, and those on the events and unused runs."""
        parts = self.regressors.parts
        observations = self.series.observations
        diagnostics: list[Diagnostic] = []
        for part in parts:
            if part.fit.converged:
                doubts = doubts_among(part.fit.diagnostics)
                diagnostics += [diagnostic_with_run_names(part.part_problem.part, one) for one in doubts]
            diagnostics += without_doubts(part.fit.diagnostics)
        if not all(part.noise.converged and part.fit.converged for part in parts):
            diagnostics.append(convergence_doubt())
        diagnostics += describe_events(self.events, observations.describe_sample)
        diagnostics += unused_run_warnings(observations, [part.part_problem for part in parts])
        return diagnostics


def first_fit(series: AnyTimesSeries) -> AnyTimesFit:
    """Return the fit that a search starts from: that of the regressors and any dominant lines, in estimated noise.

    A noise model of few parameters can be fitted beside any line, so it needs no dominant lines removed first.
    """
    lines = () if series.has_noise_model else fit_dominant_lines(_plain_series(series)).lines
    return tune_frequencies(AnyTimesFit.of(series, lines))


def _rows_of_line(index: int) -> slice:
    """Return where one line's three regressors lie among those of all the lines."""
    return slice(COLUMNS_PER_LINE * index, COLUMNS_PER_LINE * (index + 1))


def _solve(
    regressors: WeightedRegressors, lines: Sequence[Line], columns: Floats, projected_columns: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the lines' coefficients and their covariance, the residual, and P times the residual."""
    # The first guess is subtracted beforehand, since an iterative solver's error is a fraction of what it is given.
    guess = np.array([(*line.values, 0.0) for line in lines]).ravel()
    residual = regressors.y - guess @ columns
    projected_residual = regressors.project(residual[None])[0]
    mixing = orthonormaliser(columns @ projected_columns.T)
    covariance = mixing.T @ mixing
    step = covariance @ (columns @ projected_residual)
    return guess + step, covariance, residual - step @ columns, projected_residual - step @ projected_columns


def _estimate_noise(series: AnyTimesSeries, line_columns: Floats) -> tuple[list[PartNoise], list[SeriesEvent]]:
    """Return the noise of each group of runs, and the events in them, from fits that include the lines' regressors.

    Raises AnalysisError if the series' own regressors leave nothing to search.
    """
    problem = series.problem
    line_numbers = range(1, len(line_columns) // COLUMNS_PER_LINE + 1)
    names = [f"line {number} ({part})" for number in line_numbers for part in ("cos", "sin", "frequency")]
    with_lines = evolve(problem, design=np.hstack([problem.design, line_columns.T]), names=(*problem.names, *names))
    clean = series.steps.clean
    parts = []
    events: list[SeriesEvent] = []
    for part_problem in build_part_problems(series.observations, with_lines, series.fitter, long_apart=True):
        if not names and Regression.of(part_problem.problem).noise_free:
            raise AnalysisError(prefix_run_names(part_problem.part, NOTHING_TO_SEARCH))
        found = fit_part_with_levels(part_problem, series.fitter, series.steps, series.rng)
        parts.append(PartNoise.of(part_problem, found, series.fitter, series.rng, clean=clean))
        events += events_in_part(part_problem, found, series.observations, cleaned=clean)
    return parts, events


def _plain_series(series: AnyTimesSeries) -> PlainSeries:
    """Return the series as the search for dominant lines needs it."""
    problem = series.problem
    grid = series.grid
    runs = usable_runs(series.observations.timeline, problem.valid)
    offsets = np.zeros((len(runs), len(series.times)))
    for offset, run in zip(offsets, runs, strict=True):
        offset[run.points] = 1
    valid = problem.valid & offsets.any(axis=0)
    basis = plain_basis(offsets, problem.design.T[~Offsets.of(problem, runs).constant_in_runs], valid)
    longest_run = max(float(np.ptp(series.times[run.points])) for run in runs)
    return PlainSeries(
        residual=remove_basis(problem.y, basis, valid),
        valid=valid,
        times=series.times,
        gain=np.ones(len(valid)),
        resolution=series.resolution,
        nyquist=np.inf,
        remove_regressors=lambda rows: remove_basis(rows, basis, valid),
        transform=lambda row: grid.fourier_sums(row[None], series.times, grid.frequencies)[0],
        frequency_step=grid.step,
        steps_per_bin=1 / (longest_run * grid.step),
    )
