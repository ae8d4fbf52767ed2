"""Remembering the checksums of input files between runs, so that a file which has not changed is not read again.

A file counts as unchanged if its place, its inode, its size and its times of modification and of status change (ctime)
are all as before. No ordinary tool can write to a file and keep its ctime. Git's index relies on the same rule.
"""

import os
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from attrs import frozen

from microscope_core.errors import InputError
from microscope_core.io.files.archives import stamp_of

# The name of the entry in the cache's folder.
CHECKSUMS_ENTRY = "checksums.json"
# A file's checksum is remembered only if the file is older than this, in ns. Some file systems count time in steps of
# two seconds, so a younger file could be written again without any change of its times.
_SETTLING_TIME = 3_000_000_000


@frozen
class KnownChecksums:
    """The SHA-256 of each input file of the last run, in `by_identity`, under what `identity_of` gave for the file."""

    by_identity: Mapping[str, str]


def identity_of(path: Path) -> str | None:
    """Return a text that changes whenever the file does, or None if that cannot be promised."""
    if os.name != "posix":  # on Windows, ctime is the time of creation
        return None
    try:
        size, modified, changed = stamp_of(path)
    except InputError:
        return None
    if time.time_ns() - changed < _SETTLING_TIME:
        return None
    inode = 0
    with suppress(OSError):  # a member of an archive has none
        inode = path.stat().st_ino
    return ascii((os.path.realpath(path), inode, size, modified, changed))
