"""One series is chosen from stations, levels and cells, and reached through links."""

import shutil
import zipfile

import h5py
import numpy as np
import pytest

import microscope_core as mc
from microscope_core.io.tables.reader import read_table
from microscope_core.io.tables.sampling import place_on_timeline

SINCE = {"units": "hours since 2000-01-01"}
HOURS = np.delete(np.arange(32.0), [5, 6])
NAMES = ["Brest", "Le Havre", "Sète"]


def series(path, *select, y=None):
    sampled = place_on_timeline(read_table(path, y=y, select=select), (), None, None)
    values = sampled.measured_column(y).values
    return np.nanmean(values), np.isnan(values).sum(), sampled.timeline.grid.step


@pytest.fixture(params=["NETCDF3_CLASSIC", "NETCDF4"])
def stations(netcdf, request):
    letters = np.array([name.encode() for name in NAMES], "S10").view("S1").reshape(3, 10)
    return netcdf(
        request.param,
        time=("time", HOURS, SINCE | {"bounds": "bounds"}),
        bounds=("time two", np.c_[HOURS, HOURS + 1], SINCE),
        station=("station", np.int32([3, 120, 1])),
        name=("station", NAMES) if request.param == "NETCDF4" else ("station letters", letters),
        lat=("station", np.float32([48.38, 49.48, 43.4])),
        depth=("depth", np.float32([0.1, 10])),
        y=("station time depth", np.ones((3, 30, 2)) * [[[1]], [[2]], [[3]]] + [0, 10]),
    )


def test_a_series_is_selected_by_label_or_by_position(stations):
    for station in ("station=1", "station=#3", "Station = sète", "name=Sète", "lat=43.4"):
        assert series(stations, station, "depth=0.1") == (3, 2, 3600)
    assert series(stations, "station=Le Havre,depth=#2") == (12, 2, 3600)


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ((), r"--select station=3 --select depth=0.1\. .*3, 120, 1; name is one of Brest, Le Havre, Sète.*0.1, 10"),
        (("station=3",), "as in --select depth=0.1"),
        (("station=119",), "no station '119'. The nearest is 120"),
        (("station=#0",), "#1 to #3"),
        (("station=3", "name=Sète"), "fits 0 positions"),
        (("level=3",), "no axis 'level'.*station, time, depth"),
        (("120",), "give an axis and a label"),
    ],
)
def test_a_refusal_lists_the_choices(stations, select, message):
    with pytest.raises(mc.InputError, match=message):
        series(stations, *select)


def test_each_command_takes_the_selection(netcdf, fit, call, tmp_path):
    x, noise = np.random.default_rng(0).normal(size=(2, 200, 2))
    path = netcdf(time=("time", np.arange(200), SINCE), y=("time s", x * [1, 7] + 0.01 * noise), x=("time s", x))
    flags = (path, "--y", "y", "--select", "s=#2")
    found = fit(*flags, "--regressor", "x")
    assert (round(found["parameters"]["x"]["value"]), found["series"][:17]) == (7, "dataset y at s #2")
    assert call("fill", *flags, "--method", "linear").out.count("\n") == 201
    assert "at s #2" in call("scan", *flags, "--frequency", "1/10h").err
    (tmp_path / "t.csv").write_text("1\n2\n")
    assert "is for NetCDF" in call("fill", tmp_path / "t.csv", "--select", "s=1", status=2).err


def test_times_are_found_in_auxiliary_and_per_station_coordinates(netcdf):
    y = ("obs", np.ones(30), {"coordinates": "when"})
    assert series(netcdf(obs=("obs", np.arange(30)), when=("obs", HOURS, SINCE), y=y)) == (1, 2, 3600)
    each_its_own = netcdf(time=("station obs", [HOURS, 2 * HOURS], SINCE), y=("station obs", np.ones((2, 30))))
    assert series(each_its_own, "station=#2") == (1, 2, 7200)


