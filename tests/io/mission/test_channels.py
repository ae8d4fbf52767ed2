"""The channel reader, fuzzed."""

import pickle
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import microscope_core as mc
from microscope_core.io.mission.channels import open_channel, write_channel


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("channels") / "AccDifXsca.bin"


def intact(path):
    write_channel(path, np.arange(20.0), "datation412.bin", "mask412.bin")
    return path.read_bytes()


@given(
    arrays(st.sampled_from(["<f8", ">f8", "<f4", "<i8", "i1", "?"]), st.integers(1, 30)), st.sampled_from([None, "m"])
)
def test_a_written_channel_reads_back_unchanged(path, values, mask):
    write_channel(path, values, "..\\dates", mask)
    channel = open_channel(path)
    np.testing.assert_array_equal(channel.read(), values)
    assert (channel.dates, channel.mask) == ("..\\dates", mask)


def test_a_truncated_or_lengthened_channel_file_is_refused(path):
    whole = intact(path)
    for content in (*(whole[:length] for length in range(len(whole))), whole + b"\0"):
        path.write_bytes(content)
        with pytest.raises(mc.InputError, match=path.name):
            open_channel(path)


@pytest.mark.slow
@settings(max_examples=600)
@given(st.lists(st.tuples(st.integers(0, 200), st.binary(min_size=1, max_size=4)), min_size=1, max_size=3))
def test_a_corrupted_channel_file_is_refused_or_keeps_its_length(path, damage):
    content = bytearray(intact(path))
    for place, junk in damage:
        content[place : place + len(junk)] = junk
    path.write_bytes(content)
    try:
        assert open_channel(path).read().shape == (20,)
    except mc.InputError as error:
        assert path.name in str(error)


def test_impossible_lengths_and_pickles_are_refused(path):
    whole = intact(path)
    header = whole[: whole.index(b"\x93NUMPY")]
    np.save(path.with_suffix(".npy"), np.array([{}] * 20), allow_pickle=True)
    for content, message in (
        (struct.pack("<i", 2**31 - 1) + whole[4:], "impossible length"),
        (struct.pack("<i", -5) + whole[4:], "impossible length"),
        (header[:-4] + struct.pack("<i", 21) + whole[len(header) :], "announces 21 values"),
        (whole.replace(b"(20,), }         ", b"(20000000000,), }"), "the limit is"),
        (header + pickle.dumps([1.0] * 20), "pickle"),
        (header + path.with_suffix(".npy").read_bytes(), "pickle"),
    ):
        path.write_bytes(content)
        with pytest.raises(mc.InputError, match=message):
            open_channel(path)
