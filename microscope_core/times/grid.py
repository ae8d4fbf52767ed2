"""Placing dated samples on an even grid."""

from collections.abc import Callable

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Flags, Floats, Indices, check_size
from microscope_core.errors import InputError

# Of one step.
JITTER = 0.25


@frozen(eq=False)
class Grid:
    """The times start + step × i for i < size; `places` holds the i of each dated sample."""

    start: float
    step: float
    places: Indices

    @property
    def size(self) -> int:
        return int(self.places[-1]) + 1

    @property
    def times(self) -> Floats:
        return self.start + self.step * np.arange(self.size)


def single_steps(steps: Floats) -> Flags:
    """Those across which no row is absent."""
    short = np.quantile(steps[:: max(1, len(steps) // 100_000)], 0.1, method="lower")
    return np.asarray((steps > 0.6 * short) & (steps < 1.7 * short))


def most_points(rows: int) -> int:
    """Of a grid for so many rows."""
    return 100_000 + 50 * rows


def even_grid(times: Floats, source: str, row: Callable[[int], str]) -> Grid:
    """The grid that rising `times` lie on, with absent rows and slight jitter. `row` names a sample in messages."""
    if len(times) < 2:
        raise InputError(f"{source} has fewer than two dated samples, so it has no sampling rate. Give more data.")
    steps = np.diff(times)
    if not np.all(steps > 0):
        bad = int(np.argmin(steps > 0))
        fault = "repeats the time of" if steps[bad] == 0 else "is not dated after"
        raise InputError(f"{source}: {row(bad + 1)} {fault} {row(bad)}. Mend or remove one of them.")
    single = steps[single_steps(steps)]
    counts = np.rint(steps / single.mean())
    total, longest = counts.sum() + 1, int(np.argmax(counts))
    if total > most_points(len(times)):
        raise InputError(
            f"{source}: the jump from {row(longest)} to {row(longest + 1)} implies {counts[longest] - 1:,.0f} missing "
            f"samples, against {len(times):,} present. One of the two is misdated: mend it, or split the file there."
        )
    check_size(total, source)
    elapsed = times - times[0]
    for _ in range(2):  # a long gap is counted right only with the step that the whole span gives
        places = np.r_[0, np.cumsum(counts)]
        centred = places - places.mean()
        step = float(centred @ elapsed / (centred @ centred))
        counts = np.rint(steps / step)
    offsets = elapsed - step * places
    offsets -= (centre := float(offsets.mean()))
    if counts.min() < 1 or np.abs(offsets).max() > JITTER * step:
        off_step = np.abs(steps / step - np.maximum(counts, 1))
        bad = int(np.argmax(off_step)) + 1
        raise InputError(
            f"{source} is not evenly sampled: the usual step is {np.median(single):.6g}, but {row(bad)} comes "
            f"{steps[bad - 1]:.6g} after the one before. Mend the times, or resample the series on an even grid."
        )
    if np.abs(offsets).max() < 1e-6 * step:  # keep exact times exact
        return Grid(float(times[0]), float(elapsed[-1] / places[-1]), places.astype(np.intp))
    return Grid(float(times[0]) + centre, step, places.astype(np.intp))
