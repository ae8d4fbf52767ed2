"""The published solver: whitening by a Kalman filter that only predicts inside gaps."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from microscope_core.numerics import Autoregression

Floats = NDArray[np.floating]


def whiten(rows: Floats, valid: NDArray[np.bool_], model: Autoregression) -> Floats:
    """The innovations of each row, shape (r, n), over their standard deviations; one for each valid sample.

    The state is the last p samples. After p valid samples in a row it is known exactly and the filter reduces to
    the AR polynomial, so the recursion runs only from the start, and from each gap, until that holds again.
    """
    order, samples = model.order, len(valid)
    rows = np.where(valid, rows, 0.0)
    whitened: Floats = np.array([np.convolve(row, model.polynomial)[:samples] for row in rows]) / np.sqrt(
        model.variance
    )
    if order == 0:
        return whitened[:, valid]
    predictor = -model.polynomial[1:]
    state: Floats = np.zeros((order, len(rows)))
    spread: Floats = linalg.toeplitz(_autocovariance(model)[:order])
    gaps = np.flatnonzero(~valid)
    time = since_gap = 0
    while time < samples:
        reach = spread @ predictor
        state = np.vstack([predictor @ state, state[:-1]])
        spread[1:, 1:] = spread[:-1, :-1].copy()
        spread[0, 1:] = spread[1:, 0] = reach[:-1]
        spread[0, 0] = predictor @ reach + model.variance
        if valid[time]:
            innovation, gain = rows[:, time] - state[0], spread[0] / spread[0, 0]
            whitened[:, time] = innovation / np.sqrt(spread[0, 0])
            state += gain[:, None] * innovation
            spread -= gain[:, None] * spread[0]
        since_gap = since_gap + 1 if valid[time] else 0
        time += 1
        if since_gap >= order:
            following = np.searchsorted(gaps, time)
            time = int(gaps[following]) if following < len(gaps) else samples
            state, spread = rows[:, time - order : time][:, ::-1].T, np.zeros((order, order))
    return whitened[:, valid]


def regress(rows: Floats, valid: NDArray[np.bool_], model: Autoregression) -> tuple[Floats, Floats, float]:
    """Least squares of the whitened rows[-1] on the other whitened rows: coefficients, covariance and χ²."""
    triangle = linalg.qr(whiten(rows, valid, model).T, mode="r")[0][: len(rows)]
    inverse = linalg.solve_triangular(triangle[:-1, :-1], np.eye(len(rows) - 1))
    return inverse @ triangle[:-1, -1], inverse @ inverse.T, float(triangle[-1, -1] ** 2)


def _autocovariance(model: Autoregression) -> Floats:
    """Lags 0 to p, from the Yule–Walker equations Σ_j a_j γ(|k − j|) = variance δ_k0."""
    lags = np.arange(model.order + 1)
    equations = np.zeros((len(lags), len(lags)))
    np.add.at(equations, (lags[:, None], np.abs(lags[:, None] - lags)), model.polynomial)
    return np.linalg.solve(equations, model.variance * (lags == 0))
