"""Fit an even grid to the times of samples, allowing for absent samples and for jitter.

1. Estimate the grid's step as the mean of the differences between times that skip no sample.
2. Round each difference to a whole number of steps. The running sum gives each sample's index i on the grid.
3. Fit t = start + step × i by least squares, and repeat steps 2 and 3 with the better step.
4. Refuse the times if any lies more than a quarter of a step from its grid point.

Both users' tables and the mission's files are placed on their grids in this way.
"""

from collections.abc import Callable

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Flags, Floats, Indices, check_size
from microscope_core.errors import InputError

# How far a time may lie from its grid point, in steps. With more, the difference between two times could be wrong by
# over half a step, and would be rounded to the wrong number of steps.
MAX_JITTER = 0.25


@frozen(eq=False)
class Grid:
    """The evenly spaced times start + step × i, from i = 0 to the index of the last sample.

    start: the time of the first grid point.
    step: the time between grid points, in the unit of `start`.
    indices: the index i of each sample that is present, in rising order. The other grid points are gaps.
    """

    start: float
    step: float
    indices: Indices

    @property
    def size(self) -> int:
        """Return the number of grid points, gaps included."""
        return int(self.indices[-1]) + 1

    @property
    def times(self) -> Floats:
        """Return the time of every grid point, gaps included."""
        return self.start + self.step * np.arange(self.size)


def is_single_step(steps: Floats) -> Flags:
    """Return, for each difference between successive times, whether it seems to skip no sample."""
    # The first decile is a single step even if most samples are absent. A long record is thinned, for speed.
    stride = max(1, len(steps) // 100_000)
    short_step = np.quantile(steps[::stride], 0.1, method="lower")
    # The range leaves room for jitter, but excludes a double step.
    return np.asarray((steps > 0.6 * short_step) & (steps < 1.7 * short_step))


def max_grid_size(rows: int) -> int:
    """Return the most grid points that `rows` samples may plausibly span. A larger grid points to a misdated row."""
    return 100_000 + 50 * rows


def even_grid(times: Floats, source: str, row: Callable[[int], str]) -> Grid:
    """Return the even grid on which the rising `times` lie, or raise InputError if there is none.

    source: names the file or the array in error messages.
    row: names a sample in error messages, given its index in `times`.
    """
    if len(times) < 2:
        raise InputError(f"{source} has fewer than two dated samples, so it has no sampling rate. Give more data.")
    steps = np.diff(times)
    if not np.all(steps > 0):
        bad = int(np.argmin(steps > 0))
        fault = "repeats the time of" if steps[bad] == 0 else "is not dated after"
        raise InputError(f"{source}: {row(bad + 1)} {fault} {row(bad)}. Mend or remove one of them.")

    single_steps = steps[is_single_step(steps)]
    step_counts = np.rint(steps / single_steps.mean())
    size = step_counts.sum() + 1
    if size > max_grid_size(len(times)):
        longest = int(np.argmax(step_counts))
        raise InputError(
            f"{source}: the jump from {row(longest)} to {row(longest + 1)} implies {step_counts[longest] - 1:,.0f} "
            f"missing samples, against {len(times):,} present. One of the two is misdated: mend it, or split the file "
            "there."
        )
    check_size(size, source)

    elapsed = times - times[0]
    # Fit twice, because a long gap is counted correctly only with the precise step that the whole span gives.
    for _ in range(2):
        indices = np.r_[0, np.cumsum(step_counts)]
        centred = indices - indices.mean()
        step = float(centred @ elapsed / (centred @ centred))
        step_counts = np.rint(steps / step)
    residuals = elapsed - step * indices
    intercept = float(residuals.mean())
    residuals -= intercept

    if step_counts.min() < 1 or np.abs(residuals).max() > MAX_JITTER * step:
        misfits = np.abs(steps / step - np.maximum(step_counts, 1))
        bad = int(np.argmax(misfits)) + 1
        raise InputError(
            f"{source} is not evenly sampled: the usual step is {np.median(single_steps):.6g}, but {row(bad)} comes "
            f"{steps[bad - 1]:.6g} after the one before. Mend the times, or resample the series on an even grid."
        )
    if np.abs(residuals).max() < 1e-6 * step:
        # The times have no jitter. Take the grid from the two ends, so that the fit's rounding does not move it.
        return Grid(float(times[0]), float(elapsed[-1] / indices[-1]), indices.astype(np.intp))
    return Grid(float(times[0]) + intercept, step, indices.astype(np.intp))
