"""Times are read as what they are, or refused."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from support import approx

import microscope_core as mc

HOURS = [datetime(2019, 12, 20) + timedelta(hours=hour) for hour in range(600)]
DAYS = [datetime(1999, 6, 1) + timedelta(day) for day in range(1200)]
MONTHS = [datetime(1958 + month // 12, month % 12 + 1, 1) for month in range(600)]
ABSENT = 17


def rows(stamps, header=""):
    return header + "".join(f"{stamp},{index}.5\n" for index, stamp in enumerate(stamps) if index != ABSENT)


def written(moments, pattern):
    def one(moment):
        extra = {
            "mjd": (moment - datetime(1858, 11, 17)).days,
            "sod": 3600 * moment.hour,
            "week": (moment - datetime(1980, 1, 6)).days // 7,
            "sow": (moment - datetime(1980, 1, 6)).total_seconds() % 604800,
            "hm": 100 * moment.hour,
        }
        return moment.strftime(pattern).format(**extra)

    return [one(moment) for moment in moments]


def check(table, moments, columns):
    np.testing.assert_array_equal(np.flatnonzero(np.isnan(table.measured_column(str(columns + 1)).values)), [ABSENT])
    times = table.timeline.times
    assert times.values - times.values[0] == approx([(m - moments[0]).total_seconds() for m in moments], abs=1e-3)
    if times.are_dates:
        assert times.format_for_messages([ABSENT]) == [moments[ABSENT].isoformat()]


@pytest.mark.parametrize(
    ("moments", "pattern"),
    [
        *((MONTHS, p) for p in ("%Y%m", "%Y.%m", "%Y,%m", "%Y-%m", "%m/%Y", "%b %Y", "%b-%y", "%YM%m", "%Y,%B", "%F")),
        *((DAYS, p) for p in ("%Y%j", "%Y.%j", "%Y,%j", "%Y-%j", "%d-%b-%y", '"%B %d, %Y"', "%d,%m,%Y", "%y,%m,%d")),
        *((DAYS, p) for p in ("%Y%m,%d", "%d,%b,%Y", "%d%b%Y", "%m,%d,%Y")),
        *((HOURS, p) for p in ("%Y%m%d%H", "%Y%j%H", "%Y%j%H%M", "%Y,%j,%H", "%Y,%j,{hm}", "%Y,%j,{sod}", "%F,%H")),
        *((HOURS, p) for p in ("%Y%m%d,%H", "%Y%m%d,%H%M", "%Y%m%d,%H%M%S", "%Y%m%d,%H:%M", "%Y,%m,%d,{hm}")),
        *((HOURS, p) for p in ("{mjd},%H", "{mjd},{sod}", "{mjd},{sod}000", "{week},{sow}", "%Y,%j,%H,%M")),
        *((HOURS, p) for p in ("%d %b %Y %H:%M", "%a %b %d %H:%M:%S %Y", "%d-%b-%Y %I:%M %p", "%Y:%j:%H:%M:%S")),
        *((HOURS, p) for p in ("%F %H:%M UTC", "%Y,%m,%d,%H:%M", "%Y%m%dT%H%M", "%FT%H", "%H:%M,%F", "{mjd},%H:%M")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unambiguous_forms_of_time_are_read_without_a_format(sampled, moments, pattern):
    columns = 1 if pattern.startswith('"') else pattern.count(",") + 1
    check(sampled(rows(written(moments, pattern)), f"1-{columns}"), moments, columns)


@pytest.mark.parametrize(
    ("moments", "pattern"),
    [
        (MONTHS, "%y%m"),
        (DAYS, "%y%m%d"),
        (DAYS, "%y%j"),
        (DAYS, "%y,%j"),
        (DAYS, "%d/%m/%y"),
        (DAYS, "%d%m%Y"),
        (HOURS, "%y%m%d%H"),
        (HOURS[:200], "%m%d%H"),
        (MONTHS, "%d/%m/%Y"),
        (DAYS[6::7], "%G%V"),
        (DAYS[6::7], "%G,%V"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_ambiguous_is_refused_until_its_format_is_given(sampled, moments, pattern):
    columns = pattern.count(",") + 1
    text = rows(stamp.lstrip("0") or "0" if stamp.isdigit() else stamp for stamp in written(moments, pattern))
    with pytest.raises(mc.InputError, match="--time-format"):
        sampled(text, f"1-{columns}")
    moments = moments if "%y" in pattern.lower() or "%G" in pattern else [m.replace(year=1900) for m in moments]
    check(sampled(text, f"1-{columns}", pattern=pattern), moments, columns)


@pytest.mark.parametrize(
    "times",
    [
        199001 + np.arange(300),
        2011001 + np.arange(400),
        1701010100 + np.arange(300),
        1801010100 + 3600 * np.arange(300),
        2459000.5 + np.arange(300),
        1990 + np.arange(300) / 100,
        1900 + np.arange(120),
        np.array([night + minute / 1440 for night in range(4) for minute in range(144, 700)]),
        np.array([100 * burst + sample for burst in range(6) for sample in range(70)]),
    ],
    ids=["counter", "long counter", "unix", "unix hours", "julian", "hundredths", "years", "nights", "bursts"],
)
def test_plain_numbers_that_resemble_dates_stay_plain_numbers(sampled, times):
    found = sampled(rows(map(repr, times.tolist()))).timeline
    assert found.times.scale is None
    assert found.grid.step == approx(times[1] - times[0])


@pytest.mark.parametrize("pattern", ["%y%m%d%H%M", "%m%d%Y", "%y%j%H%M%S"])
def test_packed_dates_do_not_pass_for_uneven_times(sampled, pattern):
    seconds = np.random.default_rng(0).uniform(2e5, 9e5, 200).cumsum().round()
    text = rows(written([datetime(2011, 1, 1) + timedelta(seconds=one) for one in seconds], pattern))
    with pytest.raises(mc.InputError, match="--time-format"):
        sampled(text)
    assert sampled(text, pattern=pattern).timeline.times.are_dates
    assert sampled(rows(f"{one:.0f}" for one in seconds)).timeline.spacing == "uneven"


def test_numbers_that_skip_like_clock_times_are_refused_until_a_flag_explains_them(sampled):
    text = rows(100 * hour + minute for hour in range(5) for minute in range(60))
    with pytest.raises(mc.InputError, match="counted minutes or seconds"):
        sampled(text)
    assert sampled(text, pattern="number").timeline.grid.size == 460
    assert "counted minutes" in sampled(text, unit="s").timeline.times.notices[0]
    assert sampled(text, pattern="%H%M").timeline.grid.size == 300


def test_two_time_columns_of_unknown_units_need_a_header_or_a_format(sampled):
    text = rows(f"{hour},{minute}" for hour in range(5, 9) for minute in range(60))
    with pytest.raises(mc.InputError, match="--time-format"):
        sampled(text, "1,2")
    assert sampled(text, "1,2", pattern="h min").timeline.grid.step == 60
    assert sampled("hour,minute,y\n" + text, "1,2").timeline.grid.step == 60
    with pytest.raises(mc.InputError, match="may say the same again"):
        sampled(rows(f"{58000 + hour / 24},{3600 * hour}" for hour in range(48)), "1,2")
    quarters = rows(f"{year},{quarter}" for year in range(1990, 2000) for quarter in (1, 2, 3, 4))
    with pytest.raises(mc.InputError, match="months or quarters"):
        sampled(quarters, "1,2")
    assert "steps of 3 months" in sampled("year,quarter,y\n" + quarters, "1,2").timeline.describe()


@pytest.mark.parametrize(
    "moments",
    [
        [month.replace(day=15, hour=12) for month in MONTHS],
        [month - timedelta(1) for month in MONTHS[9:]],
        MONTHS[::3],
        MONTHS[6::12],
        [MONTHS[0] + timedelta(30 * step) for step in range(20)],
        [MONTHS[0] + timedelta(28 * step) for step in range(40)],
    ],
    ids=["mid-month", "month ends", "quarters", "years", "30 days", "four weeks"],
)
def test_absent_rows_are_dated_by_the_calendar(sampled, moments):
    check(sampled(rows(moment.isoformat() for moment in moments)), moments, 1)


@pytest.mark.parametrize(("per_day", "digits"), [(1, 4), (1, 3), (24, 6)])
def test_daily_decimal_years_stay_on_their_grid_through_leap_years(sampled, per_day, digits):
    def decimal(moment):
        start = datetime(moment.year, 1, 1)
        return moment.year + (moment - start) / (start.replace(year=moment.year + 1) - start)

    years = [decimal(datetime(1998, 12, 1, 12) + timedelta(step / per_day)) for step in range(12_000)]
    timeline = sampled(rows(f"{year:.{digits}f}" for year in years)).timeline
    assert timeline.times.values == approx(years, abs=10.0**-digits)


@pytest.mark.parametrize(("pattern", "given"), [("%F {}:00", None), ("%Y%m%d{}", None), ("%y%m%d{}", "%y%m%d%H")])
def test_hour_24_is_midnight_of_the_next_day(sampled, pattern, given):
    stamps = [(m - timedelta(hours=1)).strftime(pattern).format(f"{m.hour or 24:02}") for m in HOURS]
    check(sampled(rows(stamps), pattern=given), HOURS, 1)


@pytest.mark.parametrize("pattern", ["%FT%H:%M:{}Z", "%Y,%m,%d,%H,%M,{}", "%F,%H:%M:{}", "%Y%m%d%H%M{}"])
def test_a_leap_second_counts_as_one_more_second(sampled, pattern):
    moments = [datetime(2015, 6, 30, 23, 59) + timedelta(seconds=second) for second in range(120)]
    stamps = [moment.strftime(pattern).format(f"{moment.second:02}") for moment in moments]
    stamps.insert(60, moments[59].strftime(pattern).format(60))
    times = sampled(rows(stamps), f"1-{pattern.count(',') + 1}").timeline.times
    assert np.diff(times.values) == approx(np.ones(120))
    assert times.format_for_messages([60, 61]) == ["2015-06-30T23:59:60", "2015-07-01T00:00:00"]
    assert times.parse_time("2015-07-01") == times.values[61]


def test_sixty_seconds_by_rounding_is_the_next_minute(sampled):
    moments = [datetime(2015, 6, 12, 10, 4) + timedelta(seconds=second) for second in range(120)]
    check(sampled(rows(m.isoformat().replace("10:05:00", "10:04:60") for m in moments)), moments, 1)


def test_clock_times_run_on_past_midnight(sampled):
    timeline = sampled(rows(f"{minute // 60 % 24}:{minute % 60:02}" for minute in range(1300, 1600))).timeline
    assert (timeline.grid.size, timeline.rows[0]) == (300, 0)
    assert "wraps round" in sampled(rows(minute % 1440 for minute in range(1300, 1600))).timeline.times.notices[0]


def test_changes_of_summer_time_are_undone_or_warned_of(sampled):
    def local(start, hours, *, offsets=False):
        moments = [start.replace(tzinfo=UTC) + timedelta(hours=step / 2) for step in range(2 * hours)]
        summer = [datetime(2021, 3, 28, 1, tzinfo=UTC) <= m < datetime(2021, 10, 31, 1, tzinfo=UTC) for m in moments]
        clocks = [m.astimezone(timezone(timedelta(hours=1 + s))) for m, s in zip(moments, summer, strict=True)]
        return sampled(rows(clock.isoformat()[: None if offsets else 19] for clock in clocks)).timeline

    year = local(datetime(2021, 1, 1), 8000)
    assert year.grid.size == 16_000
    assert "2021-03-28 and 2021-10-31" in year.times.notices[0]
    assert "clocks go forward" in local(datetime(2021, 3, 20), 400).times.notices[0]
    assert not local(datetime(2021, 3, 20), 400, offsets=True).times.notices
    assert not sampled(rows(written(HOURS, "%F %H:%M"))).timeline.times.notices  # an absent hour in December


def test_rows_with_a_missing_time_are_left_out_with_a_notice(sampled):
    table = sampled("t,y\n0,1.5\nnan,nan\n2,2.5\nNaN,7.5\n4,3.5\n5,4.5\n-99999,-99999\n7,1\n8,2\n")
    column = table.measured_column("y")
    np.testing.assert_array_equal(column.values, [1.5, np.nan, 2.5, np.nan, 3.5, 4.5, np.nan, 1, 2])
    assert "1 values of y have no time" in column.notices[-1]
