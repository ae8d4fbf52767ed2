"""Turning a tabulated noise spectrum into a Kalman filter for samples at arbitrary times.

An estimator describes its noise by a power spectral density (PSD). On an even grid, FFTs turn that into an inverse
covariance. At uneven times they cannot, so the PSD is approximated by a sum that has a state-space form:

    S(f) fs/2 ≈ v + Σ_j a_j/(λ_j² + ω²) + Σ_j b_j/((λ_j² + ω²)(λ_j+1² + ω²)),    ω = 2πf/fs

v is the variance of white noise. Each term of the first sum is a Lorentzian, the PSD of an Ornstein–Uhlenbeck process
of rate λ_j. Each term of the second is that of two such filters in series. The rates are fixed and logarithmically
spaced, and non-negative least squares finds v, a and b. The sum follows any PSD that falls smoothly, and no faster than
1/f⁴. It cannot follow a line, or a PSD that rises with frequency.
"""

import numpy as np
from scipy import optimize

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.continuous_kalman import ContinuousSolver
from microscope_core.numerics.state_space import Source

# The ratio of neighbouring rates. With it the sum follows a power law, or a Lorentzian between two rates, to about 3 %.
_RATE_RATIO = 2.0
# The PSD is matched from this many cycles per record upwards. Estimators tabulate theirs from here.
_LOWEST_CYCLES = 0.25
# The number of logarithmically spaced frequencies at which it is matched. That is several for each term.
_MATCHED_FREQUENCIES = 200
# A process is taken to be stationary if it forgets its past at least this many times over the record. A slower one
# starts from zero, as in the named noise models, since its first value cannot be told from an offset.
_STATIONARY_E_FOLDS = 3.0
# No sample's white variance is less than this fraction of the PSD's least value. That keeps the covariance of two
# samples at nearly the same time from being singular.
_MIN_WHITE_FRACTION = 1e-3


def sampling_intervals(times: Floats, valid: Flags, fs: float) -> Floats:
    """Return the time from each valid sample to the one before it, in steps of 1/fs, as `ContinuousSolver` takes them.

    The noise starts one step before the first of the `times`.
    """
    return np.asarray(np.diff((times[valid] - times[0]) * fs, prepend=-1.0))


def kalman_filter_for(
    spectrum: Spectrum, times: Floats, valid: Flags, fs: float, extra_white: Floats | None
) -> ContinuousSolver:
    """Return a Kalman filter for noise of nearly the PSD `spectrum`, at the valid ones of the `times` (s).

    fs: the typical sampling rate in Hz. White noise of variance v has the PSD 2v/fs.
    extra_white: by how much each sample's white variance exceeds the one in the PSD, shape (n,), or None.
    """
    intervals = sampling_intervals(times, valid, fs)
    span = float(intervals.sum()) + 1
    omega = 2 * np.pi * np.geomspace(_LOWEST_CYCLES / span, 0.5, _MATCHED_FREQUENCIES)
    power = spectrum(omega * fs / (2 * np.pi)) * fs / 2
    rates = np.exp(np.arange(np.log(omega[0] / _RATE_RATIO), np.log(omega[-1]), np.log(_RATE_RATIO)))
    lorentzians = 1 / (rates[:, None] ** 2 + omega**2)
    terms = np.vstack([np.ones(len(omega)), lorentzians, lorentzians[:-1] * lorentzians[1:]])
    # Dividing by the PSD makes the fit one of relative errors. Each term is scaled to a peak of one.
    relative_terms = terms / power
    peaks = relative_terms.max(axis=1)
    scaled_amplitudes = optimize.lsq_linear(relative_terms.T / peaks, np.ones(len(omega)), (0, np.inf), "bvls").x
    (variance,), single, double = np.split(scaled_amplitudes / peaks, [1, 1 + len(rates)])

    poles = np.exp(-rates)
    is_stationary = rates * span > _STATIONARY_E_FOLDS
    sources = [
        Source(poles[[index]], np.sqrt(single[[index]]), bool(is_stationary[index]))
        for index in np.flatnonzero(single > 0)
    ]
    for index in np.flatnonzero(double > 0):
        # By partial fractions, two filters in series are the difference of the two, over the difference of the rates.
        weights = np.array([1.0, -1.0]) * np.sqrt(double[index]) / (rates[index + 1] - rates[index])
        sources.append(Source(poles[index : index + 2], weights, bool(is_stationary[index])))
    white = np.full(len(intervals), variance) + (0.0 if extra_white is None else extra_white[valid])
    return ContinuousSolver(valid, (), sources, np.maximum(white, _MIN_WHITE_FRACTION * power.min()), intervals)
