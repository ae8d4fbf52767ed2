"""The two fillers."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from attrs import field, frozen, validators
from numpy.typing import NDArray
from scipy import fft

from microscope_core import Series
from microscope_gapfill_inpainting import thresholding
from microscope_gapfill_inpainting.deterministic import deterministic_part
from microscope_gapfill_inpainting.dictionaries import Dictionary, Floats, Global, Multiscale
from microscope_gapfill_inpainting.noise_constraint import equalise

_DICTIONARIES: dict[str, Callable[[int, float], Dictionary]] = {"global": Global, "multiscale": Multiscale}
_RULES = {"grouped": thresholding.grouped, "hard": thresholding.hard}
_MARGIN = 64
_ITERATIONS = {"grouped": 30, "hard": 50}


@frozen
class Inpainting:
    """Sparse inpainting: iterative thresholding in a cosine dictionary.

    iterations: by default 30 for the grouped rule, and 50 for the hard one.
    rule: grouped judges a coefficient together with its neighbours; hard is the published rule, one by one.
    """

    iterations: int | None = field(default=None, validator=validators.optional(validators.ge(1)))
    dictionary: Literal["global", "multiscale"] = field(default="global", validator=validators.in_(_DICTIONARIES))
    rule: Literal["grouped", "hard"] = field(default="grouped", validator=validators.in_(_RULES))

    def fill(self, series: Series, rng: np.random.Generator) -> Floats:
        model = deterministic_part(series)
        residual = np.where(series.valid, series.values - model, 0.0)
        scale = float(np.abs(residual).max())
        if scale == 0 or series.valid.all():
            return np.where(series.valid, series.values, model)
        # A cosine transform mirrors the series at its ends, and the kinks would leak. So each end is one more gap.
        lead = min(_MARGIN, len(model) // 16)
        size = fft.next_fast_len(len(model) + 2 * lead, real=True)
        margins, inside = (lead, size - lead - len(model)), slice(lead, lead + len(model))
        filled = _RULES[self.rule](
            np.pad(residual / scale, margins),
            np.flatnonzero(~np.pad(series.valid, margins)),
            _DICTIONARIES[self.dictionary](size, float(series.valid.mean())),
            self.iterations or _ITERATIONS[self.rule],
            self._constraint(series.valid, inside),
        )
        return np.where(series.valid, series.values, model + scale * filled[inside].astype(float))

    def _constraint(self, valid: NDArray[np.bool_], inside: slice) -> thresholding.Constraint:
        return None


@frozen
class Icon(Inpainting):
    """Inpainting with a noise constraint: each wavelet band is as strong inside the gaps as outside."""

    iterations: int = field(default=150, validator=validators.ge(1))

    def _constraint(self, valid: NDArray[np.bool_], inside: slice) -> thresholding.Constraint:
        def constrain(values: Floats, done: float) -> bool:
            # Scaling leaks a little power to the quietest frequencies. The last iterations take it out again.
            if due := done < 0.6 and round(done * self.iterations) % 10 == 0:
                equalise(values, valid, inside)
            return due

        return constrain
