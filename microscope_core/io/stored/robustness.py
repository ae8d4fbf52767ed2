"""Saving and loading a robustness table: robustness.json for programs, and robustness.csv for people.

docs/formats.md lists the keys and the columns.
"""

from pathlib import Path

from microscope_core.data.markup import marks_of
from microscope_core.data.result import Result
from microscope_core.data.robustness import Robustness, status_of
from microscope_core.io.files.csv_table import write_csv
from microscope_core.io.stored.documents import read_json, write_json
from microscope_core.io.stored.results import result_identifier

# The names of the two files.
ROBUSTNESS = "robustness.json"
ROBUSTNESS_TABLE = "robustness.csv"


def save_robustness(robustness: Robustness, folder: Path) -> None:
    """Write both files to `folder`."""
    marks = ", ".join(marks_of(blind=robustness.blind, trusted=robustness.trusted))
    rows = [
        {
            "variant": row.variant,
            "delta": row.delta,
            "sigma": row.sigma,
            "shift": row.shift,
            "shift_sigma": row.shift_sigma,
            "pull": row.pull,
            "group": row.group,
            "status": status_of(row, robustness),
            "message": row.message,
            "marks": marks,
        }
        for row in robustness.rows
    ]
    columns = ("variant", "delta", "sigma", "shift", "shift_sigma", "pull", "group", "status", "message", "marks")
    write_csv(folder / ROBUSTNESS_TABLE, columns, rows)
    write_json(folder / ROBUSTNESS, robustness)


def load_robustness(path: Path) -> Robustness:
    """Return the table in `path`, which is a robustness.json or its folder."""
    return read_json(path / ROBUSTNESS if path.is_dir() else path, Robustness)


def describes(robustness: Robustness, result: Result) -> bool:
    """Return whether the table was made for this result, either as it is or while it was still blind."""
    unblinded = result.blinding.unblinded if result.blinding else None
    return robustness.result == result_identifier(result) or bool(
        unblinded and robustness.result == unblinded.blind_result
    )
