"""Whatever repeats each orbit, such as eclipses: hundreds of lines, which are subtracted rather than fitted.

Each multiple of the orbital frequency is measured through a Hann taper, and the noise halfway between them.
"""

from collections.abc import Collection, Sequence

import numpy as np
from scipy import ndimage

from microscope_core.data.arrays import Complexes, Flags, Floats, Indices
from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.transform import Transform
from microscope_core.series.cleaning.findings import RESOLVED, Repeating
from microscope_core.series.cleaning.slow import SlowResidual
from microscope_core.series.noise.weights import weights_of

# With fewer, the taper's main lobes leave no room for the noise between them.
FEWEST_ORBITS = 4
# The highest multiple: a period of six seconds, where the instrument is a thousand times noisier in power.
MOST_MULTIPLES = 1000
# Power over the noise's. So many must pass the first before anything is said to repeat, which noise does in one
# session in several thousand. Those that pass the second, 3σ, are then subtracted.
_STANDS_OUT, _FEWEST, _SUBTRACTED = 13.0, 3, 4.5
# So many listed lines can each have their own regressors.
_MOST_FITTED = 6
# The noise is the median of this many values.
_NEIGHBOURS = 31
# A Hann taper has 3/2 of the least variance. With this much of each line left, in its σ, the residual has the
# noise's own power there, and the spectrum is learnt as it is.
_LEFT = 3**-0.5
# The period may differ from the measured orbit's by this share: the Sun moves by a part in 5,000 of a turn each orbit.
_DETUNED, _TUNING_STEPS = 3e-3, 4
# In σ: a smaller change is not worth another round.
_SETTLED = 2.0
# In bins: nearer than this to a signal, a multiple's own error leaks into it, so it needs regressors.
_BESIDE = 6.0


