"""Selective linear prediction (Makhoul 1975): an autoregressive (AR) model of one band of a periodogram.

The band is stretched over the angles θ from 0 to π, as if it had been cut out of the series and decimated. The model of
its power spectral density (PSD) is

    S(θ) = v g^(−α) / |A(θ)|²

where A is the Fourier transform of an AR polynomial of order p, and v is a variance. The power law g^(−α) is optional.
With g = sin(θ/2) it makes the model a fractionally integrated autoregression, ARFIMA(p, α/2, 0). That can go on rising
towards zero frequency, where a plain autoregression levels off. The steps are:

1. Give each cell of the periodogram a range of θ in proportion to its degrees of freedom. The Yule–Walker equations
   then maximise Whittle's likelihood, in which a cell counts for as much as the gaps and the fit have left of it.
2. For each exponent α on a grid, divide out the power law, and take the cosine transform to get an autocovariance.
3. Solve the Yule–Walker equations for every order, by Levinson's recursion.
4. Average ln S over all these models, each weighted by its likelihood with a penalty for each parameter. Unlike the
   choice of a single order, this keeps S from jumping when the data change a little, so an iteration can converge.

The periodogram is given relative to an earlier estimate of the PSD. So S = 1, which has no parameter, is a model too.
"""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]

# The highest order in one band. Finer detail is left to narrower bands.
_MAX_ORDER = 32
# Each AR coefficient needs this many degrees of freedom, which are four samples of the decimated series.
_DOF_PER_COEFFICIENT = 2
# The variance and each AR coefficient cost this much log-likelihood, which is twice Akaike's penalty. On simulated
# spectra, 1.5 gave more scatter and 3 gave more bias.
_PARAMETER_PENALTY = 2.0
# The exponents α that are tried. The steepest is that of a random walk, and the AR polynomial can add to it.
_EXPONENTS = np.linspace(-2.0, 2.0, 41)
# Each of those exponents costs this much log-likelihood. It is low, because a slope that is left out biases the PSD.
_EXPONENT_PENALTY = 1.0
# Levinson's recursion loses its digits if the periodogram falls below this fraction of its peak, so it is raised to it.
_YULE_WALKER_FLOOR = 1e-10
# To save time, a model is left out of the average if its weight is under this fraction of the best model's.
_NEGLIGIBLE_WEIGHT = 0.01


def fit_band(ratio: Floats, dof: Floats, log_base: Floats | None = None) -> Floats:
    """Return ln S in each cell of a band, shape (m,), where S is the factor that corrects an earlier PSD.

    ratio: the periodogram over the earlier PSD, in cells of rising frequency, shape (m,). Its mean is S.
    dof: each cell's effective degrees of freedom, shape (m,). A bin of a complete series has 1.
    log_base: ln g in each cell, shape (m,). Without it the model has no power law.
    """
    total_dof = float(dof.sum())
    edges = np.pi * np.r_[0.0, np.cumsum(dof)] / total_dof
    max_order = int(min(_MAX_ORDER, total_dof / _DOF_PER_COEFFICIENT, len(dof) / 2))
    if log_base is None:
        log_power_laws: Floats = np.zeros((1, len(dof)))
        exponent_penalty = 0.0
    else:
        # With a mean logarithm of zero, like that of |A|², a power law leaves the likelihood a function of v alone.
        log_power_laws = np.outer(-_EXPONENTS, log_base - dof @ log_base / total_dof)
        exponent_penalty = _EXPONENT_PENALTY
    polynomials, variances = levinson(_autocovariances(ratio * np.exp(-log_power_laws), edges, max_order))

    # Whittle's log-likelihood is −Σ dof (ln S + ratio/S). The scores have shape (exponents, orders).
    parameters = 1 + np.arange(max_order + 1)
    scores = -total_dof * (np.log(variances) + 1) - _PARAMETER_PENALTY * parameters - exponent_penalty
    unchanged_score = -float(dof @ ratio)
    best_score = max(scores.max(), unchanged_score)
    weights = np.maximum(np.exp(scores - best_score) - _NEGLIGIBLE_WEIGHT, 0)
    total_weight = weights.sum() + np.exp(unchanged_score - best_score)

    exponents, orders = np.nonzero(weights)
    coefficients = polynomials[exponents, orders, : orders.max(initial=0) + 1]
    phases = np.outer(np.arange(coefficients.shape[1]), (edges[:-1] + edges[1:]) / 2)
    responses = (coefficients @ np.cos(phases)) ** 2 + (coefficients @ np.sin(phases)) ** 2
    log_models = np.log(variances[exponents, orders, None] / responses) + log_power_laws[exponents]
    return np.asarray(weights[exponents, orders] @ log_models / total_weight)


def levinson(autocovariances: Floats) -> tuple[Floats, Floats]:
    """Solve the Yule–Walker equations of every order up to p, for each row of `autocovariances`, shape (r, p + 1).

    Returns the AR polynomials, shape (r, p + 1, p + 1), and the variances of their prediction errors, shape (r, p + 1).
    The second index is the order. Each polynomial starts with 1, and is padded with zeros.
    """
    rows, lags = autocovariances.shape
    polynomials = np.zeros((rows, lags, lags))
    polynomials[:, :, 0] = 1
    variances = np.empty((rows, lags))
    variances[:, 0] = autocovariances[:, 0]
    for order in range(1, lags):
        previous = polynomials[:, order - 1, : order + 1]
        reflection = -np.einsum("ij,ij->i", previous, autocovariances[:, order::-1]) / variances[:, order - 1]
        polynomials[:, order, : order + 1] = previous + reflection[:, None] * previous[:, ::-1]
        variances[:, order] = variances[:, order - 1] * (1 - reflection**2)
    return polynomials, variances


def _autocovariances(spectra: Floats, edges: Floats, max_lag: int) -> Floats:
    """Return ∫ S(θ) cos(kθ) dθ/π for each row S of `spectra`, shape (r, m), at the lags k from 0 to `max_lag`.

    S is constant within each cell, and the cells meet at the angles `edges`, shape (m + 1,). The integral over a cell
    is exact, so the result is a valid autocovariance however uneven the cells are.
    """
    spectra = np.maximum(spectra, _YULE_WALKER_FLOOR * spectra.max(axis=1, keepdims=True))
    fractions = edges[:, None] / np.pi
    antiderivatives = fractions * np.sinc(fractions * np.arange(max_lag + 1))  # sin(kθ)/(kπ)
    return np.asarray(spectra @ np.diff(antiderivatives, axis=0))
