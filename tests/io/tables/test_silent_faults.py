"""Files that could lose data or give a wrong number in silence are read whole, or are refused with their cause."""

import bz2
import lzma
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import netcdf_file
from support import approx

import microscope_core as mc
from microscope_core.io.files import archives, compression
from microscope_core.io.tables.joined_tables import JoinedTables
from microscope_core.io.tables.reader import read_table
from microscope_core.io.tables.sampling import place_on_timeline
from microscope_core.series.observations import observations_of

N = 60
Y = np.round(np.cos(0.7 * np.arange(N)) - 0.2, 3)


def sampled(path, time=(), y=None):
    return place_on_timeline(read_table(path, y=y), time, None, None)


def written(tmp_path, text, name="table.txt"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


def csv_of(times):
    return "t,y\n" + "".join(f"{time},{value}\n" for time, value in zip(times, Y, strict=True))


@pytest.mark.parametrize("compress", [lzma.compress, bz2.compress])
def test_every_stream_is_read_and_a_damaged_one_is_refused(tmp_path, compress):
    first, second = compress(b"1\n2\n"), compress(b"3\n4\n")
    path = tmp_path / "joined"
    for padding in (0, 4, 200_000):
        path.write_bytes(first + bytes(padding) + second + bytes(padding))
        assert read_table(path).numbers(0).tolist() == [1, 2, 3, 4]
    for damaged in (b"?" + second[1:], second[:12] + bytes(8) + second[20:], second[:-5], second[:2]):
        path.write_bytes(first + damaged)
        with pytest.raises(mc.InputError, match="damaged or cut short"):
            read_table(path)


@pytest.mark.parametrize("compress", [lzma.compress, bz2.compress])
def test_an_oversize_file_of_many_streams_is_refused_without_unpacking_it(tmp_path, monkeypatch, compress):
    content = np.random.default_rng(0).integers(48, 58, 100_000, np.uint8).tobytes()
    (tmp_path / "large").write_bytes(compress(content) * 40)
    for name in ("_HELD_UNMEASURED", "_BZIP2_UNMEASURED"):
        monkeypatch.setattr(compression, name, 1000, raising=False)
    monkeypatch.setattr(archives, "MAX_MEMBER_BYTES", 3_900_000)
    with pytest.raises(mc.InputError, match=r"says? so"):
        compression.read_unpacked(tmp_path / "large")
    monkeypatch.setattr(archives, "MAX_MEMBER_BYTES", 4_000_000)
    assert compression.read_unpacked(tmp_path / "large") == content * 40


def netcdf(path, attributes=None, **variables):
    """Write the series y, and further variables given as (values, attributes)."""
    with netcdf_file(path, "w") as file:
        file.createDimension("n", N)
        for key, value in (attributes or {}).items():
            setattr(file, key, value)
        for name, (values, own) in ({"y": (Y, {})} | variables).items():
            variable = file.createVariable(name, "d", ("n",) * np.ndim(values))
            variable[...] = values
            for key, value in own.items():
                setattr(variable, key, value)
    return path


@pytest.mark.parametrize(
    ("attributes", "variables", "step"),
    [
        ({}, {"sample_interval": (10, {"units": "minutes"})}, 600),
        ({}, {"sampling_rate": (2, {"units": "kHz"})}, 5e-4),
        ({}, {"sample_rate": (6, {"units": "1/hour"})}, 600),
        ({"dt": 20.0, "dt_units": "ms"}, {}, 0.02),
        ({"sampling_interval": "3 hours"}, {}, 10_800),
        ({"DX": 3000.0}, {}, None),
        ({"DX": 3000.0, "sample_rate": 4.0}, {}, 0.25),
        ({}, {"delta": (5, {"units": "km"})}, None),
    ],
)
def test_a_stated_step_is_in_its_own_unit_and_a_distance_is_no_step(tmp_path, attributes, variables, step):
    timeline = sampled(netcdf(tmp_path / "a.nc", attributes, **variables), y="y").timeline
    assert (timeline.grid.step if timeline.has_times else None) == (step and approx(step))


@pytest.mark.parametrize(
    ("units", "calendar", "first"),
    [
        ("seconds since 2015-01-01", "utc", 731 * 86400 + 1 - 30),
        ("seconds since 2017-01-01", "tai", 36 - 30),
        ("seconds since 2017-01-01 00:00:00 GPS", "standard", 17 - 30),
        ("seconds since 2017-01-01T00:00:00 TT", "standard", 68.184 - 30),
    ],
)
def test_atomic_times_are_converted_to_utc_across_a_leap_second(tmp_path, units, calendar, first):
    path = netcdf(tmp_path / "a.nc", time=(first + np.arange(N), {"units": units, "calendar": calendar}))
    times = sampled(path, y="y").timeline.times
    assert [text[11:19] for text in times.format_for_table()[29:32]] == ["23:59:59", "23:59:60", "00:00:00"]
    assert times.parse_time("2017-01-01T00:00:00") == approx(times.values[31], abs=1e-3)


def test_a_mission_axis_in_gps_time_gets_the_offset_of_its_own_date(tmp_path):
    from microscope_core.io.mission.variables import MappedChannel, open_variable

    days = (np.datetime64("2017-06-01") - np.datetime64("1980-01-06")).astype(int)
    path = netcdf(tmp_path / "a.nc", t=(days * 86400.0 + np.arange(N), {"units": "s since 1980-01-06 00:00:00 GPS"}))
    epoch = (np.datetime64("2017-06-01") - np.datetime64("2000-01-01")).astype(int) * 86400.0
    _, dates, _ = open_variable(path, MappedChannel(name="y", dates="t"), None, epoch)
    assert dates.read()[0] == approx(-18_000, abs=1)


def test_a_leap_second_in_one_file_does_not_shift_the_next(tmp_path):
    before = [f"2016-12-31T23:59:{second}" for second in range(58, 61)]
    after = [f"2017-01-01T00:00:0{second}" for second in range(3)]
    paths = [written(tmp_path, "t,y\n" + "".join(f"{t},1\n" for t in ts), f"{ts[0][:4]}.csv") for ts in (before, after)]
    joined = JoinedTables.of([sampled(path, ["t"]) for path in paths], as_runs=False)
    assert joined.timeline.times.format_for_table() == before + after


def signed(value):
    return f"{'-' if value < 0 else '+'} {abs(value)}"


ROWS = list(enumerate(Y))
TABLES = {
    "a quoted break in every row": "t,note,y\n" + "".join(f'{t},"a\n\n# b, ""c""",{y}\n' for t, y in ROWS),
    "a quoted break in the header": '"t";"the\nnote";"y"\n' + "".join(f"{t};a;{y}\n" for t, y in ROWS),
    "signs apart between commas": "t,y\n" + "".join(f"{t},{signed(y)}\n" for t, y in ROWS),
    "signs apart between spaces": "t y\n" + "".join(f"{t} {signed(y)}\n" for t, y in ROWS),
    "only minus signs apart": "t y\n" + "".join(f"{t} {signed(y).lstrip('+ ')}\n" for t, y in ROWS),
    "two separators at each end": "A title\nt;y\n" + "".join(f"{t};{y};;\n" for t, y in ROWS),
    "a tab at each end": "t\ty\n" + "".join(f"{t}\t{y}\t\n" for t, y in ROWS),
    "a block that is written twice": "t,y\n" + "".join(f"{t},{y}\n" for t, y in ROWS[:40] + ROWS[20:]),
    "a logger's header": '"TOA5","a","b"\n"t","RECORD","y"\n"TS","RN","Deg C"\n"","","Avg"\n'
    + "".join(f"{t},{t},{y}\n" for t, y in ROWS),
}


@pytest.mark.parametrize("kind", TABLES)
def test_a_peculiar_table_gives_every_row(tmp_path, kind):
    column = sampled(written(tmp_path, TABLES[kind]), ["t"]).measured_column("y")
    assert column.values.tolist() == Y.tolist() and not column.notices


def test_a_lone_minus_between_spaces_is_still_a_gap(tmp_path):
    text = "t a y\n" + "".join(f"{t} {'-' if t % 3 else 1} {abs(y)}\n" for t, y in ROWS)
    assert sampled(written(tmp_path, text), ["t"]).column("y").values.tolist() == np.abs(Y).tolist()


@pytest.mark.parametrize("stray_rows", [(5,), (5, 9)])
def test_stray_quotes_are_refused(tmp_path, stray_rows):
    text = "t,note,y\n" + "".join(f"{t},{chr(34) if t in stray_rows else 'a'},{y}\n" for t, y in ROWS)
    with pytest.raises(mc.InputError, match=r"quote.* line 7|line 7 opens a quote"):
        read_table(written(tmp_path, text))


@pytest.mark.parametrize(
    ("start", "step", "period", "lowest"),
    [(86_000, 10, 86_400, 0), (65_000, 20, 2**16, 0), (32_700, 3, 2**16, -(2**15)), (340, 1, 365, 1), (7, 1, 24, 0)],
)
def test_a_clock_that_wraps_is_counted_on(tmp_path, start, step, period, lowest):
    true = start + step * np.arange(N)
    table = place_on_timeline(
        read_table(written(tmp_path, csv_of((true - lowest) % period + lowest))), ["t"], None, "s"
    )
    assert table.timeline.times.values == approx(true) and "wraps round" in table.timeline.times.notices[0]


def test_a_clock_with_no_usual_period_is_refused_but_swapped_blocks_are_sorted(tmp_path):
    with pytest.raises(mc.InputError, match="wrapped round or started again"):
        sampled(written(tmp_path, csv_of((700 + np.arange(N)) % 737)), ["t"])
    swapped = sampled(written(tmp_path, csv_of(np.roll(np.arange(N), 25))), ["t"])
    assert swapped.column("y").values.tolist() == np.roll(Y, -25).tolist()


def test_two_measurements_at_one_uneven_time_both_count_but_not_on_a_grid():
    rng = np.random.default_rng(0)
    times = np.repeat(np.sort(rng.uniform(0, 100, 100)), 2)
    y, design = np.cos(times) + rng.standard_normal(200), np.cos(times)[:, None]
    fit = mc.fit(y, design, times=times, noise="white+ar1")
    assert fit.values == approx(np.linalg.lstsq(design, y)[0], abs=0.05) and fit.sigmas == approx([0.1], rel=0.2)
    with pytest.raises(mc.InputError, match="repeats the time"):
        mc.fit(y, design, times=np.repeat(np.arange(100.0), 2))


class Quantity(np.ndarray):
    """As much of astropy's class as the pipeline sees."""

    unit = "d"

    def to(self, unit):
        if unit != "s":
            raise TypeError("not convertible")
        return type("Converted", (), {"value": np.asarray(self) * 86400})


class Time:
    scale, jd1, jd2 = "tdb", np.full(N, 2_460_000.0), np.arange(N) / 1440


def timeline_of(times, fs=None):
    return observations_of(Y, None, fs, times, None).timeline


def test_times_with_a_unit_are_converted_to_seconds():
    assert timeline_of(np.arange(N).view(Quantity)).grid.step == approx(86400)
    assert timeline_of(Time()).grid.step == approx(60)
    with pytest.raises(mc.InputError, match="The unit of fs is d"):
        timeline_of(None, np.array(1.0).view(Quantity))


@pytest.mark.parametrize("lost", [0, N - 1])
@pytest.mark.parametrize("make", [pd.date_range, pd.timedelta_range])
@pytest.mark.parametrize("missing", [pd.NaT, None])
def test_a_row_whose_time_is_nat_is_left_out(lost, make, missing):
    times = list(make("2020-01-01" if make is pd.date_range else "0s", periods=N, freq="1min"))
    times[lost] = missing
    for container in (list, pd.Series):
        observations = observations_of(Y, None, None, container(times), None)
        assert observations.timeline.grid.step == approx(60) and np.isfinite(observations.y).sum() == N - 1
        assert "1 values of y have no time" in observations.notices[0]


def test_a_repeated_row_does_not_stand_in_for_an_absent_one():
    observations = observations_of([1.0, 2, 2, 4, 5], None, None, [0, 1, 1, 3, 4], None)
    assert np.isnan(observations.y[2]) and len(observations.notices) == 1


def test_hdf5_with_a_user_block_lzf_or_records_is_read(tmp_path):
    with h5py.File(tmp_path / "matlab.mat", "w", userblock_size=512) as file:
        file["y"] = Y[None]
    with (tmp_path / "matlab.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with h5py.File(tmp_path / "lzf.nc", "w") as file:
        file.attrs["_NCProperties"] = np.bytes_("version=2,h5netcdf=1.0")
        file.create_dataset("y", data=np.r_[Y, np.zeros(5000)], compression="lzf")
    with h5py.File(tmp_path / "records.h5", "w") as file:
        file["table"] = np.rec.fromarrays([2.0 * np.arange(N), Y], names="time,y")
    for name in ("matlab.mat", "lzf.nc", "records.h5"):
        table = sampled(tmp_path / name, y="y")
        assert table.measured_column("y").values[:N].tolist() == Y.tolist()
    assert table.timeline.grid.step == 2


def test_an_hdf5_file_that_is_being_written_is_refused_as_such(tmp_path):
    code = "import h5py, sys; f = h5py.File(sys.argv[1], 'w'); f['y'] = [1., 2.]; f.flush(); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path / "a.h5"], **pipes) as writer:
        writer.stdout.readline()
        try:
            with pytest.raises(mc.InputError, match="open for writing"):
                read_table(tmp_path / "a.h5")
        finally:
            writer.communicate(b"\n")
