"""Bringing channels with dates of their own onto the accelerations' grid."""

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.errors import InputError
from microscope_core.numerics.interpolation import bridged
from microscope_core.times.grid import Grid


@frozen(eq=False)
class Track:
    """One channel as its file has it: `values` and whether each is `good`, at `times` in seconds."""

    times: Floats
    values: Floats
    good: Flags
    source: str

    @property
    def usual_step(self) -> float:
        """The median time between its first samples, in seconds; zero if it has only one."""
        steps = np.diff(self.times[:10_000])
        return float(np.median(steps)) if len(steps) else 0.0


def model_times(dates: Floats, grid: Grid, source: str, late_by: float) -> Floats:
    """Return a model channel's dates, which may be in milliseconds or seconds, as seconds on the accelerations' clock.

    late_by: the seconds by which those dates are late.
    """
    span = grid.step * grid.size
    fitting = [times for times in (dates / 1000 - late_by, dates - late_by) if overlaps(times, grid)]
    if not fitting:
        raise elsewhen(source, dates, grid)
    return min(fitting, key=lambda times: abs(np.log((np.ptp(times) + grid.step) / span)))


def resampled(track: Track, grid: Grid, *, degree: int = 5, derivatives: int = 0) -> tuple[list[Floats], Flags]:
    """The values on the grid, then their time derivatives; and where the track has samples near enough to say."""
    if not np.all(np.diff(track.times) > 0):
        raise InputError(f"The dates of {track.source} repeat or go backwards. Copy or export them again.")
    if np.count_nonzero(track.good) < 2:
        raise InputError(f"{track.source} has no valid samples: all are masked, zero or not finite. Check the file.")
    if not overlaps(track.times, grid):
        raise elsewhen(track.source, track.times, grid)
    steps = (track.times - grid.start) / grid.step
    spacing = float(np.median(np.diff(steps[:10_000])))
    if not derivatives and abs(spacing - 1) < 0.2 and (places := _on_grid(steps, grid)) is not None:
        if len(places) == grid.size and (places[0], places[-1]) == (0, grid.size - 1):  # the usual case
            return [track.values if track.good.all() else bridged(track.values, track.good)], track.good
        values, valid = np.zeros(grid.size), np.zeros(grid.size, bool)
        inside = track.good & (places >= 0) & (places < grid.size)
        values[places[inside]], valid[places[inside]] = track.values[inside], True
        if not valid.any():
            raise elsewhen(track.source, track.times[track.good], grid)
        return [values if valid.all() else bridged(values, valid)], valid

    from scipy.interpolate import make_interp_spline

    known, wanted = steps[track.good], np.arange(grid.size, dtype=float)
    after = np.searchsorted(known, wanted).clip(1, len(known) - 1)
    valid = (known[after] - known[after - 1] < 2.5 * spacing) & (wanted > known[0] - 0.01) & (wanted < known[-1] + 0.01)
    if not valid.any():
        raise elsewhen(track.source, track.times[track.good], grid)
    spline = make_interp_spline(known, track.values[track.good], k=min(degree, len(known) - 1))
    # A spline swings wide across a hole, so it is kept only where it is held.
    orders = range(derivatives + 1)
    return [bridged(spline(wanted, nu=order) / grid.step**order, valid) for order in orders], valid


def _on_grid(steps: Floats, grid: Grid) -> Indices | None:
    """The grid points of samples taken with the accelerations, jitter and all; None for any others."""
    places = np.rint(steps)
    offsets = steps - places
    if abs(offsets.mean()) > 0.01 or np.abs(offsets).max() > 0.3:
        return None
    return places.astype(np.intp)


def overlaps(times: Floats, grid: Grid) -> bool:
    return bool(times[0] < grid.start + grid.step * grid.size and times[-1] > grid.start)


def elsewhen(source: str, dates: Floats, grid: Grid) -> InputError:
    return InputError(
        f"{source} is dated {dates[0]:.3f} to {dates[-1]:.3f}, outside the accelerations' {grid.start:.3f} to "
        f"{grid.start + grid.step * grid.size:.3f} s. Check that it belongs to this session."
    )
