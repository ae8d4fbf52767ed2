"""The conformance checks of a reader, which turns files of some format into sessions (continuous recordings).

The checks need files to read. A reader with a method `write(session, folder)` is given a simulated session to write.
Any other must name a folder or file of real data as its attribute `example`, which is copied and never changed.

Each check takes the loaded plugin, and raises an exception if the plugin fails. The function's name is the check's
public name.
"""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from microscope_core.data.session import Session
from microscope_core.io.mission.reader_files import ReaderFiles, list_sessions
from microscope_core.io.mission.writer import write_session
from microscope_core.registry.methods import Method
from microscope_core.testing.expectations import expect
from microscope_core.testing.terms import reference_session

# The channels that a run cannot do without. A format may drop or resample the others.
_ESSENTIAL_CHANNELS = ("half_difference", "common", "gravity", "gradient", "omega", "omega_dot")
# The relative error that storing may leave in a channel. Single precision, at 6e-8, would swamp a violation of 1e-15 in
# the difference, but this check looks only for wrong units, signs and axes.
_ROUND_TRIP_TOLERANCE = 1e-6


@contextmanager
def _example_path(reader: Method[Any]) -> Iterator[Path]:
    """Yield a temporary folder or file in the reader's format, which a check is free to change."""
    with TemporaryDirectory() as scratch:
        path = Path(scratch) / "example"
        if hasattr(reader.instance, "write"):
            path.mkdir()
            reader.instance.write(reference_session(), path)
        else:
            expect(hasattr(reader.instance, "example"), "give it a method write(session, folder), or an `example` path")
            example = Path(reader.instance.example)
            path = path.with_name(example.name)
            copy = shutil.copytree if example.is_dir() else shutil.copyfile
            copy(example, path)
        yield path


def _are_equal(one: Session, other: Session) -> bool:
    """Return whether two sessions hold the same samples."""
    if (one.fs, one.start, one.channels.keys()) != (other.fs, other.start, other.channels.keys()):
        return False
    return np.array_equal(one.valid, other.valid) and all(np.array_equal(one[key], other[key]) for key in one.channels)


def recognises_own_files(reader: Method[Any]) -> None:
    """Check that the reader recognises its own format."""
    with _example_path(reader) as path:
        expect(reader.instance.recognises(path), "it does not recognise its own files")


def leaves_other_files(reader: Method[Any]) -> None:
    """Check that the reader does not claim an empty folder, a campaign file, or a folder in the mission's format."""
    if reader.declares("is_fallback"):
        return
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        expect(not reader.instance.recognises(folder), "it recognises an empty folder")
        (folder / "campaign.toml").write_text("")
        expect(not reader.instance.recognises(folder / "campaign.toml"), "it recognises a campaign file")
        write_session(folder, reference_session())
        expect(not reader.instance.recognises(folder), "it recognises a folder in the mission's own format")


def sessions_well_formed(reader: Method[Any]) -> None:
    """Check that the sessions have distinct names and existing files, and load with well-formed channels."""
    with _example_path(reader) as path:
        listed = list_sessions(reader, path)
        expect(len({stored.name for stored in listed}) == len(listed), "two of its sessions have the same name")
        for stored in listed:
            ReaderFiles.open(reader, stored, ()).load()


def files_listed(reader: Method[Any]) -> None:
    """Check that a session loads the same from its listed files alone. The cache would miss a change in any other."""
    with _example_path(reader) as path:
        files = ReaderFiles.open(reader, list_sessions(reader, path)[0], ())
        whole = files.load()
        for other in [one for one in path.rglob("*") if one.is_file() and one not in files.stored.files]:
            other.unlink()
        expect(_are_equal(whole, files.load()), "a session changes when the files that it does not list are removed")


def round_trip(reader: Method[Any]) -> None:
    """Check that a session which the reader has written comes back with the same times, flags and channels."""
    if not hasattr(reader.instance, "write"):
        return
    original = reference_session()
    with _example_path(reader) as path:
        loaded = ReaderFiles.open(reader, list_sessions(reader, path)[0], ()).load()
    same_grid = len(loaded) == len(original) and np.isclose(loaded.fs, original.fs)
    expect(same_grid and abs(loaded.start - original.start) < 0.01, "the samples come back at other times")
    for name in _ESSENTIAL_CHANNELS:
        expect(name in loaded, f"the channel {name} does not come back")
        error = np.abs(loaded[name] - original[name])[..., loaded.valid].max()
        expect(error <= _ROUND_TRIP_TOLERANCE * np.abs(original[name]).max(), f"{name} comes back with other values")


# The checks of a reader, in the order in which they run.
CHECKS = (recognises_own_files, leaves_other_files, sessions_well_formed, files_listed, round_trip)
