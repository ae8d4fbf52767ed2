"""Exact whitening across gaps of noise that is a sum of decaying memories: a Kalman filter, a block at a time."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import ClassVar

import numpy as np
from attrs import define, field, frozen
from scipy import linalg
from scipy.linalg import lapack

from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.numerics.gls import Bound, Solver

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


@frozen(eq=False)
class Factor:
    """One block of L, where C = L Lᵀ. Given the state m, a block's innovations are z = root⁻¹ (y − response m).

    The state is multiplied by `waiting` before the block, and goes on as decay m + gainᵀ z.
    """

    rows: slice
    waiting: Floats
    response: Floats
    root: Floats
    gain: Floats
    decay: Floats


@define(eq=False)
class KalmanSolver(Solver):
    """For the sum of the `sources` and of white noise, whose variance at each observed sample is `white`.

    Its methods raise LinAlgError if C is singular. log_determinant: of C, once `products` has been called.
    """

    _iterative: ClassVar[bool] = False
    valid: Flags
    blocks: Sequence[_Block]
    sources: Sequence[Source]
    white: Floats
    converged: bool = field(init=False, default=True)
    log_determinant: float = field(init=False, default=np.nan)

    @property
    def size(self) -> int:
        return len(self.valid)

    def products(self, rows: Floats, absolute: Bound, relative: Bound) -> tuple[Floats, bool]:
        whitened = self.innovations(rows)
        return whitened @ whitened.T, True

    def innovations(self, rows: Floats, factors: Sequence[Factor] | None = None) -> Floats:
        """L⁻¹ rows, where C = L Lᵀ: one for each observed sample. Those of noise are independent, of variance one.

        factors: those of `factors`, if they have been kept.
        """
        return self._whitened(rows, self.factors() if factors is None else factors).T

    def weigh(self, rows: Floats, error: float = 0.0) -> Floats:
        factors, images = list(self.factors()), np.zeros(rows.shape)
        columns = self._whitened(rows, factors)
        later = np.zeros((sum(len(one.poles) for one in self.sources), len(rows)))
        for one in reversed(factors):
            columns[one.rows] = lapack.dtrtrs(one.root, columns[one.rows] + one.gain @ later, lower=True, trans=1)[0]
            later = one.waiting * (one.decay * later - one.response.T @ columns[one.rows])
        images[:, self.valid] = columns.T if self.sources else columns.T / np.sqrt(self.white)
        return images

    def factors(self) -> Iterator[Factor]:
        return _factors(self.blocks, self.white, *self.stacked()) if self.sources else iter(())

    def stacked(self) -> tuple[Floats, Floats, Floats, Flags]:
        """For all the sources' terms: their poles, their weights, which pairs share a source, and `stationary`."""
        poles, weights = (np.concatenate([getattr(one, part) for one in self.sources]) for part in ("poles", "weights"))
        coupled = linalg.block_diag(*(np.ones((len(one.poles),) * 2) for one in self.sources))
        stationary = np.concatenate([np.full(len(one.poles), one.stationary) for one in self.sources])
        return poles, weights, coupled, stationary

    def _whitened(self, rows: Floats, factors: Iterable[Factor]) -> Floats:
        """L⁻¹ rows, as columns."""
        columns, diagonal = rows.T[self.valid], np.sqrt(self.white)
        state = np.zeros((sum(len(one.poles) for one in self.sources), len(rows)))
        for one in factors:
            state *= one.waiting
            columns[one.rows] = lapack.dtrtrs(one.root, columns[one.rows] - one.response @ state, lower=True)[0]
            state, diagonal[one.rows] = one.decay * state + one.gain.T @ columns[one.rows], one.root.diagonal()
        self.log_determinant = 2 * float(np.log(diagonal).sum())
        return columns if self.sources else columns / diagonal[:, None]


def _factors(
    blocks: Sequence[_Block], white: Floats, poles: Floats, weights: Floats, coupled: Floats, stationary: Flags
) -> Iterator[Factor]:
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

    spread = np.divide(coupled, 1 - products, out=np.zeros_like(products), where=np.outer(stationary, stationary))
    for block in blocks:
        if block.waited:
            kept, added = over(block.waited)
            spread = spread * kept + added
        steps, last = block.steps, int(block.steps[-1])
        response = responses[steps]
        reach = response @ spread
        # Only the lower triangle is right, and only that is read.
        covariance = reach @ response.T + with_itself.take(np.add.outer(steps, steps * (span - 1)), mode="clip")
        covariance.flat[:: len(steps) + 1] += white[block.rows]
        root, failed = lapack.dpotrf(covariance, lower=True, clean=False)
        if failed:
            raise linalg.LinAlgError("The covariance is singular.")
        gain = lapack.dtrtrs(root, reach * decays[last] + decays[last - steps] * with_state[steps], lower=True)[0]
        yield Factor(block.rows, poles[:, None] ** block.waited, response, root, gain, decays[last, :, None])
        kept, added = over(last)
        spread = spread * kept + added - gain.T @ gain
