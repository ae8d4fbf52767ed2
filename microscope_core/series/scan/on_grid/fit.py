"""Generalised least squares (GLS) of a series on one grid, on its regressors and on the lines found so far.

A line is a sinusoid with a refined frequency (`lines.py`). The fit is weighted by the continuum of the estimated noise
spectrum, which is that spectrum without its narrow peaks, since those may be lines that are still to be found.

The solver works on rows that are padded to an FFT length, and fills their gaps iteratively. The filled rows are stored,
so that a new line costs only the solution of its own three. Time is in samples, and counts from the middle one.

The solver treats the noise as periodic (circulant embedding). Red noise must then return to its starting value, and so
lacks the overall slope that it has in reality. The fit gives that slope back as one more regressor, with a Gaussian
prior whose variance follows from the spectrum.
"""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from attrs import evolve, frozen
from scipy import fft

from microscope_core.data.arrays import Floats
from microscope_core.data.diagnostics import Diagnostic, doubts_among
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError
from microscope_core.numerics.assumed_noise import cached_solution
from microscope_core.numerics.gls import least_scaled_eigenvalue, solve_normal
from microscope_core.numerics.noise import Noise
from microscope_core.numerics.regression import Regression, offset_notes
from microscope_core.numerics.solver_policy import final_tolerance
from microscope_core.numerics.wrap_around import wrap_around_covariance
from microscope_core.series.cleaning.detections import normalise_variance
from microscope_core.series.estimation import fit_problem
from microscope_core.series.methods import Fitter
from microscope_core.series.noise.uncertainties import scale_of_noise
from microscope_core.series.scan.dominant import MIN_RELATIVE_VARIANCE, PlainSeries, fit_dominant_lines
from microscope_core.series.scan.lines import (
    COLUMNS_PER_LINE,
    Line,
    is_rounding_error,
    line_columns,
    lines_before_first_jump,
    tune_frequencies,
)
from microscope_core.series.scan.on_grid.information import Information, find_mask_lines
from microscope_core.series.scan.on_grid.periodogram import GridPeriodogram
from microscope_core.series.scan.on_grid.sampling import Sampling
from microscope_core.series.scan.search import NOTHING_TO_SEARCH, convergence_doubt

# The error that the solver may leave in the residual, in units of χ².
_RESIDUAL_CHI2 = 0.05
# The regressors are solved this many times more finely than in a fit, since their error shows at every frequency.
_EXTRA_PRECISION = 10
# Close lines are nearly collinear. The regressors' error is held this many times below their least eigenvalue.
_COLLINEARITY_MARGIN = 30.0
# But it is never asked to be below this, which is the square root of double precision.
_FINEST_TOLERANCE = 1e-8
# The most rounds of iterative refinement. Two are usual after a strong line has been added.
_MAX_REFINEMENTS = 8


@frozen(eq=False)
class GridSeries:
    """What a search of one series on a grid starts from.

    problem: the regression. If its noise follows measurement uncertainties, it has been divided by them.
    regression: the original problem, with an orthonormal basis for its regressors.
    fitter: the estimator that supplies the noise spectrum.
    gain: the factor by which a signal is multiplied at each sample, if the noise has been variance-normalised.
    sampling: the samples' true times.
    mask_lines: the frequencies at which the gaps recur, each with the fraction of an amplitude that it aliases.
    rng: the source of every random draw.
    """

    problem: Problem
    regression: Regression
    fitter: Fitter
    gain: Floats
    sampling: Sampling
    mask_lines: Mapping[float, float]
    rng: np.random.Generator


