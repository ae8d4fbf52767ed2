"""The noise PSD in the quiet stretches of a series, and the places of its loud stretches.

`session/quality.py` uses them to tell the user how much precision a fit lost to disturbances, and where.

The method is a spectrogram at one frequency. The residuals are cut into equal stretches, and each stretch's PSD is the
mean of its Hann-windowed periodogram from 0.5 to 1.5 times that frequency. The quiet level is the lower quartile of
those PSDs. In stationary noise they follow a gamma distribution, whose lower quartile lies under its mean by a known
factor, so the quartile is divided by that factor.
"""

import numpy as np
from scipy import fft, special

from microscope_core.data.arrays import Flags, Floats
from microscope_core.numerics.flags import interval_edges

# Each stretch holds at least this many cycles of the frequency, and so as many bins lie in the averaged band. Longer
# stretches would measure the PSD better, but place a disturbance less well.
_CYCLES_PER_STRETCH = 12
# A lower quartile needs at least this many usable stretches.
_MIN_STRETCHES = 4
# A long series is cut into no more than this many. Its stretches grow instead, which makes each PSD more precise.
_MAX_STRETCHES = 32
# The quantile of the stretches' PSDs that counts as quiet. It holds even if most of the series is loud.
_QUIET_QUANTILE = 0.25
# A stretch is usable if more than this fraction of its samples is valid. With fewer, its PSD would rest on the filling.
_MIN_VALID_FRACTION = 0.6
# The effective fraction of independent bins in a periodogram. The Hann window correlates neighbouring bins.
_INDEPENDENT_BIN_FRACTION = 0.55
# A stretch is loud if its PSD is this many times the quiet level. Noise alone does that in one stretch of thousands.
_LOUD_RATIO = 4.0


def measure_quiet_noise(
    residuals: Floats, valid: Flags, fs: float, frequency: float
) -> tuple[float, list[tuple[int, int]]] | None:
    """Return the quiet level of the PSD at `frequency`, and the spans that are far louder or largely masked.

    The level is one-sided, in the residuals' unit squared per Hz. A span is a pair (start, stop) of sample numbers.
    Return None if the series has too few usable stretches to tell.

    residuals: shape (n,), with their gaps filled.
    valid: shape (n,), false in the gaps.
    fs, frequency: the sampling rate and the frequency of interest, in Hz.
    """
    count = min(int(frequency * len(residuals) / fs / _CYCLES_PER_STRETCH), _MAX_STRETCHES)
    if count < _MIN_STRETCHES:
        return None
    length = len(residuals) // count
    stretches = residuals[: count * length].reshape(count, length)
    valid_fractions = valid[: count * length].reshape(count, length).mean(axis=1)
    is_usable = valid_fractions > _MIN_VALID_FRACTION
    if np.count_nonzero(is_usable) < _MIN_STRETCHES:
        return None

    taper = np.hanning(length)
    centre_bin = frequency * length / fs
    band = slice(round(centre_bin / 2), round(1.5 * centre_bin) + 1)
    power = np.abs(fft.rfft(stretches * taper)[:, band]) ** 2
    psds = 2 * power.mean(axis=1) / (fs * (taper @ taper) * valid_fractions.clip(_MIN_VALID_FRACTION))

    gamma_shape = _INDEPENDENT_BIN_FRACTION * power.shape[1]
    quartile = np.quantile(psds[is_usable], _QUIET_QUANTILE)
    quiet_psd = float(quartile * gamma_shape / special.gammaincinv(gamma_shape, _QUIET_QUANTILE))
    loud_spans = length * interval_edges((psds > _LOUD_RATIO * quiet_psd) | ~is_usable)
    return quiet_psd, [(start, stop) for start, stop in loud_spans.tolist()]
