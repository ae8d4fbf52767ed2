"""Estimating how much of a series' noise is white and follows its samples' measurement uncertainties.

A user may give an uncertainty σ for each sample. The noise is then modelled as stationary coloured noise, plus white
noise of variance a σ². The factor a is found by variance-component estimation:

1. Filter the residual with a short autoregressive polynomial h, from Burg's method. That removes most of the colour.
2. A filtered sample then has the variance c + a (h² ∗ σ²), where ∗ is convolution and c is the stationary noise's part.
3. Fit c and a to the squared filtered samples by maximum likelihood, with Fisher scoring. Outliers are clipped.

The stationary noise's power spectral density (PSD) then holds one effective white variance for all samples, and the
solver adds what each sample has beyond that.
"""

import numpy as np

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.autoregression import burg
from microscope_core.numerics.regression import Regression

# The filter's highest order. So short a filter removes most of the colour, and few of its outputs involve a gap.
_MAX_FILTER_ORDER = 6
# The number of Fisher-scoring steps. It is fixed, and there is no test of convergence.
_SCORING_STEPS = 12
# A squared sample counts for at most this many times its variance, so an outlier is clipped at 4σ.
_MAX_SQUARED_DEVIATION = 16.0
# One step multiplies c or a by no less than this, which keeps both positive.
_MIN_STEP_FACTOR = 0.2


def split_white_noise(regression: Regression, spectrum: Spectrum) -> tuple[Floats | None, float]:
    """Split the white noise that follows the samples' measurement uncertainties between the solver and the PSD.

    The PSD holds one effective variance for all samples. Returns what each sample has beyond that, which may be
    negative, shape (n,), and the effective variance as a density, below which the PSD may not fall. Returns (None, 0)
    if the problem gives no uncertainties. `spectrum` is a rough PSD of `regression.residual`.
    """
    if regression.errors is None:
        return None, 0.0
    variances = white_variances(regression.residual, regression.valid, regression.errors)
    least_power = float(np.min(spectrum.density)) * regression.fs / 2
    effective = _effective_variance(variances[regression.valid], least_power)
    return variances - effective, 2 * effective / regression.fs


def _effective_variance(variances: Floats, least_power: float) -> float:
    """Return the one white variance that would give a weighted fit the same total weight as these `variances` do.

    That is their harmonic mean, once the other noise has been added to each; the other noise is then subtracted again.
    It is what the variances' mean leaves of `least_power`, the lowest level of the PSD as a variance per sample.
    """
    other_noise = max(least_power - float(variances.mean()), 0.0)
    return float(1 / np.mean(1 / (variances + other_noise)) - other_noise)


def white_variances(residual: Floats, valid: Flags, errors: Floats) -> Floats:
    """Return the variance a × errors² of each sample's white noise, shape (n,), in the square of the residual's unit.

    residual: what a fit has left of the series, shape (n,).
    valid: which samples are observed, shape (n,).
    errors: each sample's measurement uncertainty σ, shape (n,). Only their ratios matter.
    """
    polynomial = burg(residual, valid, _MAX_FILTER_ORDER).polynomial
    relative_variances = errors**2 / np.mean(errors[valid] ** 2)
    is_gap_free = np.convolve(~valid, np.ones(len(polynomial)), "valid") == 0
    squares = np.convolve(residual, polynomial, "valid")[is_gap_free] ** 2
    # The variance of the filtered samples is amplitudes @ components, with amplitudes = (c, a).
    components = np.array([np.ones(len(squares)), np.convolve(relative_variances, polynomial**2, "valid")[is_gap_free]])
    amplitudes = squares.mean() / 2 / components.mean(axis=1)  # each starts with half of the variance
    for _ in range(_SCORING_STEPS):
        variances = amplitudes @ components
        # Each component's fraction of each variance is ∂ ln variance/∂ ln amplitude.
        fractions = (components / variances).T * amplitudes
        excess = np.minimum(squares / variances, _MAX_SQUARED_DEVIATION) - 1
        relative_step = np.linalg.lstsq(fractions, excess, rcond=1e-3)[0]
        amplitudes = amplitudes * np.maximum(1 + relative_step, _MIN_STEP_FACTOR)
        # The step may have been cut short, so scale both amplitudes to match the total again.
        amplitudes *= np.mean(np.minimum(squares / (amplitudes @ components), _MAX_SQUARED_DEVIATION))
    return np.asarray(amplitudes[1] * relative_variances)
