"""The two fillers."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from attrs import field, frozen, validators
from scipy import fft

from microscope_core import Series
from microscope_gapfill_inpainting import thresholding
from microscope_gapfill_inpainting.deterministic import deterministic_part
from microscope_gapfill_inpainting.dictionaries import Dictionary, Floats, Global, Multiscale
from microscope_gapfill_inpainting.noise_constraint import equalise

_DICTIONARIES: dict[str, Callable[[int], Dictionary]] = {"global": Global, "multiscale": Multiscale}
_RULES = {"grouped": thresholding.grouped, "hard": thresholding.hard}


@frozen
class Inpainting:
    """Sparse inpainting: iterative thresholding in a cosine dictionary.

    rule: grouped judges a coefficient together with its neighbours; hard is the published rule, one by one.
    """

    iterations: int = field(default=50, validator=validators.ge(1))
    dictionary: Literal["global", "multiscale"] = field(default="global", validator=validators.in_(_DICTIONARIES))
    rule: Literal["grouped", "hard"] = field(default="grouped", validator=validators.in_(_RULES))

    def fill(self, series: Series, rng: np.random.Generator) -> Floats:
        model = deterministic_part(series)
        residual = np.where(series.valid, series.values - model, 0.0)
        scale = float(np.abs(residual).max())
        if scale == 0 or series.valid.all():
            return np.where(series.valid, series.values, model)
        size = fft.next_fast_len(len(model), real=True)
        missing = np.r_[np.flatnonzero(~series.valid), len(model) : size].astype(np.intp)
        filled = _RULES[self.rule](
            np.pad(residual / scale, (0, size - len(model))),
            missing,
            _DICTIONARIES[self.dictionary](size),
            self.iterations,
            lambda values, done: self._constrain(values, series, done),
        )
        return np.where(series.valid, series.values, model + scale * filled[: len(model)].astype(float))

    def _constrain(self, values: Floats, series: Series, done: float) -> bool:
        return False


@frozen
class Icon(Inpainting):
    """Inpainting with a noise constraint: each wavelet band is as strong inside the gaps as outside."""

    iterations: int = field(default=150, validator=validators.ge(1))

    def _constrain(self, values: Floats, series: Series, done: float) -> bool:
        # Scaling leaks a little power to the quietest frequencies. The last iterations take it out again.
        if due := done < 0.6 and round(done * self.iterations) % 10 == 0:
            equalise(values, series.valid)
        return due
