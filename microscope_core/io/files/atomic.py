"""Atomic writes, which leave either the old file or the whole new one, even after a kill or on a full disk.

The content is written under a hidden scratch name beside its destination, and is then renamed. A kill can leave that
scratch file behind; its name ends in .partial. Results, figures and simulated data are all written this way.
"""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from microscope_core.errors import InputError

# The most characters of the destination's name that a scratch name repeats, because file systems limit a name's length.
_LONGEST_NAME_PART = 100


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yield a scratch path to write to. If the block raises nothing, that file is flushed and replaces `path`."""
    with _scratch_path(path) as scratch:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yield a scratch folder to fill. If the block raises nothing, it becomes `path`, which must be absent or empty."""
    require_writable(path)
    if path.is_dir() and any(path.iterdir()):
        raise InputError(f"{path} is not empty, and is never overwritten. Choose a new folder, or remove this one.")
    # An existing empty folder may be the current directory or a mount point, which must not be replaced. The scratch
    # folder is then made inside it, and the files are moved up one by one.
    with _scratch_path(path / "new" if path.is_dir() else path) as scratch:
        scratch.mkdir()
        yield scratch
        if scratch.parent == path.absolute():
            for child in list(scratch.iterdir()):
                child.rename(path / child.name)
        else:
            scratch.rename(path)


@contextmanager
def _scratch_path(path: Path) -> Iterator[Path]:
    """Yield an unused hidden path beside `path`, and afterwards delete any file or folder that is still there.

    The parent folder is created if it is absent. An OSError in the block becomes an InputError that names `path`.
    """
    scratch = path.absolute().parent / f".{path.name[:_LONGEST_NAME_PART]}.{secrets.token_hex(4)}.partial"
    try:
        scratch.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier file is unchanged. "
            "Free some space, or choose another place."
        ) from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        with suppress(OSError):
            scratch.unlink()


def write_text(path: Path, text: str) -> None:
    """Write `text` to `path` atomically, in UTF-8. A character that cannot be encoded becomes a backslash escape."""
    with atomic_file(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")


def require_writable(folder: Path) -> None:
    """Raise InputError if `folder` can neither be made nor written to. Nothing is created.

    Commands call this before a long computation, so that its result is not lost at the end.
    """
    candidates = (folder.absolute(), *folder.absolute().parents)
    existing = next(candidate for candidate in candidates if os.path.lexists(candidate))
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise InputError(f"Cannot write to {folder}: {existing} is not a folder that you may write in. Choose another.")
