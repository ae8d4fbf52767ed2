"""KARMA's published solver (Baghi et al. 2015, arXiv:1503.01470): a Kalman filter for autoregressive noise with gaps.

The noise follows an autoregressive model of order p, AR(p), and the filter's state is its last p samples. The state
starts with the model's stationary covariance. Then, for each sample:

1. Predict the sample from the state, and shift the state by one.
2. If the sample is observed, divide its prediction error, the innovation, by that error's standard deviation, and
   update the state. Inside a gap the filter only predicts.

The normalised innovations of the noise are white. So ordinary least squares on those of the data and the regressors is
generalised least squares (GLS). The estimator `karma` uses this with the option solver=kalman. It shares no algebra
with the pipeline's own solver, and so is an independent check of it.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from microscope_core.numerics import Autoregression

Floats = NDArray[np.floating]


def whiten(rows: Floats, valid: NDArray[np.bool_], model: Autoregression) -> Floats:
    """Return the normalised innovations of each of `rows`, shape (r, n). There is one for each valid sample.

    After p valid samples in a row the state is known exactly, and the filter reduces to a convolution with the AR
    polynomial. So the recursion runs only from the start, and from each gap, until that holds again.
    """
    order = model.order
    samples = len(valid)
    rows = np.where(valid, rows, 0.0)
    whitened: Floats = np.array([np.convolve(row, model.polynomial)[:samples] for row in rows])
    whitened /= np.sqrt(model.variance)
    if order == 0:
        return whitened[:, valid]

    predictor = -model.polynomial[1:]
    state: Floats = np.zeros((order, len(rows)))  # one column for each row, with the newest sample first
    covariance: Floats = linalg.toeplitz(_autocovariance(model)[:order])  # of the state; all the rows share it
    missing = np.flatnonzero(~valid)
    time = 0
    valid_in_a_row = 0
    while time < samples:
        # Predict.
        cross_covariance = covariance @ predictor  # between the old state and the new sample
        state = np.vstack([predictor @ state, state[:-1]])
        covariance[1:, 1:] = covariance[:-1, :-1].copy()
        covariance[0, 1:] = covariance[1:, 0] = cross_covariance[:-1]
        covariance[0, 0] = predictor @ cross_covariance + model.variance
        # Update.
        if valid[time]:
            innovation = rows[:, time] - state[0]
            gain = covariance[0] / covariance[0, 0]
            whitened[:, time] = innovation / np.sqrt(covariance[0, 0])
            state += gain[:, None] * innovation
            covariance -= gain[:, None] * covariance[0]
            valid_in_a_row += 1
        else:
            valid_in_a_row = 0
        time += 1
        # Once the state is known exactly, the convolution above is already right. Skip to the next gap.
        if valid_in_a_row >= order:
            next_missing = np.searchsorted(missing, time)
            time = int(missing[next_missing]) if next_missing < len(missing) else samples
            state = rows[:, time - order : time][:, ::-1].T
            covariance = np.zeros((order, order))
    return whitened[:, valid]


def regress(rows: Floats, valid: NDArray[np.bool_], model: Autoregression) -> tuple[Floats, Floats, float]:
    """Fit the last of `rows`, shape (k + 1, n), on the other k by GLS, using a QR decomposition of the whitened rows.

    Returns the coefficients, shape (k,), their covariance, shape (k, k), and the residual's χ².
    """
    triangle = linalg.qr(whiten(rows, valid, model).T, mode="r")[0][: len(rows)]
    inverse = linalg.solve_triangular(triangle[:-1, :-1], np.eye(len(rows) - 1))
    coefficients = inverse @ triangle[:-1, -1]
    covariance = inverse @ inverse.T
    chi2 = float(triangle[-1, -1] ** 2)
    return coefficients, covariance, chi2


def _autocovariance(model: Autoregression) -> Floats:
    """Return the model's autocovariance γ at the lags 0 to p.

    It solves the Yule–Walker equations, in which a is the polynomial: Σ_j a_j γ(|k − j|) is the model's variance for
    k = 0, and zero for k = 1 to p.
    """
    lags = np.arange(model.order + 1)
    equations = np.zeros((len(lags), len(lags)))
    np.add.at(equations, (lags[:, None], np.abs(lags[:, None] - lags)), model.polynomial)
    right_side = np.zeros(len(lags))
    right_side[0] = model.variance
    return np.linalg.solve(equations, right_side)
