"""Public series with known answers, through the command line."""

import json
import re

import numpy as np
import pytest
from support import approx, rms

import microscope_core as mc


@pytest.fixture
def series(shared):
    return shared / "data" / "series"


@pytest.fixture
def fit(call):
    return lambda *args: json.loads(call("fit", *args, "--json").out)


@pytest.mark.slow
def test_a_gnss_trend_and_its_error_agree_with_hector(fit, series):
    flags = [
        "--y",
        "2",
        "--time",
        "1",
        "--trend",
        "1",
        "--frequency",
        "1/365.25",
        "--step",
        "55285",
        "--step",
        "58287.770833",
    ]
    trend = fit(series / "dobs_north.mom", *flags)["parameters"]["trend_1"]
    assert abs(trend["value"] * 365.25e3 - 3.0867) < 0.0576
    assert 1 / 1.5 < trend["sigma"] * 365.25e3 / 0.0576 < 1.5
    plain = fit(series / "dobs_north.mom", *flags, "--estimator", "ols")
    assert plain["parameters"]["trend_1"]["sigma"] / plain["checks"]["trend_1"]["widened"] * 365.25e3 < 0.01
    assert not plain["trusted"]


def test_mauna_loa_co2_has_its_known_annual_amplitude(fit, series):
    found = fit(
        series / "mauna_loa_weekly_co2.csv", *["--y", "co2", "--time", "date", "--trend", "2", "--frequency", "1/1yr"]
    )
    assert found["missing"] == 59
    assert np.hypot(*(found["parameters"][f"{w}_1/1yr"]["value"] for w in ("cos", "sin"))) == approx(2.8, abs=0.2)


@pytest.mark.parametrize("name", ["Longley", "Pontius"])
def test_ols_reproduces_nist_certified_values(fit, series, tmp_path, name):
    text = (series / f"nist_{name}.dat").read_text()
    certified = np.array(re.findall(r"^\s+B\d\s+(\S+)\s+(\S+)", text, re.MULTILINE), float)
    table = np.loadtxt(text.splitlines()[60:])
    table = np.c_[table, table[:, 1] ** 2] if name == "Pontius" else table
    np.savetxt(tmp_path / "table.txt", table)
    columns = [flag for number in range(2, table.shape[1] + 1) for flag in ("--regressor", number)]
    found = fit(tmp_path / "table.txt", "--y", 1, "--trend", 0, *columns, "--estimator", "ols")["parameters"]
    estimates = np.roll([(one["value"], one["sigma"]) for one in found.values()], 1, axis=0)
    np.testing.assert_allclose(estimates, certified, rtol=1e-9)


@pytest.mark.slow
def test_a_gravimeter_gives_the_m2_tide_despite_a_missing_day(fit, series):
    tides = [f"1/{hours}h" for hours in (12.4206012, 12, 23.9344696, 25.8193417, 12.6583475)]
    flags = [flag for tide in tides for flag in ("--frequency", tide)]
    found = fit(series / "gravimeter_2021_1min.txt", "--y", 7, "--time", "1-6", "--trend", 2, *flags)
    assert found["missing"] == 1440
    m2 = np.hypot(*(found["parameters"][f"{wave}_{tides[0]}"]["value"] for wave in ("cos", "sin")))
    assert m2 == approx(0.060, abs=0.002)


