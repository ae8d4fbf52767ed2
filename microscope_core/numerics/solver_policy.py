"""The solver policy: every choice of tolerance, padding, method and floating-point type is made here.

The solvers fit a series with gaps by generalised least squares (GLS). They pad it to an FFT length and treat its noise
as periodic (circulant embedding), so that the inverse covariance Q is applied by FFT. They then fill the gaps and the
padding by preconditioned conjugate gradients. Q_mm is Q between those missing samples.

Each choice follows from the problem's conditioning and cost, and from an `Accuracy`. That gives the error allowed in a
value (`value`, in σ), in a variance (`variance`, a fraction), and in an error bar through the estimated power spectral
density, or PSD (`spectrum`, a fraction). An approximation changes what an answer costs, never its noise model. An
accuracy that is `exact` gets no approximation.

Two terms recur:

- The energy of a series x is xᵀQx, which for noise is its χ².
- The wrap-around error is the fraction by which a signal's true variance differs from its variance under the periodic
  covariance. It matters for slow signals in red noise, and falls as the padding grows.
"""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from attrs import frozen
from scipy import fft

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Flags, Floats
from microscope_core.numerics.tapers import kaiser_taper

# The least padding in samples, unless the series itself is shorter. Once it is whitened, no noise that a record can
# resolve stays correlated for so long.
_MIN_PADDING = 2048
# The FFT lengths to try if the wrap-around error is too large, in lengths of the series. Beyond these, the Toeplitz
# (non-periodic) solver is cheaper.
_LONGER_EMBEDDINGS = (2, 8)
# The solver's own error at the ends of a series was seen to pass for a wrap-around error of 170 times a variance. With
# the tolerance divided by this factor, it hardly showed.
_TOLERANCE_TIGHTENING = 400
# While the PSD is estimated, the solver may leave this much χ² for each cycle of the slowest signal. If all of it fell
# on the bins that fix the PSD there, it would raise σ by 5 %.
_CHI2_PER_CYCLE = 0.2
# It may always leave this much, which is what a signal of one cycle is allowed.
_LEAST_PSD_CHI2 = 0.2
# Under the first, rough PSD it may leave this many times more, since later iterations remove that error.
_FIRST_PSD_LENIENCY = 8
# With this many entries in the preconditioner's band for each sample, a banded solve costs as much as a pair of FFTs.
_BAND_ENTRIES_PER_SAMPLE = 18
# A band of this many entries is cheap, however short the series.
_CHEAP_BAND_ENTRIES = 1 << 21
# The narrowest band, counted in missing samples. It applies where so many are missing that the band is costly anyway.
_MIN_BAND_WIDTH = 32
# The widest band, counted in missing samples. The cost of factoring grows as the square of the width.
_MAX_BAND_WIDTH = 256
# A band wider than this costs more to factor than it saves in steps, unless it has so few entries that it is cheap.
_MAX_WIDTH_OF_LARGE_BAND = 144
# The band's taper leaks this fraction of Q's mean eigenvalue into every frequency. It was measured against exact
# solves, over many spectra and masks.
_TAPER_LEAKAGE = 1e-5
# The Kaiser taper is used only if it raises no eigenvalue of Q by more than this factor. A solve then underestimates
# its own error by no more than that.
_MAX_DISTORTION = 4.0
# Factoring all of Q_mm costs as much as solving for the observed samples where missing³/observed has this value.
_DENSE_BREAK_EVEN = 3e6
# If the PSD's highest value is over this many times its lowest, rounding spoils the covariance that the solver for the
# observed samples starts from.
_MAX_RANGE_FOR_OBSERVED = 1e13
# The most entries that a preconditioner may have. They take 1.2 GB in double precision.
MAX_PRECONDITIONER_ENTRIES = 150_000_000
# The power of a single-precision FFT's rounding error, as a fraction of the power at the loudest frequency. It is some
# ten times the square of that type's machine epsilon.
_FLOAT32_ROUNDING = 1e-13
# This many samples, 1 MB in double precision, fit in the processor's cache.
_SAMPLES_IN_CACHE = 1 << 17

# How to solve across the gaps. "banded" and "dense" solve for the missing samples, with a banded or a full Cholesky
# factor of Q_mm as the preconditioner. "kaiser" is "banded" with a taper that leaks far less, but has a lower
# resolution. "observed" solves for the observed samples instead.
Method = Literal["banded", "kaiser", "dense", "observed"]


