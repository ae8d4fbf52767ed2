"""The diagnostics of a fit through a gap filler: leakage, and the cost of fitting filled data as if they were complete.

`filled_fit.py` makes the fits and the measurements. This module judges them, and words the messages.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, doubt, note, warning
from microscope_core.data.problem import Fit

# Leakage is reported from this factor in σ. It has then cost more than half of the data's information.
_REPORTED_LEAKAGE = 1.5
# From this factor it is a doubt. Nine tenths of the variance then come from the few samples at the gaps' edges, so the
# error bar is itself uncertain, and says nothing about the noise.
_DOUBTED_LEAKAGE = 3.0
# Filled data are doubted if the true error is over this many times the quoted one. A 95 % interval then covers 91 %.
_MAX_ERROR_RATIO = 1.15
# They are doubted too if a value is off by more than this many σ, which costs such an interval about as much.
_MAX_SHIFT = 0.5

_USE_THE_GAPS = "Use an estimator that takes the gaps itself, such as mecm, and no filler."
_FITTED_AS_COMPLETE = "The filled data were fitted as if they were complete"


def leakage_diagnostics(factors: Mapping[str, float]) -> Iterator[Diagnostic]:
    """Yield one diagnostic if leakage has enlarged any error bar much, given the factor for each parameter's name."""
    large = {name: factor for name, factor in factors.items() if factor > _REPORTED_LEAKAGE}
    if not large:
        return
    listed = ", ".join(f"{name} × {factor:.1f}" for name, factor in large.items())
    message = (
        "Filling the gaps has leaked noise from other frequencies, so error bars are larger than the noise in the "
        f"gap-free stretches calls for: {listed}. {_USE_THE_GAPS}"
    )
    make = doubt if max(large.values()) > _DOUBTED_LEAKAGE else warning
    yield make(Code.LEAKAGE, message)


def filled_data_diagnostics(fit: Fit, corrected: Fit, columns: Sequence[int]) -> Iterator[Diagnostic]:
    """Yield one diagnostic that says how far `fit`, of the filled data, is from the `corrected` fit of the residual.

    columns: the indices of the parameters to judge. If there are none, nothing is yielded.
    """
    if not columns:
        return
    names = [fit.names[column] for column in columns]
    error_ratios = (corrected.sigmas / fit.sigmas)[list(columns)]
    shifts = (np.abs(fit.values - corrected.values) / fit.sigmas)[list(columns)]
    measured = (
        f"{_FITTED_AS_COMPLETE}. With the filler's gain allowed for, the error of {names[error_ratios.argmax()]} is "
        f"{error_ratios.max():.2f} times the one quoted, and {names[shifts.argmax()]} moves by {shifts.max():.1f}σ."
    )
    if error_ratios.max() > _MAX_ERROR_RATIO or shifts.max() > _MAX_SHIFT:
        remedy = 'Use --fill residual (fill="residual" in Python), or an estimator that takes the gaps, such as mecm.'
        yield doubt(Code.FILLED_DATA, f"{measured} {remedy}")
    else:
        yield note(Code.FILLED_DATA, f"{measured} That is too little to matter.")


def unmeasured_gain_doubt(cause: str) -> Diagnostic:
    """Return the doubt for a fit of filled data that has no corrected fit to be compared with, for this `cause`."""
    return doubt(Code.FILLED_DATA, f"{_FITTED_AS_COMPLETE}, and the harm of that could not be measured. {cause}")
