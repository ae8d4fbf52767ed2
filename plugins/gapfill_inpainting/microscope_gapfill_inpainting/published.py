"""Sparse inpainting and ICON as they were published: the gap fillers `inpainting2015` and `icon2016`.

The sources are Bergé et al. 2015 (arXiv:1512.00492) and Pires et al. 2016 (arXiv:1612.05452). Both methods are
iterative hard thresholding in a multiscale cosine dictionary. The steps are those of the public code of the authors'
group:

1. Subtract the mean of the observed samples, and start with zeros in the gaps.
2. Split the series into wavelet bands, and give each detail band a local cosine transform (`published_transforms.py`).
   With G the largest step between observed samples, there are ⌊log₂ G⌋ + 1 bands. The first band's blocks have
   2^(⌊log₂ 8G⌋ + 1) samples, and the length doubles with each band.
3. Set to zero each coefficient that is below the threshold λ times its band's level for white noise. The smooth band is
   never thresholded.
4. Transform back, add the bands, and put the observed samples back.
5. Repeat from step 2. In iteration n of I, λ = λ₀ erfc(2.8 (n − 1)/(I − 1)) cos(π n/(2 (I − 1))), where λ₀ is the
   largest coefficient at the start.

ICON adds a noise constraint after step 4: in each detail band, the gaps are scaled to the standard deviation of the
observed samples. That rule comes from the same group's code for images. It is not verified to be ICON's own.

These fillers are for comparison with the literature, and `inpainting` and `icon` leak much less noise. The weakness is
greatest if every gap is short. There are then few bands, so the quiet low frequencies all lie in the smooth band, where
nothing removes the leakage. The option `largest_step` gives such a series the bands of one with a long gap. Gaps at the
two ends do not count towards G, so if there are no others, they get the mean.
"""

import math
from typing import ClassVar

import numpy as np
from attrs import field, frozen, validators
from numpy.typing import NDArray
from scipy import special

from microscope_core import Series
from microscope_gapfill_inpainting import references
from microscope_gapfill_inpainting.published_transforms import (
    Floats,
    inverse_local_dct,
    local_dct,
    wavelet_bands,
    white_noise_levels,
)

# The argument of erfc at the last iteration, in the published schedule of the threshold. erfc(2.8) is 7.5e-5.
_FINAL_ERFC_ARGUMENT = 2.8
# The first band's blocks are the next power of two above this multiple of the largest step. It is the published rule.
_BLOCK_OVER_STEP = 8
# ICON leaves a band alone unless its spread in the gaps exceeds this fraction of its spread elsewhere. The value is
# that of the authors' code for images. It keeps a band that is still nearly empty from being magnified.
_MIN_SPREAD_RATIO = 0.2


@frozen
class Inpainting2015:
    """Sparse inpainting as published in 2015: hard thresholding of local cosine transforms in wavelet bands.

    iterations: the number of thresholds, from the largest coefficient down to nearly zero.
    largest_step: G, in samples, which sets the number of bands and the lengths of the blocks. By default it is measured
        on the series, and is one more than the length of the longest gap between observed samples.
    """

    bibtex: ClassVar = references.INPAINTING
    iterations: int = field(default=100, validator=validators.ge(2))
    largest_step: int | None = field(default=None, validator=validators.optional(validators.ge(2)))

    # It is slow and serves only for comparison with the literature, so a study includes it only if it is named.
    only_on_request: ClassVar = True

    def fill(self, series: Series, rng: np.random.Generator) -> Floats:
        """Return the values of `series`, shape (n,), with the gaps filled. Nothing is random, so `rng` is not used."""
        valid = series.valid
        mean = series.values[valid].mean()
        filled = np.where(valid, series.values - mean, 0.0)
        measured_step = int(np.diff(np.flatnonzero(valid)).max(initial=1))
        largest_step = min(self.largest_step or measured_step, len(valid))
        blocks = block_lengths(largest_step, len(valid))
        if blocks and not valid.all():
            self._inpaint(filled, valid, blocks)
        return np.where(valid, series.values, filled + mean)

    def _inpaint(self, filled: Floats, valid: NDArray[np.bool_], blocks: list[int]) -> None:
        """Take steps 2 to 5, which change the gaps of `filled` in place. `blocks` is from `block_lengths`."""
        band_count = len(blocks) + 1
        levels = white_noise_levels(band_count)
        missing = np.flatnonzero(~valid)
        *details, _ = wavelet_bands(filled, band_count)
        largest_coefficient = max(
            float(np.abs(local_dct(band, block)).max()) / level
            for band, block, level in zip(details, blocks, levels, strict=True)
        )
        for threshold in largest_coefficient * threshold_schedule(self.iterations):
            *details, smooth = wavelet_bands(filled, band_count)
            gap_values = smooth[missing]
            for band, block, level in zip(details, blocks, levels, strict=True):
                coefficients = local_dct(band, block)
                coefficients *= np.abs(coefficients) >= threshold * level
                gap_values += inverse_local_dct(coefficients, len(filled))[missing]
            filled[missing] = gap_values
            self._constrain(filled, valid, band_count)

    def _constrain(self, filled: Floats, valid: NDArray[np.bool_], band_count: int) -> None:
        """Change the gaps of `filled` in place after each iteration. Plain inpainting has no constraint."""


@frozen
class Icon2016(Inpainting2015):
    """ICON as published in 2016: inpainting2015, with each wavelet band as strong inside the gaps as outside."""

    bibtex: ClassVar = references.INPAINTING + references.ICON

    def _constrain(self, filled: Floats, valid: NDArray[np.bool_], band_count: int) -> None:
        """Multiply the gaps of each detail band of `filled` by σ_observed/σ_gaps, in place."""
        missing = np.flatnonzero(~valid)
        *details, _ = wavelet_bands(filled, band_count)
        for band in details:
            observed_spread = band[valid].std()
            gap_spread = band[missing].std()
            if gap_spread > _MIN_SPREAD_RATIO * observed_spread:
                filled[missing] += (observed_spread / gap_spread - 1) * band[missing]


def block_lengths(largest_step: int, samples: int) -> list[int]:
    """Return the block length of each of the ⌊log₂ G⌋ detail bands, finest first, where G is `largest_step`.

    A block stops growing once it covers all the `samples`, since a longer one would hold only more mirror images.
    """
    detail_bands = math.floor(math.log2(largest_step))
    first_block = 2 ** (math.floor(math.log2(_BLOCK_OVER_STEP * largest_step)) + 1)
    longest_block = 2 ** math.ceil(math.log2(samples))
    return [min(first_block * 2**band, longest_block) for band in range(detail_bands)]


def threshold_schedule(iterations: int) -> Floats:
    """Return λ/λ₀ for each iteration, shape (iterations,)."""
    number = np.arange(1, iterations + 1)
    decay = special.erfc(_FINAL_ERFC_ARGUMENT * (number - 1) / (iterations - 1))
    schedule: Floats = decay * np.cos(np.pi * number / (2 * (iterations - 1)))
    return schedule
