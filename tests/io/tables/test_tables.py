"""Tables give the same series however they were saved."""

import json
from datetime import datetime, timedelta

import numpy as np
import pytest
from support import approx, rms

import microscope_core as mc
from microscope_core.io.tables.reader import read_table
from microscope_core.io.tables.sampling import place_on_timeline

PLAIN = "time,höhe\n0.0,1.5\n0.5,-2.25\n1.0,\n2.0,4e-3\n2.5,7.125\n"
VALUES = [1.5, -2.25, np.nan, np.nan, 4e-3, 7.125]
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
SAVED = {
    **{code: PLAIN.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "semicolons": PLAIN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "spaces and decimal commas": EUROPEAN.replace(";\n", ";NA\n").replace(";", " "),
    "declared separator": "sep=;\n" + EUROPEAN,
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace(",\n", ",nan\n").replace(",", "   "),
    "quoted": "".join('"' + line.replace(";", '","') + '"\n' for line in EUROPEAN.splitlines()),
    "title": "Station 7, June 2021\n\n" + PLAIN,
    "padded title": "Station 7;\n;\n" + EUROPEAN,
    "comments": "# made by hand\n" + PLAIN.replace("2.0,", "% a pause\n2.0,") + "# end\n",
    "commented header": "# " + PLAIN,
    "units row": PLAIN.replace("höhe\n", "höhe\n(s),(m)\n"),
    "row of no units": PLAIN.replace("höhe\n", "höhe\n,-\n"),
    "empty rows": PLAIN.replace("\n", "\n\n") + ",\n",
    "trailing delimiter": PLAIN.replace("\n", ",\n"),
    "letter case and spaces": PLAIN.replace("time,höhe", " TIME , Höhe "),
    "fortran": PLAIN.replace("4e-3", "0.4D-02"),
    "typographic minus": PLAIN.replace("-2", "−2"),
    "unordered": "time,höhe\n" + "".join(reversed(PLAIN.splitlines(True)[1:])),
    **{word: PLAIN.replace("1.0,", f"1.0,{word}") for word in ("NaN", "NA", "#N/A", "inf", "-Inf", "+inf")},
}


@pytest.fixture
def load(tmp_path):
    def read(content, y="höhe", time=("time",), fs=None, unit=None, **options):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        sampled = place_on_timeline(read_table(tmp_path / "t.csv", **options), time, fs, unit)
        return sampled.measured_column(y).values, sampled.timeline.fs

    return read


@pytest.mark.parametrize("form", SAVED)
def test_every_saved_form_of_a_table_gives_the_same_values_and_rate(load, form):
    values, fs = load(SAVED[form])
    np.testing.assert_array_equal(values, VALUES)
    assert fs == 2


def test_columns_are_found_by_number_with_or_without_a_header(load):
    for text in (PLAIN, PLAIN.partition("\n")[2], EUROPEAN.partition("\n")[2]):
        np.testing.assert_array_equal(load(text, "2", ("1",))[0], VALUES)


def test_one_column_with_decimal_commas_is_not_split_in_two(load):
    np.testing.assert_array_equal(load("y\n1,5\n2,25\n0,5\n", "y", (), fs=4)[0], [1.5, 2.25, 0.5])


def test_a_missing_first_value_is_a_sample_and_not_a_header(load):
    np.testing.assert_array_equal(load("NaN\n1.5\n2.5\n", None, (), fs=4)[0], [np.nan, 1.5, 2.5])
    np.testing.assert_array_equal(load("0,NA\n1,1.5\n2,2.5\n", "2", ("1",))[0], [np.nan, 1.5, 2.5])


@pytest.mark.parametrize(
    ("pattern", "columns", "unit"),
    [
        ("%Y-%m-%d", "1", None),
        ("%Y-%m-%dT%H:%M:%SZ", "1", None),
        ("%Y-%m-%d %H:%M:%S.%f+02:00", "1", None),
        ("%Y/%m/%d", "1", None),
        ("%d.%m.%Y %H:%M", "1", None),
        ("%m/%d/%Y %I:%M %p", "1", None),
        ("%Y%m%d", "1", None),
        ("%Y%m%d%H%M%S", "1", None),
        ("%Y-%m-%d,%H:%M:%S", "1,2", None),
        ("%Y,%m,%d", "1,2,3", None),
        ("%Y,%m,%d,%H,%M,%S", "1-6", None),
        ("{days}", "1", "d"),
        ("{seconds}", "1", "s"),
        ("{days},43200", "1,2", None),
    ],
)
def test_each_form_of_time_gives_the_same_rate_and_gap(load, pattern, columns, unit):
    days = (0, 1, 2, 4, 5)
    moments = (datetime(2020, 2, 27, 13) + timedelta(day) for day in days)
    stamps = [m.strftime(pattern).format(days=58906 + d, seconds=86400 * d) for m, d in zip(moments, days, strict=True)]
    text = "".join(f"{stamp},{day}.5\n" for stamp, day in zip(stamps, days, strict=True))
    values, fs = load(text, str(pattern.count(",") + 2), (columns,), unit=unit)
    np.testing.assert_array_equal(values, [0.5, 1.5, 2.5, np.nan, 4.5, 5.5])
    assert fs == approx(1 / 86400)


def test_jittered_times_find_their_grid_points_across_a_long_gap(load):
    places = np.r_[0:300, 2000:2300]
    times = 0.25 * (places + np.random.default_rng(0).uniform(-0.05, 0.05, len(places)))
    values, fs = load("".join(f"{t},{p}\n" for t, p in zip(times, places, strict=True)), "2", ("1",))
    np.testing.assert_array_equal(values[places], places)
    assert fs == approx(4, rel=1e-4)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no data"),
        ("time,höhe\n", "no row of numbers"),
        (b"\x89PNG\0\0\1\2" * 30, "not a text file"),
        (PLAIN.replace("höhe", "z"), "no column 'höhe'. Its columns: time, z"),
        (PLAIN.replace("7.125", "7.1x"), "line 6, höhe: '7.1x' is not a number"),
        (PLAIN.replace("2.5,", "2.0,"), "line 6 repeats the time of line 5"),
        (PLAIN.replace("2.5,", ","), "line 6 has no time"),
        (PLAIN.replace("2.5,", "5e8,"), "line 5 to line 6 implies 999,999,995 missing samples"),
        (PLAIN + "3.0,1,2\n", "line 7 has 3 fields"),
        ("time,höhe\n0,\n1,NA\n2,inf\n", "every sample of höhe is missing"),
        ("time,höhe\n01/02/2020,1.0\n02/02/2020,2.0\n", "either way round"),
        ("time,höhe\n20200228,1.0\n20200230,2.0\n", "line 3, time: 2020 2 30 is not a date"),
        ("time\thöhe\n0\t1,234\n1\t2,345\n", "decimals or thousands"),
        ("time,Höhe,HÖHE\n0,1,2\n1,2,3\n", "columns 2 and 3 are both named"),
        ("3,5\n1,25\n2,5\n", "two columns, or one number"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_refusals_name_the_file_and_the_cause(load, content, message):
    with pytest.raises(mc.InputError, match=message) as raised:
        load(content)
    assert "t.csv" in str(raised.value)


def test_flags_settle_what_is_ambiguous(load):
    text = "time\thöhe\n0\t1,234\n1\t2,345\n"
    assert load(text, decimal=",")[0][0] == 1.234
    assert load(text, decimal=".")[0][0] == 1234
    with pytest.raises(mc.InputError, match="line 3 is empty"):
        load("y\n1.0\n\n2.0\n", "y", (), fs=4)


def test_npy_arrays_of_each_form_are_read_and_pickles_are_refused(tmp_path):
    path, table = tmp_path / "t.npy", np.c_[np.arange(4.0), [1, 2, np.nan, 4]]
    for array, y in (
        (table, "2"),
        (np.asfortranarray(table), "2"),
        (table[:, 1], None),
        (np.rec.fromarrays(table.T), "f1"),
    ):
        np.save(path, array)
        np.testing.assert_array_equal(
            place_on_timeline(read_table(path), (), 4, None).measured_column(y).values, table[:, 1]
        )
    np.save(path, np.array([{}]), allow_pickle=True)
    with pytest.raises(mc.InputError, match="pickled"):
        read_table(path)


@pytest.mark.slow
def test_the_fit_and_fill_commands_take_a_table_to_results_and_plots(call, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "t.csv"
    times, x = np.delete(np.arange(600) / 4, np.s_[100:130]), rng.standard_normal(570)
    y = 3 * x + np.sin(2 * np.pi * 0.3 * times) + 0.01 * rng.standard_normal(570)
    np.savetxt(path, np.c_[times, y, x], delimiter=",", header="t,=y$^$,[red]x", comments="")
    flags = (path, "--y", "=y$^$", "--time", "t")
    terms = ("--regressor", "[red]x", "--frequency", "0.3")
    found = json.loads(call("fit", *flags, *terms, "--json", "--plot", tmp_path / "fit.png").out)
    assert (found["format"], found["missing"]) == (1, 30)
    values = {name: one["value"] for name, one in found["parameters"].items()}
    assert values == approx({"[red]x": 3, "cos_0.3": 0, "sin_0.3": 1}, abs=0.003)
    assert "[red]x " in call("fit", *flags, *terms).out
    assert "Nyquist" in call("fit", *flags, "--frequency", "2.5", status=2).err
    assert "nothing to fit" in call("fit", *flags, status=2).err
    assert "tell apart" in call("fit", *flags, "--trend", 1, "--regressor", "t", status=1).err
    assert "would be lost" in call("fill", *flags, "--out", path, status=2).err
    call("fill", *flags, "--out", tmp_path / "filled.csv", "--plot", tmp_path / "fill.svg")
    assert (tmp_path / "filled.csv").read_text().startswith("time,'=y$^$,filled\n")
    filled = np.loadtxt(tmp_path / "filled.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(filled[filled[:, 2] == 0, :2], np.c_[times, y])
    assert len(filled) == 600
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert "=y$^$" in (tmp_path / "fill.svg").read_text()


@pytest.mark.slow
def test_amplitude_phase_and_yearly_trend_scatter_as_their_errors_say(call, tmp_path):
    """Amplitude and phase scatter over seeds as their errors say."""
    days, found = np.arange(200), []
    for seed in range(40):
        y = (
            2 * np.cos(2 * np.pi * days / 20 - np.radians(40))
            + 0.01 * days
            + np.random.default_rng(seed).normal(size=200)
        )
        dates = np.datetime64("2020-01-01") + days
        (tmp_path / "t.csv").write_text("".join(f"{date},{value}\n" for date, value in zip(dates, y, strict=True)))
        flags = (
            "fit",
            tmp_path / "t.csv",
            "--y",
            2,
            "--time",
            1,
            "--frequency",
            "1/20d",
            "--trend",
            1,
            "--estimator",
            "ols",
        )
        found.append(json.loads(call(*flags, "--json").out)["derived"])
    for name, truth in {"amplitude_1/20d": 2, "phase_1/20d": 40, "trend_1_per_year": 3.6525}.items():
        assert 0.7 < rms([(one[name]["value"] - truth) / one[name]["sigma"] for one in found]) < 1.3
    call(*flags, "--plot", tmp_path / "fit.svg")
    assert "Mar" in (tmp_path / "fit.svg").read_text()
