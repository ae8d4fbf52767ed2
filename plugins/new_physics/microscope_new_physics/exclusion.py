"""What `microscope limits` prints and draws for vector dark matter.

The input is a saved scan, which searched the data at many frequencies f for a force that is fixed on the sky. Each
frequency stands for a dark-matter mass hf, and gives an upper limit on the coupling g at that mass. The table sums up
those limits in bands of mass, and lists the scan's significant peaks. An instrument line is a frequency at which a
periodic disturbance of the instrument itself would make such a peak.
"""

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
from microscope_new_physics.dark_matter import HALO_COHERENCE, PLANCK, dark_matter_limits, mass_per_hertz

# The number of the table's bands in each decade of mass. More would give more detail and a longer table.
_BANDS_PER_DECADE = 4
# A peak is listed if its false-alarm probability is below this, the level at which the scan itself reports a detection.
_SIGNIFICANT = 0.05
# A peak is listed in every band that lies within this many standard errors of its mass.
_PEAK_SIGMAS = 3
# The warning about unexplained peaks names at most this many.
_MOST_NAMED_PEAKS = 5


@frozen
class _Peak:
    """A significant peak of the scan.

    mass: the dark-matter mass that its frequency stands for, in eV.
    mass_sigma: the standard error of that mass, in eV.
    instrument: the name of the instrument line that could be its cause, or None.
    """

    mass: float
    mass_sigma: float
    instrument: str | None


def report_dark_matter_limits(
    path: Path,
    wanted_masses: Sequence[float],
    plot: Path | None,
    as_json: bool,
    json_header: dict[str, Any],
    **options: Any,
) -> None:
    """Print the limits from the scan that is saved at `path`, as a table or as JSON. Warnings go to standard error.

    wanted_masses: the masses, in eV, at which to give the limits. If there are none, the whole scan is given in bands.
    plot: the file in which to save a figure, or None.
    json_header: the first entries of the JSON document.
    options: the arguments `charge`, `density` and `confidence` of `dark_matter_limits`.
    """
    from microscope_new_physics.figure import check_suffix, plot_dark_matter_limits

    if plot is not None:
        check_suffix(plot)
    scan = mc.load_scan(path)
    try:
        masses, limits = dark_matter_limits(scan, **options)
    except mc.MicroscopeError as error:
        raise type(error)(f"{path}: {error}") from error
    assert scan.sky is not None
    peaks = _significant_peaks(scan)
    lines = [(mass_per_hertz(scan.sky.coherence) * frequency, label) for frequency, label in scan.sky.instrument_lines]
    bands = _bands_around(masses, wanted_masses) if wanted_masses else _logarithmic_bands(masses)
    rows = [_summarise_band(masses, limits, peaks, first, last) for first, last in bands]
    notes = [*_warnings(scan.sky.coherence, peaks), *scan.notes]
    if as_json:
        document = {
            **json_header,
            "trusted": scan.trusted,
            **options,
            "bands": rows,
            "instrument_lines": [{"mass": mass, "line": label} for mass, label in lines],
            "notes": notes,
        }
        typer.echo(json.dumps(document, indent=2))
    else:
        _print_table(rows, **options)
    for note in notes:
        typer.echo(f"Warning: {note}", err=True)
    if plot is not None:
        line_masses = [mass for mass, _ in lines]
        marked_peaks = [(peak.mass, peak.instrument is not None) for peak in peaks]
        plot_dark_matter_limits(plot, masses, limits, line_masses, marked_peaks, **options)


def _significant_peaks(scan: mc.Scan) -> list[_Peak]:
    """Return the scan's significant peaks, without the aliases that the gaps in the data make of stronger peaks."""
    assert scan.sky is not None
    factor = mass_per_hertz(scan.sky.coherence)
    return [
        _Peak(factor * peak.frequency, factor * peak.frequency_sigma, peak.instrument)
        for peak in scan.peaks
        if peak.false_alarm < _SIGNIFICANT and peak.image_of is None
    ]


