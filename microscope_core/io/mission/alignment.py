"""Resampling a channel (one recorded quantity) from its own dates onto the even time grid of the accelerations.

The mission's files date each channel separately, and sample some more slowly. `resample` has two methods:

- If the channel was sampled together with the accelerations, each sample is copied to the nearest grid point.
- Otherwise an interpolating spline, by default of degree 5, is evaluated on the grid. It can also give derivatives.

Grid points in the channel's gaps, or beyond its ends, are marked as invalid. Their values are interpolated linearly,
or held constant beyond the ends, only so that they are finite.
"""

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.errors import InputError
from microscope_core.numerics.interpolation import interpolate_gaps
from microscope_core.times.grid import Grid

# The number of samples from which a channel's median step is found. Using all of them would only cost more time.
_SAMPLES_FOR_MEDIAN = 10_000
# A channel may be copied to the grid only if its median step differs from the grid's by less than this fraction.
_STEP_TOLERANCE = 0.2
# In grid steps, the largest mean offset of its dates from the grid that allows a copy. Copying ignores that offset.
_LARGEST_MEAN_OFFSET = 0.01
# In grid steps, the largest offset of any one date that allows a copy. Under half a step, the nearest point is clear.
_LARGEST_JITTER = 0.3
# In the channel's median steps, the length from which an interval between valid samples is a gap. So the spline is
# used across one missing sample, but not across two.
_SHORTEST_GAP = 2.5
# In grid steps, how far past the channel's first and last samples the spline is used. It allows for rounded dates.
_END_MARGIN = 0.01


@frozen(eq=False)
class DatedSeries:
    """One component of a channel, at the n dates of its own file.

    times: the dates in s, shape (n,).
    values: the samples, shape (n,).
    valid: whether each sample can be used, shape (n,).
    source: the name of its file, for messages.
    """

    times: Floats
    values: Floats
    valid: Flags
    source: str

    @property
    def median_step(self) -> float:
        """The median time between the first samples, in s, or zero if there is only one sample."""
        steps = np.diff(self.times[:_SAMPLES_FOR_MEDIAN])
        return float(np.median(steps)) if len(steps) else 0.0


def model_times(dates: Floats, grid: Grid, source: str, late_by: float) -> Floats:
    """Return a model channel's dates as seconds on the accelerations' clock.

    The model channels are those that were computed on the ground, such as gravity and the attitude. Their files do not
    say whether `dates` are in ms or in s, so we take the unit in which they overlap the grid. If both do, we take the
    one that gives a duration nearer in ratio to the grid's.

    source: the name of the file, for messages.
    late_by: the seconds by which the dates are late.
    """
    duration = grid.step * grid.size

    def duration_mismatch(times: Floats) -> float:
        return float(abs(np.log((np.ptp(times) + grid.step) / duration)))

    candidates = [times for times in (dates / 1000 - late_by, dates - late_by) if overlaps(times, grid)]
    if not candidates:
        raise no_overlap_error(source, dates, grid)
    return min(candidates, key=duration_mismatch)


def resample(series: DatedSeries, grid: Grid, *, degree: int = 5, derivatives: int = 0) -> tuple[list[Floats], Flags]:
    """Return a series on the grid, as a list of arrays and a mask. Each has shape (grid.size,).

    The list holds the values, followed by their first `derivatives` time derivatives (per second). The mask is true
    where the series has valid samples near enough. `degree` is that of the spline, if one is needed.
    """
    if not np.all(np.diff(series.times) > 0):
        raise InputError(f"The dates of {series.source} repeat or go backwards. Copy or export them again.")
    if np.count_nonzero(series.valid) < 2:
        raise InputError(f"{series.source} has no valid samples: all are masked, zero or not finite. Check the file.")
    if not overlaps(series.times, grid):
        raise no_overlap_error(series.source, series.times, grid)
    # The samples' positions, and the spacing between them, are counted in steps of the grid.
    positions = (series.times - grid.start) / grid.step
    spacing = float(np.median(np.diff(positions[:_SAMPLES_FOR_MEDIAN])))
    if not derivatives and abs(spacing - 1) < _STEP_TOLERANCE:
        indices = _matching_grid_indices(positions)
        if indices is not None:
            values, valid = _copy_to_grid(series, indices, grid)
            return [values], valid

    from scipy.interpolate import make_interp_spline

    known = positions[series.valid]
    wanted = np.arange(grid.size, dtype=float)
    valid = _is_covered(wanted, known, spacing)
    if not valid.any():
        raise no_overlap_error(series.source, series.times[series.valid], grid)
    spline = make_interp_spline(known, series.values[series.valid], k=min(degree, len(known) - 1))
    # A spline can swing wide across a gap, so straight lines replace it wherever it is not valid.
    orders = range(derivatives + 1)
    return [interpolate_gaps(spline(wanted, nu=order) / grid.step**order, valid) for order in orders], valid


def _matching_grid_indices(positions: Floats) -> Indices | None:
    """Return the nearest grid index to each position, or None if they differ by more than the clock's jitter."""
    nearest = np.rint(positions)
    offsets = positions - nearest
    if abs(offsets.mean()) > _LARGEST_MEAN_OFFSET or np.abs(offsets).max() > _LARGEST_JITTER:
        return None
    return nearest.astype(np.intp)


def _copy_to_grid(series: DatedSeries, indices: Indices, grid: Grid) -> tuple[Floats, Flags]:
    """Return the values and the validity mask on the grid, for a series whose samples lie at these grid indices."""
    if len(indices) == grid.size and indices[0] == 0 and indices[-1] == grid.size - 1:
        # This is the usual case, in which the series has exactly the grid's samples.
        values = series.values
        valid = series.valid
    else:
        values = np.zeros(grid.size)
        valid = np.zeros(grid.size, bool)
        usable = series.valid & (indices >= 0) & (indices < grid.size)
        values[indices[usable]] = series.values[usable]
        valid[indices[usable]] = True
        if not valid.any():
            raise no_overlap_error(series.source, series.times[series.valid], grid)
    if not valid.all():
        values = interpolate_gaps(values, valid)
    return values, valid


def _is_covered(wanted: Floats, known: Floats, spacing: float) -> Flags:
    """Return whether each `wanted` position is within the range of the `known` ones, and not in one of their gaps.

    spacing: the usual distance between known positions. All three arguments are in grid steps.
    """
    following = np.searchsorted(known, wanted).clip(1, len(known) - 1)
    not_in_gap = known[following] - known[following - 1] < _SHORTEST_GAP * spacing
    covered: Flags = not_in_gap & (wanted > known[0] - _END_MARGIN) & (wanted < known[-1] + _END_MARGIN)
    return covered


def overlaps(times: Floats, grid: Grid) -> bool:
    """Return whether the interval from the first to the last of `times`, in s, overlaps that of the grid."""
    return bool(times[0] < grid.start + grid.step * grid.size and times[-1] > grid.start)


def no_overlap_error(source: str, dates: Floats, grid: Grid) -> InputError:
    """Return the error for the file `source`, whose `dates` do not match those of the accelerations."""
    return InputError(
        f"{source} is dated {dates[0]:.3f} to {dates[-1]:.3f}, outside the accelerations' {grid.start:.3f} to "
        f"{grid.start + grid.step * grid.size:.3f} s. Check that it belongs to this session."
    )
