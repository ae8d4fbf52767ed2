"""Finding a channel's dates and mask.

Where the header's path leads nowhere, datation<packet>.bin and mask<packet>.bin are sought beside the channel, in the
folders above, and in DatesAndMasks_01 there: of the header's packet, of the unit's own, then of any but the other's.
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

# The team's reader looks this many folders up.
_FOLDERS_ABOVE = 3


def companion(channel: Channel, kind: Literal["datation", "mask"], unit: str | None, *, is_model: bool) -> Channel:
    """The first that has the channel's length: where its header says, else nearby, under any packet's number."""
    written = (channel.dates if kind == "datation" else channel.mask) or ""
    misfit = None
    for path in _candidates(channel, written, kind, unit, is_model):
        found = open_channel(path)
        if len(found) == len(channel):
            return found
        misfit = misfit or found
    if misfit:
        raise InputError(
            f"{channel.path} has {len(channel):,} values, but {misfit.path} has {len(misfit):,}. "
            "They must match: copy or export both again."
        )
    usual = f"{kind}{channel.packet}.bin"
    raise InputError(
        f"{channel.path} refers to {written or usual!r}, which is neither there nor in the three folders above. "
        f"Put {usual} beside it."
    )


def _candidates(channel: Channel, written: str, kind: str, unit: str | None, is_model: bool) -> Iterator[Path]:
    relative = Path(re.sub(r"(\.bin)?$", ".bin", written.replace("\\", "/"), count=1, flags=re.IGNORECASE))
    stated = channel.path.parent / relative
    if archives.in_archive(channel.path):
        stated = Path(os.path.normpath(stated))
    if archives.is_file(stated):
        yield stated
    places = list(_nearby(channel.path))
    preferred = [relative.stem, *([names.MODEL_DATES] if is_model and kind == "datation" else [])]
    preferred += [f"{kind}{packet}" for packet in (channel.packet, *names.PACKETS.get(unit or "", ()))]
    listed = [path for place in (stated.parent, *places) for path in _channels_in(place)]
    for name in preferred:
        yield from (path for path in listed if path.stem.lower() == name.lower())
    # The other instrument's accelerations can have the same length, and are masked elsewhere.
    foreign = [f"{kind}{packets[0]}" for other, packets in names.PACKETS.items() if unit not in (None, other)]
    for path in listed:
        if re.fullmatch(rf"{kind}_?\d+", path.stem.lower()) and path.stem.lower() not in foreign:
            yield path


def _nearby(path: Path) -> Iterator[Path]:
    """An archive round a level's folder adds no depth."""
    depth = 0
    for folder in Path(os.path.abspath(path)).parents:  # noqa: PTH100
        yield folder
        shared = names.SHARED_FOLDER.lower()
        yield from (below for below in archives.children(folder)[0] if below.name.lower() in (shared, f"{shared}.zip"))
        depth += not archives.is_archive(folder)
        if depth > _FOLDERS_ABOVE:
            return


def _channels_in(folder: Path) -> list[Path]:
    if not archives.is_folder(folder):
        return []
    is_shared = folder.name.lower().startswith(names.SHARED_FOLDER.lower())
    files = archives.files_below(folder) if is_shared else archives.children(folder)[1]
    return [path for path in files if path.suffix.lower() == ".bin"]
