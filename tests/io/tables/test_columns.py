"""The right line is the header, and the right column is taken."""

import bz2
import gzip
import io
import zipfile

import h5py
import numpy as np
import pytest
from scipy.io import netcdf_file
from support import approx

import microscope_core as mc

DATED = "".join(f"2020-01-01 00:{minute:02}:00 {minute}.5 {500 + minute}.5\n" for minute in range(40))
THREE = "".join(f"{row} {row}.5 {2 * row}.5\n" for row in range(9))


@pytest.mark.parametrize("header", ["DATE       TIME     A     B\n", "# DATE TIME A B\n", "DATE  TIME  A  B   |\n"])
def test_a_header_may_name_the_date_and_the_clock(sampled, header):
    for time in ("DATE,TIME", "date", "1"):
        assert sampled(header + DATED, time).measured_column("A").values[0] == 0.5


def test_a_date_and_its_clock_time_count_as_one_column_and_messages_say_so(sampled):
    column = sampled("DATE TIME A B\n" + DATED).measured_column("3")
    assert (column.name, column.values[0]) == ("column_3", 500.5)
    assert "(B; field 4 of each line" in column.description
    assert column.description.endswith("500.5")
    with pytest.raises(Exception, match="count as one column"):
        sampled(DATED).measured_column("4")


def test_numbering_both_date_and_clock_time_makes_them_two_columns(sampled):
    column = sampled("DATE TIME A B\n" + DATED, "1,2").measured_column("3")
    assert (column.name, column.values[0]) == ("A", 0.5)


@pytest.mark.parametrize(
    ("above", "names"),
    [
        ("# heights in metres\n", []),
        ("# Monthly mean values\n", []),
        ("# Station: Brest harbour\n", []),
        ("# gaps were removed.\n", []),
        ("# daily sea level\n# version 2 of 14 June\n", []),
        ("t a b\n# quality controlled daily\n", ["t", "a", "b"]),
        ("# t a b\n# made by hand\n", ["t", "a", "b"]),
        ("# Time flux error\n# ------\n", ["Time", "flux", "error"]),
        ("# t in out\n", ["t", "in", "out"]),
        ("# index north east\n", ["index", "north", "east"]),
    ],
)
def test_a_sentence_is_no_header(sampled, above, names):
    table = sampled(above + THREE).table
    assert [table.name(column) for column in range(len(table.names))] == names


def test_compressed_files_are_read_and_a_truncated_one_is_refused(fit, call, tmp_path):
    text = b"t y z\n" + THREE.encode()
    (tmp_path / "t.txt.gz").write_bytes(gzip.compress(text))
    (tmp_path / "t.bz2").write_bytes(bz2.compress(text))
    (tmp_path / "unpacked.gz").write_bytes(text)
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("inner/t.txt", text)
    for name in ("t.txt.gz", "t.bz2", "unpacked.gz", "t.zip"):
        assert fit(tmp_path / name, "--y", "z", "--trend", 1)["parameters"]["trend_1"]["value"] == approx(2)
    (tmp_path / "cut.gz").write_bytes(gzip.compress(text)[:-12])
    assert "cut short" in call("fit", tmp_path / "cut.gz", "--trend", 0, status=2).err


@pytest.mark.parametrize("owner", ["data/h", "data", "/"])
@pytest.mark.parametrize("stated", [{"Xspacing": 0.125}, {"sample_rate": 8}, {"dx": 125.0, "xunit": "ms"}])
def test_the_sampling_rate_is_taken_from_hdf5_attributes(fit, call, tmp_path, owner, stated):
    path = tmp_path / "t.h5"
    with h5py.File(path, "w") as file:
        file["data/h"], file["flags"] = 3 * np.arange(80) / 8, np.zeros(10)
        file[owner].attrs.update(stated)
    for named in ((), ("--y", "h"), ("--y", "/data/h")):
        found = fit(path, *named, "--trend", 1)
        assert (found["fs"], found["parameters"]["trend_1"]["value"]) == approx((8, 3))
    assert "states 8 Hz" in call("fit", path, "--fs", 4, "--trend", 1, status=2).err
    assert "data/h, flags" in call("fit", path, "--y", "x", "--trend", 1, status=2).err


