"""What is past a limit is refused before it is held in memory."""

import bz2
import gzip
import io
import lzma
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest

from microscope_core.data import arrays
from microscope_core.io.files import archives, compression


@pytest.fixture
def refusal(call, tmp_path):
    (tmp_path / "small.csv").write_text("1\n2\n")
    call("fit", tmp_path / "small.csv", status=2)  # so that imports are not counted

    def message(*flags):
        tracemalloc.start()
        try:
            printed = call("fit", *flags, status=2).err
            assert tracemalloc.get_traced_memory()[1] < 20e6
        finally:
            tracemalloc.stop()
        return printed

    return message


def test_a_small_file_that_declares_too_many_samples_is_refused(refusal, tmp_path):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file.attrs["dt"] = 0.25
        for name, shape in {"long": (110_000_000,), "wide": (110_000_000, 3), "shorter": (50_000_000,)}.items():
            file.create_dataset(name, shape, "f4", chunks=True)
    for flags in (("--y", "long"), ("--y", "wide", "--select", "axis2=#1")):
        assert "the limit is 100,000,000" in refusal(tmp_path / "t.h5", *flags, "--trend", 0)
    assert "1,000,000,000 cells" in refusal(tmp_path / "t.h5", "--y", "shorter", "--trend", 25)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (110_000_000,)})
    (tmp_path / "t.npy.gz").write_bytes(gzip.compress(header.getvalue()))
    assert "the limit is 100,000,000" in refusal(tmp_path / "t.npy.gz", "--trend", 0)


def test_one_series_of_a_vast_grid_is_read_alone(fit, tmp_path):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file.create_dataset("y", (50, 100_000, 100_000), "f4", chunks=(50, 1, 1))[:, 7, 8] = np.arange(50)
    assert fit(tmp_path / "t.h5", "--select", "axis2=#8,axis3=#9", "--trend", 0)["samples"] == 50


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lambda content: lzma.compress(content, preset=0)])
def test_an_oversized_compressed_file_is_refused_without_being_held_in_memory(refusal, tmp_path, monkeypatch, pack):
    monkeypatch.setattr(archives, "MAX_MEMBER_BYTES", 40_000_000)
    monkeypatch.setattr(compression, "_HELD_UNMEASURED", 1_000_000)
    (tmp_path / "t.gz").write_bytes(pack(b"1" * 1_000_000) * 41)
    assert "unpacks to over 40,000,000 bytes" in refusal(tmp_path / "t.gz", "--trend", 0)
    (tmp_path / "t.gz").write_bytes(pack(b"1" * 1_000_000) * 3)
    assert compression.read_unpacked(tmp_path / "t.gz") == b"1" * 3_000_000


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: lzma.compress(content, preset=0)])
def test_a_compressed_file_that_states_too_large_a_size_is_refused_without_counting(
    refusal, tmp_path, monkeypatch, pack
):
    monkeypatch.setattr(compression, "_HELD_UNMEASURED", 1000)
    (tmp_path / "t.gz").write_bytes(pack(b"1" * 3_000_000))
    monkeypatch.setattr(archives, "MAX_MEMBER_BYTES", 3_000_000)
    assert len(compression.read_unpacked(tmp_path / "t.gz")) == 3_000_000
    monkeypatch.setattr(archives, "MAX_MEMBER_BYTES", 2_999_999)
    assert "Its last bytes say so" in refusal(tmp_path / "t.gz", "--trend", 0)


@pytest.mark.parametrize("end", ["\n", "\r"])
def test_lines_are_counted_as_they_are_read(refusal, tmp_path, monkeypatch, end):
    monkeypatch.setattr(arrays, "MAX_SAMPLES", 1_000_000)
    (tmp_path / "t.txt").write_bytes(f"1{end}".encode() * 1_000_001)
    assert "over 1,000,000 lines" in refusal(tmp_path / "t.txt", "--trend", 0)


def test_the_members_of_a_zip_are_counted_before_they_are_listed(refusal, tmp_path, monkeypatch):
    monkeypatch.setattr(zipfile, "ZIP_FILECOUNT_LIMIT", 2)
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        for name in "abcd":
            archive.writestr(name, "")
    monkeypatch.setattr(archives, "MAX_MEMBERS", 3)
    monkeypatch.setattr(zipfile, "ZipFile", None)
    assert "has 4 members" in refusal(tmp_path / "t.zip", "--trend", 0)