@pytest.mark.parametrize("estimator", ["karma", pytest.param("mecm", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_sinusoids_in_ligo_noise_with_gaps_are_recovered_with_gap_free_errors(fit, series, tmp_path, estimator):
    strain, frequencies = np.load(series / "ligo_H1_GW150914_4096Hz.npy"), (83.1, 107.4, 150.3, 233.7, 407.9, 731.2)
    y = strain + sum(3e-23 * np.cos(2 * np.pi * f * np.arange(len(strain)) / 4096) for f in frequencies)
    np.save(tmp_path / "whole.npy", y)
    for start in np.random.default_rng(0).integers(0, len(y), 33):
        y[start : start + 40] = np.nan
    np.save(tmp_path / "holed.npy", y)
    flags = ["--fs", 4096, *(flag for f in frequencies for flag in ("--frequency", f))]
    whole = fit(tmp_path / "whole.npy", *flags, "--estimator", "adam")["parameters"]
    holed = fit(tmp_path / "holed.npy", *flags, "--estimator", estimator)["parameters"]
    assert 0.4 < rms([(one["value"] - 3e-23 * n.startswith("cos")) / one["sigma"] for n, one in holed.items()]) < 1.7
    assert all(1 / 1.3 < holed[name]["sigma"] / whole[name]["sigma"] < 1.3 for name in whole)


@pytest.mark.slow
def test_marseille_sea_level_gives_its_known_trend_despite_missing_value_markers(fit, series):
    arguments = (series / "psmsl_61_marseille_monthly.rlrdata", "--y", 2, "--time", 1, "--trend", 1)
    trend = fit(*arguments)["parameters"]["trend_1"]
    # By default the error allows for a random walk, which this record cannot rule out.
    assert abs(trend["value"] - 1.33) < 2 * trend["sigma"] < trend["value"]
    trend = fit(*arguments, "--noise", "flicker+white")["parameters"]["trend_1"]
    assert abs(trend["value"] - 1.33) < 2 * trend["sigma"] < 1.33


@pytest.mark.parametrize("time", ["1", "2,3"])
def test_station_bjfs_gives_its_known_trend_by_decimal_years_or_days_of_the_year(fit, series, time):
    # The published error assumes flicker noise. The default allows for a random walk too, and is five times larger.
    found = fit(series / "bjfsCleanUnf.neu", "--y", 4, "--time", time, "--trend", 1, "--noise", "flicker+white")
    trend = found["derived"].get("trend_1_per_year", found["parameters"]["trend_1"])
    assert abs(trend["value"] + 0.0105) < 2 * trend["sigma"] < 0.002
    assert found["samples"] == 3300


def test_a_magnetometer_file_is_read_by_column_names_with_no_false_gap(fit, series):
    found = fit(
        series / "bou20141101vmin.min", "--y", "BOUD", "--time", "DATE,TIME", "--trend", 0, "--estimator", "ols"
    )
    assert (found["samples"], found["missing"]) == (1440, 0)  # its first value is a true −9.99


@pytest.mark.slow
def test_a_ligo_hdf5_file_is_read_with_its_length_and_rate(fit, series):
    found = fit(series / "ligo_L1_GW150914.hdf5", "--frequency", 100, "--estimator", "adam")
    assert (found["samples"], found["fs"]) == (131072, 4096)


TIDE = ("--y", "y", "--time", "date", "--frequency", "1/12.42h")
WHITE = ("--noise", "white")
LINE = (("--y", "y", "--time", "t", "--frequency", 0.05), "amplitude_0.05", 3, 0)
EXAMPLES = {
    "marker.txt": (("--y", 2, "--time", 1, "--trend", 1), "trend_1", 1.5, 5),
    "yyyymm.csv": (("--y", "y", "--time", "date", "--frequency", "1/1yr"), "amplitude_1/1yr", 3, 0),
    "yyyymmddhh.csv": (TIDE, "cos_1/12.42h", 1, 0),
    "hour_24.csv": (TIDE, "cos_1/12.42h", 1, 0),
    "month_names.csv": (TIDE, "cos_1/12.42h", 1, 1),
    "year_and_day.csv": (("--y", "y", "--time", "year,doy", "--trend", 1), "trend_1", 0.01 / 86400, 0),
    "decimal_years.txt": (("--y", 2, "--time", 1, "--trend", 1), "trend_1", 3, 0),
    "date_and_clock.txt": (("--y", "A", "--time", "DATE,TIME", "--trend", 0), "trend_0", 10, 0),
    "leap_second.csv": (("--y", "y", "--time", "t", "--frequency", 0.1), "cos_0.1", 1, 0),
    "lost_rows.csv": (("--y", "flux", "--time", "time", "--trend", 0), "trend_0", 100, 5),
    "two_streams.txt.xz": (("--fs", 1, "--frequency", 0.05, *WHITE), "amplitude_0.05", 3, 0),
    "minutes.nc": (("--y", "y", "--frequency", "1/1d", *WHITE), "amplitude_1/1d", 3, 0),
    "grid_spacing.nc": (("--y", "y", "--frequency", "1/1d", *WHITE), "amplitude_1/1d", 3, 0),
    "past_midnight.csv": (("--y", "y", "--time", "sod", "--frequency", "1/173", *WHITE), "amplitude_1/173", 3, 0),
    "sign_apart.txt": (("--y", "mV", "--fs", 1, "--frequency", 0.05, *WHITE), "amplitude_0.05", 3, 0),
    "row_twice.csv": LINE,
    "trailing_comma.csv": LINE,
    "quoted_break.csv": LINE,
    "same_time.csv": LINE,
    "logger.dat": (("--y", "y", "--time", "TIMESTAMP", "--frequency", "1/1d", *WHITE), "amplitude_1/1d", 3, 0),
}
SAMPLES = {"two_streams.txt.xz": 300, "row_twice.csv": 300, "quoted_break.csv": 300, "same_time.csv": 200}


@pytest.mark.parametrize("name", EXAMPLES)
def test_files_in_the_formats_of_public_archives_give_their_known_values(fit, shared, name):
    flags, parameter, right, missing = EXAMPLES[name]
    found = fit(shared / "inputs" / name, *flags)
    estimate = (found["parameters"] | found["derived"])[parameter]
    assert abs(estimate["value"] - right) < 3 * estimate["sigma"] < right / 2
    assert found["missing"] == missing and found["samples"] == SAMPLES.get(name, found["samples"])


def test_monthly_gaps_are_filled_on_the_first_of_the_month(call, shared):
    lines = call("fill", shared / "inputs" / "monthly_gaps.csv", "--y", "y", "--time", "date").out.splitlines()
    assert [line[:10] for line in lines if line.endswith(",1")] == ["1990-06-01", "1991-02-01"]


def ligo_segment(series, seed, frequencies):
    """Return 4 s of the strain, a design of sinusoids, and a mask that removes 5 % in gaps of 32 samples."""
    strain = np.load(series / "ligo_H1_GW150914_4096Hz.npy")
    rng = np.random.default_rng(seed)
    start = rng.integers(len(strain) - 16384)
    phases = 2 * np.pi * np.outer(np.arange(16384) / 4096, frequencies)
    valid = np.ones(16384, bool)
    for gap in rng.integers(0, 16384 - 32, 26):
        valid[gap : gap + 32] = False
    return strain[start : start + 16384], np.hstack([np.cos(phases), np.sin(phases)]), valid


@pytest.mark.slow
def test_gaps_in_ligo_noise_do_not_widen_a_sound_error_bar(series):
    y, design, valid = ligo_segment(series, 0, [141.3])
    holed = mc.fit(np.where(valid, y, np.nan), design, fs=4096)
    assert holed.trusted and np.all(holed.sigmas < 1.1 * mc.fit(y, design, fs=4096).sigmas)