def repeating_in(
    slow: SlowResidual, known: Repeating | None, orbit: float, signals: Sequence[float], listed: Collection[float]
) -> Repeating | None:
    """`known`, if that is still right. orbit, signals: in Hz. listed: lines that are no sign of it by themselves."""
    fundamental = known.frequency if known else orbit
    multiples = np.arange(1, min(MOST_MULTIPLES, int(0.25 / slow.step / fundamental)) + 1)
    if slow.duration * orbit < FEWEST_ORBITS or len(multiples) < _NEIGHBOURS:
        return None
    held = known.values(slow.places, slow.fs) * slow.gain if known else 0.0
    weights = slow.hann * slow.gain
    weights *= 2 / (weights @ slow.gain)
    transform = Transform(np.array([slow.values, slow.values + held]) * weights, len(weights) // 2)

    def measured(frequencies: Floats) -> Complexes:
        """In the residual, and in it with `known` put back; with the phases at the first sample."""
        cycles = frequencies * slow.step
        return np.asarray(transform.at(cycles) * np.exp(-2j * np.pi * cycles * transform.origin))

    between = np.abs(measured((multiples + 0.5) * fundamental)[0]) ** 2
    level = ndimage.median_filter(between, _NEIGHBOURS, mode="mirror") / np.log(2)
    free = ~_near(multiples * fundamental, [0.0, *signals], RESOLVED / slow.duration)
    if known is None:
        standing = multiples[free & (np.abs(measured(multiples * orbit)[0]) ** 2 > _STANDS_OUT * level)] * orbit
        unlisted = np.count_nonzero(~_near(standing, listed, RESOLVED / slow.duration))
        if unlisted < _FEWEST and len(standing) <= _MOST_FITTED:
            return None
        fundamental = _best_of_grid(transform, multiples[free], level[free], orbit * slow.step) / slow.step
    fundamental = _tuned(transform, multiples[free], level[free], fundamental * slow.step) / slow.step
    whole = measured(multiples * fundamental)[1]
    power = np.abs(whole) ** 2 / level
    amplitudes = np.where(free & (power > _SUBTRACTED), whole * (1 - _LEFT / np.sqrt(power)), 0)
    found = Repeating(fundamental, tuple(amplitudes.real.tolist()), tuple((-amplitudes.imag).tolist()))
    return found if known is None or _differ(found, known, slow, level) else known


def multiples_beside(repeating: Repeating, signals: Sequence[float], duration: float) -> dict[str, float]:
    """Those that need regressors, in Hz by label."""
    frequencies = repeating.frequency * np.arange(1, len(repeating.cosines) + 1)
    beside = _near(frequencies, signals, _BESIDE / duration) & (repeating.amplitudes > 0)
    return {f"{index + 1} f_orb".removeprefix("1 "): float(frequencies[index]) for index in np.flatnonzero(beside)}


def hidden_multiples(repeating: Repeating, signals: Sequence[float], duration: float) -> dict[float, float]:
    """Those that cannot be told from a signal, in Hz, each with the rms amplitude of its neighbours."""
    amplitudes, multiples = repeating.amplitudes, np.arange(1, len(repeating.cosines) + 1)
    hidden, found = _near(multiples * repeating.frequency, signals, RESOLVED / duration), {}
    for multiple in multiples[hidden].tolist():
        nearest = np.argsort(np.where(hidden, np.inf, np.abs(multiples - multiple)), kind="stable")[:4]
        # The harmonics of anything with edges fall as 1/k.
        found[multiple * repeating.frequency] = float(np.linalg.norm((amplitudes * multiples)[nearest]) / 2 / multiple)
    return found


def hidden_scatter(hidden: dict[float, float], fit: Fit, problem: Problem, scale: Floats | None) -> Floats:
    """The covariance that those multiples add to the parameters, at phases that nobody knows."""
    weights, scatter = weights_of(fit, problem) / (1.0 if scale is None else scale), np.zeros(fit.covariance.shape)
    for frequency, amplitude in hidden.items():
        phase = 2 * np.pi * frequency / problem.fs * np.arange(len(problem.y))
        responses = amplitude * weights @ np.column_stack([np.cos(phase), np.sin(phase)])
        scatter += responses @ responses.T / 2
    return scatter


def _near(frequencies: Floats, others: Collection[float], reach: float) -> Flags:
    return np.asarray(np.abs(frequencies[:, None] - np.array([*others, np.inf])).min(axis=1) < reach)


def _power(transform: Transform, multiples: Indices, level: Floats, cycles: float) -> Floats:
    return np.asarray(np.abs(transform.at(multiples * cycles)[1]) ** 2 / level)


def _best_of_grid(transform: Transform, multiples: Indices, level: Floats, cycles: float) -> float:
    """The grid is fine enough for the multiples that stand out, and they are all that count."""
    standing = _power(transform, multiples, level, cycles) > _STANDS_OUT
    chosen = slice(int(np.flatnonzero(standing)[-1]) + 1)
    count = int(_DETUNED * multiples[chosen][-1] * cycles * transform.rows.shape[1] * 2) + 1
    grid = cycles * (1 + np.linspace(-_DETUNED, _DETUNED, 2 * min(count, 100) + 1))
    return float(max(grid, key=lambda one: _power(transform, multiples[chosen], level[chosen], one).sum()))


def _tuned(transform: Transform, multiples: Indices, level: Floats, cycles: float) -> float:
    """By Newton's method, to where the lines that stand out are highest."""
    standing = _power(transform, multiples, level, cycles) > _STANDS_OUT
    if not standing.any():
        return cycles
    multiples, level = multiples[standing], level[standing]
    step = 0.1 / (multiples[-1] * transform.rows.shape[1])
    for _ in range(_TUNING_STEPS):
        low, middle, high = (_power(transform, multiples, level, cycles + side * step).sum() for side in (-1, 0, 1))
        if (curvature := 2 * middle - low - high) > 0:
            cycles += step * float(np.clip((high - low) / (2 * curvature), -10, 10))
    return cycles


def _differ(found: Repeating, known: Repeating, slow: SlowResidual, level: Floats) -> bool:
    """At the middle of the series, and by the slip of the phases towards its ends."""
    multiples = np.arange(1, len(level) + 1)
    slip = np.pi * multiples * (found.frequency - known.frequency) * slow.duration
    new, old = (np.resize(np.subtract(one.cosines, 1j * np.array(one.sines)), len(level)) for one in (found, known))
    changes = (np.abs(new * np.exp(1j * slip) - old) ** 2 + np.abs(old * slip) ** 2 / 3) / level
    return bool(np.any(changes > np.where((new != 0) & (old != 0), _SETTLED**2, _STANDS_OUT / 2)))
