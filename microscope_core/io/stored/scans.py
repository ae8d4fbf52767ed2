"""A scan's files: its peaks and notes as JSON, and every frequency as CSV."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from attrs import asdict

from microscope_core.data.scan import Scan
from microscope_core.io.files.atomic import replacing
from microscope_core.io.stored.documents import FORMAT

_ROWS_AT_A_TIME = 1 << 14


def scan_document(scan: Scan, about: Mapping[str, Any]) -> dict[str, Any]:
    """about: what was scanned, and in which units."""
    peaks = [
        {key: None if isinstance(value, float) and not math.isfinite(value) else value for key, value in peak.items()}
        for peak in map(asdict, scan.peaks)
    ]
    searched = {"count": len(scan.frequencies), "lowest": scan.frequencies.min(), "highest": scan.frequencies.max()}
    verdict = {"trusted": scan.trusted, "notes": scan.notes}
    return {"format": FORMAT, **about, "frequencies": searched, "peaks": peaks, **verdict}


def write_scan_table(scan: Scan, path: Path) -> None:
    axes = ("_x", "_y", "_z") if scan.values.shape[1] > 2 else ("",)
    parts = [f"{wave}{axis}" for wave in ("cos", "sin") for axis in axes]
    header = ["frequency", "amplitude", "upper_limit", "false_alarm", *parts, *(f"sigma_{part}" for part in parts)]
    columns = scan.frequencies, scan.amplitudes, scan.upper_limits, scan.false_alarm, scan.values, scan.sigmas
    row = ",".join(["%.13g", *["%.7g"] * (len(header) - 1)]) + "\n"
    with replacing(path) as scratch, scratch.open("w", encoding="ascii", newline="") as file:
        file.write(f"# microscope scan, format {FORMAT}\n{','.join(header)}\n")
        for first in range(0, len(scan.frequencies), _ROWS_AT_A_TIME):
            rows = np.column_stack([column[first : first + _ROWS_AT_A_TIME] for column in columns])
            file.write(row * len(rows) % tuple(rows.ravel().tolist()))