def test_a_station_is_selected_from_both_forms_of_ragged_array(netcdf):
    common = {"time": ("obs", np.r_[HOURS, 100 + np.arange(10)], SINCE), "y": ("obs", np.repeat([1.0, 2], [30, 10]))}
    common["name"] = ("station", NAMES[:2])
    for path in (
        netcdf(**common, count=("station", [30, 10], {"sample_dimension": "obs"})),
        netcdf(**common, index=("obs", np.repeat([0, 1], [30, 10]), {"instance_dimension": "station"})),
    ):
        assert [series(path, f"station={name}", y="y") for name in NAMES[:2]] == [(1, 2, 3600), (2, 0, 3600)]
        with pytest.raises(mc.InputError, match="--select station=Brest"):
            series(path, y="y")


def test_an_unnamed_axis_is_selected_by_its_number(tmp_path):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file["y"], file["time"] = np.ones((2, 30)) * [[1], [2]], HOURS
    assert series(tmp_path / "t.h5", "axis1=#2") == (2, 2, 1)


@pytest.fixture
def linked(tmp_path):
    (folder := tmp_path / "given").mkdir()
    with h5py.File(folder / "data.h5", "w") as file:
        file["raw/h"], file["raw/when"] = np.full(30, 4.0), HOURS
        file["raw/when"].attrs.update(SINCE)
        file["raw/when"].make_scale()
        file["raw/h"].dims[0].attach_scale(file["raw/when"])
        file["soft"], file["hard"] = h5py.SoftLink("/raw/h"), file["raw/h"]
        file["group"], file["raw/up"], file["raw/near"] = h5py.SoftLink("raw"), h5py.SoftLink("/"), h5py.SoftLink("h")
        file["loop"], file["broken"] = h5py.SoftLink("/loop"), h5py.SoftLink("/nothing")
    shutil.copy(folder / "data.h5", tmp_path / "outside.h5")
    with h5py.File(folder / "main.h5", "w") as file:
        file["beside"] = h5py.ExternalLink("data.h5", "/soft")
        file["moved"] = h5py.ExternalLink(str(tmp_path / "gone" / "data.h5"), "/raw/h")
        file["above"] = h5py.ExternalLink("../outside.h5", "/raw")
        file["absolute"] = h5py.ExternalLink(str(tmp_path / "outside.h5"), "/raw/h")
        file["through"] = h5py.SoftLink("/above/h")
    return folder


def test_links_are_followed(linked):
    for name in (None, "soft", "hard", "group/h", "near", "raw/up/group/near"):
        assert series(linked / "data.h5", y=name) == (4, 2, 3600)
    with zipfile.ZipFile(linked / "both.zip", "w") as archive:
        for name in ("main.h5", "data.h5"):
            archive.write(linked / name, name)
    for name in ("beside", "moved"):
        assert series(linked / "main.h5", y=name) == series(linked / "both.zip" / "main.h5", y=name) == (4, 2, 3600)
    with pytest.raises(mc.InputError, match="broken is not read"):
        series(linked / "data.h5", y="broken")


@pytest.mark.parametrize("name", ["above/h", "absolute", "through"])
def test_no_link_leads_out_of_the_files_folder(linked, name):
    with pytest.raises(mc.InputError, match=r"not beside main\.h5"):
        series(linked / "main.h5", y=name)


def test_outside_links_and_virtual_datasets_in_a_netcdf_file_are_not_read(linked, netcdf):
    path = netcdf(time=("time", HOURS, SINCE), y=("time", np.ones(30))).rename(linked / "t.nc")
    with h5py.File(path, "a") as file:
        file["above"] = h5py.ExternalLink("../outside.h5", "/raw/h")
        layout = h5py.VirtualLayout((30,), float)
        layout[:] = h5py.VirtualSource("../outside.h5", "raw/h", (30,))
        file.create_virtual_dataset("virtual", layout)
    assert series(path) == (1, 2, 3600)
    for name in ("above", "virtual"):
        with pytest.raises(mc.InputError, match=f"{name} is not read"):
            series(path, y=name)
