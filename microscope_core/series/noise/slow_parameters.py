"""Error bars for the parameters that rest on the lowest frequencies, where no spectrum can be learnt.

A record holds only a few of its own slowest cycles. So the fit of an offset or a trend is averaged over a family of
noise models, each weighted by its restricted likelihood, and its variance includes the spread between them. The models
are white noise plus a power law or an AR(1) process. They need hold only for the record's means in a few hundred
blocks, or in fewer if none of them describes those.
"""

from collections.abc import Container, Iterator

import numpy as np
from attrs import evolve, frozen
from scipy import fft, linalg, special

from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    add_diagnostics,
    doubt,
    warning,
)
from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.fourier import rfft
from microscope_core.numerics.regression import is_rounding
from microscope_core.series.noise.components import power_law_response
from microscope_core.series.noise.weights import weights_of
from microscope_core.series.noise.whiteness import is_level

# A regressor is slow if it has this share of its energy in a polynomial of this degree: about two cycles.
_SLOW_ENERGY, _SLOW_DEGREE, _SLOW_POINTS = 0.5, 5, 512
# A parameter rests on the lowest frequencies if those under so many cycles give this share of its variance.
_LOWEST_CYCLES, _SLOW_SHARE = 3.0, 0.3
# Each model costs an eigendecomposition of this order. The noise is integrated over a finer grid of cells.
_MOST_BLOCKS, _CELLS_PER_BLOCK, _FEWEST_SPARE = 256, 4, 10
# The family: indices of power laws, and correlation times of AR(1) as shares of the record, each with its prior weight.
# The weights were set on 150 seeds of each reference noise, other than those that validate them.
_INDICES = {-0.4: 0.3, -0.7: 0.5, -1.0: 2.0, -1.25: 1.0, -1.5: 1.0, -1.75: 1.0, -2.0: 2.0, -2.5: 0.1, -3.0: 0.03}
_CORRELATION_TIMES = {1 / 600: 1.2, 1 / 320: 1.2, 1 / 180: 1.2, 1 / 100: 1.2, 1 / 50: 0.3, 1 / 20: 0.3, 1 / 8: 0.3}
# The coloured noise's power in its slowest mode, over the white noise's, is uniform in its logarithm over this range.
# The first stands for none at all, and so for all that are lower.
_LEVELS = np.exp(np.arange(-3.0, 16.1, 0.5))
_LEVEL_WEIGHTS = np.r_[10.0, np.ones(len(_LEVELS) - 1)]
# Means over the valid samples alone are given up if the gaps leak this many times the noise into them.
_MOST_LEAKAGE = 3.0
# The data cannot tell if the models' σ differ by this factor, between the 10th and the 90th percentile.
_UNDECIDED = 2.0


@frozen(eq=False)
class _Blocks:
    """index: each sample's block, with `shares`, its weight in that block's mean. white: the means' white variance."""

    index: Indices
    shares: Floats
    white: Floats

    def means(self, values: Floats) -> Floats:
        return np.bincount(self.index, self.shares * values, len(self.white)).astype(float)


@frozen(eq=False)
class _Average:
    """gain: ∂values/∂means. sigmas: each model's, with its chance. described: the best model fits the means."""

    gain: Floats
    covariance: Floats
    sigmas: Floats
    chances: Floats
    described: bool


