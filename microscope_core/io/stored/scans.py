"""A scan's files: its peaks and notes as JSON, and every frequency as CSV."""

import math
import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from attrs import asdict, fields, frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.diagnostics import Diagnostic
from microscope_core.data.markup import NOT_TRUSTED
from microscope_core.data.scan import Peak, Scan, SkyPower
from microscope_core.errors import InputError
from microscope_core.io.files.atomic import replacing
from microscope_core.io.stored.documents import FORMAT, read_json

_ROWS_AT_A_TIME = 1 << 14
_POWER = ("chi2", "dof", "information", "modes", "spread")


@frozen
class _Searched:
    count: int
    lowest: float
    highest: float


@frozen
class _Sky:
    """coherence: None if it is infinite."""

    coherence: float | None
    sessions: tuple[str, ...]
    instrument_lines: tuple[tuple[float, str], ...]


@frozen
class _Document:
    frequencies: _Searched
    peaks: tuple[Peak, ...]
    notes: tuple[str, ...]
    trusted: bool = True
    doubts: tuple[str, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()
    sky: _Sky | None = None


def scan_document(scan: Scan, about: Mapping[str, Any]) -> dict[str, Any]:
    """about: what was scanned, and in which units."""
    peaks = [
        {key: None if isinstance(value, float) and not math.isfinite(value) else value for key, value in peak.items()}
        for peak in map(asdict, scan.peaks)
    ]
    searched = {"count": len(scan.frequencies), "lowest": scan.frequencies.min(), "highest": scan.frequencies.max()}
    document = {"format": FORMAT, **about, "frequencies": searched, "peaks": peaks}
    if (sky := scan.sky) is not None:
        coherence = sky.coherence if math.isfinite(sky.coherence) else None
        document["sky"] = asdict(_Sky(coherence, sky.sessions, sky.instrument_lines))
    verdict = {"trusted": scan.trusted, "diagnostics": [asdict(diagnostic) for diagnostic in scan.diagnostics]}
    return {**document, **verdict, "doubts": scan.doubts, "notes": scan.notes}


def load_scan(path: str | PathLike[str]) -> Scan:
    """The Scan that `microscope scan --out` wrote, from that folder or from either of its scan.json and scan.csv.

    Its arrays have the seven digits of the table. Raises InputError if the files are missing, damaged or no pair.

    >>> import microscope_core as mc
    >>> try:
    ...     mc.load_scan("nowhere")
    ... except mc.InputError as error:
    ...     print(error)
    nowhere holds no scan.json and scan.csv. Give the --out folder of `microscope scan`.
    """
    given = Path(path).expanduser()
    folder = given.parent if given.name.lower() in ("scan.json", "scan.csv") else given
    if not all((folder / name).is_file() for name in ("scan.json", "scan.csv")):
        raise InputError(f"{folder} holds no scan.json and scan.csv. Give the --out folder of `microscope scan`.")
    stored = read_json(folder / "scan.json", _Document, _known_parts)
    table = _read_table(folder / "scan.csv", stored)
    parts = _parts(sky="cos_x" in table)
    sky = None
    if stored.sky is not None:
        sky = SkyPower(
            chi2=table["chi2"],
            dof=table["dof"].astype(np.intp),
            information=table["information"],
            modes=table["modes"],
            spread=table["spread"],
            coherence=stored.sky.coherence or math.inf,
            sessions=stored.sky.sessions,
            instrument_lines=stored.sky.instrument_lines,
        )
    return Scan(
        frequencies=table["frequency"],
        values=np.column_stack([table[part] for part in parts]),
        sigmas=np.column_stack([table[f"sigma_{part}"] for part in parts]),
        amplitudes=table["amplitude"],
        upper_limits=table["upper_limit"],
        false_alarm=table["false_alarm"],
        peaks=stored.peaks,
        diagnostics=stored.diagnostics,
        notes=stored.notes,
        doubts=stored.doubts or (() if stored.trusted else stored.notes[:1] or ("Its file says so.",)),
        sky=sky,
    )


def _known_parts(document: dict[str, Any]) -> dict[str, Any]:
    """What was scanned is for people to read. An infinite error was written as null."""
    known = {part.name: document[part.name] for part in fields(_Document) if part.name in document}
    for peak in peaks if isinstance(peaks := known.get("peaks"), list) else ():
        if isinstance(peak, dict):
            peak.update({key: math.inf for key in ("sigma", "frequency_sigma") if peak.get(key, 0) is None})
    return known


def _read_table(path: Path, stored: _Document) -> dict[str, Floats]:
    mend = "Restore it as it was written, or scan again."
    try:
        with path.open(encoding="utf-8-sig") as file:
            header = next((line for line in file if line.strip() and line[0] != "#"), "").strip().split(",")
            if header != _header(sky="cos_x" in header, power=stored.sky is not None):
                raise InputError(f"{path} has not the columns of its scan.json. {mend}")
            with warnings.catch_warnings(action="ignore"):  # of an empty table, which is refused below
                rows = np.loadtxt(file, delimiter=",", ndmin=2)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}. {mend}") from error
    searched = stored.frequencies
    if rows.shape != (searched.count, len(header)) or not np.allclose(
        [rows[:, 0].min(), rows[:, 0].max()], [searched.lowest, searched.highest], rtol=1e-9, atol=0
    ):
        raise InputError(f"{path} has not the {searched.count} frequencies of its scan.json. {mend}")
    table = dict(zip(header, rows.T, strict=True))
    if stored.sky is not None and not (
        all(np.all(np.isfinite(table[name]) & (table[name] >= 0)) for name in _POWER)
        and np.all(np.diff(table["frequency"]) >= 0)
    ):
        raise InputError(f"{path} has rows that are out of order, or a power that is no positive number. {mend}")
    return table


def _parts(*, sky: bool) -> list[str]:
    return [f"{wave}{axis}" for wave in ("cos", "sin") for axis in (("_x", "_y", "_z") if sky else ("",))]


def _header(*, sky: bool, power: bool) -> list[str]:
    parts, first = _parts(sky=sky), ["frequency", "amplitude", "upper_limit", "false_alarm"]
    return [*first, *parts, *(f"sigma_{part}" for part in parts), *(_POWER if power else ())]


def write_scan_table(scan: Scan, path: Path) -> None:
    header = _header(sky=scan.values.shape[1] > 2, power=scan.sky is not None)
    columns = [scan.frequencies, scan.amplitudes, scan.upper_limits, scan.false_alarm, scan.values, scan.sigmas]
    columns += [] if scan.sky is None else [getattr(scan.sky, name) for name in _POWER]
    row = ",".join(["%.13g", *["%.7g"] * (len(header) - 1)]) + "\n"
    with replacing(path) as scratch, scratch.open("w", encoding="ascii", newline="") as file:
        verdict = "" if scan.trusted else f", {NOT_TRUSTED}: scan.json says why"
        file.write(f"# microscope scan, format {FORMAT}{verdict}\n{','.join(header)}\n")
        for first in range(0, len(scan.frequencies), _ROWS_AT_A_TIME):
            rows = np.column_stack([column[first : first + _ROWS_AT_A_TIME] for column in columns])
            file.write(row * len(rows) % tuple(rows.ravel().tolist()))