def _logarithmic_bands(masses: NDArray[np.floating]) -> Iterator[tuple[int, int]]:
    """Return the first and the last index into the rising `masses` of each band of equal width in log mass."""
    band_numbers = np.floor(_BANDS_PER_DECADE * np.log10(masses))
    firsts = np.flatnonzero(np.diff(band_numbers, prepend=-np.inf))
    lasts = np.r_[firsts[1:], len(masses)] - 1
    return zip(firsts.tolist(), lasts.tolist(), strict=True)


def _bands_around(masses: NDArray[np.floating], wanted_masses: Sequence[float]) -> Iterator[tuple[int, int]]:
    """Yield, for each wanted mass, the indices of the scanned masses just below it and just above it."""
    for mass in wanted_masses:
        if not masses[0] <= mass <= masses[-1]:
            raise mc.InputError(
                f"--mass is {mass:g}, but the scan covers {masses[0]:.4g} to {masses[-1]:.4g} eV. Choose one of "
                "those, or scan again with other --lowest and --highest."
            )
        above = int(np.searchsorted(masses, mass))
        yield max(above - 1, 0), above


def _summarise_band(
    masses: NDArray[np.floating], limits: NDArray[np.floating], peaks: Sequence[_Peak], first: int, last: int
) -> dict[str, Any]:
    """Return the table's row for the indices `first` to `last` inclusive, with the keys that the JSON has.

    The row holds the band's range of masses, its median and its weakest (largest) limit, and the peaks in or near it.
    """
    low = float(masses[first])
    high = float(masses[last])
    band_limits = limits[first : last + 1]
    nearby_peaks = []
    for peak in peaks:
        margin = _PEAK_SIGMAS * peak.mass_sigma
        if low - margin <= peak.mass <= high + margin:
            nearby_peaks.append({"mass": peak.mass, "instrument": peak.instrument})
    return {
        "lowest_mass": low,
        "highest_mass": high,
        "median": _finite_or_none(float(np.median(band_limits))),
        "weakest": _finite_or_none(float(band_limits.max())),
        "peaks": nearby_peaks,
    }


def _finite_or_none(value: float) -> float | None:
    """Return `value`, or None if it is not finite, which JSON cannot hold."""
    return value if math.isfinite(value) else None


def _print_table(rows: Sequence[dict[str, Any]], charge: str, density: float, confidence: float) -> None:
    """Print the rows from `_summarise_band`, under a heading that states what the limits assume."""
    typer.echo(f"Vector dark matter of {density:g} GeV/cm³, at {100 * confidence:g} % confidence.")
    typer.echo(f"The coupling g to {charge} is under:\nmass (eV)  up to      from (Hz)  median     weakest    peaks")
    for row in rows:
        lowest_frequency = row["lowest_mass"] / PLANCK
        band = "".join(f"{value:<11.2e}" for value in (row["lowest_mass"], row["highest_mass"], lowest_frequency))
        limits = "".join(f"{row[key] or math.inf:<11.1e}" for key in ("median", "weakest"))
        causes = [f"instrument: {peak['instrument']}" if peak["instrument"] else "unexplained" for peak in row["peaks"]]
        distinct_causes = "; ".join(dict.fromkeys(causes))
        typer.echo(f"{band}{limits}{distinct_causes}".rstrip())


def _warnings(coherence: float, peaks: Sequence[_Peak]) -> Iterator[str]:
    """Yield a warning if a peak is unexplained, and one if the scan's `coherence`, in periods, is not the Galaxy's."""
    unexplained = [f"{peak.mass:.6g}" for peak in peaks if peak.instrument is None]
    if unexplained:
        named = ", ".join(unexplained[:_MOST_NAMED_PEAKS])
        others = " and elsewhere" if len(unexplained) > _MOST_NAMED_PEAKS else ""
        yield (
            f"The scan has a peak that is on no line of the instrument, at {named} eV{others}. "
            "The limits there allow for it as dark matter."
        )
    if coherence != HALO_COHERENCE:
        yield (
            f"The scan took the field to be coherent for {coherence:g} periods, and so do these limits. The Galaxy's "
            f"dark matter is coherent for {HALO_COHERENCE:g}."
        )
