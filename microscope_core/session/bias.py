"""The checks for bias in the fit of one segment (a session, or a part of one). `session/quality.py` calls them.

- The frequency bands must agree on each parameter. The common mode and the temperatures are measured, so the regressors
  that are made from them hold noise of their own, and may lag. `series/bias/bands.py` makes the test.
- The sensor must not saturate within the range of its ordinary noise. The samples that are lost then depend on the
  signal, so masking them shrinks every amplitude.
"""

from collections.abc import Iterator

import numpy as np

from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, doubt
from microscope_core.series.bias.bands import Transforms, find_disagreement
from microscope_core.series.bias.checks import subject_of
from microscope_core.series.bias.patterns import Levels, saturation_limits
from microscope_core.session.fit import SessionFit

# A segment is doubted if its noise is clipped in more than this fraction of the samples. Gaussian noise that is cut
# there, at 3.1σ, loses 1 % of any signal that it carries.
_MAX_CLIPPED_FRACTION = 1e-3


def bias_doubts(fitted: SessionFit) -> Iterator[Diagnostic]:
    """Yield the doubt that the checks raise, if there is one. Saturation comes first, as it also parts the bands."""
    clipped = _clipped_fraction(fitted)
    if clipped > _MAX_CLIPPED_FRACTION:
        yield doubt(
            Code.SATURATED,
            f"The differential acceleration is clipped in {clipped:.1%} of the samples, within the range of its noise. "
            "That biases every amplitude, even if those samples are masked. Fit only segments that stay in range.",
        )
        return
    subject = subject_of(fitted.clean, fitted.fit, range(len(fitted.parameter_names)))
    disagreement = None if subject is None else find_disagreement(subject, Transforms.of(subject))
    if subject is not None and disagreement is not None:
        yield doubt(
            Code.BANDS_DISAGREE,
            f"{disagreement.describe(subject)} To fit only the frequencies of the signal, use the estimator adam, and "
            "give the session's `bands` if it has a signal that is not a line.",
        )


def _clipped_fraction(fitted: SessionFit) -> float:
    """Return the fraction of the samples that were lost at a limit which the ordinary noise reaches.

    A limit that only glitches reach is harmless. It is told apart because no fitted sample comes near it.
    """
    values = fitted.measured
    is_recorded = fitted.session.valid.copy()
    for start, stop in fitted.stuck:
        is_recorded[start:stop] = True
    recorded = values[is_recorded]
    at_extremes = np.count_nonzero((recorded == recorded.min()) | (recorded == recorded.max()))
    if at_extremes <= _MAX_CLIPPED_FRACTION * len(recorded):
        return 0.0  # this spares sorting the samples
    used = values[fitted.problem.valid]
    typical_step = np.median(np.abs(np.diff(used)))
    clipped = 0
    for limit in saturation_limits(Levels.of(recorded)):
        near_limit = int(np.count_nonzero(np.abs(used - limit) <= typical_step))
        clipped += min(int(np.count_nonzero(recorded == limit)), near_limit)
    return clipped / len(recorded)
