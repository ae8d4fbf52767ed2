"""Reads and writes the output folder of a Monte Carlo study.

A draw is the outcome of one method on the data of one seed. The folder holds the finished study, a table of its
statistics, and a cache of the draws, from which an interrupted study resumes.
"""

import csv
import io
from pathlib import Path

import attrs

from microscope_core.errors import InputError
from microscope_core.io.files.atomic import write_text
from microscope_core.io.files.text import escape_formula
from microscope_core.io.stored.documents import FORMAT, read_json, write_json
from microscope_core.studies.records import Draw, Row, Study

# The file that holds the whole `Study`.
STUDY = "study.json"
# The file that holds the study's rows of statistics, for a spreadsheet.
TABLE = "study.csv"
# The subfolder of the cache, with one file for each dataset, method and seed.
DRAWS = "draws"
# The fields of a `Row` that hold a value and its error, and so take two columns of the table.
_STATISTICS = ("mean", "bias", "scatter", "sigma", "pull_rms", "coverage", "over_bound")


@attrs.frozen
class _CacheFile:
    """The content of one file of the cache: the `draws` of one method on the data of one seed."""

    draws: tuple[Draw, ...]


def cache_draws(folder: Path, key: str, draws: list[Draw]) -> None:
    """Write the draws to the cache in the study's `folder`. The `key` identifies their data, method and seed."""
    write_json(folder / DRAWS / f"{key}.json", _CacheFile(tuple(draws)))


def load_cached_draws(folder: Path | None, key: str) -> list[Draw] | None:
    """Return the draws that are cached under `key`, or None if they must be computed.

    They must be if there is no folder, or if their file is absent or damaged. So must draws that failed, since the
    cause may have been mended in the meantime.
    """
    if folder is None:
        return None
    try:
        draws = read_json(folder / DRAWS / f"{key}.json", _CacheFile).draws
    except InputError:
        return None
    return None if any(draw.error for draw in draws) else list(draws)


def save_study(study: Study, folder: Path) -> None:
    """Write study.json and study.csv to `folder`."""
    write_json(folder / STUDY, study)
    write_text(folder / TABLE, _to_csv(study))


def _to_csv(study: Study) -> str:
    """Return the study's rows as CSV text, with a header. The last column gives the version of the file's format."""
    plain_fields = [field.name for field in attrs.fields(Row) if field.name not in _STATISTICS]
    header = list(plain_fields)
    for name in _STATISTICS:
        header += [name, f"{name}_error"]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*header, "format"])
    for row in study.rows:
        cells = [getattr(row, name) for name in plain_fields]
        for name in _STATISTICS:
            statistic = getattr(row, name)
            cells += [None, None] if statistic is None else [statistic.value, statistic.error]
        # Escape any text that a spreadsheet would run as a formula.
        cells = [escape_formula(cell) if isinstance(cell, str) else cell for cell in cells]
        writer.writerow([*cells, FORMAT])
    return text.getvalue()


def load_study(folder: Path) -> Study:
    """Return the study that `save_study` wrote to `folder`."""
    return read_json(folder / STUDY, Study)
