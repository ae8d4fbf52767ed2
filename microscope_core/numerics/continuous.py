"""The Kalman filter of `state_space.py` in continuous time, for samples at any times.

A source is then x(t) = ∫ Σ_j weights[j] poles[j]^(t − s) dW(s), with time in steps. Each term is an Ornstein–Uhlenbeck
process of rate λ = −ln pole, and two that share W gain the covariance (1 − exp(−(λ + λ′) τ))/(λ + λ′) in a time τ.
"""

from collections.abc import Iterator

import numpy as np
from attrs import define
from scipy import linalg
from scipy.linalg import blas, lapack

from microscope_core.data.arrays import Floats
from microscope_core.numerics.state_space import Factor, KalmanSolver

# Within a block, exp(−λ (t − t′)) is a product of one factor for each time. Each step counts for at most so many
# e-folds, which leaves 2e-9 of a memory, so that over half a block those factors stay inside double precision.
_BLOCK_SAMPLES, _MOST_FOLDS = 64, 20.0
# So many blocks are prepared together, and then fit in the processor's cache.
_BLOCKS_AT_ONCE = 16
# Stands for a rate or a memory of zero, without dividing by it or slowing on subnormal numbers.
_NEGLIGIBLE = 1e-40


@define(eq=False)
class ContinuousSolver(KalmanSolver):
    """waits: for each observed sample, the steps since the one before, or since the sources started."""

    waits: Floats

    def factors(self) -> Iterator[Factor]:
        if not self.sources:
            return
        poles, weights, coupled, stationary = self.stacked()
        rates = np.maximum(-np.log(np.maximum(poles, _NEGLIGIBLE)), _NEGLIGIBLE)
        settled = coupled / np.add.outer(rates, rates)
        spread, unchanged = settled * np.outer(stationary, stationary), np.ones((len(rates), 1))
        for first in range(0, len(self.waits), _BLOCK_SAMPLES * _BLOCKS_AT_ONCE):
            waits = self.waits[first : first + _BLOCK_SAMPLES * _BLOCKS_AT_ONCE]
            # Blocks are cut to size below, and nothing comes after the last.
            waits = np.pad(waits, (0, -len(waits) % _BLOCK_SAMPLES)).reshape(-1, _BLOCK_SAMPLES, 1)
            folds = np.minimum(waits * rates, _MOST_FOLDS).cumsum(axis=1)
            lost, half = -np.expm1(-folds), folds[:, -1:] / 2
            rising, left = np.exp(folds - half), 1 - lost
            # Of the noise that has entered since the block began: each state's covariance with the series.
            with_state = lost * (settled @ weights) + left * (lost @ (settled * weights).T)
            with np.errstate(over="ignore", invalid="ignore"):  # only the lower triangle is right, and only it is read
                entered = (with_state * rising) @ (weights / rising).mT
            with_end = with_state * np.maximum(rising * np.exp(-half), _NEGLIGIBLE)
            responses, ends, gone = left * weights, left[:, -1], lost[:, -1]
            kept = ends[:, :, None] * ends[:, None, :]
            added = settled * (gone[:, :, None] + ends[:, :, None] * gone[:, None, :])
            for block, response in enumerate(responses):
                rows = slice(first + block * _BLOCK_SAMPLES, first + (block + 1) * _BLOCK_SAMPLES)
                count = len(white := self.white[rows])
                response = response[:count]
                reach = response @ spread
                covariance = entered[block, :count, :count]
                covariance.flat[:: count + 1] += white
                covariance = blas.dgemm(1.0, reach.T, response.T, 1.0, covariance.T, trans_a=True, overwrite_c=True)
                root, failed = lapack.dpotrf(covariance, lower=True, clean=False, overwrite_a=True)
                if failed:
                    raise linalg.LinAlgError("The covariance is singular.")
                gain = blas.dtrsm(1.0, root, (reach * ends[block] + with_end[block, :count]).T, 1, 1, 1).T
                yield Factor(rows, unchanged, response, root, gain, ends[block, :, None])
                spread = spread * kept[block] + added[block] - gain.T @ gain
