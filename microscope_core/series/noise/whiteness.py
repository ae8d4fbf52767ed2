"""Tests whether a noise model fits: the residual, once whitened by that model, should have a flat spectrum.

The main test is Bartlett's test for equal variances (Bartlett 1937), applied to octaves of frequency. Both tests take
`powers`: the squares of the whitened residual's real coefficients in an orthonormal basis, such as a cosine transform,
with the lowest frequency first. If the model is right, they are independent and proportional to χ² with one degree of
freedom. `named_model.py` and `slow_parameters.py` use these tests.
"""

import numpy as np
from scipy import special

from microscope_core.data.arrays import Floats

# The p-value below which a departure from whiteness is significant. A right model fails each test at most about once
# in 500.
_SIGNIFICANCE_LEVEL = 0.002
# The departure must also be this large, as the variance of the logarithm of the octaves' mean powers. So a weak
# spectral line that nobody fitted, which does no harm, does not fail the model.
_MIN_LOG_VARIANCE = 0.3
# Fewer powers than this do not fill two octaves, and are not tested.
_MIN_POWERS = 8


def is_white(powers: Floats) -> bool:
    """Return True unless the mean `powers` of the octaves differ both significantly and by enough to matter."""
    if len(powers) < _MIN_POWERS:
        return True
    octave_starts = np.r_[0, 2 ** np.arange(2, int(np.log2(len(powers))))]  # 0, 4, 8, 16, …
    counts = np.diff(octave_starts, append=len(powers))
    powers = powers / powers.mean()
    octave_means = np.add.reduceat(powers, octave_starts) / counts
    statistic = -counts @ np.log(octave_means)
    p_value = special.chdtrc(max(len(octave_starts) - 1, 1), statistic)
    log_variance = 2 * statistic / len(powers)  # to second order in the octaves' differences
    return bool(p_value > _SIGNIFICANCE_LEVEL or log_variance < _MIN_LOG_VARIANCE)


def is_white_at_lowest_frequencies(powers: Floats) -> bool:
    """Return True unless the mean of the first 2, 4, 8, 16 or 32 `powers` is unlike the mean of them all.

    A mean is unlike if it differs significantly, and by more than a factor of e. The error of an offset or a trend
    depends on these few frequencies, to which `is_white` gives little weight.
    """
    counts = 2 ** np.arange(1, 6)
    counts = counts[counts < len(powers) / 4]
    if not len(counts):
        return True
    ratios = np.cumsum(powers)[counts - 1] / counts / powers.mean()
    lower_tails = special.chdtr(counts, counts * ratios)
    # The significance level is shared among the tests (Bonferroni's correction).
    significant = np.minimum(lower_tails, 1 - lower_tails) < _SIGNIFICANCE_LEVEL / len(counts)
    return not np.any(significant & (np.abs(np.log(ratios)) > 1))
