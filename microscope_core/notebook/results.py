"""What the methods `to_frame`, `save` and `write_report` of a `Result` do.

They need pandas, the writers of files and the report, all of which lie above the result's own class.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from attrs import asdict

from microscope_core.data.result import Result
from microscope_core.errors import InputError
from microscope_core.io.stored.result_folder import REPORT, staging_folder
from microscope_core.io.stored.results import RESULT, save_result

# The rows of a table, each as its cells by the names of their columns.
Rows = list[dict[str, Any]]


def frame_of(result: Result, table: str) -> Any:
    """Return one of the result's tables as a pandas DataFrame. `Result.to_frame` describes them."""
    if table not in _TABLES:
        raise InputError(f"A result has no table {table!r}; choose from {', '.join(_TABLES)}.")
    try:
        import pandas
    except ImportError as error:
        raise InputError("Data frames need pandas, which is not installed. Run `pip install pandas`.") from error
    make_rows, first_columns = _TABLES[table]
    rows = make_rows(result)
    frame = pandas.DataFrame(rows, columns=None if rows else first_columns)
    return frame.set_index("name") if first_columns[0] == "name" else frame


def save(result: Result, folder: Path) -> Path:
    """Write result.json to `folder`, and return its path. A report of another result is removed from there."""
    with staging_folder(folder) as staging:
        save_result(result, staging, folder)
    return folder / RESULT


def write_report(result: Result, path: Path) -> Path:
    """Write the report to `path`, which is an .html file or a folder, and return the page's path."""
    from microscope_core.report.pages import write_run_report

    page = path if path.suffix.lower() == ".html" else path / REPORT
    return write_run_report(result, page.parent, name=page.name)


def _parameter_rows(result: Result) -> Rows:
    """Return a row for each parameter, with its true value if the campaign was simulated."""
    rows = [{"name": name, **asdict(estimate)} for name, estimate in result.parameters.items()]
    if result.truth is not None:
        for row in rows:
            row["truth"] = result.truth.get(row["name"])
    return rows


def _segment_rows(result: Result) -> Rows:
    """Return a row for each segment, with the columns NAME and NAME_sigma for each parameter that it estimates."""
    rows = []
    for segment in result.sessions:
        row = {
            "name": segment.name,
            "purposes": ", ".join(segment.purposes),
            "science": segment.science,
            "start": segment.start,
            "orbits": segment.orbits,
            "masked": segment.masked,
            "chi2": segment.quality.chi2,
            "dof": segment.quality.dof,
        }
        for name, estimate in segment.parameters.items():
            row |= {name: estimate.value, f"{name}_sigma": estimate.sigma}
        rows.append(row)
    return rows


def _budget_rows(result: Result) -> Rows:
    """Return a row for each part of δ's statistical error, and then for each source of its systematic error."""
    rows: Rows = [{"source": name, "kind": "statistical", "size": size} for name, size in result.budget.items()]
    for line in result.systematics:
        details = asdict(line)
        rows.append({"source": details.pop("name"), "kind": "systematic", **details})
    return rows


def _diagnostic_rows(result: Result) -> Rows:
    """Return a row for each diagnostic."""
    return [{"code": str(one.code), "severity": one.severity, "message": one.message} for one in result.diagnostics]


# For each table, the function that makes its rows, and the columns that it has even if it is empty.
_TABLES: Mapping[str, tuple[Callable[[Result], Rows], list[str]]] = {
    "parameters": (_parameter_rows, ["name", "value", "sigma"]),
    "segments": (_segment_rows, ["name", "purposes", "orbits"]),
    "budget": (_budget_rows, ["source", "kind", "size"]),
    "diagnostics": (_diagnostic_rows, ["code", "severity", "message"]),
}
