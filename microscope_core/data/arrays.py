"""Short names for the types of arrays, and the limits on size that stop bad input from exhausting the memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from microscope_core.errors import InputError

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
# A boolean mask, such as that of the valid samples.
Flags = NDArray[np.bool_]
# Integers: positions in another array, or counts.
Indices = NDArray[np.intp]
# An interval (low, high), usually of frequencies in Hz.
Band = tuple[float, float]

# The most samples in one series. That is 4,200 of the satellite's orbits at 4 Hz; 1,200 orbits have 28.5 million.
MAX_SAMPLES = 100_000_000
# The most cells (samples × columns) in one design matrix. They take 8 GB in double precision.
MAX_DESIGN_CELLS = 1_000_000_000


def check_size(samples: float, what: str, columns: int = 1) -> None:
    """Raise InputError if an array of `samples` rows and `columns` columns would be too large to allocate.

    what: the array's description, which becomes the subject of the message.
    """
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
