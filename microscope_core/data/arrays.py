"""Array types and size limits."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from microscope_core.errors import InputError

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]
Band = tuple[float, float]

# 4,200 orbits at 4 Hz; a 1,200-orbit session has 28.5 million samples.
MAX_SAMPLES = 100_000_000
MAX_DESIGN_CELLS = 1_000_000_000


def check_size(samples: float, what: str, columns: int = 1) -> None:
    """Refuse an array past the size limits, before it is allocated."""
    if samples > MAX_SAMPLES:
        raise InputError(
            f"{what} would hold {samples:,.0f} samples; the limit is {MAX_SAMPLES:,}. "
            "Look for a misdated row, or cut the series into segments."
        )
    if samples * columns > MAX_DESIGN_CELLS:
        raise InputError(
            f"{what} would hold {samples:,.0f} samples by {columns:,} columns; the limit is "
            f"{MAX_DESIGN_CELLS:,} cells. Use fewer regressors, or cut the series into segments."
        )
