"""pandas and xarray objects are paired by their labels, and their times are used."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import approx

import microscope_core as mc

RNG = np.random.default_rng(0)
DATES = pd.date_range("2020-01-01", periods=500, freq="h")
DESIGN = pd.DataFrame({"pressure": RNG.standard_normal(500), "offset": 1.0}, index=DATES)
Y = (2 * DESIGN["pressure"] + 1 + np.cumsum(0.05 * RNG.standard_normal(500))).rename("level")
KEPT = np.r_[0:100, 130:300, 305:500]


@pytest.fixture(scope="module")
def holed():
    """The fit of plain arrays, with NaN in the rows that the tests drop."""
    return mc.fit(Y.where(np.isin(np.arange(500), KEPT)).to_numpy(), DESIGN.to_numpy(), fs=1 / 3600)


def same(found, expected):
    assert found.values == approx(expected.values, rel=1e-6)
    assert found.sigmas == approx(expected.sigmas, rel=1e-4)
    assert found.psd([1e-5]) == approx(expected.psd([1e-5]), rel=1e-3)


@pytest.mark.parametrize(
    "index",
    [
        DATES,
        DATES.tz_localize("UTC").tz_convert("+02:00"),
        DATES.to_period(),
        DATES - DATES[0],
        DATES.astype(str),
        3600.0 * np.arange(500),
    ],
    ids=["dates", "zoned", "periods", "durations", "text", "seconds"],
)
def test_dropped_rows_are_gaps_and_the_index_gives_the_rate(holed, index):
    y, design = Y.set_axis(index), DESIGN.set_axis(index)
    found = mc.fit(y.iloc[KEPT], design.iloc[KEPT])
    same(found, holed)
    assert found.names == ("pressure", "offset")
    same(mc.fit(Y.to_numpy()[KEPT], DESIGN.to_numpy()[KEPT], times=index[KEPT]), holed)


def test_row_numbers_show_dropped_rows(holed):
    y, design = Y.reset_index(drop=True), DESIGN.reset_index(drop=True)
    found = mc.fit(y.iloc[KEPT], design, fs=1 / 3600)
    same(found, holed)
    assert any("skips 35 rows" in note for note in found.notes)
    with pytest.raises(mc.InputError, match="paired in two ways"):
        mc.fit(y.iloc[KEPT], design.iloc[KEPT].reset_index(drop=True))


def test_y_and_design_are_aligned_on_their_indexes_unless_they_share_no_label(holed):
    same(mc.fit(Y, DESIGN.iloc[KEPT][::-1]), holed)
    shifted = mc.fit(Y.iloc[:450], DESIGN.iloc[50:], estimator="ols")
    assert shifted.values[0] == approx(2, abs=0.1)
    assert any("share 400" in note for note in shifted.notes)
    with pytest.raises(mc.InputError, match="share no label"):
        mc.fit(Y, DESIGN.shift(30, freq="min"))


def test_a_default_or_shuffled_index_pairs_by_position_and_a_given_rate_prevails(holed):
    same(mc.fit(Y.iloc[KEPT], DESIGN.iloc[KEPT].reset_index(drop=True)), holed)
    shuffled = RNG.permutation(500)
    y = Y.where(np.isin(np.arange(500), KEPT))
    same(mc.fit(y.set_axis(shuffled), DESIGN.set_axis(shuffled), fs=1 / 3600), holed)
    per_hour = mc.fit(y, DESIGN, fs=1.0)
    assert per_hour.psd([0.036]) == approx(holed.psd([1e-5]) / 3600, rel=1e-3)
    assert "unit of fs" in per_hour.notes[-1]


def test_nullable_types_and_xarray_objects_fit_as_plain_arrays_do(holed):
    y = Y.astype("Float64").where(np.isin(np.arange(500), KEPT), pd.NA)
    same(mc.fit(y, DESIGN.astype({"pressure": "Float64", "offset": "Int64"})), holed)
    array = xr.DataArray(Y.iloc[KEPT].rename_axis("time"))
    data = xr.Dataset(DESIGN.rename_axis("time"))
    for design in (data, data.to_dataarray()):
        found = mc.fit(array, design)
        same(found, holed)
        assert found.names == ("pressure", "offset")


def test_fill_returns_the_type_and_labels_of_its_input():
    ramp = pd.Series(np.arange(500.0), DATES, name="level").iloc[KEPT]
    y = ramp.mask(ramp.isin([99, 130]))
    pd.testing.assert_series_equal(mc.fill(y, method="linear"), ramp)
    pd.testing.assert_frame_equal(mc.fill(y.to_frame(), method="linear"), ramp.to_frame())
    array = xr.DataArray(y, attrs={"units": "m"})
    xr.testing.assert_identical(mc.fill(array, method="linear").round(6), array.copy(data=ramp))
    assert mc.fill(y.to_numpy(), method="linear", times=y.index) == approx(ramp.to_numpy())


@pytest.mark.slow
def test_filling_a_list_imports_neither_pandas_nor_xarray():
    code = "import sys, microscope_core as mc; mc.fill([1, float('nan'), 3], method='linear'); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pandas", "xarray"} & set(loaded)


@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
def test_an_index_of_unix_times_gives_the_rate_and_the_gaps(holed, unit):
    index = DATES.as_unit(unit).astype("int64")
    found = mc.fit(Y.set_axis(index).iloc[KEPT], DESIGN.set_axis(index).iloc[KEPT])
    same(found, holed)
    assert any("Unix times" in note for note in found.notes)


def test_large_identifiers_in_the_index_are_not_read_as_times():
    index = np.random.default_rng(1).integers(10**8, 10**9, 500)
    found = mc.fit(Y.set_axis(index), DESIGN.set_axis(index), estimator="ols")
    assert found.values == approx(mc.fit(Y, DESIGN, estimator="ols").values)


@pytest.mark.parametrize(
    "coordinates",
    [
        {"when": ("obs", DATES[KEPT])},
        {"when": ("obs", DATES[KEPT]), "obs": np.arange(len(KEPT)) + 1},
        {"time": ("obs", DATES[KEPT]), "issued": ("obs", DATES[: len(KEPT)])},
        {"time": ("obs", 3600 * KEPT)},
        {"when": ("obs", KEPT, {"units": "hours since 2020-01-01"})},
        {"obs": ("obs", KEPT, {"units": "hours since 2020-01-01"})},
        {"when": ("obs", xr.date_range("2020-01-01", periods=500, freq="h", calendar="360_day")[KEPT])},
    ],
    ids=["dates", "numbered", "named", "seconds", "undecoded", "undecoded axis", "360 days"],
)
def test_a_time_coordinate_that_is_not_the_index_dates_the_samples(holed, coordinates):
    y = xr.DataArray(Y.to_numpy()[KEPT], coordinates, "obs")
    design = xr.Dataset({name: ("obs", column.to_numpy()[KEPT]) for name, column in DESIGN.items()}, coordinates)
    same(mc.fit(y, design), holed)
    same(mc.fit(y.to_numpy(), design), holed)
    xr.testing.assert_identical(mc.fill(y, method="linear"), y)


def test_ambiguous_time_coordinates_and_zones_are_refused():
    y = xr.DataArray(Y.to_numpy(), {"start": ("obs", DATES), "end": ("obs", DATES.shift(1))}, "obs")
    with pytest.raises(mc.InputError, match="start and end could each date"):
        mc.fill(y, method="linear")
    assert len(mc.fill(y, method="linear", times=y["end"])) == 500
    with pytest.raises(mc.InputError, match="IST may be"):
        mc.fill(Y.set_axis(DATES.strftime("%Y-%m-%d %H:%M IST")), method="linear")


def test_nanosecond_dates_over_three_centuries_do_not_overflow():
    years = np.delete(np.arange(1700, 2020), 100)
    y = pd.Series(1.0 * years, pd.to_datetime(years.astype(str)).as_unit("ns"))
    assert mc.fill(y.mask(years == 1801), method="linear")["1801-01-01"] == approx(1801)
