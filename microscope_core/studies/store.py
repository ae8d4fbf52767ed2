"""A study's folder: study.json, study.csv, and the finished draws from which it resumes."""

import csv
import io
from pathlib import Path

import attrs

from microscope_core.errors import InputError
from microscope_core.io.files.atomic import write_text
from microscope_core.io.files.text import inert
from microscope_core.io.stored.documents import FORMAT, read_json, write_json
from microscope_core.studies.records import Draw, Row, Study

STUDY, TABLE, DRAWS = "study.json", "study.csv", "draws"
_STATISTICS = ("mean", "bias", "scatter", "sigma", "pull_rms", "coverage", "over_bound")


@attrs.frozen
class _Kept:
    draws: tuple[Draw, ...]


def keep_draws(folder: Path, key: str, draws: list[Draw]) -> None:
    write_json(folder / DRAWS / f"{key}.json", _Kept(tuple(draws)))


def kept_draws(folder: Path | None, key: str) -> list[Draw] | None:
    """None if they are to be computed: absent, damaged, or failed for a cause that may since have been mended."""
    if folder is None:
        return None
    try:
        draws = read_json(folder / DRAWS / f"{key}.json", _Kept).draws
    except InputError:
        return None
    return None if any(draw.error for draw in draws) else list(draws)


def save_study(study: Study, folder: Path) -> None:
    write_json(folder / STUDY, study)
    plain = [field.name for field in attrs.fields(Row) if field.name not in _STATISTICS]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*plain, *(name + part for name in _STATISTICS for part in ("", "_error")), "format"])
    for row in study.rows:
        cells = [getattr(row, name) for name in plain]
        for figure in (getattr(row, name) for name in _STATISTICS):
            cells += [figure and figure.value, figure and figure.error]
        writer.writerow([*(inert(cell) if isinstance(cell, str) else cell for cell in cells), FORMAT])
    write_text(folder / TABLE, text.getvalue())


def load_study(folder: Path) -> Study:
    return read_json(folder / STUDY, Study)
