"""One interface to files and folders, whether they are on disk or inside ZIP archives.

The mission's data come partly zipped, so every reader lists and opens its files through this module. Archives are read
in place, and are never unpacked to disk. A member (a file in an archive) has an ordinary path that runs through its
archive, as in level.zip/SUEP/AccDifXsca.bin. The size, number and nesting of members are limited, so that a small
archive cannot exhaust the memory.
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

# The largest unpacked size of a member, in bytes. The mission's longest series take 23 MB each, so this leaves room for
# a member that is itself an archive of many series.
MAX_MEMBER_BYTES = 2_000_000_000
# The most members in one archive. One processing level of one measurement session has some 60 files, so this leaves
# room for all the mission's data in one ZIP.
MAX_MEMBERS = 200_000
# The most archives that a path may run through. Two allow a ZIP of the whole mission that holds a ZIP for each session.
MAX_NESTING = 2

# In bytes, the most that can follow a ZIP's directory: three end records (56 + 20 + 22), and the longest comment.
_LONGEST_ENDING = 98 + 65_535
# The bytes that open the record at the end of every ZIP.
_END_SIGNATURE = b"PK\x05\x06"
# The bytes that open the ZIP64 end record, which only large archives have.
_ZIP64_END_SIGNATURE = b"PK\x06\x06"
# The bit of a member's flags that marks it as encrypted.
_ENCRYPTED_FLAG = 1
# Names that start so are not listed. macOS adds a folder __MACOSX of metadata to the ZIPs that it makes.
_HIDDEN_PREFIXES = (".", "__MACOSX")
# What zipfile raises on a damaged or unsupported archive.
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, NotImplementedError, UnicodeDecodeError)

# A file's size, mtime and ctime. Caches include this in their keys, so that they miss when the file changes. The ctime
# is needed because a copy can keep the other two.
Stamp = tuple[int, int, int]


@frozen
class _Index:
    """The listing of one archive. Every key is a path inside the archive, and "" is its top folder.

    members: the directory entry of each file.
    folders: for each folder, the names of the folders directly in it.
    files: for each folder, the names of the files directly in it.
    """

    members: dict[str, zipfile.ZipInfo]
    folders: dict[str, set[str]]
    files: dict[str, set[str]]


@contextmanager
def _explain_read_errors(path: Path) -> Iterator[None]:
    """Turn an error of the system or of zipfile inside the block into an InputError that names `path`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from error
    except _ZIP_ERRORS as error:
        raise InputError(
            f"Cannot read {path}: the ZIP is damaged, cut short or of an unusual kind ({error}). "
            "Download it again, or unpack it."
        ) from error


def is_archive(path: Path) -> bool:
    """Return whether `path` is an existing file whose name ends in .zip."""
    return path.suffix.lower() == ".zip" and is_file(path)


def in_archive(path: Path) -> bool:
    """Return whether `path` runs through an archive."""
    return _split_at_archive(path) is not None


def is_file(path: Path) -> bool:
    """Return whether `path` is a file on disk or a member of an archive."""
    location = _split_at_archive(path)
    if location is None:
        return os.path.isfile(path)  # noqa: PTH113  (Path.is_file raises on a name that is too long)
    archive, inner_path = location
    return inner_path in _index_of(archive).members


def is_folder(path: Path) -> bool:
    """Return whether `path` is a folder, on disk or in an archive. An archive itself counts as a folder."""
    location = _split_at_archive(path)
    if location is None:
        return os.path.isdir(path) or is_archive(path)  # noqa: PTH112
    archive, inner_path = location
    index = _index_of(archive)
    return inner_path in index.folders or inner_path in index.files or is_archive(path)


def size_of(path: Path) -> int:
    """Return a file's size in bytes. For a member of an archive, that is its unpacked size."""
    with _explain_read_errors(path):
        location = _split_at_archive(path)
        if location is None:
            return path.stat().st_size
        return _find_member(*location).file_size


def stamp_of(path: Path) -> Stamp:
    """Return the size, mtime and ctime of `path`, or of the outermost archive if `path` is a member."""
    while location := _split_at_archive(path):
        path, _ = location
    with _explain_read_errors(path):
        status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def list_folder(folder: Path) -> tuple[list[Path], list[Path]]:
    """Return two sorted lists, without hidden names: the folders and archives in `folder`, and its other files."""
    location = (folder, "") if is_archive(folder) else _split_at_archive(folder)
    if location is None:
        # A folder that is absent or unreadable is listed as empty.
        _, folder_names, file_names = next(os.walk(folder), ("", [], []))
        folders = set(folder_names)
        files = set(file_names)
    else:
        archive, inner_path = location
        index = _index_of(archive)
        folders = index.folders.get(inner_path, set())
        files = index.files.get(inner_path, set())
    archives = {name for name in files if name.lower().endswith(".zip")}

    def visible_paths(names: set[str]) -> list[Path]:
        return [folder / name for name in sorted(names) if not name.startswith(_HIDDEN_PREFIXES)]

    return visible_paths(folders | archives), visible_paths(files - archives)


def files_below(folder: Path, seen: set[str] | None = None) -> list[Path]:
    """Return the files in `folder` at any depth, including the members of any archives.

    Symbolic links are followed, because data that are spread over several disks have them.

    seen: the real paths of the folders that were already listed. These are skipped, and the set is updated.
    """
    if seen is None:
        seen = set()
    real_path = os.path.realpath(folder)
    if real_path in seen:
        return []
    seen.add(real_path)
    subfolders, files = list_folder(folder)
    for subfolder in subfolders:
        files += files_below(subfolder, seen)
    return files


