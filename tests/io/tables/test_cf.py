"""NetCDF files mean to us what they mean to netCDF4 and cftime."""

import gzip
import os

import cftime
import h5py
import netCDF4
import numpy as np
import pytest
from support import approx

import microscope_core as mc
from microscope_core.io.files import cf_values
from microscope_core.io.files.containers import read_variable
from microscope_core.io.tables.datasets import stated_times
from microscope_core.io.tables.reader import read_table
from microscope_core.io.tables.sampling import place_on_timeline

FORMS = ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4")
CALENDARS = ("standard", "gregorian", "proleptic_gregorian", "julian", "noleap", "365_day", "all_leap", "366_day")
CALENDARS += ("360_day",)
EPOCHS = ("2000-1-1", "1-1-1 0:0:0", "1582-10-01", "1850-02-28T06:30:15.5Z", "1992-10-08 15:15:42 -06:00")
EPOCHS += ("2100-12-30 23:00:00+05:30", "0850-01-01 00:00:00 UTC")
UNITS = ("days", "Hours", "MINUTES", "s", "milliseconds", "hr")
DAYS = ("time", np.arange(40.0), {"units": "days since 2000-01-01"})


def random_variable(rng, form, size):
    kinds = ["i1", "i2", "i4", "f4", "f8"] + ["u1", "u2", "u4", "i8", "u8"] * (form in ("NETCDF4", FORMS[2]))
    kind = np.dtype(rng.choice(kinds))
    stored = rng.integers(-120, 120, size).astype(kind) if kind.kind != "f" else rng.normal(0, 50, size).astype(kind)
    stored[rng.integers(size)] = netCDF4.default_fillvals[kind.str[1:]]
    unsigned = kind.kind == "i" and rng.random() < 0.5
    ordered = np.sort(stored.view(f"u{kind.itemsize}") if unsigned else stored).view(kind)
    precision = rng.choice([np.float32, np.float64])
    possible = {
        "_FillValue": stored[1],
        "missing_value": stored[2 : 2 + rng.integers(1, 4)],
        "valid_range": ordered[[3, -4]],
        "valid_min": ordered[5],
        "valid_max": ordered[-6],
        "scale_factor": precision(rng.normal()),
        "add_offset": precision(100 * rng.normal()),
    }
    return stored, {key: value for key, value in possible.items() if rng.random() < 0.45} | (
        {"_Unsigned": "true"} if unsigned else {}
    )


@pytest.mark.filterwarnings("ignore::cftime.CFWarning", "ignore:overflow")
@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("form", FORMS)
def test_values_masks_and_times_agree_with_netcdf4_and_cftime(netcdf, form, calendar, monkeypatch):
    monkeypatch.setattr(cf_values, "_BLOCK", 25)
    rng = np.random.default_rng([FORMS.index(form), CALENDARS.index(calendar)])
    for _ in range(int(os.environ.get("CASES", 3))):
        units = f"{rng.choice(UNITS)} {rng.choice(['since', 'Since'])} {rng.choice(EPOCHS)}"
        counts = (rng.integers(100_000) + rng.integers(1, 40) * np.arange(40)).astype(rng.choice(["i4", "f8"]))
        time = ("time", counts, {"units": units, "calendar": calendar})
        path = netcdf(form, time=time, y=("time", *random_variable(rng, form, 40)))
        with netCDF4.Dataset(path) as file:
            values, dates = file["y"][:], netCDF4.num2date(file["time"][:], units, calendar)
        np.testing.assert_array_equal(read_variable(path, "y"), values.astype(float).filled(np.nan))
        times = stated_times(read_table(path))
        assert times.values == approx(cftime.date2num(dates, "seconds since 1970-01-01", calendar), abs=1e-4)
        assert [stamp[:19] for stamp in times.format_for_table()] == [date.isoformat()[:19] for date in dates]
        assert times.parse_time(times.format_for_messages([7])[0]) == approx(times.values[7], abs=1e-4)


@pytest.mark.parametrize(
    ("stored", "attributes", "values"),
    [
        (np.float32([1, 1e20, 3]), {"missing_value": 1e20}, [1, np.nan, 3]),
        (np.float32([1, -0.5, 3]), {"valid_min": 0.1}, [1, np.nan, 3]),
        (np.int16([1, -999, 3]), {"missing_value": "-999"}, [1, np.nan, 3]),
        (np.int8([1, -1, -56]), {"_Unsigned": "true", "valid_range": np.int16([0, 250])}, [1, np.nan, 200]),
        (np.int16([100, 200, 300]), {"scale_factor": np.int16(1000)}, [1e5, 2e5, 3e5]),
        (
            np.int16([-2000, 30_000, -1000]),
            {"scale_factor": 0.01, "add_offset": 300.0, "valid_range": np.float32([150, 400])},
            [280, np.nan, 290],
        ),
    ],
    ids=["double marker", "double limit", "text", "wider range", "whole scale", "unpacked range"],
)
def test_attributes_apply_even_in_another_type_than_cf_asks_for(netcdf, tmp_path, stored, attributes, values):
    with h5py.File(tmp_path / "plain.h5", "w") as file:
        file.create_dataset("y", data=stored.astype(stored.dtype.newbyteorder(">"))).attrs.update(attributes)
    for path in (netcdf(y=("n", stored, attributes)), tmp_path / "plain.h5"):
        np.testing.assert_allclose(read_variable(path, "y"), values)


