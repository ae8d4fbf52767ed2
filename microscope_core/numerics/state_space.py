"""A block Kalman filter (Kalman 1960), which whitens state-space noise exactly across the gaps of an even grid.

It serves the named noise models, such as "walk+white". The noise is white noise plus a sum of sources. Each source is a
weighted sum of first-order autoregressive states, all driven by one unit white noise w:

    x[t] = Σ_j weights[j] s_j[t],    s_j[t] = poles[j] s_j[t − 1] + w[t]

A Kalman filter's normalised prediction errors, the innovations, are L⁻¹y, where C = L Lᵀ is the Cholesky factorisation
of the covariance of the observed samples y. So the filter gives both generalised least squares and ln det C, in a time
that is linear in the number of samples. To avoid a Python loop over samples, it takes a block of them at a time:

1. Predict. From the state's covariance, form the covariance of the block's samples given all earlier ones.
2. Take that matrix's Cholesky factor, which whitens the block.
3. Update. Condition the state on the block's innovations, and carry it to the block's end.

The factors do not depend on the data, so they are computed apart from their use. `continuous_kalman.py` computes them
for samples at arbitrary times.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import ClassVar

import numpy as np
from attrs import define, field, frozen
from scipy import linalg
from scipy.linalg import lapack

from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.numerics.gls import Bound, Solver

# The most observed samples in a block. At this many, its factorisation costs as much as its Python calls. Like the next
# constant, it changes only the speed.
_BLOCK_SAMPLES = 64
# The most steps of the grid that a block may span, including its gaps. It bounds the size of the tables of lags.
_MAX_BLOCK_SPAN = 512


@frozen(eq=False)
class Source:
    """One component of the noise: unit white noise w, filtered to x[t] = Σ_k Σ_j weights[j] poles[j]^k w[t − k].

    poles: the factor by which each of its states decays in one step. A pole of 1 gives a random walk.
    weights: how much each state contributes to x.
    stationary: the source has run for ever. Otherwise it starts from zero at the beginning of the series.
    """

    poles: Floats
    weights: Floats
    stationary: bool = False


@frozen(eq=False)
class _Block:
    """Consecutive observed samples that the filter takes together.

    rows: their positions among all the observed samples.
    gap_before: the number of missing samples between the previous block and this one.
    steps: the time of each sample in steps of the grid, counted so that the block's first sample is at 1.
    """

    rows: slice
    gap_before: int
    steps: Indices


def split_into_blocks(places: Indices) -> list[_Block]:
    """Split the observed samples, whose increasing indices on the grid are `places`, into the filter's blocks."""
    blocks = []
    first = 0
    previous_index = -1
    while first < len(places):
        stop_by_span = int(np.searchsorted(places, places[first] + _MAX_BLOCK_SPAN))
        stop = min(first + _BLOCK_SAMPLES, stop_by_span)
        gap_before = int(places[first]) - previous_index - 1
        steps = places[first:stop] - places[first] + 1
        blocks.append(_Block(slice(first, stop), gap_before, steps))
        first = stop
        previous_index = int(places[stop - 1])
    return blocks


@frozen(eq=False)
class Factor:
    """What the filter needs to whiten one block of b samples y. It is one block of L, where C = L Lᵀ.

    With m the estimate of the s states after the previous block, the filter takes these steps:

        m ← gap_decay × m,    z = cholesky⁻¹ (y − response m),    m ← decay × m + gainᵀ z

    rows: the block's positions among all the observed samples.
    gap_decay: the factor by which each state decays over the gap before the block, shape (s, 1).
    response: the response of each sample to each state at the block's start, shape (b, s).
    cholesky: the Cholesky factor of the block's covariance given all earlier samples, shape (b, b). Only its lower
        triangle may be read.
    gain: the covariance of the innovations z with the states at the block's end, shape (b, s). It is the Kalman gain.
    decay: the factor by which each state decays over the block, shape (s, 1).
    """

    rows: slice
    gap_decay: Floats
    response: Floats
    cholesky: Floats
    gain: Floats
    decay: Floats


