"""The pictures of the manual that show a method at work. They are written to out/pictures, and belong in docs/img."""

import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from scipy import signal

import microscope_core as mc
from microscope_core.report import figures, style
from microscope_core.report.saving import default_style, new_figure

_FOLDER = Path("out/pictures")


def _draw_leakage(ax: Axes) -> None:
    """Draw the spectrum of a weak line under loud high frequencies: complete, with zeros in its gaps, and filled."""
    rng = np.random.default_rng(0)
    count = 1 << 15
    noise = 0.003 * rng.standard_normal(count) + np.diff(rng.standard_normal(count + 2), 2)
    complete = noise + 0.002 * np.cos(2 * np.pi * 0.003 * np.arange(count))
    gappy = complete.copy()
    for start in rng.integers(0, count, 100):
        gappy[start : start + 3] = np.nan
    curves = {
        "zeros in the gaps": (np.nan_to_num(gappy), style.ORANGE),
        "complete": (complete, style.GREY),
        "gaps filled": (np.asarray(mc.fill(gappy)), style.BLUE),
    }
    entries = []
    for name, (series, colour) in curves.items():
        frequencies, density = signal.welch(series, nperseg=count // 8)
        (line,) = ax.plot(frequencies[2:], np.sqrt(density[2:]), color=colour, linewidth=0.9)
        entries.append((line, name))
    style.set_log_scale(ax, "xy")
    style.add_legend(ax, entries)
    style.label_axes(ax, "frequency (Hz)", "amplitude spectral density")


def _draw_sweep(ax: Axes) -> None:
    """Draw four methods' scatter against the gap fraction, in the mission's design noise."""
    study = mc.compare(
        methods=["mecm", "karma2015", "taper", "adam+linear"],
        series={"spectrum": "design", "samples": 4096, "frequency": 0.05, "gap_length": 4},
        sweep={"gap_fraction": [0, 0.02, 0.1, 0.3]},
        seeds=80,
        workers=1,
    )
    figures.sweep(study, "scatter", ax=ax)


def run() -> None:
    """Write each picture as a PNG file."""
    logging.disable(logging.WARNING)
    simulation = mc.simulate("demo", sessions=[{"purpose": "ep", "orbits": orbits} for orbits in (1, 2, 1, 1.5, 1, 2)])
    result = mc.run(simulation.sessions, priors={name: {"value": value} for name, value in simulation.truth.items()})
    drawings: dict[str, Callable[[Axes], object]] = {
        "segments": lambda ax: figures.segments(result, ax),
        "glitch": lambda ax: figures.glitch(result.sessions[1], ax),
        "leakage": _draw_leakage,
        "sweep": _draw_sweep,
    }
    _FOLDER.mkdir(parents=True, exist_ok=True)
    for name, draw in drawings.items():
        with default_style():
            figure = new_figure(7.2, 3.6)
            draw(figure.add_subplot())
            figure.savefig(_FOLDER / f"{name}.png", dpi=100)
    print(f"Wrote {len(drawings)} pictures to {_FOLDER}.")
