"""The time axis of a series, as plain numbers or as dates."""

import re
from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen
from numpy.typing import NDArray

from microscope_core.data.arrays import Floats
from microscope_core.data.missing_markers import Markers, without_markers
from microscope_core.errors import InputError
from microscope_core.times import cf_calendars, clocks
from microscope_core.times.calendars import DAY, wrapping_field, year_length
from microscope_core.times.cf_calendars import GREGORIAN
from microscope_core.times.numeric_dates import stamps_of, unpacked
from microscope_core.times.own_clock import OwnClock, own_clock
from microscope_core.times.written_dates import Stamps, Where, reading_of
from microscope_core.times.zones import UnclearTime

SECONDS_IN = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY, "yr": year_length()}

_PLAIN_NUMBER = re.compile(r"\s*[-+]?\d+(\.\d*)?([eE][-+]?\d+)?\s*")


@frozen(eq=False)
class Times:
    """values: one for each row, NaN where there is none.

    scale: the seconds in one unit of the column, by which `values` have been multiplied; None if they are in the
        column's own, unknown unit. dated: they are seconds since 1970, UTC, with the leap seconds before the
        midnights `leaps`. how: the way in which they were read, in words. calendar: as cftime names it.
    clock: the one that the file is written on, if it is not that of `values`.
    counted: the epoch and the unit, in seconds, of dates that the file stores as numbers.
    """

    values: Floats
    scale: float | None
    dated: bool = False
    how: str = ""
    leaps: tuple[float, ...] = ()
    notices: tuple[str, ...] = ()
    calendar: str = GREGORIAN
    clock: OwnClock | None = None
    counted: tuple[float, float] | None = None

    @property
    def seconds_in(self) -> dict[str, float]:
        """Each unit of time, with the calendar's own year."""
        return SECONDS_IN | {"yr": year_length(self.calendar)}

    def moment(self, written: str) -> float:
        """One time that the user typed, on the same scale. With no zone, it is on the file's own clock."""
        try:
            if not self.dated:
                return float(written) * (self.scale or 1.0)
            if not _PLAIN_NUMBER.fullmatch(written):
                return self._at_date(written)
            parts = unpacked(np.array([float(written)])) if written.isdigit() else None
            if self.counted:
                count = self.counted[0] + self.counted[1] * float(written)
                if not parts or np.nanmin(self.values) <= count <= np.nanmax(self.values):
                    return count
            if parts:
                return self._at_date(str(stamps_of(parts, str).seconds.astype("datetime64[s]")[0]))
            if written.strip().isdigit():
                raise ValueError("a bare number is no date")
            return self._at_date(written)
        except UnclearTime as error:
            raise InputError(f"In {written!r}, {error}. Write its offset instead, as in +05:30.") from None
        except InputError:
            raise
        except (ValueError, OverflowError):
            example = "a date such as 2021-06-08T12:00" if self.dated else "a number, as in the time column"
            within = f" of the {self.calendar} calendar" if self.dated and self.calendar != GREGORIAN else ""
            raise InputError(f"{written!r} is not a time{within}; give {example}.") from None

    def _at_date(self, written: str) -> float:
        reading, offset = reading_of(written, self.calendar)
        seconds = self.clock.time_at(reading, written) if self.clock and offset is None else reading - (offset or 0)
        return float(seconds + np.searchsorted(self.leaps, seconds, "right"))

    def axis(self) -> Floats | NDArray[np.datetime64]:
        """As dates, or in the column's own unit. NumPy has dates in one calendar only: the others give years."""
        if not self.dated:
            return self.values / (self.scale or 1.0)
        if self.calendar != GREGORIAN:
            return 1970 + self.values / year_length(self.calendar)
        leaps = np.add(self.leaps, np.arange(len(self.leaps)))
        return np.rint((self.values - np.searchsorted(leaps, self.values, "right")) * 1e6).astype("datetime64[us]")

    def written(self, rows: Sequence[int] | slice = slice(None)) -> list[str]:
        """For messages, in a form that `moment` reads back."""
        values = self.values[rows]
        if self.clock and not self.clock.zoned:
            values = self.clock.readings(values)
        mark = "Z" if self.clock and self.clock.zoned else ""
        return [stamp + mark for stamp in evolve(self, values=values).on_one_clock()]

    def on_one_clock(self) -> list[str]:
        """For tables: in UTC if the file gave zones, and else on the clock of its first row."""
        if not self.dated:
            return [f"{time:.15g}" for time in self.axis()]
        if self.calendar != GREGORIAN:
            return cf_calendars.written(self.values, self.calendar)
        dates = self.axis().astype("datetime64[us]")
        stamps = np.datetime_as_string(dates, "us" if np.any(self.values % 1) else "s").tolist()
        for row in np.flatnonzero(np.isin(np.floor(self.values), np.add(self.leaps, np.arange(len(self.leaps))))):
            stamps[row] = stamps[row].replace(":59:59", ":59:60")
        return list(stamps)


def from_numbers(values: Floats, unit: str | None, where: Where) -> Times:
    """Packed dates, unless there is a unit; else plain numbers."""
    known = without_markers(values, Markers(), "")[0] if np.any(np.diff(values) < 0) else values
    if unit is None and (parts := unpacked(known)):
        return dated(stamps_of(parts, where), parts.how)
    times = plain_times(known, unit)
    if not (counted := wrapping_field(known)):
        return times
    sign = f"The times skip as if their last digits counted {counted}, which would invent gaps"
    if unit is None:
        raise InputError(
            f"{where(0)}: {sign}. Give --time-format: a pattern such as '%y%m%d' or '%H%M', or 'number' if they are "
            "plain numbers."
        )
    return evolve(times, notices=(f"{sign}. If they are dates, give --time-format in place of --time-unit.",))


def dated(stamps: Stamps, how: str) -> Times:
    seconds, leaps = clocks.with_leap_seconds(stamps)
    mended, notices = (seconds, ()) if stamps.zoned else clocks.without_summer_time(seconds)
    clock = own_clock(mended, stamps.offsets + np.rint(seconds - mended), zoned=stamps.zoned)
    how += ", with a leap second" * bool(leaps) + f", with {stamps.zones}" * bool(stamps.zones)
    return Times(mended, 1.0, True, how, leaps, notices, clock=clock)


def plain_times(values: Floats, unit: str | None) -> Times:
    if unit is None:
        return Times(values, None, how="plain numbers")
    return Times(values * SECONDS_IN[unit], SECONDS_IN[unit], how=f"plain numbers in {unit}")