def slow_columns(problem: Problem) -> tuple[int, ...]:
    """Offsets, trends and steps. Thinning turns a fast line into a slow one, so these are means."""
    samples = len(problem.y)
    starts = np.unique(np.linspace(0, samples, _SLOW_POINTS, endpoint=False).astype(np.intp))
    lengths = np.diff(starts, append=samples)
    smooth = np.polynomial.legendre.legvander((2 * starts + lengths) / samples - 1, min(_SLOW_DEGREE, len(starts) // 4))
    basis = np.linalg.qr(smooth * np.sqrt(lengths)[:, None])[0]
    energies = [(np.sum((np.add.reduceat(c, starts) / np.sqrt(lengths) @ basis) ** 2), c @ c) for c in problem.design.T]
    return tuple(index for index, (slow, whole) in enumerate(energies) if slow > _SLOW_ENERGY * whole)


def with_slow_errors(problem: Problem, fit: Fit, scale: Floats | None = None, unwanted: Container[int] = ()) -> Fit:
    """`fit`, with new values and errors for those of `problem.drift` that rest on the lowest frequencies.

    scale: the white noise's relative amplitude at each sample, if it changes. unwanted: drift that is left as it is.
    """
    if not problem.drift:
        return fit
    weights, residual = weights_of(fit, problem), np.where(problem.valid, problem.y - problem.design @ fit.values, 0.0)
    # Stated errors make an offset look as if every frequency measured it, which only they would vouch for.
    stated = problem.errors is not None
    wanted = [index for index in problem.drift if index not in unwanted]
    slow = [index for index in wanted if stated or _lowest_share(weights[index], fit, problem) > _SLOW_SHARE]
    if not slow or is_rounding(residual, problem.y[problem.valid]):
        return fit
    found = None
    for blocks, series in _ladder(problem.valid, residual, fit.residuals, scale):
        design = np.array([blocks.means(column) for column in problem.design.T])
        # What the blocks average away cannot be fitted in them, and no longer matters.
        seen = np.mean(design**2, axis=1) > 0.01 * np.mean(problem.design[:: len(residual) // 4099 + 1] ** 2, axis=0)
        fitted = [*slow, *(index for index in np.flatnonzero(seen).tolist() if index not in slow)]
        fitted = (
            fitted if len(fitted) < len(blocks.white) // 3 else [*slow, *(i for i in problem.drift if i not in slow)]
        )
        if (average := _averaged(blocks, blocks.means(series), design[fitted], len(slow))) is None:
            break
        found = blocks, series, design, average
        if average.described:
            break
    names = [problem.names[index] for index in slow]
    if found is None:
        return add_diagnostics(
            fit, warning(Code.SLOW_NOISE, _cannot_tell(names, "cannot be checked on so few samples"))
        )
    blocks, series, design, average = found
    step, spread = np.zeros(len(fit.values)), np.eye(len(fit.values))
    step[slow] = average.gain @ blocks.means(series)
    spread[np.ix_(slow, slow)] = _mapping(fit.covariance[np.ix_(slow, slow)], average.covariance)
    weights = weights.copy()
    weights[slow] += average.gain[:, blocks.index] * blocks.shares * problem.valid - average.gain @ design.T @ weights
    fit = evolve(
        fit,
        values=fit.values + step,
        covariance=spread @ fit.covariance @ spread.T,
        weights=weights,
        residuals=None if fit.residuals is None else fit.residuals - problem.design @ step,
        diagnostics=(*fit.diagnostics, *(warning(Code.SLOW_NOISE, message) for message in _undecided(names, average))),
        refitted=tuple(names),
    )
    unlike = _cannot_tell(names, "is unlike any simple model, so the error bar is not to be trusted")
    return fit if average.described else add_diagnostics(fit, doubt(Code.SLOW_NOISE, unlike))


def _lowest_share(weights: Floats, fit: Fit, problem: Problem) -> float:
    size = fft.next_fast_len(2 * len(weights), real=True)
    cycles = fft.rfftfreq(size)
    variances = np.abs(rfft(weights, size)) ** 2 * fit.noise(cycles * problem.fs)
    return float(variances[cycles * np.count_nonzero(problem.valid) < _LOWEST_CYCLES].sum() / variances.sum())


def _ladder(
    valid: Flags, residual: Floats, filled: Floats | None, scale: Floats | None
) -> Iterator[tuple[_Blocks, Floats]]:
    """Ever longer blocks, each with the series to average in them."""
    samples, precisions = len(valid), valid / (1.0 if scale is None else scale**2)
    length = max(samples / _MOST_BLOCKS, 1.0)
    # Blocks that lie in gaps cost nothing.
    while length >= 2 and len(np.unique(np.flatnonzero(valid) // (length / 2))) <= _MOST_BLOCKS:
        length /= 2
    while length < samples:
        index = (np.arange(samples) / length).astype(np.intp)
        blocks, series = _blocks(index, precisions), residual
        if filled is not None and not valid.all():
            enough = np.bincount(index, valid) > np.bincount(index) / 2
            whole = _blocks(index, enough[index].astype(float))
            leaked, true = (np.diff(one.means(values)) for one, values in ((blocks, residual), (whole, filled)))
            if (
                2 * len(true) > len(leaked)
                and np.median(leaked**2) > _MOST_LEAKAGE * np.median(true**2) / np.mean(valid[enough[index]]) ** 2
            ):
                blocks, series = whole, filled
        yield blocks, series
        length *= 2


def _blocks(index: Indices, precisions: Floats) -> _Blocks:
    totals = np.bincount(index, precisions)
    used = totals > 0
    white = 1 / totals[used]
    renumbered = (np.cumsum(used) - 1).clip(0)[index]
    return _Blocks(renumbered, precisions * white[renumbered] if len(white) else precisions, white)


def _models(blocks: _Blocks) -> Iterator[tuple[Floats, float]]:
    """The covariance of the blocks' means for each shape of coloured noise, and its prior weight."""
    samples = len(blocks.index)
    cells = min(samples, _CELLS_PER_BLOCK * _MOST_BLOCKS)
    places = blocks.index * cells + np.arange(samples) * cells // samples
    occupancy = np.bincount(places, blocks.shares, len(blocks.white) * cells).reshape(-1, cells)
    modes, lags = fft.rfft(occupancy, 2 * cells), np.arange(float(cells))

    def driven_by(response: Floats) -> Floats:
        return fft.irfft(modes * fft.rfft(response, 2 * cells).conj())[:, :cells]

    for index, weight in _INDICES.items():
        root = driven_by(power_law_response(index, lags))
        yield root @ root.T, weight
    for share, weight in _CORRELATION_TIMES.items():
        root = driven_by(np.exp(-lags / (share * cells)))
        root[:, 0] /= np.sqrt(-np.expm1(-2 / (share * cells)))  # it has run for ever
        yield root @ root.T, weight


def _averaged(blocks: _Blocks, means: Floats, design: Floats, wanted: int) -> _Average | None:
    """For the first `wanted` rows of `design`. None if the blocks are too few to determine them."""
    root = np.sqrt(blocks.white)
    norms = np.linalg.norm(design / root, axis=1)
    if len(means) < len(design) + _FEWEST_SPARE or not norms.all():
        return None
    frame, strengths, directions = np.linalg.svd((design / root).T / norms)
    rank = np.count_nonzero(strengths > 1e-9)
    if np.abs(directions[rank:, :wanted]).max(initial=0) > 1e-3:
        return None
    # Least squares, and the contrasts that no regressor touches. The noise models are judged on those alone.
    plain = (directions[:rank, :wanted].T / strengths[:rank]) @ frame[:, :rank].T / norms[:wanted, None]
    contrasts, data = frame[:, rank:], means / root
    spare = contrasts.shape[1]
    deviances, gains, covariances, whitened = [], [], [], []
    for covariance, weight in _models(blocks):
        covariance = covariance / np.outer(root, root)
        powers, rotation = linalg.eigh(contrasts.T @ covariance @ contrasts, driver="evd")
        modes, levels = contrasts @ rotation, _LEVELS / powers[-1]
        variances = 1 + np.outer(levels, powers.clip(0))
        amplitudes, shared = data @ modes, plain @ covariance @ modes
        squares = np.sum(amplitudes**2 / variances, axis=1)
        deviances.append(spare * np.log(squares) + np.log(variances).sum(axis=1) - 2 * np.log(weight * _LEVEL_WEIGHTS))
        # GLS is least squares, less the part of its error that the contrasts predict.
        predictors = shared * (levels[:, None] / variances)[:, None, :]
        left = levels[:, None, None] * (plain @ covariance @ plain.T - predictors @ shared.T) + plain @ plain.T
        gains.append(plain - predictors @ modes.T)
        covariances.append(left * (squares / (spare - 2))[:, None, None])
        whitened.append(amplitudes**2 / variances)
    deviance, gain, own = np.concatenate(deviances), np.concatenate(gains), np.concatenate(covariances)
    chances = special.softmax(-deviance / 2)
    values = gain @ data
    shifts = values - chances @ values
    return _Average(
        np.tensordot(chances, gain, 1) / root,
        np.tensordot(chances, own, 1) + shifts.T * chances @ shifts,
        np.sqrt(np.abs(np.diagonal(own, axis1=1, axis2=2))),
        chances,
        is_level(np.concatenate(whitened)[np.argmin(deviance)][::-1]),
    )


def _mapping(old: Floats, new: Floats) -> Floats:
    """M with M old Mᵀ = new. It carries the correlations with the other parameters over."""
    sizes = np.sqrt(np.diag(old))

    def power(matrix: Floats, exponent: float) -> Floats:
        strengths, directions = np.linalg.eigh(matrix / np.outer(sizes, sizes))
        return np.asarray(directions * strengths.clip(1e-16 * strengths[-1]) ** exponent @ directions.T)

    return np.asarray(sizes[:, None] * (power(new, 0.5) @ power(old, -0.5)) / sizes)


def _undecided(names: list[str], average: _Average) -> Iterator[str]:
    if not average.described:
        return
    low, high = np.quantile(average.sigmas, [0.1, 0.9], axis=0, weights=average.chances, method="inverted_cdf")
    if undecided := [name for name, ratio in zip(names, high / low, strict=True) if ratio > _UNDECIDED]:
        ratio = np.max(high / low)
        yield _cannot_tell(
            undecided,
            f"these data cannot tell. The error bar is an average over models whose σ differ {ratio:.0f} times",
        )


def _cannot_tell(names: list[str], why: str) -> str:
    return (
        f"The error of {', '.join(names)} rests on the noise at the lowest frequencies, which {why}. If you know its "
        "kind, name it with --noise (noise= in Python), as in walk+white."
    )
