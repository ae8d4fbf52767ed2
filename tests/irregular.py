"""Series in runs, on a drifting clock and at random times, each with the dense covariance of its noise."""

import numpy as np
from attrs import frozen
from scipy import linalg

TRUTH = np.array([0.3, -0.2])
KERNELS = {
    "ar1": lambda t: np.exp(-np.abs(t[:, None] - t) / 15),
    "walk": lambda t: 0.05 * (np.minimum.outer(t, t) - t[0]),
    "scales": lambda t: sum(0.3 * np.exp(-np.abs(t[:, None] - t) / scale) for scale in (2, 10, 50, 250, 1250)),
    "ringing": lambda t: np.exp(-np.abs(t[:, None] - t) / 12) * np.cos(0.5 * (t[:, None] - t)),
    "white": lambda t: np.zeros((len(t),) * 2),
}


@frozen
class Case:
    """roots: of each run's covariance. Rows in the gaps are absent."""

    y: np.ndarray
    design: np.ndarray
    times: np.ndarray
    runs: np.ndarray | None
    roots: list

    def best(self):
        """Dense GLS in the true noise, with an offset for each run: values and sigmas."""
        offsets = linalg.block_diag(*(np.ones((len(root), 1)) for root in self.roots))
        pieces = np.split(np.column_stack([self.design, offsets, self.y]), np.cumsum(list(map(len, self.roots)))[:-1])
        rows = np.vstack([linalg.solve_triangular(r, p, lower=True) for r, p in zip(self.roots, pieces, strict=True)])
        covariance, count = np.linalg.inv(rows[:, :-1].T @ rows[:, :-1]), self.design.shape[1]
        return (covariance @ rows[:, :-1].T @ rows[:, -1])[:count], np.sqrt(np.diag(covariance))[:count]


def waves(times, frequency):
    return np.column_stack([np.cos(2 * np.pi * frequency * times), np.sin(2 * np.pi * frequency * times)])


def _gapped(times, rng):
    kept = rng.random(len(times)) > 0.1
    start = rng.integers(1, len(times) * 3 // 4)
    kept[start : start + len(times) // 10] = False
    kept[0] = True
    return times[kept]


def _case(pieces, noise, frequency, truth, rng, levels=1.0):
    pieces = [_gapped(times, rng) for times in pieces]
    roots = [
        levels ** rng.uniform(-1, 1) * np.linalg.cholesky(KERNELS[noise](times) + 0.25 * np.eye(len(times)))
        for times in pieces
    ]
    times = np.concatenate(pieces)
    y = np.concatenate([root @ rng.standard_normal(len(root)) + rng.normal(0, 10) for root in roots])
    runs = np.repeat(np.arange(len(pieces)), list(map(len, pieces))) if len(pieces) > 1 else None
    return Case(y + waves(times, frequency) @ truth, waves(times, frequency), times, runs, roots)


def in_runs(seed, noise="ar1", count=8, length=250, steps=1.1, levels=2.0, frequency=0.04, truth=TRUTH, pause=2.0):
    """Each run has its own start, step, length, offset and noise level; these are the factors by which they differ."""
    rng, pieces, start = np.random.default_rng(seed), [], 0.0
    for _ in range(count):
        pieces.append(start + steps ** rng.uniform(-1, 1) * np.arange(int(length * rng.uniform(0.6, 1.4))))
        start = pieces[-1][-1] + length * pause * rng.uniform(0.1, 1)
    return _case(pieces, noise, frequency, truth, rng, levels)


def drifting(seed, noise="ar1", length=2000, frequency=0.04, truth=TRUTH):
    rng, rows = np.random.default_rng(seed), np.arange(length)
    wander = 3 * np.sin(5 * rows / length + rng.uniform(0, 7))
    return _case([rows + wander - wander[0]], noise, frequency, truth, rng)


def at_random(seed, noise="ar1", length=1500, frequency=0.04, truth=TRUTH):
    rng = np.random.default_rng(seed)
    return _case([np.r_[0, rng.exponential(size=length - 1).cumsum()]], noise, frequency, truth, rng)
