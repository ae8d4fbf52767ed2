"""A drift that dies away from the first sample on, as a sum of decays whose time constants follow the data."""

import numpy as np
from scipy import ndimage, optimize

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.problem import Problem
from microscope_core.numerics.interpolation import bridged
from microscope_core.numerics.regression import Regression
from microscope_core.series.cleaning.findings import Decay
from microscope_core.series.cleaning.peaks import MEDIAN_OF_NORMAL
from microscope_core.series.cleaning.residual import Residual

# In seconds: the residual is averaged over this long, four times over, which leaves nothing of its loud fast part.
_BLOCK, _PASSES = 32.0, 4
_FEWEST_BLOCKS = 64
# In blocks: anything shorter than this is a glitch.
_SHORTEST = 3.0
# Four decays, each with its derivative, follow a logarithm or a power of time over three decades.
_MOST_DECAYS = 4
# χ² for one more decay, whose time constant was searched for; and for changing those that there are.
_NEW, _RETUNED = 40.0, 4.0
# In σ: a change between blocks that differs this much from its neighbours' is a leap or a glitch.
_OUTLYING = 5.0
# Two decays whose time constants are closer than this factor are one, with its derivative.
_APART = 1.5


def first_decays(problem: Problem) -> tuple[Decay, ...]:
    """Before any fit, which a warm-up far above the noise would make slow."""
    if len(problem.y) < _FEWEST_BLOCKS * _BLOCK * problem.fs:
        return ()
    left = bridged(problem.y - problem.design @ Regression.of(problem).start, problem.valid)
    found: tuple[Decay, ...] = ()
    while len(more := _decays_of(left, problem.fs, found)) > len(found):
        found = more
    # A glitch or a gap near the start draws a decay to the shortest that is allowed.
    return found if any(decay.constant > _APART * _SHORTEST * _BLOCK * problem.fs for decay in found) else ()


def decays_in(residual: Residual, known: tuple[Decay, ...], scale: Floats | None) -> tuple[Decay, ...]:
    """`known`, if those are still right."""
    samples = residual.samples
    if samples < _FEWEST_BLOCKS * _BLOCK * residual.fs:
        return known
    whole = residual.filled[:samples] * residual.unit * (1.0 if scale is None else scale)
    for name, column in (column for decay in known for column in decay.columns(samples)):
        whole += residual.values[name] * column
    return _decays_of(whole, residual.fs, known)


def _decays_of(values: Floats, fs: float, known: tuple[Decay, ...]) -> tuple[Decay, ...]:
    """The changes from block to block are fitted: red noise is about white in them, and a leap spoils only a few."""
    block = max(round(_BLOCK * fs), 1)
    changes, constants = _changes(values, block), np.array([decay.constant / block for decay in known])
    rest = _remainder(changes, np.ones(len(changes), bool), constants, slopes=True)
    rough = np.abs(rest - ndimage.median_filter(rest, 4 * _PASSES + 1, mode="nearest"))
    used = rough <= _OUTLYING * np.median(rough) / MEDIAN_OF_NORMAL
    left = _misfit(changes, used, constants, slopes=True)
    if known:
        retuned = _tuned(changes, used, constants)
        if _gain(left, _misfit(changes, used, retuned, slopes=True), used) > _RETUNED:
            return _decays(retuned * block)
    if len(known) >= _MOST_DECAYS:
        return known
    starts = [np.r_[constants, constant] for constant in np.geomspace(_SHORTEST, len(changes), 16)]
    start = min(starts, key=lambda start: _misfit(changes, used, start))
    if _gain(left, _misfit(changes, used, start, slopes=True), used) < _NEW:
        return known
    more = _tuned(changes, used, start)
    apart = np.all(np.diff(np.log(np.sort(more))) > np.log(_APART))
    return _decays(more * block) if apart and _gain(left, _misfit(changes, used, more), used) > _NEW else known


def _changes(values: Floats, block: int) -> Floats:
    """A decay stays a decay, and a cubic becomes a parabola."""
    for _ in range(_PASSES):
        values = ndimage.uniform_filter1d(values, block)
    reach = _PASSES * (block // 2 + 1)
    return np.diff(values[reach:-reach:block])


def _remainder(changes: Floats, used: Flags, constants: Floats, slopes: bool = False) -> Floats:
    places = np.flatnonzero(used)
    ages = places[:, None] / constants
    decays = [np.exp(-ages), ages * np.exp(-ages)][: 1 + slopes]
    columns = np.hstack([np.vander(2 * places / len(used) - 1, 3), *decays])
    return np.asarray(changes[used] - columns @ np.linalg.lstsq(columns, changes[used], rcond=None)[0])


def _misfit(changes: Floats, used: Flags, constants: Floats, slopes: bool = False) -> float:
    return float(np.sum(_remainder(changes, used, constants, slopes) ** 2))


def _gain(before: float, after: float, used: Flags) -> float:
    """In χ². The averaging leaves only every second change independent."""
    return (before / after - 1) * np.count_nonzero(used) / 2 if after else 0.0


def _tuned(changes: Floats, used: Flags, constants: Floats) -> Floats:
    unit, bounds = np.std(changes[used]) or 1.0, np.log([0.99 * _SHORTEST, 1.01 * len(changes)])

    def remainder(logarithms: Floats) -> Floats:
        return _remainder(changes / unit, used, np.exp(logarithms))

    found = optimize.least_squares(remainder, np.log(constants).clip(*bounds), bounds=tuple(bounds), max_nfev=30)
    return np.asarray(np.exp(found.x))


def _decays(constants: Floats) -> tuple[Decay, ...]:
    return tuple(Decay(index, constant) for index, constant in enumerate(sorted(constants.tolist()), 1))
