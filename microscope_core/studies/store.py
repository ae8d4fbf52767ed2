"""Reads and writes the output folder of a Monte Carlo study.

A draw is the outcome of one method on the data of one seed. The folder holds the finished study, tables of its
statistics, and a cache of the draws, from which an interrupted study resumes.
"""

import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path

import attrs

from microscope_core.data.markup import latex_table
from microscope_core.errors import InputError
from microscope_core.io.files.atomic import write_text
from microscope_core.io.files.text import escape_formula
from microscope_core.io.stored.documents import FORMAT, read_json, write_json
from microscope_core.studies.records import Difference, Draw, Row, Study, study_table

# The file that holds the whole `Study`.
STUDY = "study.json"
# The files that hold the study's rows of statistics, for a spreadsheet and for a paper.
TABLE = "study.csv"
LATEX_TABLE = "study.tex"
# The file that holds the paired differences between the methods.
DIFFERENCES = "differences.csv"
# The subfolder of the cache, with one file for each dataset, method and seed.
DRAWS = "draws"
# The columns of the two tables. A name that ends in ± is a statistic, which takes a second column for its error. New
# columns go at the end, so that each released one keeps its place.
_ROW_COLUMNS = (
    *("scenario", "method", "parameter", "draws", "failed", "seconds", "truth", "required"),
    *("mean±", "bias±", "scatter±", "sigma±", "pull_rms±", "coverage±", "over_bound±"),
    *("bound", "excess±", "leakage±", "checked_sigma±", "checked_pull_rms±", "skipped", "doubted"),
)
_DIFFERENCE_COLUMNS = ("scenario", "parameter", "method", "other", "draws", "mean±", "rms_ratio±")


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
    if folder is None or not (folder / DRAWS / f"{key}.json").is_file():
        return None
    try:
        draws = read_json(folder / DRAWS / f"{key}.json", _CacheFile).draws
    except InputError:
        return None
    return None if any(draw.error and not draw.skipped for draw in draws) else list(draws)


def save_study(study: Study, folder: Path) -> None:
    """Write the study and its tables to `folder`."""
    swept = list(study.definition.sweep)
    write_json(folder / STUDY, study)
    write_text(folder / TABLE, _to_csv(study.rows, _ROW_COLUMNS, swept))
    write_text(folder / DIFFERENCES, _to_csv(study.differences, _DIFFERENCE_COLUMNS, swept))
    write_text(folder / LATEX_TABLE, latex_table(*study_table(study)))


def _to_csv(records: Sequence[Row | Difference], columns: Sequence[str], swept: Sequence[str]) -> str:
    """Return the records as CSV text, with a header and a column for each swept key.

    The last column gives the version of the file's format.
    """
    header = []
    for column in columns:
        header += [column[:-1], f"{column[:-1]}_error"] if column.endswith("±") else [column]
    header += [f"swept_{key}" if key in (*header, "format") else key for key in swept]
    lines: list[list[object]] = [[*header, "format"]]
    for record in records:
        cells: list[object] = []
        for column in columns:
            value = getattr(record, column.removesuffix("±"))
            if column.endswith("±"):
                cells += [None, None] if value is None else [value.value, value.error]
            else:
                cells.append(value)
        lines.append([*cells, *(record.cell.get(key) for key in swept), FORMAT])
    text = io.StringIO()
    # Escape any text that a spreadsheet would run as a formula.
    escaped = ([escape_formula(cell) if isinstance(cell, str) else cell for cell in line] for line in lines)
    csv.writer(text, lineterminator="\n").writerows(escaped)
    return text.getvalue()


def load_study(folder: str | os.PathLike[str]) -> Study:
    """Return the `Study` that `compare` stored in a folder, or in a study.json of any name. Any release's will do.

    >>> import tempfile
    >>> import microscope_core as mc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     study = mc.compare(methods=["ols"], scenarios=["complete"], orbits=0.5, seeds=3, workers=1, out=folder)
    ...     mc.load_study(folder) == study
    True
    """
    path = Path(folder)
    if not path.is_file():
        path = path / STUDY
    if not path.is_file():
        raise InputError(f"{folder} holds no {STUDY}. Give the --out folder of a study that has finished.")
    return read_json(path, Study)
