"""The times of a series, as plain numbers or as dates, and their conversion from and to text.

Every reader of times returns a `Times`, with one value for each row. A timeline (`timeline.py`) holds one with a value
for each grid point. A packed date is a number whose digits are the fields of a date, such as 20210608.
"""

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
from microscope_core.times.file_clock import FileClock, build_file_clock
from microscope_core.times.numeric_dates import fields_to_stamps, unpack_dates
from microscope_core.times.written_dates import Stamps, Where, parse_one_date
from microscope_core.times.zones import AmbiguousTimeError

# The seconds in each unit that --time-unit accepts. The year is the Julian year of 365.25 days.
SECONDS_IN = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY, "yr": year_length()}

# Matches a decimal number: "42", "-1.5", "2e3".
_PLAIN_NUMBER = re.compile(r"\s*[-+]?\d+(\.\d*)?([eE][-+]?\d+)?\s*")


@frozen(eq=False)
class Times:
    """The times of a series, with all that is needed to show them as the file gave them.

    values: the times, with NaN where one is unknown. They are in seconds, unless `scale` is None.
    scale: the seconds in one unit of the time column, by which `values` have already been multiplied. It is None if
        the unit is unknown, and `values` are then the column's own numbers.
    are_dates: whether `values` are dates, in seconds since 1970. These are in UTC if the file gives time zones, and
        otherwise on the clock of its first row.
    how: says for the user how the times were read, as in "dates written YYYYMM".
    leap_midnights: the midnights that followed a leap second in the record, in seconds since 1970 without leap
        seconds. `values` do count those leap seconds.
    notices: warnings for the user about the times.
    calendar: the calendar of the dates, as the cftime library names it.
    clock: the local clock in which the file is written, or None if `values` are on that clock.
    epoch_and_unit: if the file stores its dates as counts, as in "days since 2000-1-1", the epoch in seconds since
        1970 and the unit in seconds.
    """

    values: Floats
    scale: float | None
    are_dates: bool = False
    how: str = ""
    leap_midnights: tuple[float, ...] = ()
    notices: tuple[str, ...] = ()
    calendar: str = GREGORIAN
    clock: FileClock | None = None
    epoch_and_unit: tuple[float, float] | None = None

    @property
    def seconds_in(self) -> dict[str, float]:
        """Return the seconds in each unit of time, with "yr" as the year of these times' calendar."""
        return SECONDS_IN | {"yr": year_length(self.calendar)}

    def parse_time(self, written: str) -> float:
        """Return a time that the user typed, such as that of --step, on the scale of `values`.

        A date with no zone is on the file's own clock. Text that is not a time raises InputError.
        """
        try:
            if not self.are_dates:
                return float(written) * (self.scale or 1.0)
            if _PLAIN_NUMBER.fullmatch(written):
                return self._parse_number_as_date(written)
            return self._parse_date(written)
        except AmbiguousTimeError as error:
            raise InputError(f"In {written!r}, {error}. Write its offset instead, as in +05:30.") from None
        except InputError:
            raise
        except (ValueError, OverflowError):
            example = "a date such as 2021-06-08T12:00" if self.are_dates else "a number, as in the time column"
            in_calendar = f" of the {self.calendar} calendar" if self.are_dates and self.calendar != GREGORIAN else ""
            raise InputError(f"{written!r} is not a time{in_calendar}; give {example}.") from None

    def _parse_number_as_date(self, text: str) -> float:
        """Return the date that a typed number means, on the scale of `values`, or raise ValueError.

        The number may be a count on the file's own axis, a packed date, or a year and a month as in 2021.06. If it
        could be a count or a packed date, it is a count only if that falls within the record.
        """
        packed = unpack_dates(np.array([float(text)])) if text.isdigit() else None
        if self.epoch_and_unit:
            epoch, unit = self.epoch_and_unit
            time_as_count = epoch + unit * float(text)
            if not packed or np.nanmin(self.values) <= time_as_count <= np.nanmax(self.values):
                return time_as_count
        if packed:
            # Going through text puts the date in these times' calendar, and on the file's clock.
            date = fields_to_stamps(packed, where=str).seconds.astype("datetime64[s]")[0]
            return self._parse_date(str(date))
        if text.strip().isdigit():
            raise ValueError("a bare number is no date")
        return self._parse_date(text)

    def _parse_date(self, text: str) -> float:
        """Return a typed date on the scale of `values`, allowing for its zone or the file's clock, and leap seconds."""
        reading, utc_offset = parse_one_date(text, self.calendar)
        if self.clock and utc_offset is None:
            seconds = self.clock.time_at(reading, text)
        else:
            seconds = reading - (utc_offset or 0)
        leap_seconds_before = np.searchsorted(self.leap_midnights, seconds, "right")
        return float(seconds + leap_seconds_before)

    def _leap_second_starts(self) -> Floats:
        """Return the time at which each leap second starts, on the scale of `values`, which counts the earlier ones."""
        return np.asarray(np.add(self.leap_midnights, np.arange(len(self.leap_midnights))))

    def axis(self) -> Floats | NDArray[np.datetime64]:
        """Return the times for a figure's axis: as NumPy dates, or as numbers in the unit of the time column.

        NumPy has only the Gregorian calendar, so dates in another are given as decimal years. NumPy has no leap
        seconds either, so 23:59:60 is given as 23:59:59.
        """
        if not self.are_dates:
            return self.values / (self.scale or 1.0)
        if self.calendar != GREGORIAN:
            return 1970 + self.values / year_length(self.calendar)
        leap_starts = self._leap_second_starts()
        microseconds = np.rint((self.values - np.searchsorted(leap_starts, self.values, "right")) * 1e6)
        return microseconds.astype("datetime64[us]")

    def format_for_messages(self, rows: Sequence[int] | slice = slice(None)) -> list[str]:
        """Return the times at the indices `rows` as text for messages, in a form that the user can type back.

        If the file has local times with their zones, the text is in UTC and ends in Z. Otherwise it is on the file's
        own clock.
        """
        values = self.values[rows]
        if self.clock and not self.clock.zoned:
            values = self.clock.readings_at(values)
        suffix = "Z" if self.clock and self.clock.zoned else ""
        return [text + suffix for text in evolve(self, values=values).format_for_table()]

    def format_for_table(self) -> list[str]:
        """Return all the times as text on one steady clock: UTC if the file gives zones, and else its first row's."""
        if not self.are_dates:
            return [f"{time:.15g}" for time in self.axis()]
        if self.calendar != GREGORIAN:
            return cf_calendars.format_dates(self.values, self.calendar)
        dates = self.axis().astype("datetime64[us]")
        texts = np.datetime_as_string(dates, "us" if np.any(self.values % 1) else "s").tolist()
        rows_in_leap_seconds = np.flatnonzero(np.isin(np.floor(self.values), self._leap_second_starts()))
        for row in rows_in_leap_seconds:
            texts[row] = texts[row].replace(":59:59", ":59:60")
        return list(texts)


