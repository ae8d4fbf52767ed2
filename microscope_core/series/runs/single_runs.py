"""Estimates the parameters from each run by itself, so that `joint.py` can test whether the runs agree.

A run is a stretch of data with its own offset and noise level. A part is a group of runs that share one noise spectrum,
joined end to end (`layout.py`), and `PartProblem` holds its regression problem. The part has been fitted already, and
no run is fitted again. Instead, for each run:

1. Take the common fit's weights, ∂values/∂y, on that run's samples.
2. Recombine them so that they are unbiased for the regressors within that run.
3. Apply them to the common residual. That gives the run's departure from the common values.
4. Compute its variance from the noise spectrum, and test that against the scatter at neighbouring frequencies.
"""

from collections.abc import Iterator

import numpy as np
from attrs import frozen
from scipy import fft, special

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.fourier import rfft
from microscope_core.numerics.smoothing import MAX_LINE_BINS, without_lines
from microscope_core.series.error_bar_check import check_error_bars
from microscope_core.series.runs.offsets import PartProblem, independent_columns, single_run_estimator

# A run that disagrees leaves a spectral line in the residual, which is then mistaken for noise. This is the width of
# that line's main lobe and first sidelobes, in frequency bins of the single run.
_LINE_BINS = 6
# A p-value is kept this far from 0 and from 1, so that its z-score is finite. It corresponds to about 8σ.
_P_VALUE_MARGIN = 1e-15


@frozen(eq=False)
class SingleRunFit:
    """One run's estimates of the user's k parameters. Each array has shape (k,), with NaN where the run cannot tell.

    values: the estimates.
    sigmas: their standard errors.
    scatter_z: the z-score by which the run scatters more at neighbouring frequencies than the spectrum predicts.
    """

    values: Floats
    sigmas: Floats
    scatter_z: Floats


def line_width(part_problem: PartProblem) -> int:
    """Return the width of a spectral line whose phase jumps from run to run, as an odd number of the part's bins."""
    samples = len(part_problem.problem.y)
    median_run_length = np.median(part_problem.part.sum_by_run(part_problem.problem.valid))
    width = max(MAX_LINE_BINS, int(_LINE_BINS * samples / median_run_length))
    return min(width, samples // 4) | 1


def variance_factor_from_peaks(part_problem: PartProblem, fit: Fit) -> float:
    """Return the largest factor, at least 1, by which narrow peaks of `fit.noise` raise a signal's variance.

    Runs that disagree make such peaks at the signals' frequencies.
    """
    assert fit.weights is not None
    problem = part_problem.problem
    weights = fit.weights[part_problem.varying_columns]
    continuum = without_lines(fit.noise, len(problem.y), problem.fs, line_width(part_problem))
    ratios = _variances(weights, fit.noise, problem.fs) / _variances(weights, continuum, problem.fs)
    return float(np.max(ratios, initial=1))


def fit_each_run(
    part_problem: PartProblem, problem: Problem, fit: Fit, stationary: tuple[Problem, Fit], design: Floats
) -> Iterator[SingleRunFit]:
    """Yield the estimates of each run of the part, in order.

    problem: the part's regression of m samples, with each run divided by its noise amplitude.
    fit: the common fit of `problem`, with weights.
    stationary: `problem` and `fit` in a form whose noise is stationary, with weights and residuals. On a grid they are
        the same two objects; at uneven times they are whitened.
    design: shape (m, k), all the user's regressors on the part's samples.
    """
    stationary_problem, stationary_fit = stationary
    weights = stationary_fit.weights
    residuals = stationary_fit.residuals
    noise = stationary_fit.noise
    assert fit.weights is not None and weights is not None and residuals is not None
    varying = part_problem.varying_columns
    run_slices = part_problem.part.run_slices
    # The common fit's variances hold more than the spectrum implies, such as the uncertainty of the noise model. Each
    # run's variance is raised in the same ratio, but without the common fit's widening, since it gets its own test.
    widening = {check.name: check.widened for check in fit.checks}
    unwidened_variances = (fit.sigmas / [widening.get(name, 1.0) for name in fit.names]) ** 2
    spectral_variances = np.sum([_variances(weights[:, run_slice], noise, problem.fs) for run_slice in run_slices], 0)

    for run_slice in run_slices:
        valid = problem.valid[run_slice]
        result = SingleRunFit(*np.full((3, design.shape[1]), np.nan))
        fitted, combination = single_run_estimator(
            fit.weights[varying, run_slice], problem.design[run_slice, varying], valid
        )
        columns = varying[fitted]
        if not len(columns):
            yield result
            continue
        run_weights = combination @ weights[varying, run_slice]
        run_design = stationary_problem.design[run_slice, columns]
        departures = run_weights @ residuals[run_slice]
        run_residuals = residuals[run_slice] - (run_design - run_design[valid].mean(axis=0)) @ departures
        variances = (
            _variances(run_weights, noise, problem.fs) * unwidened_variances[columns] / spectral_variances[columns]
        )
        run_fit = Fit(
            departures, np.diag(variances), noise, weights=run_weights, noise_model=stationary_fit.noise_model
        )
        run_fit = check_error_bars(run_fit, Problem(run_residuals, run_design, valid, problem.fs), run_residuals)

        # Report only the parameters that this run separates from all the user's other regressors.
        sources = part_problem.source_columns[columns]
        reported = np.isin(sources, _identifiable_columns(design[run_slice][valid]))
        result.values[sources[reported]] = (fit.values[columns] + departures)[reported]
        result.sigmas[sources[reported]] = run_fit.sigmas[reported]
        result.scatter_z[sources[reported]] = _scatter_z_scores(run_fit)[reported]
        yield result


def _scatter_z_scores(fit: Fit) -> Floats:
    """Return the z-score of each parameter's test in `fit.checks`, or NaN if the parameter was not tested."""
    p_value_by_name = {check.name: check.p_value for check in fit.checks}
    p_values = [p_value_by_name.get(name, np.nan) for name in fit.names]
    return np.asarray(-special.ndtri(np.clip(p_values, _P_VALUE_MARGIN, 1 - _P_VALUE_MARGIN)))


def _identifiable_columns(columns: Floats) -> list[int]:
    """Return the indices of the `columns` that are no linear combination of the other columns and an offset."""
    centred = columns - columns.mean(axis=0)
    independent = independent_columns(centred, columns)
    rank = len(independent)
    if rank == np.count_nonzero(np.ptp(columns, axis=0)):  # all the columns that vary are independent
        return list(independent)
    # A column is identifiable if removing it lowers the rank.
    return [
        index
        for index in independent
        if len(independent_columns(np.delete(centred, index, 1), np.delete(columns, index, 1))) < rank
    ]


def _variances(weights: Floats, noise: Spectrum, fs: float) -> Floats:
    """Return the variance of w @ x for each row w of `weights`, where x is noise with the spectrum `noise`."""
    # The transform is four times as long as the weights, because a steep spectrum changes within one of their bins.
    size = 2 * fft.next_fast_len(2 * weights.shape[1], real=True)
    density = noise(fft.rfftfreq(size, 1 / fs))
    density[[0, -1]] /= 2  # the trapezoidal rule
    return np.array([np.abs(rfft(row, size)) ** 2 @ density * fs / size for row in weights])