@pytest.mark.parametrize(
    ("units", "calendar", "step", "first"),
    [
        ("days since 1990-1-1 0:0:0", "gregorian", 86400, "1990-01-01"),
        ("hours since 2000-01-01T06:00:00Z", "standard", 3600, "2000-01-01T06"),
        ("days since 0001-01-01", "noleap", 86400, "from 0001-01-01"),
        ("months since 1960-01-01", "standard", 2629746, "1960-01-01"),
    ],
)
def test_a_netcdf_time_axis_gives_the_dates_the_step_and_the_gaps(fit, call, tmp_path, units, calendar, step, first):
    path, times = tmp_path / "t.nc", np.delete(np.arange(60.0), [20, 21])
    with netcdf_file(path, "w") as file:
        for name, size in (("time", 58), ("station", 1), ("depth", 3)):
            file.createDimension(name, size)
        axis = file.createVariable("time", "d", ("time",))
        axis[:], axis.units, axis.calendar = times, units, calendar
        level = file.createVariable("level", "h", ("time", "station"))
        level[:], level.scale_factor, level._FillValue = np.where(times == 5, -7, times)[:, None], 0.5, np.int16(-7)
        file.createVariable("profile", "d", ("time", "depth"))[:] = 0
    found = fit(path, "--y", "level", "--trend", 1)
    assert (found["missing"], 1 / found["fs"]) == approx((3, step))
    assert found["parameters"]["trend_1"]["value"] * step == approx(0.5, rel=1e-3)
    assert first in found["times"]
    assert "not one series" in call("fit", path, "--y", "profile", "--trend", 1, status=2).err


def test_a_padded_title_is_not_taken_for_a_labelled_row(sampled):
    text = "A report,,\n,,\nrun,t,y\n" + "".join(f"Monday,{t},1.5\n" for t in range(30))
    assert sampled(text, "t").timeline.grid.size == 30


def test_worded_dates_tell_the_data_from_a_title(sampled):
    rows = "".join(f"{day} Jan 2021,{day}.5\n" for day in range(2, 9))
    assert len(sampled("Report,2021\ndate,y\n" + rows, "date").measured_column("y").values) == 7
    assert len(sampled("date,y\n1\u00a0Jan\u00a02021,1.5\n" + rows, "date").measured_column("y").values) == 8
    assert "Line 2 has numbers" in sampled("date,y\n1 Jxn 2021,1.5\n" + rows, "date").measured_column("y").notices[0]
    with pytest.raises(Exception, match="line 2, y: 'about 1' is not a number"):
        sampled("date,y\n1 Jan 2021,about 1\n" + rows, "date").measured_column("y")


def test_any_level_of_bzip2_and_compressed_npy_files_are_read(fit, tmp_path):
    np.save(array := io.BytesIO(), np.asfortranarray(np.loadtxt(THREE.splitlines())))
    packed = {f"{level}.txt.bz2": bz2.compress(THREE.encode(), level) for level in (1, 5)}
    packed |= {"t.npy.gz": gzip.compress(array.getvalue()), "array.bz2": bz2.compress(array.getvalue())}
    for name, content in packed.items():
        (tmp_path / name).write_bytes(content)
        assert fit(tmp_path / name, "--y", 3, "--trend", 1)["parameters"]["trend_1"]["value"] == approx(2)


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize(
    "footer",
    [
        "Total 36.5 77",
        "END",
        "(9 rows)",
        "9 rows selected",
        "=======\nMean over the period: 4.0",
        "\nt a b\nSource: us",
    ],
)
def test_a_footer_is_left_out_with_a_notice(sampled, delimiter, footer):
    footer = footer.replace(" ", delimiter) if footer.startswith("Total") else footer
    column = sampled(f"t a b\n{THREE}".replace(" ", delimiter) + footer).measured_column("a")
    np.testing.assert_array_equal(column.values, np.arange(9) + 0.5)
    assert "ends with line 10" in column.notices[-1]


@pytest.mark.parametrize("last", ["9 9.5", "9 oops 1.5", "9x 9.5 1.5", "9 9.5 1.5 see note", "Note\n9 9.5 1.5"])
def test_a_damaged_row_is_no_footer(sampled, last):
    with pytest.raises(mc.InputError, match="line 11"):
        sampled(f"t a b\n{THREE}{last}\n").measured_column("a")


def test_a_header_repeated_on_every_page_is_left_out_unless_it_differs(sampled):
    pages = [
        "Station 7\nt,a\n(s),(m)\n" + "".join(f"{7 * page + row},1.5\n" for row in range(7)) for page in range(200)
    ]
    column = sampled("".join(pages)).measured_column("a")
    assert (np.isfinite(column.values).sum(), column.notices[0][:33]) == (1400, "The header comes again in line 11")
    with pytest.raises(mc.InputError, match="line 12"):
        sampled(pages[0] + pages[1].replace("t,a", "a,t") + pages[2]).measured_column("a")


@pytest.mark.parametrize(
    ("header", "names"),
    [("t #obs b", "t #obs b"), ("# t a #b", "t a #b"), ("t # b", "t # b"), ("t a b # in metres", "t a b")],
)
def test_a_hash_in_the_header_is_part_of_a_name_if_the_columns_need_it(sampled, header, names):
    assert sampled(f"{header}\n{THREE}").table.names == tuple(names.split())