@frozen(eq=False)
class GridFit:
    """The `LineFit` of a series of n samples with k regressors. The arrays are in units of `noise.unit`.

    noise: the noise that the fit is weighted by.
    information: the information on one more sinusoid in that noise.
    rows: the k vectors of the regression's basis, the slope, three regressors for each line, and lastly the residual.
        All are padded and filled.
    coefficients: those of all the rows but the last.
    covariance: their covariance.
    noise_problem, noise_fit: the estimator's latest fit, which gave the noise, and the problem that it fitted.
    lines_in_noise_fit: the number of leading lines that were among the regressors of that problem.
    """

    series: GridSeries
    lines: tuple[Line, ...]
    noise: Noise
    information: Information
    rows: Floats
    coefficients: Floats
    covariance: Floats
    noise_problem: Problem
    noise_fit: Fit
    lines_in_noise_fit: int

    @property
    def size(self) -> int:
        """Return n."""
        return self.series.sampling.samples

    @property
    def resolution(self) -> float:
        """Return the width of a bin, in cycles per sample."""
        return 1 / self.size

    @property
    def nyquist(self) -> float:
        """Return the Nyquist frequency, in cycles per sample."""
        return 0.5

    @property
    def dof(self) -> int:
        """Return the number of valid samples beyond the regressors."""
        return int(np.count_nonzero(self.noise.valid)) - self._slope_row

    @property
    def is_noise_free(self) -> bool:
        """Return whether the lines leave nothing but rounding error."""
        valid = self.noise.valid
        residual_rms = float(np.std(self.rows[-1, : self.size][valid])) * self.noise.unit
        largest = float(np.abs(self.series.problem.y[valid]).max())
        return bool(self.lines) and is_rounding_error(residual_rms, self.series.regression.scale, largest)

    def rows_of_line(self, index: int) -> slice:
        """Return where one line's three regressors lie among `rows` and `coefficients`."""
        first = self._slope_row + 1 + COLUMNS_PER_LINE * index
        return slice(first, first + COLUMNS_PER_LINE)

    def line_solution(self, index: int) -> tuple[Floats, Floats]:
        """Return the coefficients of one line's three regressors, and their covariance, in the unit of the series."""
        own = self.rows_of_line(index)
        return self.coefficients[own] * self.noise.unit, self.covariance[own, own] * self.noise.unit**2

    def with_lines(self, lines: Sequence[Line]) -> Self:
        """Return the fit with these lines. The rows of those that have not changed stay filled."""
        series = self.series
        added_rows = COLUMNS_PER_LINE * (len(lines) - len(self.lines))
        series.problem.accuracy.compute_budget.allow_cells(added_rows * self.size)
        rows = np.vstack([self.rows[:-1], np.zeros((added_rows, self.rows.shape[1])), self.rows[-1:]])
        coefficients = np.r_[self.coefficients, np.zeros(added_rows)]
        unpadded = rows[:, : self.size]
        for index, line in enumerate(lines):
            if line in self.lines:
                continue
            own = self.rows_of_line(index)
            old_model = coefficients[own] @ unpadded[own]
            columns = line_columns(line, series.sampling.times, self.resolution, self.nyquist, self.noise.valid)
            unpadded[own] = columns * series.gain
            coefficients[own] = (*line.values / self.noise.unit, 0.0)
            unpadded[-1] += (old_model - coefficients[own] @ unpadded[own]) * self.noise.valid
        lines_in_noise_fit = min(self.lines_in_noise_fit, lines_before_first_jump(self, lines))
        changed = evolve(self, lines=tuple(lines), rows=rows, coefficients=coefficients)
        return evolve(changed, lines_in_noise_fit=lines_in_noise_fit)._solve()

    def with_new_noise(self) -> Self:
        """Return this fit with the noise spectrum estimated again, from a regression that includes the lines."""
        series = self.series
        slope = self._slope_row
        rows = self.rows[:, : self.size]
        # The slope is part of the noise, so it goes back into the residual.
        y = (rows[-1] + self.coefficients[slope] * rows[slope]) * self.noise.unit
        if np.mean(y[self.noise.valid] ** 2) <= MIN_RELATIVE_VARIANCE * series.regression.scale**2:
            return evolve(self, lines_in_noise_fit=len(self.lines))
        columns = np.delete(rows[:-1], slope, axis=0)
        names = tuple(f"column {index}" for index in range(len(columns)))
        drift = tuple(range(len(columns)))  # the estimator need not take care over these columns' errors
        problem = evolve(series.problem, y=y, design=columns.T, names=names, drift=drift, noise=None)
        found = fit_problem(problem, series.fitter, series.rng)
        updated = evolve(self, noise_problem=problem, noise_fit=found, lines_in_noise_fit=len(self.lines))
        return updated._normalised_like(found)._in_noise(Noise.of(found, problem, on_circle=False))

    def periodogram(self) -> GridPeriodogram:
        """Return the periodogram of what this fit leaves."""
        return GridPeriodogram.of(self)

    def diagnostics(self) -> list[Diagnostic]:
        """Return the doubts about the noise, and any note on an offset that the design lacked."""
        notes = offset_notes(self.series.regression)
        if not self.noise.converged:
            return [convergence_doubt(self.series.problem.accuracy.compute_budget.exhaustion_notice), *notes]
        return [*doubts_among(self.noise_fit.diagnostics), *notes]

    def line_regressors(self) -> dict[str, Floats]:
        """Return the lines' regressors by name, for a fit of the series that has not been variance-normalised."""
        regressors = {}
        for index, line in enumerate(self.lines):
            hertz = line.frequency * self.noise.fs
            for part, row in zip(("cos", "sin", "frequency"), self.rows[self.rows_of_line(index)], strict=True):
                regressors[f"the line at {hertz:.9g} ({part})"] = row[: self.size] / self.series.gain
        return regressors

    @property
    def _slope_row(self) -> int:
        """Return the index of the slope among `rows`, which is k."""
        return len(self.series.regression.basis)

    def _normalised_like(self, found: Fit) -> Self:
        """Return the fit divided by the measurement uncertainties, if `found` took all its noise to follow them.

        The result has not been solved.
        """
        series = self.series
        scale = scale_of_noise(found, series.problem)
        if scale is None:
            return self
        problem = normalise_variance(evolve(series.problem, errors=None), scale)
        rows = self.rows.copy()
        rows[:, : self.size] /= scale
        return evolve(self, series=evolve(series, problem=problem, gain=series.gain / scale), rows=rows)

    def _in_noise(self, noise: Noise) -> Self:
        """Return the fit solved in the continuum of another noise. A noise that the user has given is used whole."""
        series = self.series
        if not series.fitter.declares("knows_noise"):
            noise = noise.without_lines()
        has_same_padding = self.rows.shape[1] == noise.solver.size
        rows = self.rows.copy() if has_same_padding else noise.solver.pad(self.rows[:, : self.size])
        change_of_unit = self.noise.unit / noise.unit
        rows[-1] *= change_of_unit
        changed = evolve(self, noise=noise, rows=rows, coefficients=self.coefficients * change_of_unit)
        return evolve(changed, information=_information(series, noise))._solve()

    def _solve(self) -> Self:
        """Return the fit with its coefficients and their covariance brought up to date. `rows` is changed in place."""
        solver = self.noise.solver
        rows = self.rows
        slope = self._slope_row
        is_residual = np.arange(len(rows)) == len(rows) - 1
        tolerance = final_tolerance(self.noise.accuracy).fraction / _EXTRA_PRECISION
        coefficients = self.coefficients
        for _ in range(_MAX_REFINEMENTS):
            gram, converged = solver.products(rows, _RESIDUAL_CHI2 * is_residual, tolerance * ~is_residual)
            finer = least_scaled_eigenvalue(gram[:-1, :-1]) / _COLLINEARITY_MARGIN
            if finer < tolerance:
                finer = max(finer, _FINEST_TOLERANCE)
                gram, converged = solver.products(rows, _RESIDUAL_CHI2 * is_residual, finer * ~is_residual)
            # Add the slope's prior, which is centred on zero.
            prior_precision = 1 / max(self._slope_variance(), tolerance / gram[slope, slope])
            gram[slope, slope] += prior_precision
            gram[slope, -1] -= prior_precision * coefficients[slope]
            solution = solve_normal(gram)
            rows[-1] -= solution.coefficients @ rows[:-1]
            coefficients = coefficients + solution.coefficients
            # A step of many σ carries the regressors' own errors into the residual, and is followed by another.
            step = solution.coefficients / np.sqrt(np.diag(solution.covariance))
            if tolerance * step @ step < _RESIDUAL_CHI2 or not converged:
                break
        return evolve(self, coefficients=coefficients, covariance=solution.covariance)

    def _slope_variance(self) -> float:
        """Return the variance of the slope that the periodic noise lacks, as its rise over the whole series.

        A slope of variance v lowers the covariance at a lag of half the series by v/8.
        """
        noise = self.noise
        if not noise.is_periodic:
            return 0.0
        lags = np.array([0, self.size / 2])
        at_zero, at_half = wrap_around_covariance(noise.spectrum, noise.fs, noise.solver.size, lags)
        return float(8 * (at_zero - at_half)) / noise.unit**2