@frozen
class Tolerance:
    """How much error the conjugate gradients may leave when they fill the gaps.

    chi2: the energy of the error in the residual, in units of χ².
    `fraction`: the energy of the error in each regressor, as a fraction of that regressor's own energy.

    A variance is then off by at most that fraction, and a coefficient by √(chi2 × fraction) σ.
    """

    chi2: float
    fraction: float


def final_tolerance(accuracy: Accuracy) -> Tolerance:
    """Return the tolerance of a fit's last solve, which just meets `accuracy` in both the values and the variances."""
    return Tolerance(accuracy.value**2 / accuracy.variance, accuracy.variance)


def tighter_tolerance(accuracy: Accuracy, last: Tolerance, wrap_errors: Sequence[float]) -> Tolerance | None:
    """Return a tighter tolerance to try before paying for longer padding, or None if only longer padding can help.

    In red noise, the solver's own error can look like wrap-around error. The solver's error falls as the square root of
    its tolerance. So while the measured error falls at least that fast, the solver is to blame.

    last: the tolerance of the latest solve.
    wrap_errors: the wrap-around error that was measured after each solve at the present FFT length.
    """
    if accuracy.exact:
        return None
    solver_may_be_to_blame = len(wrap_errors) < 2 or wrap_errors[-1] * _TOLERANCE_TIGHTENING**0.5 < wrap_errors[-2]
    if not solver_may_be_to_blame:
        return None
    return Tolerance(last.chi2, last.fraction / _TOLERANCE_TIGHTENING)


def psd_iteration_tolerance(accuracy: Accuracy, observed: int, cycles: float, *, first: bool) -> Tolerance:
    """Return the tolerance of the solves that are made while the PSD is estimated from `observed` valid samples.

    It can be loose, because a PSD averages over its bins, so an error of some χ² does not show in it. It is loosest
    under the `first` PSD, which is rough itself.

    cycles: the number of cycles that the slowest signal makes over the series. About that many bins fix the PSD at the
        signal, and the solver's error gathers at such low frequencies. With few of them, it would be taken for noise.
    """
    if accuracy.exact:
        return Tolerance(0.03, 0.01)
    max_chi2 = 240 if first else 30
    for_slowest_signal = max(_CHI2_PER_CYCLE * cycles, _LEAST_PSD_CHI2) * (_FIRST_PSD_LENIENCY if first else 1)
    return Tolerance(min(observed / 2000, max_chi2, for_slowest_signal), 0.08)


def refit_interval(accuracy: Accuracy, cycles: float) -> int:
    """Return every how many iterations of the PSD's estimation the regressors must be fitted again.

    cycles: the number of cycles that the slowest signal makes over the series.

    An earlier fit leaves up to 1σ of a signal in the residual, among the cycles/2 bins that fix the PSD there. With
    many cycles, that moves the PSD by too little to matter.
    """
    return 4 if cycles * accuracy.spectrum > 1 and not accuracy.exact else 1


def embedding_size(samples: int, period: float = 0.0) -> int:
    """Return a fast FFT length for a series of `samples` and its padding, which keeps the two ends from joining.

    Periodic noise must get from the series' end back to its start within the padding. In red noise, that distorts the
    periods longer than the padding. So the padding holds three quarters of the slowest signal's `period`, given in
    samples. Before rounding up to a fast length, it is never longer than the series.
    """
    padding = int(min(samples, max(_MIN_PADDING, 0.75 * period)))
    return fft.next_fast_len(samples + padding, real=True)


def next_embedding_size(accuracy: Accuracy, weight: Floats, valid: Flags, size: int, wrap_error: float) -> int | None:
    """Return the FFT length to use after a solve at length `size`, or None to ask for the Toeplitz solver.

    The result is `size` itself if the wrap-around error is small enough, or if rounding would spoil every solve at a
    longer length.

    weight: Q's eigenvalue at each frequency.
    valid: which samples of the series are observed.
    wrap_error: the wrap-around error of that solve. A value is off by at most its square root, in σ.
    """
    if accuracy.exact:
        return None
    if wrap_error < accuracy.value**2:
        return size
    candidates = [factor * len(valid) for factor in _LONGER_EMBEDDINGS if factor * len(valid) > size]
    if not candidates:
        return None
    longer = fft.next_fast_len(candidates[0], real=True)
    too_steep = weight.max() > _MAX_RANGE_FOR_OBSERVED * weight.min()
    if too_steep and rank_methods(weight, valid, longer) == ["observed"]:
        return size
    return longer