def test_plain_hdf5_is_not_masked_by_netcdfs_default_fill_value(tmp_path):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file["y"], file["half"] = np.int16([1, -32767]), np.float16([1, 2])
    assert [read_variable(tmp_path / "t.h5", name).tolist() for name in ("y", "half")] == [[1, -32767], [1, 2]]


@pytest.mark.parametrize(
    ("units", "second"),
    [
        ("weeks since 2000-1-1", "2000-01-08T00:00:00"),
        ("DAYS SINCE 2000-01-01  06", "2000-01-02T06:00:00"),
        ("days since 2000", "2000-01-02T00:00:00"),
        ("days since 20000101", "2000-01-02T00:00:00"),
        ("days since 1-Jan-2000 12:00", "2000-01-02T12:00:00"),
        ("hours since 2000-01-01 00:00:00 -6", "2000-01-01T07:00:00Z"),
        ("hours since 2000-01-01 00:00:00 0:00", "2000-01-01T01:00:00"),
        ("hours since 2000-01-01 12:00 EET", "2000-01-01T11:00:00Z"),
        ("months since 2000-01-15", "2000-02-15T00:00:00"),
        ("years since 2000-01-01", "2001-01-01T00:00:00"),
    ],
)
def test_units_that_cftime_lacks_or_misreads_give_the_right_dates(netcdf, units, second):
    path = netcdf(time=("time", np.arange(5), {"units": units}), y=("time", np.ones(5)))
    assert stated_times(read_table(path)).format_for_messages([1]) == [second]


@pytest.mark.parametrize("stated", [{"units": "days since 0000-01-01"}, {"units": "days since 1-1-1", "calendar": "x"}])
def test_times_that_cannot_be_dated_keep_their_steps_and_say_so(netcdf, stated):
    timeline = place_on_timeline(read_table(netcdf(time=(*DAYS[:2], stated), y=DAYS[:2])), (), None, None).timeline
    assert (timeline.grid.step, timeline.times.are_dates) == (86400, False)
    assert "no dates" in timeline.times.notices[0]


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "all_leap", "julian"])
def test_the_year_and_the_date_of_a_step_follow_the_files_calendar(netcdf, fit, call, calendar, tmp_path):
    units, months = "days since 1900-01-01", np.delete(np.arange(720), [50, 51])
    dates = [cftime.datetime(1900 + month // 12, month % 12 + 1, 15, calendar=calendar) for month in months]
    days = cftime.date2num(dates, units, calendar).astype(float)
    years = (days - days[0]) / {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}[calendar]
    y = 10 * np.cos(2 * np.pi * years) + 2 * years + 5 * (months > 601)
    y += 1e-6 * np.random.default_rng(0).normal(size=len(y))
    path = netcdf(time=("time", days, {"units": units, "calendar": calendar}), y=("time", y))
    for step, flags in (("1950-02-20", ()), ("19500220", ()), (days[599] + 1, ("--time", "time", "--time-unit", "d"))):
        found = fit(path, *flags, "--frequency", "1/1yr", "--trend", 1, "--step", step)
        values = {name: one["value"] for name, one in (found["parameters"] | found["derived"]).items()}
        assert [values[name] for name in ("cos_1/1yr", "trend_1_per_year", f"step_{step}")] == approx([10, 2, 5])
        assert found["missing"] == 2
    assert fit(path, "--trend", 1, "--frequency", "1/1yr", "--step", days[599] + 1)["chi2"] == approx(found["chi2"])
    assert "\n1904-03-15T00:00:00," in call("fill", path, "--method", "linear").out


def test_a_typed_date_is_accepted_only_if_the_files_calendar_has_it(netcdf):
    def times(calendar):
        return stated_times(read_table(netcdf(time=(*DAYS[:2], DAYS[2] | {"calendar": calendar}), y=DAYS[:2])))

    assert times("360_day").parse_time("2000-02-30") - times("360_day").values[0] == 59 * 86400
    with pytest.raises(mc.InputError, match="not a time of the noleap calendar"):
        times("noleap").parse_time("2000-02-29")


@pytest.mark.parametrize("size", [3, 4000])
@pytest.mark.parametrize("form", FORMS)
def test_a_file_that_is_cut_short_is_not_padded_with_zeros(netcdf, tmp_path, form, size):
    whole = netcdf(form, y=("n", np.arange(1.0, size + 1), {"comment": "long " * 100})).read_bytes()
    for name, pack in (("t.nc", bytes), ("t.nc.gz", gzip.compress)):
        (tmp_path / name).write_bytes(pack(whole))
        assert read_variable(tmp_path / name, "y")[-1] == size
        (tmp_path / f"cut{name}").write_bytes(pack(whole[:-3]))
        with pytest.raises(mc.InputError, match=r"Download or export it again"):
            read_variable(tmp_path / f"cut{name}", "y")


@pytest.mark.parametrize("name", ["a#mode=zarr b.nc", "données.nc", os.fsdecode(b"donn\xe9es.nc"), "no suffix"])
def test_a_netcdf_file_with_an_unusual_name_is_read_as_a_local_file(netcdf, tmp_path, name):
    path = netcdf("NETCDF3_CLASSIC", y=DAYS[:2]).rename(tmp_path / name)
    assert read_table(path).numbers(0)[-1] == 39
