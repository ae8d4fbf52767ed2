"""Harmonic analysis of a disturbance that repeats each orbit of the satellite, such as the effect of eclipses.

Such a disturbance has hundreds of harmonics, too many to fit as regressors. So the cleaning's `search` estimates its
Fourier series from a fit's residual, and subtracts it:

1. Evaluate the Hann-tapered residual's Fourier transform at each multiple of the orbital frequency. Take the noise
   power from a running median of the transform halfway between the multiples.
2. Go on only if enough harmonics stand far above the noise.
3. Refine the fundamental frequency by maximising the summed power of the harmonics: first on a grid, and then by
   Newton's method.
4. Subtract each harmonic above 3σ, with its amplitude shrunk a little (soft thresholding).

A "signal" is a sinusoid that the fit is there to measure. A harmonic that cannot be resolved from a signal is never
subtracted. Its likely size widens the error bars instead. A frequency bin is 1 / duration wide.
"""

from collections.abc import Collection, Sequence

import numpy as np
from scipy import ndimage

from microscope_core.data.arrays import Complexes, Flags, Floats, Indices
from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.nufft import Transform
from microscope_core.series.cleaning.decimation import DecimatedResidual
from microscope_core.series.cleaning.detections import RESOLUTION_BINS, OrbitHarmonics
from microscope_core.series.noise.weights import weights_of

# With fewer orbits than this, the taper's main lobes leave no room to measure the noise between the harmonics.
MIN_ORBITS = 4
# The highest harmonic. Its period is six seconds, where the instrument's noise has a thousand times more power.
MAX_HARMONICS = 1000
# A harmonic counts as strong if its power is over this many times the noise power.
_STRONG_POWER = 13.0
# This many strong harmonics show that something repeats. Noise gives as many in one series of several thousand.
_MIN_STRONG_HARMONICS = 3
# Strong harmonics at the frequencies of known lines do not count towards that, since those lines can have regressors
# of their own. But if more than this many harmonics are strong in all, they are subtracted in any case.
_MAX_FITTED_LINES = 6
# Once something is known to repeat, each harmonic over this many times the noise power is subtracted. That is 3σ.
_SUBTRACTED_POWER = 4.5
# The noise power at a harmonic is the median of this many neighbouring values. More would follow the spectrum less.
_NOISE_MEDIAN_VALUES = 31
# The part of each subtracted amplitude that is left in, in units of its rms error. The Hann-tapered estimate has 3/2 of
# the least possible variance. With this much left, the residual has the noise's own power at the harmonic, so the
# estimate of the noise spectrum is not biased.
_SHRINKAGE = 3**-0.5
# The fundamental may differ from the measured orbital frequency by this fraction. The Sun, which causes the eclipses,
# moves by a part in 5,000 of a turn during each orbit.
_MAX_DETUNING = 3e-3
# The grid of fundamentals has at most this many points on each side of the orbital frequency, which bounds its cost.
_MAX_GRID_POINTS = 100
# The number of Newton steps that refine the fundamental. Each moves the highest strong harmonic by a bin at most.
_NEWTON_STEPS = 4
# In units of its rms error. A smaller change of a harmonic is not worth another round of the search.
_CONVERGED_CHANGE = 2.0
# In bins. The error of a subtracted harmonic nearer than this to a signal leaks into it, so it needs regressors too.
_NEAR_SIGNAL_BINS = 6.0
# The size of a harmonic that lies under a signal is judged from this many of the nearest other harmonics.
_NEIGHBOUR_HARMONICS = 4


