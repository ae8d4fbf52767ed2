"""The two figures of `microscope limits --plot`.

Each shows the upper limit on a coupling g against a mass: that of the particle that mediates a new force, or that of
vector dark matter. `charge` is what g couples to, "B" or "B-L", and `confidence` is the limit's confidence level.
"""

from collections.abc import Sequence
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from microscope_core import InputError
from microscope_new_physics.dark_matter import PLANCK
from microscope_new_physics.forces import coupling_limits

# The file formats that can be written.
_SUFFIXES = (".png", ".svg", ".pdf")
# The limits on dark matter are gathered into about this many bins of mass, which is about one for each pixel.
_MASS_BINS = 700


def check_suffix(path: Path) -> None:
    """Raise InputError unless the file's name ends in a format that can be written."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"--plot is {path}; end its name with {', '.join(_SUFFIXES)}.")


@matplotlib.style.context("default")  # a setting of the user's, such as `text.usetex`, could spoil the figure
def plot_force_limits(
    path: Path, delta: float, sigma: float, *, charge: str, unit: str, confidence: float, trusted: bool
) -> None:
    """Save to `path` a figure of the limits on a new force, for mediators of spin 1 and of spin 0.

    delta, sigma: the measured Eötvös parameter δ and its total error.
    unit: the instrument that measured δ.
    trusted: whether δ passed the analysis's checks. If not, the figure's title says so.
    """
    check_suffix(path)
    masses = np.geomspace(1e-15, 3e-12, 200)  # in eV
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    ax = figure.subplots()
    if not trusted:
        figure.suptitle("NOT TRUSTED")
    for spin, line_style in ((1, "-"), (0, "--")):
        limits = coupling_limits(delta, sigma, masses, charge=charge, spin=spin, unit=unit, confidence=confidence)
        ax.loglog(masses, limits, line_style, label=f"spin {spin}")
    ax.set(xlabel="mediator's mass (eV)", ylabel=f"coupling to {charge}")
    ax.legend(title=f"Excluded above, at {100 * confidence:g} %", frameon=False)
    _save(figure, path)


@matplotlib.style.context("default")  # a setting of the user's, such as `text.usetex`, could spoil the figure
def plot_dark_matter_limits(
    path: Path,
    masses: NDArray[np.floating],
    limits: NDArray[np.floating],
    instrument_lines: Sequence[float],
    peaks: Sequence[tuple[float, bool]],
    *,
    charge: str,
    density: float,
    confidence: float,
) -> None:
    """Save to `path` a figure that shades the couplings of dark matter that are excluded.

    masses: the dark matter's mass at each scanned frequency, in eV, in rising order.
    limits: the upper limit on the coupling at each mass. It is infinite where the scan has no sensitivity.
    instrument_lines: the masses, in eV, at which a periodic disturbance of the instrument would look like dark matter.
    peaks: for each significant peak of the scan, its mass in eV and whether it lies on one of those lines.
    density: the density of dark matter that the limits assume, in GeV/cm³.
    """
    bin_masses, weakest, medians = _bin_limits(masses, limits)
    finite = limits[np.isfinite(limits)]
    if not len(finite):
        raise InputError("The scan limits no mass, so there is nothing to draw. Scan a wider band.")
    highest_finite = weakest.max(where=np.isfinite(weakest), initial=0)
    bottom = finite.min() / 3
    top = max(highest_finite, finite.min()) * 10
    figure = Figure(figsize=(7.2, 4.8), layout="constrained")
    ax = figure.subplots()
    # A coupling counts as excluded in a bin only above the weakest limit in that bin.
    ax.fill_between(bin_masses, weakest.clip(max=top), top, step="post", color="C0", alpha=0.35, lw=0, label="excluded")
    ax.step(bin_masses, medians.clip(max=top), where="post", color="C0", lw=0.7, label="median limit")
    ax.vlines(
        instrument_lines, 0, 0.04, transform=ax.get_xaxis_transform(), color="0.4", lw=0.6, label="instrument's lines"
    )
    explained = [mass for mass, is_on_a_line in peaks if is_on_a_line]
    unexplained = [mass for mass, is_on_a_line in peaks if not is_on_a_line]
    markers = ((explained, "sC2", "peak on such a line"), (unexplained, "oC3", "unexplained peak"))
    for peak_masses, style, label in markers:
        if peak_masses:
            heights = np.interp(peak_masses, masses, limits.clip(max=top))
            ax.plot(peak_masses, heights, style, fillstyle="none", label=label)
    ax.set(xscale="log", yscale="log", ylim=(bottom, top), xlabel="mass (eV/c²)", ylabel=f"coupling g to {charge}")
    ax.margins(x=0)
    in_hertz = ax.secondary_xaxis("top", functions=(lambda m: np.divide(m, PLANCK), lambda f: np.multiply(f, PLANCK)))
    in_hertz.set_xlabel("frequency (Hz)")
    title = f"Vector dark matter of {density:g} GeV/cm³, at {100 * confidence:g} %"
    figure.legend(title=title, frameon=False, loc="outside lower center", ncols=3)
    _save(figure, path)


def _bin_limits(
    masses: NDArray[np.floating], limits: NDArray[np.floating]
) -> tuple[NDArray[np.floating], NDArray[np.floating], NDArray[np.floating]]:
    """Return the lowest mass, the weakest (largest) limit and the median limit in each logarithmic bin of mass.

    Bins that hold no scanned mass are left out.
    """
    edges = np.geomspace(masses[0], masses[-1], _MASS_BINS)
    starts = np.unique(np.searchsorted(masses, edges).clip(max=len(masses) - 1))
    bins = np.split(limits, starts[1:])
    weakest = np.array([in_bin.max() for in_bin in bins])
    medians = np.array([np.median(in_bin) for in_bin in bins])
    return masses[starts], weakest, medians


def _save(figure: Figure, path: Path) -> None:
    """Write the figure to `path`, making its folder if need be. Raise InputError if it cannot be written."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=130)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from error