def rank_methods(weight: Floats, valid: Flags, size: int) -> list[Method]:
    """Return the methods of solving across the gaps, most promising first. A solver takes the next if one proves slow.

    weight: Q's eigenvalue at each frequency, which is least where the noise is loudest.
    valid: which samples of the series are observed.
    size: the FFT length. The samples beyond the series count as missing.
    """
    observed = int(np.count_nonzero(valid))
    missing = size - observed
    # Average the weights to about the resolution of the widest band. The last group may be short, and is dropped.
    bins_per_group = -(-len(weight) // _MAX_BAND_WIDTH)  # rounded up
    group_weights = np.add.reduceat(weight, np.arange(0, len(weight), bins_per_group))[:-1] / bins_per_group
    least_weight = group_weights.min(initial=np.inf)

    methods: list[Method] = []
    # The padding is one long gap, which the banded method solves well. So it counts only in a short series.
    counted_samples = size if len(valid) <= _MIN_PADDING else len(valid)
    mostly_missing = 2 * observed <= counted_samples
    # If the taper's leakage drowns the least weight, the banded solve stalls while it seems to have converged.
    leakage_dominates = _TAPER_LEAKAGE * weight.mean() > least_weight
    if not (mostly_missing or leakage_dominates):
        methods.append("banded")
    elif not mostly_missing and _kaiser_distortion(weight, band_width(size, missing, "kaiser")) < _MAX_DISTORTION:
        methods.append("kaiser")

    if missing**2 > MAX_PRECONDITIONER_ENTRIES / 3:  # a dense factor would take too much memory
        return [*methods, "observed"]
    dense_is_cheaper = missing**3 < _DENSE_BREAK_EVEN * observed
    too_steep_for_observed = weight.max() > _MAX_RANGE_FOR_OBSERVED * least_weight
    if dense_is_cheaper or too_steep_for_observed:
        return [*methods, "dense", "observed"]
    return [*methods, "observed", "dense"]


def _kaiser_distortion(weight: Floats, width: int) -> float:
    """Return the largest factor by which a band of this `width`, under the Kaiser taper, misstates Q's eigenvalues."""
    size = 2 * (len(weight) - 1)
    if size < 2 * width:
        return np.inf
    kernel = fft.irfft(weight, size)[:width] * kaiser_taper(width)
    ratios = (2 * fft.rfft(kernel, size).real - kernel[0]) / weight
    # The few lowest bins are left out. They are too slow for any band, and the correction for long gaps takes them.
    return float(np.abs(ratios[size // width // 8 :]).max())


def band_width(size: int, missing: int, method: Method = "banded") -> int:
    """Return the width of a method's preconditioner, counted in missing samples, at the FFT length `size`."""
    if method == "dense":
        return missing
    if method == "kaiser":  # its taper has a lower resolution, and the only alternatives are far costlier
        return 2 * band_width(size, missing)
    affordable_entries = max(_BAND_ENTRIES_PER_SAMPLE * size, _CHEAP_BAND_ENTRIES)
    width = np.clip(affordable_entries // missing, _MIN_BAND_WIDTH, _MAX_BAND_WIDTH)
    widest_worth_factoring = max(_CHEAP_BAND_ENTRIES // missing, _MAX_WIDTH_OF_LARGE_BAND)
    return int(min(width, widest_worth_factoring))


def float_type(size: int, power_range: float, error: float) -> type[np.floating[Any]]:
    """Return float32 if it is faster at this FFT `size` and gives energies to the relative `error`, or else float64.

    power_range: the ratio of the PSD's highest value to its lowest.
    """
    is_faster = size > _SAMPLES_IN_CACHE / 8
    is_accurate = _FLOAT32_ROUNDING * power_range < error
    return np.float32 if is_faster and is_accurate else np.float64


def rows_per_batch(size: int) -> int:
    """Return how many rows of `size` numbers to work on together: as many as fit in the cache, and at least one."""
    return max(1, _SAMPLES_IN_CACHE // size)


def scan_oversampling(accuracy: Accuracy, samples: int) -> int:
    """Return how many frequencies a periodogram should have in each interval 1/T, where T is the series' duration.

    Two suffice to find every peak, whose frequency is then refined. Four draw the peaks better, while that is cheap.
    """
    return 4 if accuracy.exact or samples < _SAMPLES_IN_CACHE else 2
