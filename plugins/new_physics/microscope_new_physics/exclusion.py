"""What `microscope limits` prints and draws for a scan."""

import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import typer
from attrs import frozen
from numpy.typing import NDArray

import microscope_core as mc
from microscope_new_physics.dark_matter import HALO_COHERENCE, PLANCK, dark_matter_limits

_ROWS_PER_DECADE = 4
# The false-alarm probability under which a peak is marked.
_SIGNIFICANT = 0.05


@frozen
class Mark:
    """A significant peak, at a mass in eV. instrument: the instrument's line that could be its cause."""

    mass: float
    mass_sigma: float
    instrument: str | None


def report(
    path: Path, wanted: Sequence[float], plot: Path | None, as_json: bool, head: dict[str, Any], **options: Any
) -> None:
    """wanted: masses in eV, or none for bands. head: the first keys of the JSON. options: of `dark_matter_limits`."""
    from microscope_new_physics.figure import check_suffix, save_exclusion

    if plot is not None:
        check_suffix(plot)
    scan = mc.load_scan(path)
    try:
        masses, limits = dark_matter_limits(scan, **options)
    except mc.MicroscopeError as error:
        raise type(error)(f"{path}: {error}") from error
    assert scan.sky is not None
    found = [peak for peak in scan.peaks if peak.false_alarm < _SIGNIFICANT and peak.image_of is None]
    marks = [Mark(PLANCK * peak.frequency, PLANCK * peak.frequency_sigma, peak.instrument) for peak in found]
    lines = [(PLANCK * frequency, label) for frequency, label in scan.sky.instrument_lines]
    rows = [_row(masses, limits, marks, *ends) for ends in (_at(masses, wanted) if wanted else _bands(masses))]
    notes = [*_notes(scan.sky.coherence, marks), *scan.notes]
    if as_json:
        listed = [{"mass": mass, "line": label} for mass, label in lines]
        found_limits = {"bands": rows, "instrument_lines": listed, "notes": notes}
        typer.echo(json.dumps({**head, "trusted": scan.trusted, **options, **found_limits}, indent=2))
    else:
        _print(rows, **options)
    for note in notes:
        typer.echo(f"Warning: {note}", err=True)
    if plot is not None:
        peaks = [(mark.mass, mark.instrument is not None) for mark in marks]
        save_exclusion(plot, masses, limits, [mass for mass, _ in lines], peaks, **options)


def _bands(masses: NDArray[np.floating]) -> Iterator[tuple[int, int]]:
    """Each one's first and last frequency."""
    starts = np.flatnonzero(np.diff(np.floor(_ROWS_PER_DECADE * np.log10(masses)), prepend=-np.inf))
    return zip(starts.tolist(), (np.r_[starts[1:], len(masses)] - 1).tolist(), strict=True)


def _at(masses: NDArray[np.floating], wanted: Sequence[float]) -> Iterator[tuple[int, int]]:
    """The frequencies on both sides of each."""
    for mass in wanted:
        if not masses[0] <= mass <= masses[-1]:
            raise mc.InputError(
                f"--mass is {mass:g}, but the scan covers {masses[0]:.4g} to {masses[-1]:.4g} eV. Choose one of "
                "those, or scan again with other --lowest and --highest."
            )
        above = int(np.searchsorted(masses, mass))
        yield max(above - 1, 0), above


def _row(
    masses: NDArray[np.floating], limits: NDArray[np.floating], marks: Sequence[Mark], first: int, last: int
) -> dict[str, Any]:
    low, high, own = float(masses[first]), float(masses[last]), limits[first : last + 1]
    near = [mark for mark in marks if low - 3 * mark.mass_sigma <= mark.mass <= high + 3 * mark.mass_sigma]
    median, weakest = (float(value) if math.isfinite(value) else None for value in (np.median(own), own.max()))
    peaks = [{"mass": mark.mass, "instrument": mark.instrument} for mark in near]
    return {"lowest_mass": low, "highest_mass": high, "median": median, "weakest": weakest, "peaks": peaks}


def _print(rows: Sequence[dict[str, Any]], charge: str, density: float, confidence: float) -> None:
    typer.echo(f"Vector dark matter of {density:g} GeV/cm³, at {100 * confidence:g} % confidence.")
    typer.echo(f"The coupling g to {charge} is under:\nmass (eV)  up to      from (Hz)  median     weakest    peaks")
    for row in rows:
        low = row["lowest_mass"]
        places = "".join(f"{value:<11.2e}" for value in (low, row["highest_mass"], low / PLANCK))
        limits = "".join(f"{row[key] or math.inf:<11.1e}" for key in ("median", "weakest"))
        causes = (f"instrument: {peak['instrument']}" if peak["instrument"] else "unexplained" for peak in row["peaks"])
        typer.echo(f"{places}{limits}{'; '.join(dict.fromkeys(causes))}".rstrip())


def _notes(coherence: float, marks: Sequence[Mark]) -> Iterator[str]:
    if unexplained := [f"{mark.mass:.6g}" for mark in marks if mark.instrument is None]:
        yield (
            f"The scan has a peak that is on no line of the instrument, at {', '.join(unexplained[:5])} eV"
            f"{' and elsewhere' * (len(unexplained) > 5)}. The limits there allow for it as dark matter."
        )
    if coherence != HALO_COHERENCE:
        yield (
            f"The scan took the field to be coherent for {coherence:g} periods, and so do these limits. The Galaxy's "
            f"dark matter is for {HALO_COHERENCE:g}."
        )