def estimate_harmonics(
    residual: DecimatedResidual,
    known: OrbitHarmonics | None,
    orbital_frequency: float,
    signals: Sequence[float],
    known_lines: Collection[float],
) -> OrbitHarmonics | None:
    """Return the harmonics to subtract, by the module's four steps. Frequencies are in Hz.

    The result is `known` itself if the new estimate hardly differs. It is None if nothing repeats, or if the series has
    too few orbits or harmonics to tell.

    known: the harmonics that have already been subtracted from `residual`, if any.
    known_lines: the frequencies of lines which, by themselves, are no sign of a repeating disturbance.
    """
    interval = residual.interval
    fundamental = known.frequency if known else orbital_frequency
    # The harmonics reach up to half the Nyquist frequency of the decimated residual.
    orders = np.arange(1, min(MAX_HARMONICS, int(0.25 / interval / fundamental)) + 1)
    if residual.duration * orbital_frequency < MIN_ORBITS or len(orders) < _NOISE_MEDIAN_VALUES:
        return None
    already_subtracted = known.values(residual.positions, residual.fs) * residual.weights if known else 0.0
    taper = residual.hann * residual.weights
    # With this normalisation, the transform at a sinusoid's frequency is its complex amplitude in the series' unit.
    taper *= 2 / (taper @ residual.weights)
    # Row 0 is the residual as it is. Row 1 is the residual with the known harmonics put back.
    transform = Transform(np.array([residual.values, residual.values + already_subtracted]) * taper, len(taper) // 2)

    def amplitudes_at(frequencies: Floats) -> Complexes:
        """Return both rows' complex amplitudes, shape (2, len(frequencies)), with the phases of the first sample."""
        normalised = frequencies * interval
        return np.asarray(transform.at(normalised) * np.exp(-2j * np.pi * normalised * transform.origin))

    power_between = np.abs(amplitudes_at((orders + 0.5) * fundamental)[0]) ** 2
    # The power of noise is exponentially distributed, so its mean is its median over ln 2.
    noise_power = ndimage.median_filter(power_between, _NOISE_MEDIAN_VALUES, mode="mirror") / np.log(2)
    resolution = RESOLUTION_BINS / residual.duration
    resolved = ~_is_near(orders * fundamental, [0.0, *signals], resolution)

    if known is None:
        is_strong = np.abs(amplitudes_at(orders * orbital_frequency)[0]) ** 2 > _STRONG_POWER * noise_power
        strong_frequencies = orders[resolved & is_strong] * orbital_frequency
        unexplained = np.count_nonzero(~_is_near(strong_frequencies, known_lines, resolution))
        if unexplained < _MIN_STRONG_HARMONICS and len(strong_frequencies) <= _MAX_FITTED_LINES:
            return None
        on_grid = _grid_search(transform, orders[resolved], noise_power[resolved], orbital_frequency * interval)
        fundamental = on_grid / interval
    fundamental = _newton_search(transform, orders[resolved], noise_power[resolved], fundamental * interval) / interval

    measured = amplitudes_at(orders * fundamental)[1]
    relative_power = np.abs(measured) ** 2 / noise_power
    shrunk = measured * (1 - _SHRINKAGE / np.sqrt(relative_power))
    amplitudes = np.where(resolved & (relative_power > _SUBTRACTED_POWER), shrunk, 0)
    harmonics = OrbitHarmonics(fundamental, tuple(amplitudes.real.tolist()), tuple((-amplitudes.imag).tolist()))
    if known is None or _differ_significantly(harmonics, known, residual.duration, noise_power):
        return harmonics
    return known


def harmonics_near_signals(harmonics: OrbitHarmonics, signals: Sequence[float], duration: float) -> dict[str, float]:
    """Return the subtracted harmonics that lie so near to a signal that they also need regressors.

    The result maps a label such as "18 f_orb" to a frequency. Frequencies are in Hz, and `duration` is in seconds.
    """
    frequencies = harmonics.frequency * np.arange(1, len(harmonics.cosines) + 1)
    needs_regressors = _is_near(frequencies, signals, _NEAR_SIGNAL_BINS / duration) & (harmonics.amplitudes > 0)
    by_label = {}
    for index in np.flatnonzero(needs_regressors):
        label = "f_orb" if index == 0 else f"{index + 1} f_orb"
        by_label[label] = float(frequencies[index])
    return by_label


def unresolved_harmonics(harmonics: OrbitHarmonics, signals: Sequence[float], duration: float) -> dict[float, float]:
    """Return the likely amplitude, by frequency, of each harmonic that cannot be resolved from a signal.

    Such a harmonic cannot be measured, so it is given the rms amplitude of its neighbours, scaled to its own order.
    Frequencies are in Hz, and `duration` is in seconds.
    """
    orders = np.arange(1, len(harmonics.cosines) + 1)
    unresolved = _is_near(orders * harmonics.frequency, signals, RESOLUTION_BINS / duration)
    # The harmonics of any waveform with edges fall as 1 / order, so this product is about constant.
    amplitude_times_order = harmonics.amplitudes * orders
    likely_amplitudes = {}
    for order in orders[unresolved].tolist():
        distances = np.where(unresolved, np.inf, np.abs(orders - order))
        neighbours = np.argsort(distances, kind="stable")[:_NEIGHBOUR_HARMONICS]
        rms = np.linalg.norm(amplitude_times_order[neighbours]) / _NEIGHBOUR_HARMONICS**0.5
        likely_amplitudes[order * harmonics.frequency] = float(rms / order)
    return likely_amplitudes


def unresolved_harmonic_covariance(
    unresolved: dict[float, float], fit: Fit, problem: Problem, scale: Floats | None
) -> Floats:
    """Return the covariance, shape (k, k), that harmonics of unknown phase add to the parameters of `fit`.

    unresolved: each harmonic's amplitude, by its frequency in Hz.
    problem: the regression that was fitted, which has been divided by `scale`.
    scale: shape (n,), the relative noise amplitude; None if the noise is stationary.
    """
    # These are ∂θ/∂y, shape (k, n), for the series in its own unit.
    weights = weights_of(fit, problem) / (1.0 if scale is None else scale)
    covariance = np.zeros(fit.covariance.shape)
    for frequency, amplitude in unresolved.items():
        phase = 2 * np.pi * frequency / problem.fs * np.arange(len(problem.y))
        responses = (amplitude * weights) @ np.column_stack([np.cos(phase), np.sin(phase)])
        # At a random phase, the cosine and the sine each carry half of the squared amplitude.
        covariance += responses @ responses.T / 2
    return covariance


def _is_near(frequencies: Floats, others: Collection[float], distance: float) -> Flags:
    """Return, for each of the `frequencies`, whether any of the `others` lies within `distance` of it."""
    # The infinity keeps the minimum defined when there are no others.
    separations = np.abs(frequencies[:, None] - np.array([*others, np.inf]))
    return np.asarray(separations.min(axis=1) < distance)


def _relative_power(transform: Transform, orders: Indices, noise_power: Floats, fundamental: float) -> Floats:
    """Return the power of each harmonic over its `noise_power`, with the known harmonics put back (row 1).

    fundamental: in cycles per point of the decimated residual.
    """
    return np.asarray(np.abs(transform.at(orders * fundamental)[1]) ** 2 / noise_power)


def _grid_search(transform: Transform, orders: Indices, noise_power: Floats, fundamental: float) -> float:
    """Return the frequency, on a grid round `fundamental`, whose harmonics have the greatest summed relative power.

    Only the harmonics up to the highest strong one count, and the grid is made fine enough for that one. Both
    frequencies are in cycles per point of the decimated residual.
    """
    is_strong = _relative_power(transform, orders, noise_power, fundamental) > _STRONG_POWER
    count = int(np.flatnonzero(is_strong)[-1]) + 1
    orders = orders[:count]
    noise_power = noise_power[:count]
    # From one grid point to the next, the highest harmonic moves by about half a bin.
    max_shift_in_bins = _MAX_DETUNING * orders[-1] * fundamental * transform.rows.shape[1]
    points_per_side = min(int(max_shift_in_bins * 2) + 1, _MAX_GRID_POINTS)
    grid = fundamental * (1 + np.linspace(-_MAX_DETUNING, _MAX_DETUNING, 2 * points_per_side + 1))
    return float(max(grid, key=lambda trial: _relative_power(transform, orders, noise_power, trial).sum()))


def _newton_search(transform: Transform, orders: Indices, noise_power: Floats, fundamental: float) -> float:
    """Return the frequency near `fundamental` at which the strong harmonics' summed relative power peaks.

    This is Newton's method with finite differences. Both frequencies are in cycles per point of the decimated residual.
    """
    is_strong = _relative_power(transform, orders, noise_power, fundamental) > _STRONG_POWER
    if not is_strong.any():
        return fundamental
    orders = orders[is_strong]
    noise_power = noise_power[is_strong]
    # This spacing moves the highest harmonic by a tenth of a bin.
    spacing = 0.1 / (orders[-1] * transform.rows.shape[1])
    for _ in range(_NEWTON_STEPS):
        below, centre, above = (
            _relative_power(transform, orders, noise_power, fundamental + side * spacing).sum() for side in (-1, 0, 1)
        )
        concavity = 2 * centre - below - above
        if concavity > 0:
            fundamental += spacing * float(np.clip((above - below) / (2 * concavity), -10, 10))
    return fundamental


def _differ_significantly(new: OrbitHarmonics, old: OrbitHarmonics, duration: float, noise_power: Floats) -> bool:
    """Return whether any harmonic differs enough between two estimates to be worth another round of the search.

    A harmonic's mean squared difference has two parts: the difference at the middle of the series, and the drift of the
    phase towards the ends if the fundamentals differ. `duration` is in seconds.
    """
    count = len(noise_power)
    orders = np.arange(1, count + 1)
    # This is the phase, in radians, by which the two estimates drift apart over half of the series.
    phase_drift = np.pi * orders * (new.frequency - old.frequency) * duration

    def amplitudes_of(estimate: OrbitHarmonics) -> Complexes:
        """Return the complex amplitudes of the first `count` harmonics, with zero for any that the estimate lacks."""
        amplitudes = np.subtract(estimate.cosines, 1j * np.array(estimate.sines))
        return np.pad(amplitudes, (0, count))[:count]

    new_amplitudes = amplitudes_of(new)
    old_amplitudes = amplitudes_of(old)
    at_middle = np.abs(new_amplitudes * np.exp(1j * phase_drift) - old_amplitudes) ** 2
    towards_ends = np.abs(old_amplitudes * phase_drift) ** 2 / 3
    changes = (at_middle + towards_ends) / noise_power
    # A harmonic that has just crossed the threshold for subtraction jumps from or to zero, so it is allowed more.
    is_in_both = (new_amplitudes != 0) & (old_amplitudes != 0)
    limits = np.where(is_in_both, _CONVERGED_CHANGE**2, _STRONG_POWER / 2)
    return bool(np.any(changes > limits))
