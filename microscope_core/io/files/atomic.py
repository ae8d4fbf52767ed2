"""Writes that leave either the old file or the whole new one."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from microscope_core.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path to write; it takes the place of `path` only if the block ends well."""
    with _scratch_for(path) as scratch:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)


@contextmanager
def new_folder(path: Path) -> Iterator[Path]:
    """Yield a scratch folder to fill; it becomes `path`, which must be absent or empty, if the block ends well."""
    require_writable(path)
    if path.is_dir() and any(path.iterdir()):
        raise InputError(f"{path} is not empty, and is never overwritten. Choose a new folder, or remove this one.")
    # An empty folder may be the current one, or a mount point: it is filled, not replaced.
    with _scratch_for(path / "new" if path.is_dir() else path) as scratch:
        scratch.mkdir()
        yield scratch
        if scratch.parent == path.absolute():
            for child in list(scratch.iterdir()):
                child.rename(path / child.name)
        else:
            scratch.rename(path)


@contextmanager
def _scratch_for(path: Path) -> Iterator[Path]:
    scratch = path.absolute().parent / f".{path.name[:100]}.{secrets.token_hex(4)}.partial"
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
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")


def require_writable(folder: Path) -> None:
    """Refuse now, not after the work, a folder that cannot be made or written to. Nothing is created."""
    existing = next(place for place in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(place))
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise InputError(f"Cannot write to {folder}: {existing} is not a folder that you may write in. Choose another.")