def first_fit(problem: Problem, fitter: Fitter, gain: Floats, sampling: Sampling, rng: np.random.Generator) -> GridFit:
    """Return the fit that a search starts from: that of the regressors and any dominant lines, in estimated noise.

    Raises AnalysisError if the regressors leave nothing to search.
    """
    problem = evolve(problem, drift=tuple(range(len(problem.names))), bands=())
    regression = Regression.of(problem, free_offset=True)
    if regression.noise_free:
        raise AnalysisError(NOTHING_TO_SEARCH)
    series = GridSeries(problem, regression, fitter, gain, sampling, find_mask_lines(problem.valid), rng)
    dominant = fit_dominant_lines(_plain_series(series))
    if not dominant.lines:
        found = fit_problem(problem, fitter, rng)
        unsolved = _unsolved_fit(series, found)
        return unsolved._normalised_like(found)._in_noise(unsolved.noise)
    # The dominant lines are first solved in white noise at the level that they leave.
    unsolved = _unsolved_fit(series, regression.white_fit())
    white = Spectrum(np.array([problem.fs / 2]), np.array([2 * dominant.variance / problem.fs]))
    in_white_noise = evolve(unsolved, noise=unsolved.noise.with_spectrum(white)).with_lines(dominant.lines)
    in_white_noise = tune_frequencies(evolve(in_white_noise, information=_information(series, in_white_noise.noise)))
    return tune_frequencies(in_white_noise.with_new_noise())