@contextmanager
def open_binary(path: Path) -> Iterator[IO[bytes]]:
    """Yield a file on disk or a member of an archive, open for reading. Any failure to read raises InputError."""
    with _explain_read_errors(path):
        location = _split_at_archive(path)
        if location is None:
            with path.open("rb") as file:
                yield file
            return
        archive, inner_path = location
        member = _find_member(archive, inner_path)
        if member.flag_bits & _ENCRYPTED_FLAG:
            raise InputError(f"{path} is encrypted. Unpack {archive.name} with its password first.")
        if member.file_size > MAX_MEMBER_BYTES:
            raise InputError(
                f"{path} would unpack to {member.file_size:,} bytes; the limit inside a ZIP is {MAX_MEMBER_BYTES:,}. "
                "If the file is sound, unpack it yourself."
            )
        with _open_archive(archive).open(member) as file:
            yield file


def read_bytes(path: Path) -> bytes:
    """Return the whole content of a file on disk or of a member of an archive."""
    with open_binary(path) as file:
        # When it is given a size, zipfile unpacks no more than the archive's directory has declared.
        return file.read(size_of(path)) if in_archive(path) else file.read()


def _split_at_archive(path: Path) -> tuple[Path, str] | None:
    """Return the innermost archive that `path` runs through and the path inside it, or None if there is no archive."""
    if ".zip" not in str(path.parent).lower():
        return None
    for parent in path.parents:
        if is_archive(parent):
            return parent, path.relative_to(parent).as_posix()
    return None


def _find_member(archive: Path, inner_path: str) -> zipfile.ZipInfo:
    """Return the directory entry of a member. Raises InputError if there is none."""
    member = _index_of(archive).members.get(inner_path)
    if member is None:
        raise InputError(f"{archive} holds no {inner_path}. Check the path.")
    return member


def _open_archive(archive: Path) -> zipfile.ZipFile:
    """Return the open archive. It is shared through a cache, so the caller must not close it."""
    opener = _open_in_memory if in_archive(archive) else _open_on_disk
    # The process id is in the cache's key, because forked workers must not share one position in the file.
    return opener(archive, stamp_of(archive), os.getpid())


@lru_cache(maxsize=8)
def _open_on_disk(archive: Path, stamp: Stamp, process: int) -> zipfile.ZipFile:
    """Open an archive that is a file on disk. `stamp` and `process` serve only as keys of the cache."""
    with archive.open("rb") as file:
        _check_member_count(archive, _zip64_member_count(file))
    return zipfile.ZipFile(archive)


@lru_cache(maxsize=2)
def _open_in_memory(archive: Path, stamp: Stamp, process: int) -> zipfile.ZipFile:
    """Open an archive that is a member of another. `stamp` and `process` serve only as keys of the cache.

    It is first copied into memory, because a ZIP is read from its end, and a compressed stream is slow to seek in.
    """
    if sum(map(is_archive, archive.parents)) >= MAX_NESTING:
        raise InputError(f"{archive} lies in ZIPs more than {MAX_NESTING} deep. Unpack the outer one.")
    file = io.BytesIO(read_bytes(archive))
    _check_member_count(archive, _zip64_member_count(file))
    return zipfile.ZipFile(file)


def _zip64_member_count(file: IO[bytes]) -> int:
    """Return the number of members that an archive's ZIP64 end record declares, or 0 if it has no such record.

    Every archive of over 65,535 members has one. Reading it lets us refuse an archive before zipfile lists them all.
    """
    size = file.seek(0, os.SEEK_END)
    file.seek(max(size - _LONGEST_ENDING, 0))
    before_end_record = file.read().rpartition(_END_SIGNATURE)[0]
    # The ZIP64 record has 56 bytes, and is followed by 20 that locate it. Its bytes 32 to 39 hold the count.
    record = before_end_record[-76:-20]
    if not record.startswith(_ZIP64_END_SIGNATURE):
        return 0
    return int.from_bytes(record[32:40], "little")


def _check_member_count(archive: Path, count: int) -> None:
    """Raise InputError if `count` members are more than the limit."""
    if count > MAX_MEMBERS:
        raise InputError(f"{archive} has {count:,} members; the limit is {MAX_MEMBERS:,}. Unpack it yourself.")


def _index_of(archive: Path) -> _Index:
    """Return the listing of an archive, from the cache unless the file has changed."""
    return _build_index(archive, stamp_of(archive))


@lru_cache(maxsize=1024)
def _build_index(archive: Path, stamp: Stamp) -> _Index:
    """Return the listing of an archive, without any entry whose path has "..". `stamp` is only a key of the cache."""
    with _explain_read_errors(archive):
        entries = _open_archive(archive).infolist()
    _check_member_count(archive, len(entries))
    members = {}
    folders = defaultdict(set)
    files = defaultdict(set)
    for entry in entries:
        parts = PurePosixPath(entry.filename.replace("\\", "/").lstrip("/")).parts
        if not parts or ".." in parts:
            continue
        is_directory = entry.filename.endswith(("/", "\\"))
        # A ZIP need not have entries for its folders, so they are inferred from every path.
        folder_parts = parts if is_directory else parts[:-1]
        for depth, name in enumerate(folder_parts):
            folders["/".join(parts[:depth])].add(name)
        if not is_directory:
            members["/".join(parts)] = entry
            files["/".join(folder_parts)].add(parts[-1])
    return _Index(members, dict(folders), dict(files))