def times_from_numbers(values: Floats, unit: str | None, where: Where) -> Times:
    """Return the times in one column of numbers: dates if they are packed dates and have no `unit`, else plain numbers.

    Numbers that skip like packed dates of an unknown layout raise InputError, or get a notice if they have a unit.

    unit: a key of `SECONDS_IN`, or None.
    where: names a row in error messages.
    """
    if np.any(np.diff(values) < 0):
        # A time that goes backwards may be a marker of a missing value, such as -99999.
        values, _ = without_markers(values, Markers(), "")
    if unit is None and (packed := unpack_dates(values)):
        return times_from_stamps(fields_to_stamps(packed, where), packed.how)
    times = plain_times(values, unit)
    field_name = wrapping_field(values)
    if not field_name:
        return times
    symptom = f"The times skip as if their last digits counted {field_name}, which would invent gaps"
    if unit is None:
        raise InputError(
            f"{where(0)}: {symptom}. Give --time-format: a pattern such as '%y%m%d' or '%H%M', or 'number' if they are "
            "plain numbers."
        )
    return evolve(times, notices=(f"{symptom}. If they are dates, give --time-format in place of --time-unit.",))


def times_from_stamps(stamps: Stamps, how: str) -> Times:
    """Return parsed dates as steadily counted times, with leap seconds included and changes of summer time undone.

    how: says for the user how the dates were read. Any leap second and the meaning of any zones are appended.
    """
    seconds, leap_midnights = clocks.with_leap_seconds(stamps)
    steady_seconds = seconds
    notices: tuple[str, ...] = ()
    if not stamps.zoned:
        steady_seconds, notices = clocks.without_summer_time(seconds)
    clock = build_file_clock(steady_seconds, stamps.offsets + np.rint(seconds - steady_seconds), zoned=stamps.zoned)
    if leap_midnights:
        how += ", with a leap second"
    if stamps.zone_meanings:
        how += f", with {stamps.zone_meanings}"
    return Times(steady_seconds, 1.0, True, how, leap_midnights, notices, clock=clock)


def plain_times(values: Floats, unit: str | None) -> Times:
    """Return numbers as times that are not dates. With a `unit` from `SECONDS_IN`, they are converted to seconds."""
    if unit is None:
        return Times(values, None, how="plain numbers")
    return Times(values * SECONDS_IN[unit], SECONDS_IN[unit], how=f"plain numbers in {unit}")
