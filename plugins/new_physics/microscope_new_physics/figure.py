"""The limits against the mediator's mass."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from microscope_core import InputError
from microscope_new_physics.forces import coupling_limits

_SUFFIXES = (".png", ".svg", ".pdf")


def save_limits(path: Path, delta: float, sigma: float, *, charge: str, unit: str, confidence: float) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"--plot is {path}; end its name with {', '.join(_SUFFIXES)}.")
    figure, masses = Figure(figsize=(6.4, 4.2), layout="constrained"), np.geomspace(1e-15, 3e-12, 200)
    ax = figure.subplots()
    for spin, dash in ((1, "-"), (0, "--")):
        limits = coupling_limits(delta, sigma, masses, charge=charge, spin=spin, unit=unit, confidence=confidence)
        ax.loglog(masses, limits, dash, label=f"spin {spin}")
    ax.set(xlabel="mediator's mass (eV)", ylabel=f"coupling to {charge}")
    ax.legend(title=f"Excluded above, at {100 * confidence:g} %", frameon=False)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=130)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from error
