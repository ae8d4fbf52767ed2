"""Exact whitening across gaps of noise that is a sum of decaying memories: a Kalman filter, a block at a time."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from attrs import frozen
from scipy import linalg
from scipy.linalg import lapack

from microscope_core.data.arrays import Floats, Indices

# These change the speed only. At this many samples, a block's factorisation costs as much as its Python calls.
_BLOCK_SAMPLES, _LONGEST_BLOCK = 64, 512


@frozen(eq=False)
class Source:
    """Unit white noise w, filtered: x[t] = Σ_k Σ_j weights[j] poles[j]^k w[t − k].

    stationary: it has run for ever. Otherwise it starts at the first sample.
    """

    poles: Floats
    weights: Floats
    stationary: bool = False


@frozen(eq=False)
class _Block:
    """`waited` samples pass unobserved, and then come those of `rows`, at `steps` = 1, 2, … since."""

    rows: slice
    waited: int
    steps: Indices


def blocks_of(places: Indices) -> list[_Block]:
    """For samples that were observed at these rising places."""
    blocks, first, now = [], 0, -1
    while first < len(places):
        stop = min(first + _BLOCK_SAMPLES, int(np.searchsorted(places, places[first] + _LONGEST_BLOCK)))
        blocks.append(_Block(slice(first, stop), int(places[first]) - now - 1, places[first:stop] - places[first] + 1))
        first, now = stop, int(places[stop - 1])
    return blocks


def whitened(
    columns: Floats, blocks: Sequence[_Block], sources: Sequence[Source], white: Floats
) -> tuple[Floats, float]:
    """L⁻¹ columns and ln det C, where C = L Lᵀ is the covariance of the observed samples.

    columns: shape (m, k), one row for each observed sample. white: shape (m,), the variance of each one's own noise.
    Raises LinAlgError if C is singular.
    """
    if not sources:
        return columns / np.sqrt(white)[:, None], float(np.log(white).sum())
    poles, weights = (np.concatenate([getattr(one, part) for one in sources]) for part in ("poles", "weights"))
    coupled = linalg.block_diag(*(np.ones((len(one.poles),) * 2) for one in sources))
    products = np.outer(poles, poles)

    @cache
    def over(steps: int) -> tuple[Floats, Floats]:
        """The factor on the state's covariance in so many steps, and what they add to it."""
        kept = products**steps
        added = np.divide(1 - kept, 1 - products, out=np.full(kept.shape, float(steps)), where=products < 1)
        return kept, coupled * added

    span = max(int(block.steps[-1]) for block in blocks) + 1
    decays = poles ** np.arange(span)[:, None]
    responses = decays * weights
    # Of the noise that has entered in so many steps: its covariance of each state with the series, and of the series
    # with itself at each lag.
    impulses = responses @ coupled
    with_state = np.vstack([np.zeros(len(poles)), np.cumsum(decays * impulses, axis=0)[:-1]])
    with_itself = (with_state @ responses.T).ravel()

    stationary = np.concatenate([np.full(len(one.poles), one.stationary) for one in sources])
    spread = np.divide(coupled, 1 - products, out=np.zeros_like(products), where=np.outer(stationary, stationary))
    mean, result, diagonal = np.zeros((len(poles), columns.shape[1])), np.empty_like(columns), np.empty(len(columns))
    for block in blocks:
        if block.waited:
            kept, added = over(block.waited)
            mean, spread = mean * poles[:, None] ** block.waited, spread * kept + added
        steps, last = block.steps, int(block.steps[-1])
        response = responses[steps]
        reach = response @ spread
        # Only the lower triangle is right, and only that is read.
        covariance = reach @ response.T + with_itself.take(np.add.outer(steps, steps * (span - 1)), mode="clip")
        covariance.flat[:: len(steps) + 1] += white[block.rows]
        factor, failed = lapack.dpotrf(covariance, lower=True, clean=False)
        if failed:
            raise linalg.LinAlgError("The covariance is singular.")
        with_end = reach * decays[last] + decays[last - steps] * with_state[steps]
        solved = lapack.dtrtrs(factor, np.hstack([with_end, columns[block.rows] - response @ mean]), lower=True)[0]
        gain, innovations = solved[:, : len(poles)], solved[:, len(poles) :]
        kept, added = over(last)
        mean, spread = mean * decays[last, :, None] + gain.T @ innovations, spread * kept + added - gain.T @ gain
        result[block.rows], diagonal[block.rows] = innovations, factor.diagonal()
    return result, 2 * float(np.log(diagonal).sum())
