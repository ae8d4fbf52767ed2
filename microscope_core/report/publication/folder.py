"""The function `publish`, which writes one or more results as a folder that can go into a paper."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from microscope_core.data.result import Result
from microscope_core.data.robustness import Robustness
from microscope_core.errors import InputError
from microscope_core.io.files.atomic import atomic_file, require_writable, write_text
from microscope_core.io.stored.results import RESULT, load_result
from microscope_core.io.stored.robustness import ROBUSTNESS, describes, load_robustness
from microscope_core.report.publication import documents
from microscope_core.report.publication.entries import Entry, label_results
from microscope_core.report.publication.figures import FIGURES, write_figure
from microscope_core.report.publication.table_files import write_table
from microscope_core.report.publication.tables import TABLES

log = logging.getLogger(__name__)

# A result or a table of variations, either as an object or as its folder or JSON file.
Publishable = Result | Robustness | str | os.PathLike[str]


def publish(results: Publishable | Sequence[Publishable], out: str | os.PathLike[str]) -> Path:
    """Write the tables, figures, LaTeX macros and references of one or more results to the folder `out`. Return it.

    results: results of `run` or `unblind`, each as an object, a folder or a result.json. They are set side by side,
        and are never combined. The list may also hold what `robustness` gave for any of them. That is found by itself
        if it lies in a result's folder.
    out: the folder. It must be new or empty, or hold an earlier publication, whose files are then replaced.

    The CSV files are in SI units. A result that is blind or not trusted is marked so in every file. Raises InputError
    if a result cannot be read, or if a table of variations belongs to none of the results.

    >>> import tempfile
    >>> import microscope_core as mc
    >>> simulation = mc.simulate("paper", sessions=[{"purpose": "ep", "orbits": 1}])
    >>> result = mc.run(simulation.sessions, priors={name: {"value": x} for name, x in simulation.truth.items()})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     print((mc.publish(result, folder) / "tables" / "segments.csv").read_text().splitlines()[0])
    segment,start,orbits,delta,sigma,weight,marks
    """
    given = [results] if isinstance(results, Result | Robustness | str | os.PathLike) else list(results)
    entries = _entries(given)
    out = Path(out)
    _require_own_folder(out)
    # Everything is made before anything is replaced, so that a failure leaves an earlier publication whole.
    with TemporaryDirectory() as scratch:
        _write_files(entries, Path(scratch))
        _replace_files(Path(scratch), out)
    return out


def _entries(given: Sequence[Publishable]) -> list[Entry]:
    """Return an entry for each of the given results, with the table of variations that belongs to it."""
    results = []
    named_tables = []
    found_tables = []
    for one in given:
        if isinstance(one, Result):
            results.append(one)
        elif isinstance(one, Robustness):
            named_tables.append(("A robustness table", one))
        elif _is_robustness_path(Path(one)):
            named_tables.append((str(one), load_robustness(Path(one))))
        else:
            results.append(load_result(one))
            beside = (Path(one) if Path(one).is_dir() else Path(one).parent) / ROBUSTNESS
            if beside.is_file():
                found_tables.append((str(beside), load_robustness(beside)))
    if not results:
        raise InputError("There is no result to publish. Give the --out folder of `run` or of `unblind`.")
    for source, table in named_tables:
        if not any(describes(table, result) for result in results):
            raise InputError(f"{source} belongs to none of these results. Give its result too, or leave it out.")
    for source, table in found_tables:
        if not any(describes(table, result) for result in results):
            log.warning(f"{source} was made for another result, and is left out. Run `microscope robustness` again.")
    tables = [table for _, table in (*named_tables, *found_tables)]
    return [
        Entry(label, result, next((table for table in tables if describes(table, result)), None))
        for label, result in zip(label_results(results), results, strict=True)
    ]


def _is_robustness_path(path: Path) -> bool:
    """Return whether `path` is a robustness.json, or a folder that has one and no result."""
    return path.name == ROBUSTNESS or ((path / ROBUSTNESS).is_file() and not (path / RESULT).is_file())


def _require_own_folder(out: Path) -> None:
    """Raise InputError unless `out` is new, empty or an earlier publication, so that no manuscript is overwritten."""
    require_writable(out)
    is_publication = (out / "macros.tex").is_file() and (out / "tables" / "settings.csv").is_file()
    if out.is_dir() and any(out.iterdir()) and not is_publication:
        raise InputError(f"{out} holds other files, which could be overwritten. Choose a new folder, or an empty one.")


def _write_files(entries: Sequence[Entry], folder: Path) -> None:
    """Write all the files of a publication to the empty `folder`."""
    tables = [table for table in TABLES if write_table(table, entries, folder / "tables")]
    figures = [kind for kind in FIGURES if write_figure(kind, entries, folder / "figures")]
    write_text(folder / "macros.tex", documents.macros(entries))
    write_text(folder / "references.bib", documents.references(entries))
    write_text(folder / "CITATION.cff", documents.citation_file(entries))
    write_text(folder / "README.txt", documents.notes(entries))
    write_text(folder / "overview.tex", documents.sample_document(entries, tables, figures))


def _replace_files(new: Path, out: Path) -> None:
    """Copy the files of `new` to `out`, and remove any table or figure of ours there that `new` does not have."""
    for source in sorted(path for path in new.rglob("*") if path.is_file()):
        with atomic_file(out / source.relative_to(new)) as scratch:
            scratch.write_bytes(source.read_bytes())
    ours = [f"tables/{table.name}.{suffix}" for table in TABLES for suffix in ("csv", "tex")]
    ours += [f"figures/{kind.name}.{suffix}" for kind in FIGURES for suffix in ("csv", "pdf")]
    for name in ours:
        if not (new / name).exists():
            (out / name).unlink(missing_ok=True)
