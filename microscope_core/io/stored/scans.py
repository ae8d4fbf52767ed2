"""Saving and loading a scan, which is a search for a sinusoidal signal at each of many frequencies.

`microscope scan --out` writes two files. scan.json holds the peaks and the diagnostics. scan.csv has a row for each
frequency, with the fitted coefficients of the cosine and the sine, and their errors. A sky scan looks for a force whose
direction is fixed in inertial space, so it has those coefficients for each of x, y and z. docs/formats.md lists the
keys and the columns.
"""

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
from microscope_core.io.files.atomic import atomic_file
from microscope_core.io.stored.documents import FORMAT, read_json

# The rows of the CSV file that are formatted in one operation. More would take more memory, and fewer more time.
_ROWS_AT_A_TIME = 1 << 14
# The further columns of a sky scan, which limits on a random force need. Each is the field of `SkyPower` of that name.
_SKY_POWER_COLUMNS = ("chi2", "dof", "information", "modes", "spread")


@frozen
class _FrequencyRange:
    """A summary of the scanned frequencies, by which scan.csv is recognised as belonging to scan.json.

    count: the number of frequencies.
    lowest: the lowest of them.
    highest: the highest of them.
    """

    count: int
    lowest: float
    highest: float


@frozen
class _Sky:
    """The fields of a sky scan's `SkyPower` that are not columns of scan.csv.

    coherence: the number of periods for which the force was assumed to keep its phase, or None if that is infinite.
    sessions: the names of the measurement sessions that were scanned.
    instrument_lines: each frequency, in Hz, that a spectral line of the instrument could mimic, with the line's name.
    """

    coherence: float | None
    sessions: tuple[str, ...]
    instrument_lines: tuple[tuple[float, str], ...]


@frozen
class _Document:
    """The keys of scan.json that are read back.

    frequencies: the number and range of the scanned frequencies.
    peaks: the peaks that were found.
    notes: the messages of all the diagnostics.
    trusted: false if a peak or a limit may be wrong by more than its stated error.
    doubts: the messages of the diagnostics that make the scan not trusted.
    diagnostics: each diagnostic, with its code and severity.
    sky: what only a sky scan has, or None.
    """

    frequencies: _FrequencyRange
    peaks: tuple[Peak, ...]
    notes: tuple[str, ...]
    trusted: bool = True
    doubts: tuple[str, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()
    sky: _Sky | None = None


def scan_document(scan: Scan, about: Mapping[str, Any]) -> dict[str, Any]:
    """Return the content of scan.json. `about` holds further keys, which say what was scanned and in which units."""
    peaks = [{key: _null_if_not_finite(value) for key, value in asdict(peak).items()} for peak in scan.peaks]
    searched = {"count": len(scan.frequencies), "lowest": scan.frequencies.min(), "highest": scan.frequencies.max()}
    document = {"format": FORMAT, **about, "frequencies": searched, "peaks": peaks}
    sky = scan.sky
    if sky is not None:
        coherence = sky.coherence if math.isfinite(sky.coherence) else None
        document["sky"] = asdict(_Sky(coherence, sky.sessions, sky.instrument_lines))
    verdict = {"trusted": scan.trusted, "diagnostics": [asdict(diagnostic) for diagnostic in scan.diagnostics]}
    return {**document, **verdict, "doubts": scan.doubts, "notes": scan.notes}


def _null_if_not_finite(value: object) -> object:
    """Return None for an infinite or NaN float, which JSON cannot hold, and any other value unchanged."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def load_scan(path: str | PathLike[str]) -> Scan:
    """Return the Scan that `microscope scan --out` wrote. `path` is that folder, or its scan.json or scan.csv.

    The arrays have the precision of scan.csv: 13 significant digits in the frequencies, and seven in the rest.
    Raises InputError if the files are missing or damaged, or come from two different scans.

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
    stored = read_json(folder / "scan.json", _Document, _prepare_document)
    table = _read_table(folder / "scan.csv", stored)
    coefficients = _coefficient_names(has_axes="cos_x" in table)
    doubts = stored.doubts
    if not doubts and not stored.trusted:
        # A scan is trusted unless it has a doubt, so a file that gives only the verdict needs one.
        doubts = stored.notes[:1] or ("Its file says so.",)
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
        values=np.column_stack([table[name] for name in coefficients]),
        sigmas=np.column_stack([table[f"sigma_{name}"] for name in coefficients]),
        amplitudes=table["amplitude"],
        upper_limits=table["upper_limit"],
        false_alarm=table["false_alarm"],
        peaks=stored.peaks,
        diagnostics=stored.diagnostics,
        notes=stored.notes,
        doubts=doubts,
        sky=sky,
    )


