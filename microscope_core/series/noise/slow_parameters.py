"""Bayesian model averaging for "slow" parameters: offsets, trends and steps in red noise.

Their errors depend on the noise at the lowest frequencies. A record holds only a few of its own slowest cycles, too few
to estimate a spectrum from. So `pipeline.fit_regression` has these parameters fitted again:

1. Average the first fit's residual, and the regressors, in a few hundred blocks. The noise models then need to hold
   only for these block means.
2. Take a family of models: white noise plus coloured noise, on a grid of shapes and of levels (`slow_shapes.py`).
3. Fit the block means by generalised least squares (GLS) in each model.
4. Average the fits, each weighted by its model's prior and its restricted likelihood, which is the likelihood of the
   residual alone. The covariance includes the spread between the fits.
5. If even the best model does not whiten the residual, double the length of the blocks and start again.

A `Problem` is the regression y = design @ θ + noise for n samples and k parameters. Its `drift` lists the columns that
may be slow. A fit's weights are ∂θ/∂y, shape (k, n).
"""

from collections.abc import Container, Iterator

import numpy as np
from attrs import evolve, frozen
from scipy import fft, linalg, sparse, special

from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import add_diagnostics, doubt, warning
from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.fourier import rfft
from microscope_core.numerics.regression import is_rounding
from microscope_core.numerics.shifted_systems import Tridiagonalised
from microscope_core.series.noise.slow_shapes import LEVEL_PRIORS, LEVELS, noise_shapes
from microscope_core.series.noise.weights import weights_of
from microscope_core.series.noise.whiteness import is_white

# A regressor is slow if a polynomial of low degree holds more than this fraction of its sum of squares.
_SLOW_ENERGY_FRACTION = 0.5
# The degree of that polynomial. It can follow about two cycles in the record.
_SLOW_DEGREE = 5
# That polynomial is fitted to the regressor's means in this many blocks, which is ample for its degree.
_POLYNOMIAL_BLOCKS = 512
# The "lowest frequencies" are those below this many cycles per record, where too few bins exist to estimate a spectrum.
_LOWEST_CYCLES = 3.0
# A parameter is refitted if the lowest frequencies cause more than this fraction of its variance. Below that, an error
# of the spectrum there matters less, and the estimator's own value is kept.
_MIN_SLOW_VARIANCE_FRACTION = 0.3
# A design is "crowded" if its regressors take up over this fraction of the degrees of freedom below this many cycles,
# as a comb of many lines does. An offset, a trend, a step and an annual line take a sixth.
_CROWDED_FRACTION, _CROWDED_CYCLES = 0.35, 16
# Half or more of the lowest frequencies are then missing from the residual, so their range is this many times wider.
_CROWDED_WIDENING = 2.5
# The most blocks. Each shape of noise costs the reduction of a matrix of this order.
_MAX_BLOCKS = 256
# The coloured noise is modelled on a finer grid of cells, with this many for each of `_MAX_BLOCKS` blocks.
_CELLS_PER_BLOCK = 4
# The least number of blocks beyond the number of regressors. Fewer could not tell the noise models apart.
_MIN_DOF = 10
# A regressor is left out of the fit of the block means if they keep no more than this fraction of its mean square.
_MIN_SURVIVING_POWER = 0.01
# A regressor's mean square is estimated from at most this many evenly spaced samples, to save time on long records.
_MEAN_SQUARE_SAMPLES = 4099
# Gaps leak fast noise into means over the valid samples. If that raises the means' noise power by more than this
# factor, means of the gap-filled residual are used instead.
_MAX_LEAKAGE = 3.0
# The user is warned if the models' σ differ by more than this factor between their 10th and 90th percentiles.
_MAX_SIGMA_SPREAD = 2.0


@frozen(eq=False)
class _Blocks:
    """A division of the n samples into b blocks, for weighted means.

    index: shape (n,), the number of each sample's block.
    sample_weights: shape (n,), each sample's weight in its block's mean. It is zero for a sample that is not used.
    white_variances: shape (b,), the variance of each mean in white noise of unit level.
    """

    index: Indices
    sample_weights: Floats
    white_variances: Floats

    @property
    def count(self) -> int:
        """Return the number of blocks, b."""
        return len(self.white_variances)

    def means(self, values: Floats) -> Floats:
        """Return the weighted mean of `values`, shape (n,), in each block."""
        return np.bincount(self.index, self.sample_weights * values, self.count).astype(float)