def _unsolved_fit(series: GridSeries, found: Fit) -> GridFit:
    """Return a fit without lines in the noise of `found`, starting from that fit's filled rows if it has them."""
    regression = series.regression
    noise = Noise.of(found, series.problem, on_circle=False)
    slope = np.linspace(-0.5, 0.5, series.sampling.samples)
    rows = noise.solver.pad(regression.basis, slope, regression.residual * (regression.scale / noise.unit))
    coefficients = np.zeros(len(rows) - 1)
    cached = cached_solution(found, noise)
    if cached is not None and len(cached[0]) == len(rows) - 1:
        cached_rows, cached_coefficients = cached
        rows[:-2] = cached_rows[:-1]
        rows[-1] = cached_rows[-1]
        coefficients[:-1] = cached_coefficients
    covariance = np.zeros((0, 0))
    return GridFit(
        series, (), noise, _information(series, noise), rows, coefficients, covariance, series.problem, found, 0
    )


def _information(series: GridSeries, noise: Noise) -> Information:
    """Return the information on a sinusoid in this series and this noise."""
    return Information(noise, series.gain, series.sampling, series.problem.errors, series.mask_lines, series.rng)


def _plain_series(series: GridSeries) -> PlainSeries:
    """Return the series as the search for dominant lines needs it."""
    regression = series.regression
    sampling = series.sampling
    fft_length = 2 * fft.next_fast_len(sampling.samples, real=True)

    def remove_regressors(rows: Floats) -> Floats:
        """Return what the regressors leave of `rows`, with zeros in the gaps."""
        observed = rows * regression.valid
        return np.asarray(observed - (observed @ regression.basis.T @ regression.basis) * regression.valid)

    return PlainSeries(
        residual=regression.residual * regression.scale,
        valid=regression.valid,
        times=sampling.times,
        gain=series.gain,
        resolution=1 / sampling.samples,
        nyquist=0.5,
        remove_regressors=remove_regressors,
        # At the Nyquist frequency itself a line has no sine. One that lies there is found half a bin lower.
        transform=lambda row: sampling.transform(row[None]).on_grid(fft_length)[0, 1:-1],
        frequency_step=1 / fft_length,
        steps_per_bin=2,
    )
