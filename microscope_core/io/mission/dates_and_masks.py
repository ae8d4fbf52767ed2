"""Finding the files that hold the dates and the mask of a channel, which is one series in a .bin file of the mission.

A channel's header gives the paths of both files, but they may lead nowhere once the data have been copied. The files
are usually named datation<packet>.bin ("datation" is French for dating) and mask<packet>.bin, after the number of the
telemetry packet that carried the channel. So we try these in order, and take the first that has the channel's length:

1. The path in the header.
2. The file name in the header.
3. For the dates of a model channel (one that was computed on the ground, such as gravity), datation_actens.bin.
4. The usual name with the header's packet number, and then with each number of the channel's instrument.
5. The usual name with any number but that of the other instrument's accelerations.

Each name is sought in the folder of the header's path, beside the channel, in the three folders above the channel, and
in any folder DatesAndMasks_01 that lies beside the channel or in those three.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from microscope_core.errors import InputError
from microscope_core.io.files import archives
from microscope_core.io.mission import names
from microscope_core.io.mission.channels import Channel, open_channel

# The number of folders above a channel's own that are searched. The mission team's reader looks this far up.
_FOLDERS_ABOVE = 3


def find_dates_or_mask(
    channel: Channel, kind: Literal["datation", "mask"], unit: str | None, *, is_model: bool
) -> Channel:
    """Return the file of a channel's dates (`kind` "datation") or of its mask. Raises InputError if none fits.

    unit: the channel's instrument, SUEP or SUREF, if that is known.
    is_model: whether this is a model channel.
    """
    header_path = (channel.dates if kind == "datation" else channel.mask) or ""
    first_of_wrong_length = None
    for path in _candidate_paths(channel, header_path, kind, unit, is_model):
        candidate = open_channel(path)
        if len(candidate) == len(channel):
            return candidate
        if first_of_wrong_length is None:
            first_of_wrong_length = candidate
    if first_of_wrong_length is not None:
        raise InputError(
            f"{channel.path} has {len(channel):,} values, but {first_of_wrong_length.path} has "
            f"{len(first_of_wrong_length):,}. They must match: copy or export both again."
        )
    usual_name = f"{kind}{channel.packet}.bin"
    raise InputError(
        f"{channel.path} refers to {header_path or usual_name!r}, which is neither there nor in the three folders "
        f"above. Put {usual_name} beside it."
    )


def _candidate_paths(channel: Channel, header_path: str, kind: str, unit: str | None, is_model: bool) -> Iterator[Path]:
    """Yield the existing files that could be a channel's dates or mask, in the order of the module's docstring."""
    # The header may use backslashes, and may leave out the suffix.
    relative_path = Path(re.sub(r"(\.bin)?$", ".bin", header_path.replace("\\", "/"), count=1, flags=re.IGNORECASE))
    full_path = channel.path.parent / relative_path
    if archives.in_archive(channel.path):
        # The system cannot resolve ".." inside a ZIP.
        full_path = Path(os.path.normpath(full_path))
    if archives.is_file(full_path):
        yield full_path

    folders = [full_path.parent, *_nearby_folders(channel.path)]
    nearby_files = [path for folder in folders for path in _bin_files_in(folder)]
    preferred_names = [relative_path.stem]
    if is_model and kind == "datation":
        preferred_names.append(names.MODEL_DATES)
    preferred_names += [f"{kind}{packet}" for packet in (channel.packet, *names.PACKETS.get(unit or "", ()))]
    for name in preferred_names:
        yield from (path for path in nearby_files if path.stem.lower() == name.lower())

    # The other instrument's accelerations can have the same length, but other samples of theirs are masked.
    excluded_names = [f"{kind}{packets[0]}" for other, packets in names.PACKETS.items() if unit not in (None, other)]
    for path in nearby_files:
        if re.fullmatch(rf"{kind}_?\d+", path.stem.lower()) and path.stem.lower() not in excluded_names:
            yield path


def _nearby_folders(path: Path) -> Iterator[Path]:
    """Yield a file's folder and the three above it, each followed by any DatesAndMasks_01 folder or ZIP in it.

    A ZIP on the way up is yielded but not counted, so that zipping a folder puts nothing out of reach.
    """
    shared_name = names.SHARED_FOLDER.lower()
    depth = 0
    for folder in Path(os.path.abspath(path)).parents:  # noqa: PTH100
        yield folder
        subfolders, _ = archives.list_folder(folder)
        yield from (inner for inner in subfolders if inner.name.lower() in (shared_name, f"{shared_name}.zip"))
        if not archives.is_archive(folder):
            depth += 1
        if depth > _FOLDERS_ABOVE:
            return


def _bin_files_in(folder: Path) -> list[Path]:
    """Return the .bin files directly in `folder`, or at any depth if it is a DatesAndMasks_01 folder."""
    if not archives.is_folder(folder):
        return []
    if folder.name.lower().startswith(names.SHARED_FOLDER.lower()):
        files = archives.files_below(folder)
    else:
        _, files = archives.list_folder(folder)
    return [path for path in files if path.suffix.lower() == ".bin"]
