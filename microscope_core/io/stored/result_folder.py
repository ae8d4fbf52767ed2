"""Writing the files of a run so that its folder never holds a mixture of two runs.

A run is one analysis by `microscope run`. It writes its numbers to result.json, and may also write report.html and
products, which are HDF5 files of calibrated data.

Everything is first written to a hidden folder. Then the old result.json is moved away first, and the new one is moved
in last. So a folder that has a result.json holds one whole run, and a folder without one is incomplete. If a move
fails, the earlier run is put back.
"""

import filecmp
import logging
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from microscope_core.errors import InputError
from microscope_core.io.stored.products import is_product
from microscope_core.io.stored.results import RESULT

# The name of the report in a run's folder.
REPORT = "report.html"
# The name of the subfolder that holds a run's products.
PRODUCTS = "products"

log = logging.getLogger(__name__)


@contextmanager
def staging_folder(out: Path) -> Iterator[Path]:
    """Yield a folder for a run's files, which replace those in `out` if the block raises nothing.

    The folder does not exist until a file is written to it, so a run that is refused leaves nothing behind.
    """
    scratch = out.absolute() / f".run.{secrets.token_hex(4)}.partial"
    try:
        yield scratch / "new"
        _commit(scratch / "new", scratch / "old", out)
    except InputError as error:
        # The user knows the files by their final paths, so those replace any scratch path in the message.
        if str(scratch) not in str(error):
            raise
        raise InputError(str(error).replace(str(scratch / "new"), str(out))) from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _commit(new: Path, old: Path, out: Path) -> None:
    """Move the files in `new` to `out`, and move those of any earlier run from `out` to `old`, to be deleted."""
    written = [path.relative_to(new) for path in sorted(new.rglob("*")) if path.is_file()]
    # result.json goes to the end of this list, so that it is moved in last and its predecessor is moved out first.
    written.sort(key=lambda path: path == Path(RESULT))
    for path in written:
        if (out / path).is_dir():
            raise InputError(f"Cannot write {out / path}: it is a folder. Any earlier run is unchanged. Remove it.")
    stale = [path for path in _files_of_earlier_run(new, out) if path not in written]
    replaced = [path for path in reversed(written) if (out / path).exists()]
    moves = [(out / path, old / path) for path in (*replaced, *stale)]
    moves += [(new / path, out / path) for path in written]
    try:
        _move_all_or_none(moves)
    except OSError as error:
        raise InputError(
            f"Cannot write to {out}: {error.strerror or error}. Any earlier run there is unchanged. "
            "Free some space, or choose another place."
        ) from error
    if stale:
        with suppress(OSError):  # The folder stays if it is not empty.
            (out / PRODUCTS).rmdir()
        names = " and ".join(dict.fromkeys(path.parts[0] for path in stale))
        log.warning(f"Removed the {names} of an earlier run from {out}, because its result has now been replaced.")


def _files_of_earlier_run(new: Path, out: Path) -> list[Path]:
    """Return the relative paths of the report and products in `out`, or none if `new` has an identical result.json."""
    if (out / RESULT).is_file() and filecmp.cmp(new / RESULT, out / RESULT, shallow=False):
        return []
    # A report with no result.json beside it was written by `microscope compare` or by the user, so it is left alone.
    report = [Path(REPORT)] if (out / RESULT).is_file() and (out / REPORT).is_file() else []
    products = [path.relative_to(out) for path in sorted((out / PRODUCTS).glob("*.h5")) if is_product(path)]
    return report + products


def _move_all_or_none(moves: Sequence[tuple[Path, Path]]) -> None:
    """Make each move (source, target) in turn. If one fails or is interrupted, undo the earlier ones and raise."""
    done = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(source, target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            shutil.move(target, source)
        raise
