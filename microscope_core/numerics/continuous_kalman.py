"""A continuous-time Kalman filter, which whitens noise that is sampled at arbitrary times.

It serves the named noise models, such as "walk+white", when a series' times lie on no grid. The noise is white noise
plus a sum of sources. With time counted in steps of the usual sampling interval, and W a Wiener process, a source is

    x(t) = Σ_j weights[j] s_j(t),    s_j(t) = ∫ poles[j]^(t − u) dW(u)

Each state s_j is an Ornstein–Uhlenbeck process of rate λ = −ln poles[j]. In a time τ it decays by exp(−λτ), and two
states that share a W gain the covariance (1 − exp(−(λ + λ′) τ))/(λ + λ′).

The filter takes a block of samples at a time, and yields one block of the Cholesky factor of their covariance. Only
that factorisation is here. `state_space.py` has the filter for an even grid, and the solves that use the factors.
"""

from collections.abc import Iterator

import numpy as np
from attrs import define, frozen
from scipy.linalg import blas, lapack

from microscope_core.data.arrays import Floats
from microscope_core.numerics.state_space import Factor, KalmanSolver, singular_covariance_error

# The number of samples in a block. As on an even grid, it balances a block's factorisation against its Python calls.
_BLOCK_SAMPLES = 64
# Between two samples a state decays by at most this many e-folds, which leaves 2e-9 of it. Within a block,
# exp(−λ (t − t′)) is computed as one factor for t times one for t′, both counted from halfway through the block's
# decay. The cap keeps those factors below exp(32 × 20), inside the range of double precision.
_MAX_E_FOLDS = 20.0
# This many blocks are prepared together. Their arrays then still fit in the processor's cache.
_BLOCKS_PER_BATCH = 16
# This stands for a pole, a rate or a decay factor of zero. It avoids dividing by zero, and slow subnormal numbers.
_NEGLIGIBLE = 1e-40


@define(eq=False)
class ContinuousSolver(KalmanSolver):
    """A `KalmanSolver` for samples at arbitrary times. The inherited field `blocks` is not used.

    waits: for each observed sample, the time in steps since the one before. The first is the time since the sources
        started.
    """

    waits: Floats

    def factors(self) -> Iterator[Factor]:
        """Run the Kalman filter's covariance recursion, and yield each block of the Cholesky factor in time order."""
        if not self.sources:
            return
        poles, weights, same_source, stationary = self.stack_sources()
        rates = np.maximum(-np.log(np.maximum(poles, _NEGLIGIBLE)), _NEGLIGIBLE)
        steady_covariance = same_source / np.add.outer(rates, rates)
        state_covariance = steady_covariance * np.outer(stationary, stationary)
        # The time before a block's first sample counts as part of the block, so nothing decays between blocks.
        no_decay = np.ones((len(rates), 1))
        batch_samples = _BLOCK_SAMPLES * _BLOCKS_PER_BATCH
        for first in range(0, len(self.waits), batch_samples):
            batch = _prepare_batch(self.waits[first : first + batch_samples], rates, weights, steady_covariance)
            for block, response in enumerate(batch.responses):
                rows = slice(first + block * _BLOCK_SAMPLES, first + (block + 1) * _BLOCK_SAMPLES)
                white = self.white[rows]
                count = len(white)
                response = response[:count]
                decay = batch.decays[block]

                # Predict. The block's covariance is that of the new noise, plus the white noise, plus what the
                # uncertainty of the state at its start contributes.
                with_start_state = response @ state_covariance
                covariance = batch.sample_covariances[block, :count, :count]
                covariance.flat[:: count + 1] += white
                covariance = blas.dgemm(
                    1.0, with_start_state.T, response.T, beta=1.0, c=covariance.T, trans_a=True, overwrite_c=True
                )
                cholesky, failed = lapack.dpotrf(covariance, lower=True, clean=False, overwrite_a=True)
                if failed:
                    raise singular_covariance_error()

                # Update. The gain is cholesky⁻¹ times the samples' covariance with the state at the block's end.
                with_end_state = with_start_state * decay + batch.cross_covariances[block, :count]
                gain = blas.dtrsm(1.0, cholesky, with_end_state.T, side=1, lower=1, trans_a=1).T
                yield Factor(rows, no_decay, response, cholesky, gain, decay[:, None])
                predicted = state_covariance * batch.covariance_decays[block] + batch.state_covariances[block]
                state_covariance = predicted - gain.T @ gain


@frozen(eq=False)
class _Batch:
    """What the filter needs of several blocks, as far as it does not depend on the state's uncertainty.

    The first axis of each array counts the blocks. A block has b samples, and there are s states. The last three fields
    describe the new noise, which is the part of the sources that W has driven since the block's start.

    responses: the response of each sample to each state at the block's start, shape (blocks, b, s).
    decays: the factor by which each state decays over the block, shape (blocks, s).
    covariance_decays: the factor by which the states' covariance decays over the block, shape (blocks, s, s).
    sample_covariances: the new noise's covariance between samples, shape (blocks, b, b). Only the lower triangle is
        right, and only that may be read.
    cross_covariances: the new noise's covariance between samples and final states, shape (blocks, b, s).
    state_covariances: the new noise's covariance between the final states, shape (blocks, s, s).
    """

    responses: Floats
    decays: Floats
    covariance_decays: Floats
    sample_covariances: Floats
    cross_covariances: Floats
    state_covariances: Floats


def _prepare_batch(intervals: Floats, rates: Floats, weights: Floats, steady_covariance: Floats) -> _Batch:
    """Return the `_Batch` of consecutive samples, each of which comes `intervals` steps after the one before.

    rates, weights: the decay rate λ per step and the weight of each state, shape (s,).
    steady_covariance: 1/(λ + λ′) for two states of one source and otherwise 0, shape (s, s).
    """
    # The series' last block may be short. Its padding is cut off by the caller, and no later block depends on it.
    intervals = np.pad(intervals, (0, -len(intervals) % _BLOCK_SAMPLES)).reshape(-1, _BLOCK_SAMPLES, 1)
    e_folds = np.minimum(intervals * rates, _MAX_E_FOLDS).cumsum(axis=1)  # λt, with t counted from the block's start
    lost = -np.expm1(-e_folds)  # 1 − exp(−λt), accurate even for the slowest states
    remaining = 1 - lost
    halfway = e_folds[:, -1:] / 2
    growth = np.exp(e_folds - halfway)  # exp(−λ (t − t′)) = growth(t′)/growth(t)

    # The new noise's covariance between each sample and each state at that sample's own time. Here and below,
    # 1 − exp(−(λ + λ′) t) is written as lost + remaining × lost′, which suffers no cancellation.
    with_state = lost * (steady_covariance @ weights) + remaining * (lost @ (steady_covariance * weights).T)
    with np.errstate(over="ignore", invalid="ignore"):  # the triangle that is never read may overflow
        sample_covariances = (with_state * growth) @ (weights / growth).mT
    decay_to_end = np.maximum(growth * np.exp(-halfway), _NEGLIGIBLE)
    decays = remaining[:, -1]
    lost_at_end = lost[:, -1]
    return _Batch(
        responses=remaining * weights,
        decays=decays,
        covariance_decays=decays[:, :, None] * decays[:, None, :],
        sample_covariances=sample_covariances,
        cross_covariances=with_state * decay_to_end,
        state_covariances=steady_covariance * (lost_at_end[:, :, None] + decays[:, :, None] * lost_at_end[:, None, :]),
    )
