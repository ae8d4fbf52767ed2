"""The limits against the mass of a mediator, or of dark matter."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from microscope_core import InputError
from microscope_new_physics.dark_matter import PLANCK
from microscope_new_physics.forces import coupling_limits

_SUFFIXES = (".png", ".svg", ".pdf")
# About one to a pixel. A cell counts as excluded above its weakest limit.
_CELLS = 700


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"--plot is {path}; end its name with {', '.join(_SUFFIXES)}.")


def save_limits(
    path: Path, delta: float, sigma: float, *, charge: str, unit: str, confidence: float, trusted: bool
) -> None:
    check_suffix(path)
    figure, masses = Figure(figsize=(6.4, 4.2), layout="constrained"), np.geomspace(1e-15, 3e-12, 200)
    ax = figure.subplots()
    if not trusted:
        figure.suptitle("NOT TRUSTED")
    for spin, dash in ((1, "-"), (0, "--")):
        limits = coupling_limits(delta, sigma, masses, charge=charge, spin=spin, unit=unit, confidence=confidence)
        ax.loglog(masses, limits, dash, label=f"spin {spin}")
    ax.set(xlabel="mediator's mass (eV)", ylabel=f"coupling to {charge}")
    ax.legend(title=f"Excluded above, at {100 * confidence:g} %", frameon=False)
    _save(figure, path)


def save_exclusion(
    path: Path,
    masses: NDArray[np.floating],
    limits: NDArray[np.floating],
    lines: Sequence[float],
    peaks: Sequence[tuple[float, bool]],
    *,
    charge: str,
    density: float,
    confidence: float,
) -> None:
    """lines: the instrument's, in eV. peaks: each one's mass, and whether it is on such a line."""
    edges = np.geomspace(masses[0], masses[-1], _CELLS)
    starts = np.unique(np.searchsorted(masses, edges).clip(max=len(masses) - 1))
    weakest, medians = np.array([(cell.max(), np.median(cell)) for cell in np.split(limits, starts[1:])]).T
    finite = limits[np.isfinite(limits)]
    if not len(finite):
        raise InputError("The scan limits no mass, so there is nothing to draw. Scan a wider band.")
    bottom, top = finite.min() / 3, max(weakest.max(where=np.isfinite(weakest), initial=0), finite.min()) * 10
    figure = Figure(figsize=(7.2, 4.8), layout="constrained")
    ax, places = figure.subplots(), masses[starts]
    ax.fill_between(places, weakest.clip(max=top), top, step="post", color="C0", alpha=0.35, lw=0, label="excluded")
    ax.step(places, medians.clip(max=top), where="post", color="C0", lw=0.7, label="median limit")
    ax.vlines(lines, 0, 0.04, transform=ax.get_xaxis_transform(), color="0.4", lw=0.6, label="instrument's lines")
    for known, style, name in ((True, "sC2", "peak on such a line"), (False, "oC3", "unexplained peak")):
        if own := [mass for mass, on_a_line in peaks if on_a_line == known]:
            ax.plot(own, np.interp(own, masses, limits.clip(max=top)), style, fillstyle="none", label=name)
    ax.set(xscale="log", yscale="log", ylim=(bottom, top), xlabel="mass (eV/c²)", ylabel=f"coupling g to {charge}")
    ax.margins(x=0)
    in_hertz = ax.secondary_xaxis("top", functions=(lambda m: np.divide(m, PLANCK), lambda f: np.multiply(f, PLANCK)))
    in_hertz.set_xlabel("frequency (Hz)")
    title = f"Vector dark matter of {density:g} GeV/cm³, at {100 * confidence:g} %"
    figure.legend(title=title, frameon=False, loc="outside lower center", ncols=3)
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=130)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from error
