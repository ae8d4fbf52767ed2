"""Every short cut is chosen here, from the accuracy that is wanted and from the problem's conditioning and cost.

A short cut changes what an answer costs, never its model. An exact accuracy gets none.
"""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from attrs import frozen
from scipy import fft

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Flags, Floats

# In samples. No noise that a record can resolve is remembered for so long, once it is whitened.
_LEAST_ROOM = 2048
# In lengths of the series. Beyond these, open ends are cheaper than a circle.
_LONGER_CIRCLES = (2, 8)
# The solver's error at the ends was seen to pass for 170 times a variance. This much finer, it hardly showed.
_FINER_AT_ENDS = 400
# With 18 cells for each sample of the series, a banded solve costs as much as the FFT pair. A band that is wider than
# the last figure costs more to factor than its steps save, unless it is small anyway.
_CELLS_PER_SAMPLE, _FEW_CELLS, _WIDTHS = 18, 1 << 21, (32, 256, 144)
# Measured against exact solves, over spectra and masks.
_LEAKAGE = 1e-5
# Factoring all of Q_mm costs as much as solving for the observed samples where missing³ is so many for each of those.
# Past the second figure for the spectrum's range, rounding spoils the covariance that the latter starts from.
_CUBES_PER_SAMPLE, _STEEPEST_OBSERVED = 3e6, 1e13
# 1.2 GB in double precision.
MOST_CELLS = 150_000_000
# The power of a single-precision FFT's rounding error, as a share of the loudest frequency's: some ten times ε².
_SINGLE_ROUNDING = 1e-13
# Rows are solved together while they fit in the processor's cache.
_CACHED_SAMPLES = 1 << 17

Method = Literal["band", "whole", "observed"]


@frozen
class Tolerance:
    """How finely the gaps are solved: the residual's error in χ², and each regressor's as a share of its energy.

    A coefficient is then off by at most √(chi2 × share) σ, and its variance by `share`.
    """

    chi2: float
    share: float


def final_tolerance(accuracy: Accuracy) -> Tolerance:
    return Tolerance(accuracy.value**2 / accuracy.variance, accuracy.variance)


def tolerance_for_ends(accuracy: Accuracy, last: Tolerance, excesses: Sequence[float]) -> Tolerance | None:
    """Before a longer circle is paid for: in red noise, the solver's own error can look like what a circle hides.

    excesses: as in `next_circle`, after each solve on this circle. While one falls with the solver's error, which is
    as the root of its tolerance, it is that error. None: the circle is to blame.
    """
    falling = len(excesses) < 2 or excesses[-1] * _FINER_AT_ENDS**0.5 < excesses[-2]
    return Tolerance(last.chi2, last.share / _FINER_AT_ENDS) if falling and not accuracy.exact else None


def learning_tolerance(accuracy: Accuracy, observed: int, *, first: bool) -> Tolerance:
    """A spectrum averages over its bins, so some χ² does not show; least of all in the first, which is rough itself."""
    if accuracy.exact:
        return Tolerance(0.03, 0.01)
    return Tolerance(min(observed / 2000, 240 if first else 30), 0.08)


def regressors_every(accuracy: Accuracy, cycles: float) -> int:
    """In how many rounds of learning the fit is made again, if the slowest signal has so many `cycles`.

    An earlier fit leaves up to 1σ of a signal in the residual, among the cycles/2 bins that fix the spectrum there.
    """
    return 4 if cycles * accuracy.spectrum > 1 and not accuracy.exact else 1


def circle_size(samples: int, period: float = 0.0) -> int:
    """A fast FFT length with room, counted as missing, so that the two ends do not join.

    What red noise must bridge there shows at longer periods than the room, so that holds most of the slowest signal's
    `period`. It is never longer than the series.
    """
    return fft.next_fast_len(samples + int(min(samples, max(_LEAST_ROOM, 0.75 * period))), real=True)


def next_circle(accuracy: Accuracy, weight: Floats, valid: Flags, size: int, excess: float) -> int | None:
    """The circle to solve on after one of this `size`: the same if that served. None leaves the ends open.

    excess: the share by which a signal's true variance exceeds that on the circle. Its value is then off by at most
    the root of that, in σ. A circle also stays if rounding would spoil every solve on a longer one.
    """
    if accuracy.exact:
        return None
    if excess < accuracy.value**2:
        return size
    lengths = (lengths * len(valid) for lengths in _LONGER_CIRCLES if lengths * len(valid) > size)
    if not (longer := fft.next_fast_len(next(lengths, 0), real=True)):
        return None
    too_steep = weight.max() > _STEEPEST_OBSERVED * weight.min()
    return size if too_steep and methods(weight, valid, longer) == ["observed"] else longer


def methods(weight: Floats, valid: Flags, size: int) -> list[Method]:
    """How to solve across the gaps, the most promising first. A solver takes the next when one proves slow.

    weight: Q at each frequency. The band's taper leaks a little of the mean weight into the loudest frequencies. If
    that drowns them, its solve stalls where it seems to have ended.
    """
    observed = int(np.count_nonzero(valid))
    missing, step = size - observed, -(-len(weight) // _WIDTHS[1])
    loudest = (np.add.reduceat(weight, np.arange(0, len(weight), step))[:-1] / step).min(initial=np.inf)
    # The room between the ends is one long gap, which the band solves well. It counts only in a short series.
    mostly_missing = 2 * observed <= (size if len(valid) <= _LEAST_ROOM else len(valid))
    ways: list[Method] = [] if mostly_missing or _LEAKAGE * weight.mean() > loudest else ["band"]
    if missing**2 > MOST_CELLS / 3:
        return [*ways, "observed"]
    cheap = missing**3 < _CUBES_PER_SAMPLE * observed or weight.max() > _STEEPEST_OBSERVED * loudest
    return [*ways, "whole", "observed"] if cheap else [*ways, "observed", "whole"]


def band_width(size: int, missing: int) -> int:
    """Of the first preconditioner between the missing samples."""
    narrowest, widest, widest_of_many = _WIDTHS
    width = np.clip(max(_CELLS_PER_SAMPLE * size, _FEW_CELLS) // missing, narrowest, widest)
    return int(min(width, max(_FEW_CELLS // missing, widest_of_many)))


def float_type(size: int, power_range: float, error: float) -> type[np.floating[Any]]:
    """The faster type that keeps the relative error of x Q x below `error`, in a spectrum of this range."""
    return np.float32 if size > _CACHED_SAMPLES / 8 and _SINGLE_ROUNDING * power_range < error else np.float64


def rows_at_once(size: int) -> int:
    return max(1, _CACHED_SAMPLES // size)


def scan_oversampling(accuracy: Accuracy, samples: int) -> int:
    """Frequencies to each 1/T. Two find every peak, which is then tuned; four draw it better while that is cheap."""
    return 4 if accuracy.exact or samples < _CACHED_SAMPLES else 2
