"""The outside regression cases, from the shared folder beside the project; without it, the project's own."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import own_cases
from microscope_core.data.arrays import Floats

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "reference"
SHORT = ("complete", "crackles", "telemetry", "outage", "flight")
LONG = ("inertial-120", "flight-120")
HARDER = ("masked-40", "lines")


class NotAtHand(Exception):
    """What a table needs is not on this machine."""


def outside(name: str) -> Path:
    if not (path := FOLDER / name).exists():
        raise NotAtHand(f"it needs the outside {path.name}")
    return path


def available(names: Sequence[str]) -> list[str]:
    return [name for name in names if FOLDER.is_dir() or name in own_cases.RECIPES]


def reference() -> Any:
    if not FOLDER.is_dir():
        return own_cases
    if str(FOLDER) not in sys.path:
        sys.path.append(str(FOLDER))
    import cases

    return cases


def _with_lines(frequencies: Floats) -> Floats:
    """Three resonances, 100 to 10,000 times the continuum and a few bins wide."""
    peaks = ((4e-3, 1e2), (0.05, 1e4), (0.3, 1e3))
    excess = sum(height / (1 + ((frequencies - centre) / 1e-5) ** 2) for centre, height in peaks)
    return np.asarray(reference().design_psd(frequencies) * (1 + excess))


def make(name: str, seed: int) -> Any:
    if (cases := reference()) is own_cases:
        return own_cases.make(name, seed)
    harder = {
        "masked-40": cases.Recipe(20, 17.5, cases.flight_psd, 195, 64, periodic=True),
        "lines": cases.Recipe(20, 4.5, _with_lines, 260, 2),
    }
    return cases.make(harder.get(name, name), seed)
