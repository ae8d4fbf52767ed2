"""Files and folders, on disk or inside ZIP archives, which are read in place and never unpacked.

A member has an ordinary path that runs through its archive, as in level.zip/SUEP/AccDifXsca.bin.
"""

import io
import lzma
import os
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import IO

from attrs import frozen

from microscope_core.errors import InputError

# A 120-orbit channel has 23 MB, and a level some 60 files; these limits leave room for a whole archive in one ZIP.
MAX_MEMBER_BYTES = 2_000_000_000
MAX_MEMBERS = 200_000
MAX_NESTING = 2

# The records that end a ZIP, and its comment.
_LONGEST_ENDING = 98 + 65_535
_HIDDEN = (".", "__MACOSX")
_ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, NotImplementedError, UnicodeDecodeError)

# A file's size, mtime and ctime, so that what is remembered of it is never stale. A copy can keep the first two.
Stamp = tuple[int, int, int]


@frozen
class _Index:
    """An archive's members by their path inside it, and the names of each folder's own folders and files."""

    members: dict[str, zipfile.ZipInfo]
    folders: dict[str, set[str]]
    files: dict[str, set[str]]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's refusal to read a file into a message."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from error
    except _ZIP_FAULTS as error:
        raise InputError(
            f"Cannot read {path}: the ZIP is damaged, cut short or of an unusual kind ({error}). "
            "Download it again, or unpack it."
        ) from error


def is_archive(path: Path) -> bool:
    return path.suffix.lower() == ".zip" and is_file(path)


def in_archive(path: Path) -> bool:
    return _enclosing(path) is not None


def is_file(path: Path) -> bool:
    if (found := _enclosing(path)) is None:
        return os.path.isfile(path)  # noqa: PTH113  (this one does not raise on a name that is too long)
    return found[1] in _index_of(found[0]).members


def is_folder(path: Path) -> bool:
    """An archive counts as a folder."""
    if (found := _enclosing(path)) is None:
        return os.path.isdir(path) or is_archive(path)  # noqa: PTH112
    index = _index_of(found[0])
    return found[1] in index.folders or found[1] in index.files or is_archive(path)


def size_of(path: Path) -> int:
    """In bytes, unpacked."""
    with reading(path):
        return _member(*found).file_size if (found := _enclosing(path)) else path.stat().st_size


def stamp_of(path: Path) -> Stamp:
    """That of the file on disk that is, or holds, `path`."""
    while found := _enclosing(path):
        path = found[0]
    with reading(path):
        status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def children(folder: Path) -> tuple[list[Path], list[Path]]:
    """Its folders, archives among them, and its other files; sorted, and without the hidden ones."""
    if found := (folder, "") if is_archive(folder) else _enclosing(folder):
        index = _index_of(found[0])
        folders, files = index.folders.get(found[1], set()), index.files.get(found[1], set())
    else:
        _, below, beside = next(os.walk(folder), ("", [], []))
        folders, files = set(below), set(beside)
    archives = {name for name in files if name.lower().endswith(".zip")}

    def paths(names: set[str]) -> list[Path]:
        return [folder / name for name in sorted(names) if not name.startswith(_HIDDEN)]

    return paths(folders | archives), paths(files - archives)


def files_below(folder: Path, seen: set[str] | None = None) -> list[Path]:
    """At any depth. Links are followed, as archives spread over disks have them, but each folder only once."""
    seen = set() if seen is None else seen
    if (real := os.path.realpath(folder)) in seen:
        return []
    seen.add(real)
    folders, files = children(folder)
    return files + [path for below in folders for path in files_below(below, seen)]


@contextmanager
def open_binary(path: Path) -> Iterator[IO[bytes]]:
    with reading(path):
        if (found := _enclosing(path)) is None:
            with path.open("rb") as file:
                yield file
            return
        member = _member(*found)
        if member.flag_bits & 1:
            raise InputError(f"{path} is encrypted. Unpack {found[0].name} with its password first.")
        if member.file_size > MAX_MEMBER_BYTES:
            raise InputError(
                f"{path} would unpack to {member.file_size:,} bytes; the limit inside a ZIP is {MAX_MEMBER_BYTES:,}. "
                "If the file is sound, unpack it yourself."
            )
        with _opened(found[0]).open(member) as file:
            yield file


def read_bytes(path: Path) -> bytes:
    with open_binary(path) as file:
        # With a size, zipfile unpacks no more than the directory has promised.
        return file.read(size_of(path)) if in_archive(path) else file.read()


def _enclosing(path: Path) -> tuple[Path, str] | None:
    """The innermost archive that holds `path`, and the path inside it."""
    if ".zip" not in str(path.parent).lower():
        return None
    archive = next((parent for parent in path.parents if is_archive(parent)), None)
    return None if archive is None else (archive, path.relative_to(archive).as_posix())


def _member(archive: Path, inside: str) -> zipfile.ZipInfo:
    if (member := _index_of(archive).members.get(inside)) is None:
        raise InputError(f"{archive} holds no {inside}. Check the path.")
    return member


def _opened(archive: Path) -> zipfile.ZipFile:
    # Forked workers must not share one position in the file.
    return (_in_memory if in_archive(archive) else _on_disk)(archive, stamp_of(archive), os.getpid())


@lru_cache(maxsize=8)
def _on_disk(archive: Path, stamp: Stamp, process: int) -> zipfile.ZipFile:
    with archive.open("rb") as file:
        _check_members(archive, _announced_members(file))
    return zipfile.ZipFile(archive)


@lru_cache(maxsize=2)
def _in_memory(archive: Path, stamp: Stamp, process: int) -> zipfile.ZipFile:
    """A ZIP is read from its end, which a packed stream cannot do."""
    if sum(map(is_archive, archive.parents)) >= MAX_NESTING:
        raise InputError(f"{archive} lies in ZIPs more than {MAX_NESTING} deep. Unpack the outer one.")
    file = io.BytesIO(read_bytes(archive))
    _check_members(archive, _announced_members(file))
    return zipfile.ZipFile(file)


def _announced_members(file: IO[bytes]) -> int:
    """By the ZIP64 record, which an archive of over 65,535 members ends with. zipfile would list them all first."""
    file.seek(max(file.seek(0, os.SEEK_END) - _LONGEST_ENDING, 0))
    ending = file.read().rpartition(b"PK\x05\x06")[0]
    record = ending[-76:-20]  # its 56 bytes are followed by 20 that locate it
    return int.from_bytes(record[32:40], "little") if record.startswith(b"PK\x06\x06") else 0


def _check_members(archive: Path, count: int) -> None:
    if count > MAX_MEMBERS:
        raise InputError(f"{archive} has {count:,} members; the limit is {MAX_MEMBERS:,}. Unpack it yourself.")


def _index_of(archive: Path) -> _Index:
    return _index(archive, stamp_of(archive))


@lru_cache(maxsize=1024)
def _index(archive: Path, stamp: Stamp) -> _Index:
    with reading(archive):
        listed = _opened(archive).infolist()
    _check_members(archive, len(listed))
    members, folders, files = {}, defaultdict(set), defaultdict(set)
    for member in listed:
        parts = PurePosixPath(member.filename.replace("\\", "/").lstrip("/")).parts
        if not parts or ".." in parts:
            continue
        is_directory = member.filename.endswith(("/", "\\"))
        for depth in range(len(parts) - (not is_directory)):
            folders["/".join(parts[:depth])].add(parts[depth])
        if not is_directory:
            members["/".join(parts)] = member
            files["/".join(parts[:-1])].add(parts[-1])
    return _Index(members, dict(folders), dict(files))
