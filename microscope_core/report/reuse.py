"""Writing a run's report, or copying the last one if the result and the software are both as they were then."""

import hashlib
import shutil
from contextlib import suppress
from pathlib import Path

from attrs import frozen

from microscope_core.campaign.cache.code_digest import RunningCode, Uncacheable
from microscope_core.campaign.cache.entries import read_entry, write_entry
from microscope_core.campaign.cache.job_cache import CACHE_FOLDER
from microscope_core.data.result import Result
from microscope_core.io.stored.result_folder import REPORT
from microscope_core.io.stored.results import RESULT

# The name of the record in the cache's folder.
_ENTRY = "report.json"


@frozen
class _Drawn:
    """The SHA-256 of a `page`, of the `result` file that it shows, and of the `code` that drew it."""

    page: str
    result: str
    code: str


def write_or_reuse_report(result: Result, staging: Path, out: Path, workers: int | None, *, fresh: bool) -> None:
    """Put the report in the folder `staging`, which already holds the new result.json. It may be `out` itself.

    out: the folder of the earlier run, if there was one, and of the cache.
    workers: how many processes may draw.
    fresh: draw the report in any case.
    """
    try:
        code = RunningCode().digest_of(__name__)
    except Uncacheable:
        code = ""
    entry = out / CACHE_FOLDER / _ENTRY
    result_checksum = _checksum(staging / RESULT)
    with suppress(OSError):  # there may be no earlier page
        if code and not fresh and read_entry(entry, _Drawn) == _Drawn(_checksum(out / REPORT), result_checksum, code):
            if staging != out:
                shutil.copyfile(out / REPORT, staging / REPORT)
            return
    # Importing Matplotlib takes as long as the rest of a repeated run, so it waits until here.
    from microscope_core.report.pages import write_run_report

    page = write_run_report(result, staging, workers)
    if code and entry.parent.is_dir():
        write_entry(entry, _Drawn(_checksum(page), result_checksum, code))


def _checksum(path: Path) -> str:
    """Return the SHA-256 of a file, in hexadecimal."""
    return hashlib.sha256(path.read_bytes()).hexdigest()
