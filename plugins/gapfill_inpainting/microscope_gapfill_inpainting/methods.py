"""Sparse inpainting (Bergé et al. 2015, arXiv:1512.00492) and ICON (Pires et al. 2016, arXiv:1612.05452): gap fillers.

Gaps leak power from the loud frequencies of a spectrum into the quiet ones. Inpainting chooses the missing samples so
that the series' cosine transform is sparse, which removes most of that leakage. The steps are:

1. Subtract a polynomial and the strong sinusoids (`deterministic.py`).
2. Pad the residual at both ends, and count the padding as missing.
3. Fill the missing samples by iterative thresholding (`thresholding.py`) in a cosine dictionary (`dictionaries.py`).
4. Add back what step 1 subtracted.

ICON adds a noise constraint to step 3, which gives the gaps as much noise as the observed samples have
(`noise_constraint.py`). The fillers serve the command `fill`, and any estimator that cannot take gaps, such as `adam`.
"""

from collections.abc import Callable
from typing import ClassVar, Literal

import numpy as np
from attrs import field, frozen, validators
from numpy.typing import NDArray
from scipy import fft

from microscope_core import Series
from microscope_gapfill_inpainting import references, thresholding
from microscope_gapfill_inpainting.deterministic import deterministic_part
from microscope_gapfill_inpainting.dictionaries import Dictionary, Floats, GlobalDct, MultiscaleDct
from microscope_gapfill_inpainting.noise_constraint import equalise_bands

# The values of the option `dictionary`. Each is built from the padded length and the fraction of valid samples.
_DICTIONARIES: dict[str, Callable[[int, float], Dictionary]] = {"global": GlobalDct, "multiscale": MultiscaleDct}
# The values of the option `rule`.
_RULES = {"grouped": thresholding.inpaint_grouped, "hard": thresholding.inpaint_hard}
# The padding at each end, in samples, before rounding up to a fast FFT length. It is at most 1/16 of the series.
_END_PADDING = 64
# ICON applies its constraint once in this many iterations.
_CONSTRAINT_INTERVAL = 10
# It does so only in this first fraction of the iterations. The constraint leaks a little power to the quietest
# frequencies, and the remaining iterations take that out again.
_CONSTRAINED_FRACTION = 0.6


@frozen
class Inpainting:
    """Sparse inpainting: iterative thresholding in a cosine dictionary.

    iterations: by default 50 for the hard rule. The grouped rule takes 30, or up to 400 if the spectrum spans more than
        seven decades.
    dictionary: "global" is one cosine transform of the whole series. "multiscale" takes local ones in octave bands.
    rule: "grouped" shrinks each coefficient according to the power of its neighbours. "hard" is the published rule,
        which keeps or drops each coefficient by its own size.
    """

    bibtex: ClassVar = references.INPAINTING
    iterations: int | None = field(default=None, validator=validators.optional(validators.ge(1)))
    dictionary: Literal["global", "multiscale"] = field(default="global", validator=validators.in_(_DICTIONARIES))
    rule: Literal["grouped", "hard"] = field(default="grouped", validator=validators.in_(_RULES))

    def fill(self, series: Series, rng: np.random.Generator) -> Floats:
        """Return the values of `series`, shape (n,), with the gaps filled. Nothing is random, so `rng` is not used."""
        model = deterministic_part(series)
        residual = np.where(series.valid, series.values - model, 0.0)
        scale = float(np.abs(residual).max())
        if scale == 0 or series.valid.all():
            return np.where(series.valid, series.values, model)
        # A cosine transform mirrors the series at its ends, and the kinks would leak. So each end gets one more gap.
        samples = len(model)
        before = min(_END_PADDING, samples // 16)
        size = fft.next_fast_len(samples + 2 * before, real=True)
        padding = (before, size - before - samples)
        unpadded = slice(before, before + samples)
        inpaint = _RULES[self.rule]
        filled = inpaint(
            np.pad(residual / scale, padding),
            np.flatnonzero(~np.pad(series.valid, padding)),
            _DICTIONARIES[self.dictionary](size, float(series.valid.mean())),
            self.iterations,
            self._constraint(series.valid, unpadded),
        )
        return np.where(series.valid, series.values, model + scale * filled[unpadded].astype(float))

    def _constraint(self, valid: NDArray[np.bool_], unpadded: slice) -> thresholding.Constraint:
        """Return the function to call after each iteration, or None. Plain inpainting has none."""
        return None


@frozen
class Icon(Inpainting):
    """Inpainting with a noise constraint: each wavelet band is as strong inside the gaps as outside.

    iterations: 150 by default, for either rule.
    """

    bibtex: ClassVar = references.INPAINTING + references.ICON
    iterations: int = field(default=150, validator=validators.ge(1))

    def _constraint(self, valid: NDArray[np.bool_], unpadded: slice) -> thresholding.Constraint:
        """Return the noise constraint. `valid` marks the observed samples in the slice `unpadded` of the series."""

        def constrain(values: Floats, progress: float) -> bool:
            """Rescale the gaps of `values` in place if that is due at this `progress`, and return whether it was."""
            iteration = round(progress * self.iterations)
            is_due = progress < _CONSTRAINED_FRACTION and iteration % _CONSTRAINT_INTERVAL == 0
            if is_due:
                equalise_bands(values, valid, unpadded)
            return is_due

        return constrain