@frozen(eq=False)
class _ModelAverage:
    """The estimator of s slow parameters from b block means, averaged over m noise models.

    gain: shape (s, b), the derivative of the parameters with respect to the block means.
    covariance: shape (s, s), the parameters' covariance, including the spread between the models.
    sigmas: shape (m, s), the standard errors under each model.
    probabilities: shape (m,), each model's posterior probability.
    fits_data: the likeliest model whitens the residual of the block means.
    """

    gain: Floats
    covariance: Floats
    sigmas: Floats
    probabilities: Floats
    fits_data: bool


@frozen(eq=False)
class _BlockFit:
    """A model average together with the block means to which it applies.

    blocks: the b blocks.
    residual_means: shape (b,), the block means of the first fit's residual.
    design_means: shape (k, b), the block means of every regressor.
    average: the model-averaged estimator.
    """

    blocks: _Blocks
    residual_means: Floats
    design_means: Floats
    average: _ModelAverage


def slow_columns(problem: Problem) -> tuple[int, ...]:
    """Return the indices of the design's slow columns, such as offsets, trends and steps."""
    problem = _cut(problem, _valid_span(problem.valid))
    samples = len(problem.y)
    # Block means are used, because taking every so-many-th sample could alias a fast sinusoid to a slow one.
    starts = np.unique(np.linspace(0, samples, _POLYNOMIAL_BLOCKS, endpoint=False).astype(np.intp))
    lengths = np.diff(starts, append=samples)
    centres = (2 * starts + lengths) / samples - 1  # from −1 to 1
    # A polynomial follows about one cycle for each π degrees.
    degree = round(np.pi * _CROWDED_WIDENING * _LOWEST_CYCLES) if _is_crowded(problem) else _SLOW_DEGREE
    polynomials = np.polynomial.legendre.legvander(centres, min(degree, len(starts) // 4))
    basis = np.linalg.qr(polynomials * np.sqrt(lengths)[:, None])[0]
    slow = []
    for index, column in enumerate(problem.design.T):
        projections = np.add.reduceat(column, starts) / np.sqrt(lengths) @ basis
        if np.sum(projections**2) > _SLOW_ENERGY_FRACTION * (column @ column):
            slow.append(index)
    return tuple(slow)


def _is_crowded(problem: Problem) -> bool:
    """Return whether the regressors take up so much of the low frequencies that the residual hardly shows them."""
    samples, regressors = problem.design.shape
    modes = 2 * _CROWDED_CYCLES
    if regressors <= _CROWDED_FRACTION * modes or samples < 2 * modes:
        return False
    starts = np.unique(np.linspace(0, samples, _POLYNOMIAL_BLOCKS, endpoint=False).astype(np.intp))
    means = np.add.reduceat(problem.design, starts) / np.diff(starts, append=samples)[:, None]
    powers = fft.dct(means, axis=0, norm="ortho") ** 2
    mean_squares = np.mean(problem.design[:: samples // _MEAN_SQUARE_SAMPLES + 1] ** 2, axis=0)
    is_low = powers[:modes].sum(axis=0) > _SLOW_ENERGY_FRACTION * len(starts) * mean_squares
    return bool(np.count_nonzero(is_low) > _CROWDED_FRACTION * modes)


def refit_slow_parameters(
    problem: Problem, fit: Fit, noise_scale: Floats | None = None, nuisance: Container[int] = ()
) -> Fit:
    """Return `fit` with new values and errors for the `problem.drift` parameters that depend on the lowest frequencies.

    `Fit.refitted` names them. Diagnostics say if the blocks were too few, or the models disagree, or none of them fits.

    noise_scale: shape (n,), the white noise's relative amplitude at each sample, if it varies.
    nuisance: the indices of drift parameters that are to be left as they are.
    """
    if not problem.drift:
        return fit
    weights = weights_of(fit, problem)
    residual = np.where(problem.valid, problem.y - problem.design @ fit.values, 0.0)
    slow = [index for index in problem.drift if index not in nuisance]
    # The record runs from its first valid sample to its last, so that missing samples at its ends change nothing.
    record = _valid_span(problem.valid)
    is_crowded = _is_crowded(_cut(problem, record))
    # Weighting by measurement uncertainties spreads an offset's weights over all frequencies, so that it does not look
    # slow. Only the uncertainties vouch for that, so in their presence every drift parameter is refitted.
    if problem.errors is None and not is_crowded:
        slow = [i for i in slow if _slow_variance_fraction(weights[i], fit, problem) > _MIN_SLOW_VARIANCE_FRACTION]
    if not slow or is_rounding(residual, problem.y[problem.valid]):
        return fit
    names = [problem.names[index] for index in slow]
    block_fit = _fit_block_means(
        _cut(problem, record),
        residual[record],
        None if fit.residuals is None else fit.residuals[record],
        None if noise_scale is None else noise_scale[record],
        slow,
        is_crowded=is_crowded,
    )
    if block_fit is None:
        message = _slow_noise_message(names, "cannot be checked on so few samples")
        return add_diagnostics(fit, warning(Code.SLOW_NOISE, message))

    blocks = block_fit.blocks
    average = block_fit.average
    step = np.zeros(len(fit.values))
    step[slow] = average.gain @ block_fit.residual_means
    transform = np.eye(len(fit.values))
    transform[np.ix_(slow, slow)] = _covariance_transform(fit.covariance[np.ix_(slow, slow)], average.covariance)
    # The step is linear in the residual y − design @ θ, so it depends on y both directly and through the first fit's θ.
    weights = weights.copy()
    weights[slow] -= average.gain @ block_fit.design_means.T @ weights
    weights[slow, record] += average.gain[:, blocks.index] * blocks.sample_weights * problem.valid[record]
    warnings = [warning(Code.SLOW_NOISE, message) for message in _disagreement_messages(names, average)]
    fit = evolve(
        fit,
        values=fit.values + step,
        covariance=transform @ fit.covariance @ transform.T,
        weights=weights,
        residuals=None if fit.residuals is None else fit.residuals - problem.design @ step,
        diagnostics=(*fit.diagnostics, *warnings),
        refitted=tuple(names),
    )
    if average.fits_data:
        return fit
    message = _slow_noise_message(names, "is unlike any simple model, so the error bar is not to be trusted")
    return add_diagnostics(fit, doubt(Code.SLOW_NOISE, message))


def _valid_span(valid: Flags) -> slice:
    """Return the slice from the first valid sample to the last."""
    return slice(int(np.argmax(valid)), len(valid) - int(np.argmax(valid[::-1])))


def _cut(problem: Problem, span: slice) -> Problem:
    """Return the problem's data, design and mask within `span`, with its names and its drift."""
    return Problem(
        problem.y[span], problem.design[span], problem.valid[span], problem.fs, drift=problem.drift, names=problem.names
    )


def _slow_variance_fraction(weights: Floats, fit: Fit, problem: Problem) -> float:
    """Return the fraction of a parameter's variance that the lowest frequencies cause, from its `weights`."""
    size = fft.next_fast_len(2 * len(weights), real=True)
    normalised_frequencies = fft.rfftfreq(size)  # in cycles per sample
    variances = np.abs(rfft(weights, size)) ** 2 * fit.noise(normalised_frequencies * problem.fs)
    # The record's length is counted in valid samples here.
    is_lowest = normalised_frequencies * np.count_nonzero(problem.valid) < _LOWEST_CYCLES
    return float(variances[is_lowest].sum() / variances.sum())


def _fit_block_means(
    problem: Problem,
    residual: Floats,
    filled: Floats | None,
    noise_scale: Floats | None,
    slow: list[int],
    *,
    is_crowded: bool,
) -> _BlockFit | None:
    """Return the model average of the `slow` parameters, for the shortest blocks whose means a model fits.

    If no model ever fits, return it for the longest blocks that determine the parameters. Return None if even the
    shortest blocks are too few. The arguments `residual`, `filled` and `noise_scale` are as in `_lengthening_blocks`.

    is_crowded: the regressors take up most of the lowest frequencies. All of them must then be allowed for, and a
        residual that looks white is no reason to favour white noise.
    """
    result = None
    level_priors = np.ones(len(LEVELS)) if is_crowded else LEVEL_PRIORS
    for blocks, series in _lengthening_blocks(problem.valid, residual, filled, noise_scale):
        design_means = np.array([blocks.means(column) for column in problem.design.T])
        # A regressor that the blocks average away cannot be fitted to their means, and no longer matters.
        mean_squares = np.mean(problem.design[:: len(residual) // _MEAN_SQUARE_SAMPLES + 1] ** 2, axis=0)
        survives = np.mean(design_means**2, axis=1) > _MIN_SURVIVING_POWER * mean_squares
        others = [index for index in np.flatnonzero(survives).tolist() if index not in slow]
        most_regressors = blocks.count - _MIN_DOF if is_crowded else blocks.count // 3
        if len(slow) + len(others) >= most_regressors:  # too many for these blocks, so fit only the drift
            others = [index for index in problem.drift if index not in slow]
        residual_means = blocks.means(series)
        average = _average_over_models(blocks, residual_means, design_means[[*slow, *others]], len(slow), level_priors)
        if average is None:
            break
        result = _BlockFit(blocks, residual_means, design_means, average)
        if average.fits_data:
            break
    return result


def _lengthening_blocks(
    valid: Flags, residual: Floats, filled: Floats | None, noise_scale: Floats | None
) -> Iterator[tuple[_Blocks, Floats]]:
    """Yield divisions into blocks that double in length each time, each with the series to be averaged in them.

    That series is `residual`, averaged over the valid samples, unless the gaps leak too much noise into such means.

    residual: shape (n,), with zeros in the gaps.
    filled: shape (n,), the residual with its gaps filled, or None if the estimator gave none.
    noise_scale: shape (n,), the white noise's relative amplitude at each sample, or None if it is constant.
    """
    samples = len(valid)
    inverse_variances = valid / (1.0 if noise_scale is None else noise_scale**2)
    parts = min(_MAX_BLOCKS, samples)
    # Blocks that lie wholly in gaps cost nothing, so a series with long gaps can start from shorter blocks.
    while 2 * parts <= samples and len(np.unique(_equal_parts(samples, 2 * parts)[valid])) <= _MAX_BLOCKS:
        parts *= 2
    while parts > 1:
        index = _equal_parts(samples, parts)
        blocks = _make_blocks(index, inverse_variances)
        series = residual
        if filled is not None and not valid.all():
            mostly_valid = np.bincount(index, valid) > np.bincount(index) / 2
            filled_blocks = _make_blocks(index, mostly_valid[index].astype(float))
            # Compare the noise of the two kinds of means by their first differences. The filled means must also keep
            # over half of the blocks.
            gappy_steps = np.diff(blocks.means(residual))
            filled_steps = np.diff(filled_blocks.means(filled))
            if 2 * len(filled_steps) > len(gappy_steps):
                valid_fraction = np.mean(valid[mostly_valid[index]])
                if np.median(gappy_steps**2) > _MAX_LEAKAGE * np.median(filled_steps**2) / valid_fraction**2:
                    blocks = filled_blocks
                    series = filled
        yield blocks, series
        parts //= 2


def _make_blocks(index: Indices, inverse_variances: Floats) -> _Blocks:
    """Return the blocks for inverse-variance weighted means, given each sample's block `index`.

    Blocks with no weight are dropped, and the others are numbered consecutively.
    """
    totals = np.bincount(index, inverse_variances)
    used = totals > 0
    white_variances = 1 / totals[used]
    renumbered = (np.cumsum(used) - 1).clip(0)[index]
    sample_weights = inverse_variances * white_variances[renumbered] if used.any() else inverse_variances
    return _Blocks(renumbered, sample_weights, white_variances)


def _coloured_covariances(blocks: _Blocks, slow_regressors: Floats) -> Iterator[tuple[Floats, float]]:
    """For each shape of coloured noise, yield the block means' covariance at an arbitrary level, and its prior.

    slow_regressors: the block means of the regressors whose coefficients are wanted, shape (s, b).
    """
    samples = len(blocks.index)
    cells = min(samples, _CELLS_PER_BLOCK * _MAX_BLOCKS)
    block_and_cell = blocks.index * cells + _equal_parts(samples, cells)
    # The weight of each cell in each block's mean, shape (b, cells).
    cell_weights = np.bincount(block_and_cell, blocks.sample_weights, blocks.count * cells).reshape(-1, cells)
    shapes = list(noise_shapes(cells, slow_regressors))
    stationary = _lag_weights(cell_weights.astype(float)) @ np.array([shape.autocovariance for shape in shapes]).T
    for shape, entries in zip(shapes, stationary.T, strict=True):
        # Each block's weights add up to one, so the part that depends on a single cell is simply averaged.
        from_ends = cell_weights @ shape.from_ends
        yield entries.reshape(blocks.count, -1) + from_ends[:, None] + from_ends, shape.prior


def _lag_weights(cell_weights: Floats) -> sparse.csr_array:
    """Return the matrix, shape (b², cells), that takes an autocovariance to the flattened covariance of b block means.

    cell_weights: the weight of each cell in each block's mean, shape (b, cells). A block's cells are neighbours.
    """
    count, cells = cell_weights.shape
    is_used = cell_weights != 0
    firsts = is_used.argmax(axis=1)
    width = int(np.max(cells - is_used[:, ::-1].argmax(axis=1) - firsts))
    # Each block's weights from its first cell on, with room to shift them by up to their width either way.
    padded = np.pad(cell_weights, ((0, 0), (width, 2 * width)))
    weights = np.take_along_axis(padded, firsts[:, None] + np.arange(1, 3 * width - 1), axis=1)
    shifted = np.lib.stride_tricks.sliding_window_view(weights, width, axis=1)
    # The entry (i, j, d) sums the products of weights whose cells lie d − width + 1 further apart than the blocks do.
    products = shifted[:, width - 1] @ shifted.swapaxes(1, 2)
    lags = np.abs((firsts[:, None] - firsts)[:, :, None] + np.arange(1 - width, width)).clip(max=cells - 1)
    row_starts = np.arange(count**2 + 1) * (2 * width - 1)
    return sparse.csr_array((products.ravel(), lags.ravel(), row_starts), shape=(count**2, cells))


def _equal_parts(samples: int, parts: int) -> Indices:
    """Return the index of each sample's part, for nearly equal parts that are the same if time is reversed."""
    first_half = (2 * np.arange((samples + 1) // 2) + 1) * parts // (2 * samples)
    return np.concatenate([first_half, parts - 1 - first_half[: samples // 2][::-1]])


def _estimator_and_contrasts(design: Floats, wanted: int) -> tuple[Floats, Floats, Floats] | None:
    """Split b values into what the regressors in the rows of `design` explain, and the rest.

    Return the least-squares estimator of the first `wanted` coefficients, shape (wanted, b), an orthonormal basis of
    the regressors, shape (b, rank), and the contrasts, shape (b, dof), which complete that basis. Return None if the
    values are too few, or do not determine the wanted coefficients.
    """
    norms = np.linalg.norm(design, axis=1)
    if design.shape[1] < len(design) + _MIN_DOF or not norms.all():
        return None
    left, singular_values, right = np.linalg.svd(design.T / norms)
    rank = np.count_nonzero(singular_values > 1e-9)
    if np.abs(right[rank:, :wanted]).max(initial=0) > 1e-3:  # a wanted coefficient takes part in a null vector
        return None
    estimator = (right[:rank, :wanted].T / singular_values[:rank]) @ left[:, :rank].T / norms[:wanted, None]
    return estimator, left[:, :rank], left[:, rank:]


def _average_over_models(
    blocks: _Blocks, means: Floats, design: Floats, wanted: int, level_priors: Floats
) -> _ModelAverage | None:
    """Fit the block `means` in every noise model, and return the average for the first `wanted` rows of `design`.

    Return None if the blocks do not determine those parameters.

    level_priors: the prior weight of each level of the coloured noise.
    """
    # Everything is divided by the white noise's standard deviation, so that its covariance is the identity matrix.
    white_sigmas = np.sqrt(blocks.white_variances)
    decomposition = _estimator_and_contrasts(design / white_sigmas, wanted)
    if decomposition is None:
        return None
    least_squares, fitted, contrasts = decomposition
    data = means / white_sigmas
    dof = contrasts.shape[1]
    # Each list gets one array for each shape of noise, whose first axis runs over the levels.
    deviances = []
    gains = []
    covariances = []
    scaled_covariances = []
    residual = data - fitted @ (fitted.T @ data)
    for coloured, prior in _coloured_covariances(blocks, design[:wanted]):
        coloured /= np.outer(white_sigmas, white_sigmas)
        # The restricted likelihood is that of the residual, whose covariance is I + level × `of_residual`.
        with_residual = coloured - coloured @ fitted @ fitted.T
        of_residual = Tridiagonalised.of(with_residual - fitted @ (fitted.T @ with_residual))
        largest_eigenvalue = of_residual.largest_eigenvalue
        levels = LEVELS / largest_eigenvalue
        cross_covariance = least_squares @ with_residual
        solved, log_determinants = of_residual.solve_shifted(levels, np.vstack([residual, cross_covariance]))
        chi2 = solved[:, 0] @ residual
        # This is −2 ln of the posterior probability, with the overall noise level integrated out.
        deviances.append(dof * np.log(chi2) + log_determinants - 2 * np.log(prior * level_priors))
        # GLS is ordinary least squares, less the part of its error that can be predicted from the residual.
        predictors = levels[:, None, None] * solved[:, 1:]
        predictors -= predictors @ fitted @ fitted.T  # only rounding is removed here, but a high level magnifies it
        gains.append(least_squares - predictors)
        coloured_error = least_squares @ coloured @ least_squares.T - predictors @ cross_covariance.T
        error_covariance = levels[:, None, None] * coloured_error + least_squares @ least_squares.T
        # The posterior mean of the overall level is χ² / (dof − 2).
        covariances.append(error_covariance * (chi2 / (dof - 2))[:, None, None])
        scaled_covariances.append(coloured / largest_eigenvalue)

    deviance = np.concatenate(deviances)
    gain = np.concatenate(gains)
    covariance = np.concatenate(covariances)
    probabilities = special.softmax(-deviance / 2)
    values = gain @ data
    shifts = values - probabilities @ values
    best_shape, best_level = divmod(int(np.argmin(deviance)), len(LEVELS))
    best_powers = _whitened_powers(data, LEVELS[best_level] * scaled_covariances[best_shape], contrasts)
    return _ModelAverage(
        gain=np.tensordot(probabilities, gain, 1) / white_sigmas,
        covariance=np.tensordot(probabilities, covariance, 1) + shifts.T * probabilities @ shifts,
        sigmas=np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2))),
        probabilities=probabilities,
        fits_data=is_white(best_powers[::-1]),  # reversed, because the slowest mode has the last eigenvalue
    )


def _whitened_powers(data: Floats, coloured: Floats, contrasts: Floats) -> Floats:
    """Return the residual's power over its variance in each independent mode of a model, from the fastest mode on.

    coloured: the covariance of the `data` is the identity matrix plus this.
    """
    eigenvalues, eigenvectors = linalg.eigh(contrasts.T @ coloured @ contrasts, driver="evd")
    return np.asarray((data @ contrasts @ eigenvectors) ** 2 / (1 + eigenvalues.clip(0)))


def _covariance_transform(old: Floats, new: Floats) -> Floats:
    """Return a matrix M such that M `old` Mᵀ = `new`.

    Applied to the slow parameters within the full covariance, it carries over their correlations with the others.
    """
    sigmas = np.sqrt(np.diag(old))

    def scaled_power(matrix: Floats, exponent: float) -> Floats:
        """Return a power of the symmetric `matrix`, after scaling its rows and columns by the old standard errors."""
        eigenvalues, eigenvectors = np.linalg.eigh(matrix / np.outer(sigmas, sigmas))
        return np.asarray(eigenvectors * eigenvalues.clip(1e-16 * eigenvalues[-1]) ** exponent @ eigenvectors.T)

    return np.asarray(sigmas[:, None] * (scaled_power(new, 0.5) @ scaled_power(old, -0.5)) / sigmas)


def _disagreement_messages(names: list[str], average: _ModelAverage) -> Iterator[str]:
    """Yield a message if a model fits the data, but the probable models give very different errors for a parameter."""
    if not average.fits_data:
        return
    low, high = np.quantile(average.sigmas, [0.1, 0.9], axis=0, weights=average.probabilities, method="inverted_cdf")
    ratios = high / low
    uncertain = [name for name, ratio in zip(names, ratios, strict=True) if ratio > _MAX_SIGMA_SPREAD]
    if uncertain:
        yield _slow_noise_message(
            uncertain,
            "these data cannot tell. The error bar is an average over models whose σ differ by a factor of "
            f"{ratios.max():.0f}",
        )


def _slow_noise_message(names: list[str], clause: str) -> str:
    """Return a message on the named parameters. `clause` completes "the noise at the lowest frequencies, which …"."""
    return (
        f"The error of {', '.join(names)} rests on the noise at the lowest frequencies, which {clause}. If you know "
        "its kind, name it with --noise (noise= in Python), as in walk+white."
    )
