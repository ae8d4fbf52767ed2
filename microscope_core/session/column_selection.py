"""Choosing which further parameters a segment fits, by forward selection on the whitened Gram matrix.

A segment (a session, or a part of one) always fits its own parameters, which are those that it was flown to measure.
Two kinds of further parameter are candidates for a column in its design matrix:

- In a session that tests the equivalence principle, the parameters of any signal that the user adds to the equation.
- In a joint fit, which solves for all the parameters of a campaign at once, every parameter that is estimated.

The columns are orthogonalised in turn, as in a Cholesky factorisation of their Gram matrix AᵀC⁻¹A, where C is the
covariance of the noise. A candidate is accepted if enough of it is left after the earlier columns are projected out.

A rejected parameter is not ignored: `session/reduction.py` records how it would move the fitted ones. Rejecting those
that the segment barely sees also avoids a bias. Regressors are built from measured channels, and over millions of
samples their noise would outweigh so small a signal.
"""

import numpy as np
from scipy import fft

from microscope_core.data.arrays import Floats
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.bands import end_taper
from microscope_core.numerics.precision import Circulant
from microscope_core.session.analysis import Analysis, StartingPoint
from microscope_core.session.segments import Segment

# A candidate needs this fraction of its whitened power to be orthogonal to the earlier columns. A lower value would
# admit more parameters, at the price of a worse-conditioned design.
_MIN_ORTHOGONAL_FRACTION = 1e-4
# In a joint fit, it must also add this fraction to the information 1/σ² that the campaign has on it. Less would
# shrink its error by under 0.05 %.
_MIN_INFORMATION_GAIN = 1e-3
# A column that is always fitted counts as a combination of the earlier ones if only this fraction of its power is
# left. The remainder is then mostly rounding error, and is not projected out of the later columns.
_ROUNDING_FRACTION = 1e-12
# The fraction of the samples that is tapered at each end, so that a regressor's two ends do not leak power.
_TAPER_FRACTION = 0.05


def select_further_parameters(
    segment: Segment, analysis: Analysis, start: StartingPoint, partials: Floats, nuisance: list[Floats], fs: float
) -> list[str]:
    """Return the names of the further parameters that the segment can tell apart from its own.

    partials: the derivative of the measurement equation with respect to each of the P parameters, shape (P, n).
    nuisance: the regressors that belong to this segment alone, such as its drift, each of shape (n,).
    fs: the sampling rate, in Hz.
    """
    joint_sigmas = start.sigmas if analysis.settings.joint else None
    wanted: list[str] = []
    if joint_sigmas is not None:
        wanted = list(analysis.free)
    elif segment.science:
        wanted = analysis.equation.signal_parameters
    candidates = [name for name in wanted if name not in segment.own_parameters]
    if not candidates:
        return []

    always_fitted = [*nuisance, *(partials[index] for index in analysis.indices_of(segment.own_parameters))]
    candidate_columns = [partials[index] for index in analysis.indices_of(candidates)]
    gram = _whitened_gram([*always_fitted, *candidate_columns], start.noise, fs)

    first_candidate = len(always_fitted)
    power = np.diag(gram)
    thresholds = _MIN_ORTHOGONAL_FRACTION * power
    thresholds[:first_candidate] = _ROUNDING_FRACTION * power[:first_candidate]
    if joint_sigmas is not None:
        with np.errstate(divide="ignore"):
            least_information = _MIN_INFORMATION_GAIN / joint_sigmas[analysis.indices_of(candidates)] ** 2
        thresholds[first_candidate:] = np.maximum(thresholds[first_candidate:], least_information)

    selected = []
    for index in range(len(gram)):
        if gram[index, index] > thresholds[index]:
            gram = gram - np.outer(gram[index], gram[index]) / gram[index, index]  # project this column out
            if index >= first_candidate:
                selected.append(candidates[index - first_candidate])
    return selected


def _whitened_gram(regressors: list[Floats], noise: Spectrum | None, fs: float) -> Floats:
    """Return AᵀC⁻¹A, shape (k, k), for k regressors whose means are removed and whose ends are tapered.

    C is the circulant covariance of the PSD `noise`, or the identity if that is None. Gaps are ignored.
    """
    samples = len(regressors[0])
    fft_size = fft.next_fast_len(samples, real=True)
    taper = end_taper(samples, _TAPER_FRACTION)
    whitening = np.sqrt(2 / fft_size * (Circulant.of(noise, fs, fft_size).weight if noise else 1.0))
    transforms = np.empty((len(regressors), fft_size // 2 + 1), complex)
    for transform, regressor in zip(transforms, regressors, strict=True):
        transform[:] = fft.rfft((regressor - regressor.mean()) * taper, fft_size) * whitening
    # Viewed as real numbers, the product of two rows is the real part of their complex inner product.
    gram: Floats = transforms.view(float) @ transforms.view(float).T
    return gram