@define(eq=False)
class KalmanSolver(Solver):
    """Applies C⁻¹ exactly, where C is the covariance of the observed samples. Raises LinAlgError if C is singular.

    valid: which samples are observed, shape (n,).
    blocks: the observed samples, as `split_into_blocks` splits them.
    sources: the coloured components of the noise. There may be none.
    white: the variance of the white noise at each observed sample, shape (observed,).
    converged: always true, since the filter does not iterate.
    log_determinant: ln det C. It is NaN until `products`, `innovations` or `weigh` has been called.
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
        """Return the length of the rows that the solver works on. It is that of the series, with no padding."""
        return len(self.valid)

    def products(self, rows: Floats, absolute: Bound, relative: Bound) -> tuple[Floats, bool]:
        """Return the Gram matrix rows C⁻¹ rowsᵀ, shape (r, r), and True. It is exact, so no tolerance is used."""
        whitened = self.innovations(rows)
        return whitened @ whitened.T, True

    def innovations(self, rows: Floats, factors: Sequence[Factor] | None = None) -> Floats:
        """Return L⁻¹ applied to the observed samples of each of `rows`, shape (r, n). The result is (r, observed).

        The innovations of noise that follows the model are independent, and have variance one.

        factors: what the method `factors` yields, if the caller has stored it. Otherwise it is computed again.
        """
        return self._whiten(rows, self.factors() if factors is None else factors).T

    def weigh(self, rows: Floats, error: float = 0.0) -> Floats:
        """Return C⁻¹ applied to each row, shape (r, n), with zeros in the gaps. It is exact, so `error` is not used.

        C⁻¹ = L⁻ᵀ L⁻¹, so the filter runs forwards and then its transpose runs backwards, as in a Kalman smoother.
        """
        factors = list(self.factors())
        columns = self._whiten(rows, factors)
        adjoint = np.zeros((self._state_count, len(rows)))  # carries the later blocks' effect back to the earlier ones
        for factor in reversed(factors):
            right_side = columns[factor.rows] + factor.gain @ adjoint
            columns[factor.rows] = lapack.dtrtrs(factor.cholesky, right_side, lower=True, trans=1)[0]
            adjoint = factor.gap_decay * (factor.decay * adjoint - factor.response.T @ columns[factor.rows])
        weighted = np.zeros(rows.shape)
        weighted[:, self.valid] = columns.T if self.sources else columns.T / np.sqrt(self.white)
        return weighted

    def factors(self) -> Iterator[Factor]:
        """Return an iterator over the blocks of L, in time order. It is empty if the noise is only white."""
        if not self.sources:
            return iter(())
        return _factorise(self.blocks, self.white, *self.stack_sources())

    def stack_sources(self) -> tuple[Floats, Floats, Floats, Flags]:
        """Return four arrays that describe the s states of all the sources together.

        They are the poles, shape (s,); the weights, shape (s,); a matrix that is 1 where two states belong to one
        source and 0 elsewhere, shape (s, s); and whether each state is stationary, shape (s,).
        """
        poles = np.concatenate([source.poles for source in self.sources])
        weights = np.concatenate([source.weights for source in self.sources])
        counts = [len(source.poles) for source in self.sources]
        same_source = linalg.block_diag(*(np.ones((count, count)) for count in counts))
        stationary = np.repeat([source.stationary for source in self.sources], counts)
        return poles, weights, same_source, stationary

    @property
    def _state_count(self) -> int:
        """Return the number of states of all the sources together."""
        return sum(len(source.poles) for source in self.sources)

    def _whiten(self, rows: Floats, factors: Iterable[Factor]) -> Floats:
        """Return the innovations of `rows` as columns, shape (observed, r), and set `log_determinant`."""
        columns = rows.T[self.valid]
        diagonal = np.sqrt(self.white)  # of L; each block overwrites its own part
        state = np.zeros((self._state_count, len(rows)))
        for factor in factors:
            state *= factor.gap_decay
            prediction_errors = columns[factor.rows] - factor.response @ state
            columns[factor.rows] = lapack.dtrtrs(factor.cholesky, prediction_errors, lower=True)[0]
            state = factor.decay * state + factor.gain.T @ columns[factor.rows]
            diagonal[factor.rows] = factor.cholesky.diagonal()
        self.log_determinant = 2 * float(np.log(diagonal).sum())
        return columns if self.sources else columns / diagonal[:, None]


def singular_covariance_error() -> linalg.LinAlgError:
    """Return the error to raise if a block's covariance has no Cholesky factor."""
    return linalg.LinAlgError("The covariance is singular.")