def _prepare_document(document: dict[str, Any]) -> dict[str, Any]:
    """Return the keys of scan.json that `_Document` has, with infinity restored where a peak's error is null.

    The other keys say what was scanned, and are only for people to read.
    """
    known = {field.name: document[field.name] for field in fields(_Document) if field.name in document}
    peaks = known.get("peaks")
    if isinstance(peaks, list):
        for peak in peaks:
            for key in ("sigma", "frequency_sigma"):
                if isinstance(peak, dict) and key in peak and peak[key] is None:
                    peak[key] = math.inf
    return known


def _read_table(path: Path, stored: _Document) -> dict[str, Floats]:
    """Return the columns of scan.csv by name. Raises InputError unless they agree with `stored`, from scan.json."""
    advice = "Restore it as it was written, or scan again."
    try:
        with path.open(encoding="utf-8-sig") as file:
            header_line = next((line for line in file if line.strip() and line[0] != "#"), "")
            header = header_line.strip().split(",")
            if header != _column_names(has_axes="cos_x" in header, has_power=stored.sky is not None):
                raise InputError(f"{path} does not have the columns of its scan.json. {advice}")
            with warnings.catch_warnings(action="ignore"):  # NumPy warns of an empty table, which is refused below.
                rows = np.loadtxt(file, delimiter=",", ndmin=2)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}. {advice}") from error
    expected = stored.frequencies
    if rows.shape != (expected.count, len(header)) or not _has_range(rows[:, 0], expected):
        raise InputError(f"{path} does not have the {expected.count} frequencies of its scan.json. {advice}")
    table = dict(zip(header, rows.T, strict=True))
    if stored.sky is not None:
        powers_are_valid = all(np.all(np.isfinite(table[name]) & (table[name] >= 0)) for name in _SKY_POWER_COLUMNS)
        if not (powers_are_valid and np.all(np.diff(table["frequency"]) >= 0)):
            raise InputError(f"{path} has rows that are out of order, or a negative or non-finite power. {advice}")
    return table


def _has_range(frequencies: Floats, expected: _FrequencyRange) -> bool:
    """Return whether the lowest and the highest of `frequencies` are the expected ones, apart from rounding."""
    return np.allclose([frequencies.min(), frequencies.max()], [expected.lowest, expected.highest], rtol=1e-9, atol=0)


def _coefficient_names(*, has_axes: bool) -> list[str]:
    """Return the names of the coefficients' columns: cos and sin, or cos_x to sin_z if `has_axes`."""
    suffixes = ("_x", "_y", "_z") if has_axes else ("",)
    return [f"{wave}{suffix}" for wave in ("cos", "sin") for suffix in suffixes]


def _column_names(*, has_axes: bool, has_power: bool) -> list[str]:
    """Return the header of scan.csv, with or without coefficients for three axes and the columns of `SkyPower`."""
    coefficients = _coefficient_names(has_axes=has_axes)
    names = ["frequency", "amplitude", "upper_limit", "false_alarm", *coefficients]
    names += [f"sigma_{name}" for name in coefficients]
    if has_power:
        names += _SKY_POWER_COLUMNS
    return names


def write_scan_table(scan: Scan, path: Path) -> None:
    """Write scan.csv to `path` atomically: a comment with the format and any verdict, a header, and the rows."""
    header = _column_names(has_axes=scan.values.shape[1] > 2, has_power=scan.sky is not None)
    columns = [scan.frequencies, scan.amplitudes, scan.upper_limits, scan.false_alarm, scan.values, scan.sigmas]
    if scan.sky is not None:
        columns += [getattr(scan.sky, name) for name in _SKY_POWER_COLUMNS]
    # The frequency gets more digits than the other columns, so that neighbouring rows differ in it.
    row_format = "%.13g" + ",%.7g" * (len(header) - 1) + "\n"
    with atomic_file(path) as scratch, scratch.open("w", encoding="ascii", newline="") as file:
        verdict = "" if scan.trusted else f", {NOT_TRUSTED}: scan.json says why"
        file.write(f"# microscope scan, format {FORMAT}{verdict}\n{','.join(header)}\n")
        for first in range(0, len(scan.frequencies), _ROWS_AT_A_TIME):
            rows = np.column_stack([column[first : first + _ROWS_AT_A_TIME] for column in columns])
            block_format = row_format * len(rows)
            file.write(block_format % tuple(rows.ravel().tolist()))
