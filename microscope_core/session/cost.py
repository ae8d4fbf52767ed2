"""What a segment's error is beside the one that its quiet stretches would give, and where it is loud."""

import numpy as np
from scipy import fft, special

from microscope_core.data.arrays import Flags, Floats
from microscope_core.numerics.flags import run_edges

# Each stretch holds this many cycles of the signal, and its noise is measured in as many bins round that.
_CYCLES = 12
_FEWEST_STRETCHES, _MOST_STRETCHES = 4, 32
# This share of the stretches counts as quiet. One with fewer valid samples than the second does not count.
_QUIET, _LEAST_VALID = 0.25, 0.6
# Through a Hann taper, this share of the bins are independent.
_INDEPENDENT = 0.55
# In power over the quiet level; noise alone passes it in one stretch of some thousand.
_LOUD = 4.0


def quiet_noise(
    residuals: Floats, valid: Flags, fs: float, frequency: float
) -> tuple[float, list[tuple[int, int]]] | None:
    """The density at `frequency` (Hz) in the quiet stretches; and the samples that are far louder, or mostly masked.

    None if the segment is too short to tell.
    """
    count = min(int(frequency * len(residuals) / fs / _CYCLES), _MOST_STRETCHES)
    if count < _FEWEST_STRETCHES:
        return None
    length = len(residuals) // count
    parts, shares = (values[: count * length].reshape(count, length) for values in (residuals, valid))
    taper, centre = np.hanning(length), frequency * length / fs
    band = np.abs(fft.rfft(parts * taper)[:, round(centre / 2) : round(1.5 * centre) + 1]) ** 2
    shares = shares.mean(axis=1)
    usable = shares > _LEAST_VALID
    if np.count_nonzero(usable) < _FEWEST_STRETCHES:
        return None
    levels = 2 * band.mean(axis=1) / (fs * (taper @ taper) * shares.clip(_LEAST_VALID))
    # Even in steady noise the quietest are under the mean, by this factor.
    dof = _INDEPENDENT * band.shape[1]
    quiet = float(np.quantile(levels[usable], _QUIET) * dof / special.gammaincinv(dof, _QUIET))
    loud = length * run_edges((levels > _LOUD * quiet) | ~usable)
    return quiet, [(start, stop) for start, stop in loud.tolist()]