def _factorise(
    blocks: Sequence[_Block], white: Floats, poles: Floats, weights: Floats, same_source: Floats, stationary: Flags
) -> Iterator[Factor]:
    """Run the Kalman filter's covariance recursion, and yield the `Factor` of each block in time order.

    `white` is the white variance of each observed sample. The last four arguments are from `stack_sources`.
    """
    pole_products = np.outer(poles, poles)

    @cache
    def propagation(steps: int) -> tuple[Floats, Floats]:
        """Return the factor by which the states' covariance decays in so many steps, and what new noise adds to it."""
        decay = pole_products**steps
        geometric_sums = np.full(decay.shape, float(steps))  # where the product of the poles is 1
        np.divide(1 - decay, 1 - pole_products, out=geometric_sums, where=pole_products < 1)
        return decay, same_source * geometric_sums

    # These tables serve every block. Their first index is the number of steps since the block's start.
    span = max(int(block.steps[-1]) for block in blocks) + 1
    decays = poles ** np.arange(span)[:, None]
    responses = decays * weights
    impulse_responses = responses @ same_source  # of the source that each state belongs to
    # The new noise is what w has driven since the block's start. The first table has its covariance between a sample
    # and each state at the same time. The second has it between that sample and the one `lag` steps later, at the flat
    # index steps × span + lag.
    new_with_state = np.vstack([np.zeros(len(poles)), np.cumsum(decays * impulse_responses, axis=0)[:-1]])
    new_with_sample = (new_with_state @ responses.T).ravel()

    # A stationary source starts with its steady covariance, and any other with none.
    state_covariance: Floats = np.zeros_like(pole_products)
    np.divide(same_source, 1 - pole_products, out=state_covariance, where=np.outer(stationary, stationary))
    for block in blocks:
        if block.gap_before:
            decay, added = propagation(block.gap_before)
            state_covariance = state_covariance * decay + added
        steps = block.steps
        last = int(steps[-1])

        # Predict. Entry (i, j) has the lag steps[i] − steps[j], so only the lower triangle is right, and only that is
        # read.
        response = responses[steps]
        with_start_state = response @ state_covariance
        table_indices = np.add.outer(steps, steps * (span - 1))
        covariance = with_start_state @ response.T + new_with_sample.take(table_indices, mode="clip")
        covariance.flat[:: len(steps) + 1] += white[block.rows]
        cholesky, failed = lapack.dpotrf(covariance, lower=True, clean=False)
        if failed:
            raise singular_covariance_error()

        # Update. The gain is cholesky⁻¹ times the samples' covariance with the state at the block's end.
        with_end_state = with_start_state * decays[last] + decays[last - steps] * new_with_state[steps]
        gain = lapack.dtrtrs(cholesky, with_end_state, lower=True)[0]
        gap_decay = poles[:, None] ** block.gap_before
        yield Factor(block.rows, gap_decay, response, cholesky, gain, decays[last, :, None])
        decay, added = propagation(last)
        state_covariance = state_covariance * decay + added - gain.T @ gain
