"""Zones are read by the IANA database or refused, and so are dates that could be read in two ways."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import microscope_core as mc


def hours(start, count=24 * 9):
    return [datetime.fromisoformat(start).replace(tzinfo=UTC) + timedelta(hours=hour) for hour in range(count)]


def table(moments, pattern, place="UTC"):
    return "".join(f"{moment.astimezone(ZoneInfo(place)).strftime(pattern)},1.5\n" for moment in moments)


def assert_dated(found, moments):
    np.testing.assert_array_equal(found.timeline.times.values, [moment.timestamp() for moment in moments])


@pytest.mark.parametrize(
    ("place", "start"),
    [
        ("Europe/Athens", "2021-10-25"),
        ("Australia/Sydney", "2021-04-01"),
        ("Australia/Adelaide", "2021-10-01"),
        ("Pacific/Auckland", "2021-04-01"),
        ("America/Chicago", "2021-11-01"),
        ("America/St_Johns", "2021-03-10"),
        ("Europe/London", "1975-10-20"),
        ("Europe/Dublin", "2021-10-25"),
        ("Asia/Jerusalem", "2021-10-25"),
        ("Europe/Moscow", "2011-03-22"),
        ("Asia/Tokyo", "2021-01-01"),
    ],
)
def test_abbreviations_and_places_give_utc_across_changes_of_the_clock(sampled, place, start):
    for pattern in ("%F %H:%M %Z", "%a %b %d %H:%M:%S %Z %Y", f"%F %T {place}"):
        assert_dated(sampled(table(hours(start), pattern, place)), hours(start))


@pytest.mark.parametrize(
    ("pattern", "time", "given"),
    [
        ("%a %b %d %Y %T GMT%z", "1", None),
        ("%a %b %d %Y %T GMT%z (Central European Time)", "1", None),
        ("%d %b %Y %I:%M %p UTC%z", "1", None),
        ("%d %b %Y %I %p %Z", "1", None),
        ('"%d %b %Y %H%M %Z"', "1", None),
        ('"%d %b %H:%M GMT%z %Y"', "1", None),
        ("%a %H:%M %Z %d %b %Y", "1", None),
        ("%a %H:%M GMT%z %d %b %Y", "1", None),
        ("%F %T GMT%z", "1", None),
        ("%F %T %z %Z", "1", None),
        ("%FT%T%z[Europe/Paris]", "1", None),
        ("%d.%m.%Y %H:%M%Z", "1", None),
        ("%Y%m%dT%H%M %Z", "1", None),
        ("%F %H:%M,%Z", "1,2", None),
        ("%F,%H:%M,%Z", "1-3", None),
        ("%Y,%m,%d,%H:%M %Z", "1-4", None),
        ("%d/%m/%y %H:%M %Z", "1", "%d/%m/%y %H:%M %Z"),
    ],
)
def test_each_way_to_write_a_zone_gives_utc(sampled, pattern, time, given):
    moments = hours("2021-10-25")
    assert_dated(sampled(table(moments, pattern, "Europe/Paris"), time, pattern=given), moments)


def test_a_zone_is_read_from_its_own_space_separated_column(sampled):
    moments = hours("2021-10-25")
    assert_dated(sampled(table(moments, "%F %H:%M %Z", "Europe/Athens").replace(",", " "), "1-3"), moments)


@pytest.mark.parametrize(("zone", "message"), [("IST", r"IST may be \+01:00 or"), ("XYZT", "XYZT is not known")])
@pytest.mark.parametrize("pattern", ["%F %H:%M", "%d %b %Y %H:%M"])
def test_an_ambiguous_or_unknown_zone_is_refused_until_the_format_spells_it_out(sampled, zone, message, pattern):
    moments = hours("2021-07-01")
    text = table(moments, f"{pattern} {zone}")
    with pytest.raises(mc.InputError, match=message):
        sampled(text)
    assert_dated(sampled(text, pattern=f"{pattern.replace('%F', '%Y-%m-%d')} {zone}"), moments)


@pytest.mark.parametrize("pattern", ["%F %T%z", "%F %T %Z", "%F %T"])
def test_a_typed_time_is_on_the_files_own_clock(sampled, pattern):
    moments = hours("2021-10-25")
    times = sampled(table(moments, pattern, "Europe/Paris")).timeline.times

    def rows_until(written):
        return np.count_nonzero(times.values <= times.parse_time(written))

    assert [rows_until(f"2021-{day} 03:30") for day in ("10-25", "10-31", "11-01")] == [2, 147, 171]
    assert [rows_until(times.format_for_messages([row])[0]) for row in (3, 200)] == [4, 201]
    with pytest.raises(mc.InputError, match="comes twice"):
        times.parse_time("2021-10-31 02:30")
    if "%z" in pattern.lower():
        assert {rows_until(f"2021-10-25 {clock}") for clock in ("01:30Z", "04:30 EEST", "10:30 GMT+9")} == {2}


def days(start, count, step=1):
    return [datetime.fromisoformat(start).replace(tzinfo=UTC) + timedelta(step * day) for day in range(count)]


@pytest.mark.parametrize(
    "pattern", ["%y%b%d", "%d%b%y", "%y-%b-%d", "%d %B %y 00:00", "%y %b %d 00:00", "%d,%b,%y", "%d,%m,%y"]
)
@pytest.mark.parametrize("moments", [days("2003-01-01", 300, 7), days("1998-11-01", 600), days("2007-06-06", 90)])
def test_day_and_year_are_told_apart_by_the_order_of_the_rows(sampled, pattern, moments):
    for rows in (moments, moments[::-1], [*moments[1:], moments[0]] if len(moments) > 90 else moments):
        assert_dated(sampled(table(rows, pattern).upper(), f"1-{pattern.count(',') + 1}"), moments)


def test_day_and_month_are_told_apart_by_the_order_of_the_rows(sampled):
    moments = days("2020-01-01", 12) + days("2020-02-01", 12)
    for pattern in ("%d/%m/%Y", "%m/%d/%Y"):
        assert sampled(table(moments, pattern)).timeline.times.format_for_messages([-1]) == ["2020-02-12T00:00:00"]


def test_dates_are_refused_if_both_field_orders_sort_the_rows_or_neither_does(sampled):
    shuffled = list(np.random.default_rng(0).permutation(days("2007-01-01", 300)))
    for moments in (days("2007-06-01", 20), shuffled):
        with pytest.raises(mc.InputError, match="day and year could be either way round"):
            sampled(table(moments, "%y%b%d"))
        assert_dated(sampled(table(moments, "%y%b%d"), pattern="%y%b%d"), sorted(moments))


def test_one_impossible_date_is_reported_and_does_not_swap_day_and_year(sampled):
    with pytest.raises(mc.InputError, match="cannot read '07Feb30'"):
        sampled(table(days("2007-01-01", 300), "%y%b%d").replace("07Feb28", "07Feb30"))


@pytest.mark.parametrize("typed", ["2021.06", "2021.06.01", "202106", "2021-06-01T0000", "2021-152", "1 June 2021"])
def test_each_way_to_type_a_date_gives_the_same_time(sampled, typed):
    times = sampled(table(days("2021-06-01", 9), "%F")).timeline.times
    assert times.parse_time(typed) == times.values[0]
