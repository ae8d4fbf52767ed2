"""Series in runs, on a drifting clock and at random times, each with the dense covariance of its noise."""

from collections.abc import Callable, Sequence

import numpy as np
from attrs import frozen
from scipy import linalg

from microscope_core.data.arrays import Floats, Indices

FREQUENCY, TRUTH = 0.04, np.array([0.3, -0.2])
# The correlated part of the noise; white noise of rms 0.5 is added.
KERNELS: dict[str, Callable[[Floats], Floats]] = {
    "ar1": lambda t: np.exp(-np.abs(t[:, None] - t) / 15),
    "walk": lambda t: 0.05 * (np.minimum.outer(t, t) - t[0]),
    "scales": lambda t: 0.3 * np.sum([np.exp(-np.abs(t[:, None] - t) / time) for time in (2, 10, 50, 250, 1250)], 0),
}


@frozen
class Case:
    """roots: of each run's covariance. Rows in the gaps are absent."""

    y: Floats
    design: Floats
    times: Floats
    runs: Indices | None
    roots: Sequence[Floats]

    def best(self) -> tuple[Floats, Floats]:
        """Dense GLS in the true noise, with an offset for each run: values and sigmas."""
        offsets = linalg.block_diag(*(np.ones((len(root), 1)) for root in self.roots))
        pieces = np.split(np.column_stack([self.design, offsets, self.y]), np.cumsum(list(map(len, self.roots)))[:-1])
        rows = np.vstack([linalg.solve_triangular(r, p, lower=True) for r, p in zip(self.roots, pieces, strict=True)])
        covariance, count = np.linalg.inv(rows[:, :-1].T @ rows[:, :-1]), self.design.shape[1]
        return (covariance @ rows[:, :-1].T @ rows[:, -1])[:count], np.sqrt(np.diag(covariance))[:count]


def waves(times: Floats, frequency: float) -> Floats:
    return np.column_stack([np.cos(2 * np.pi * frequency * times), np.sin(2 * np.pi * frequency * times)])


def _gapped(times: Floats, rng: np.random.Generator) -> Floats:
    """A tenth is lost at random, and a tenth at a stretch."""
    kept = rng.random(len(times)) > 0.1
    start = rng.integers(1, len(times) * 3 // 4)
    kept[start : start + len(times) // 10] = False
    kept[0] = True
    return times[kept]


def _case(pieces: Sequence[Floats], noise: str, truth: Floats, rng: np.random.Generator, levels: float = 1.0) -> Case:
    pieces = [_gapped(times, rng) for times in pieces]
    roots = [
        levels ** rng.uniform(-1, 1) * np.linalg.cholesky(KERNELS[noise](times) + 0.25 * np.eye(len(times)))
        for times in pieces
    ]
    times = np.concatenate(pieces)
    y = np.concatenate([root @ rng.standard_normal(len(root)) + rng.normal(0, 10) for root in roots])
    runs = np.repeat(np.arange(len(pieces)), list(map(len, pieces))) if len(pieces) > 1 else None
    return Case(y + waves(times, FREQUENCY) @ truth, waves(times, FREQUENCY), times, runs, roots)


def in_runs(
    seed: int, noise: str = "ar1", truth: Floats = TRUTH, count: int = 8, length: int = 250, steps: float = 1.1
) -> Case:
    """Each run has its own start, length, offset, noise level (0.5 to 2) and step (1/`steps` to `steps`)."""
    rng, pieces, start = np.random.default_rng(seed), [], 0.0
    for _ in range(count):
        pieces.append(start + steps ** rng.uniform(-1, 1) * np.arange(int(length * rng.uniform(0.6, 1.4))))
        start = pieces[-1][-1] + 2 * length * rng.uniform(0.1, 1)
    return _case(pieces, noise, truth, rng, levels=2.0)


def drifting(seed: int, noise: str = "ar1", truth: Floats = TRUTH, length: int = 2000, wander: float = 3.0) -> Case:
    """The clock is up to `wander` steps from an even one."""
    rng, rows = np.random.default_rng(seed), np.arange(length)
    offsets = wander * np.sin(5 * rows / length + rng.uniform(0, 7))
    return _case([rows + offsets - offsets[0]], noise, truth, rng)


def at_random(seed: int, noise: str = "ar1", truth: Floats = TRUTH, length: int = 1500) -> Case:
    rng = np.random.default_rng(seed)
    return _case([np.r_[0, rng.exponential(size=length - 1).cumsum()]], noise, truth, rng)
