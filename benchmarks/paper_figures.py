"""Two figures of the paper (Bergé et al., arXiv:2012.06484) that no report or study draws, from our simulator."""

import logging
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import signal

import microscope_core as mc
from microscope_core.data.arrays import Floats
from microscope_core.data.session import Session
from microscope_core.data.settings import MaskSettings
from microscope_core.session.cleaning.clipping import glitch_mask
from microscope_core.session.equation import Equation, instrument_terms

# The covariance is shown for this many consecutive samples, and for as many real Fourier coefficients.
_STRETCH = 64
_FOLDER = Path("out/paper-figures")


def _corrected(session: Session, truth: dict[str, float]) -> Floats:
    """Return the difference Γ1x − Γ2x, in m/s², less every term of the instrument at its true value."""
    values = truth | {"delta_x": 0.0, "delta_z": 0.0}
    return 2 * session["half_difference"] - Equation.of(instrument_terms()).value(session, values)


def correlation_matrices(seed: int = 0) -> tuple[Floats, Floats]:
    """Return the correlations of an EP session's noise between nearby samples, and between their Fourier coefficients.

    Both are averages over all the stretches of two orbits, and have shape (64, 64) and (62, 62).
    """
    simulation = mc.simulate("paper", seed, sessions=[{"purpose": "ep", "orbits": 2}], disturbances={"noise": "flight"})
    noise = _corrected(simulation.sessions[0], simulation.truth)
    stretches = noise[: len(noise) // _STRETCH * _STRETCH].reshape(-1, _STRETCH)
    coefficients = np.fft.rfft(stretches)[:, 1:-1].copy().view(float)
    return np.asarray(np.corrcoef(stretches.T)), np.asarray(np.corrcoef(coefficients.T))


def covariance_figure() -> Figure:
    """Return the figure of the two correlation matrices."""
    figure = Figure(figsize=(8.5, 3.7), layout="constrained")
    labels = (("Time domain", "sample"), ("Frequency domain", "real and imaginary parts, by rising frequency"))
    for ax, matrix, (title, label) in zip(figure.subplots(1, 2), correlation_matrices(), labels, strict=True):
        image = ax.imshow(matrix, vmin=-1, vmax=1, cmap="RdBu_r")
        ax.set(title=title, xlabel=label)
    figure.colorbar(image, ax=figure.axes, label="correlation")
    return figure


def two_routes(seed: int = 0) -> tuple[Floats, dict[str, Floats]]:
    """Return frequencies in Hz, and the amplitude spectral density in m/s²/√Hz of the calibrated data by each route."""
    simulation = mc.simulate("worst-case", seed, sessions=[{"purpose": "ep", "orbits": 8, "spin": 0}])
    (session,) = simulation.sessions

    def filled(values: Floats, valid: np.ndarray) -> Floats:
        gappy = np.where(valid, values, np.nan)
        return np.asarray(mc.fill(gappy, fs=session.fs, method="inpainting", options={"rule": "hard"}))

    corrected = _corrected(session, simulation.truth)
    valid = glitch_mask(corrected, session["common"], session.valid, session.fs, MaskSettings())
    raw_valid = glitch_mask(session["half_difference"], session["common"], session.valid, session.fs, MaskSettings())
    filled_channels = {
        "half_difference": filled(session["half_difference"], raw_valid),
        "common": np.array([filled(axis, raw_valid) for axis in session["common"]]),
    }
    complete = np.ones(len(session), bool)
    filled_first = Session(session.name, session.fs, session.start, complete, {**session.channels, **filled_channels})
    routes = {
        "Correct, then mask and fill": filled(corrected, valid),
        "Mask and fill, then correct": _corrected(filled_first, simulation.truth),
    }
    spectra = {}
    for name, series in routes.items():
        frequencies, density = signal.welch(
            series.astype(np.float64), session.fs, nperseg=len(series) // 2, detrend=signal.detrend
        )
        spectra[name] = np.sqrt(density[1:])
    return frequencies[1:], spectra


def routes_figure() -> Figure:
    """Return the figure of the calibrated data's spectra by the two routes."""
    frequencies, spectra = two_routes()
    figure = Figure(figsize=(8.5, 3.4), layout="constrained")
    for ax, (title, amplitudes) in zip(figure.subplots(1, 2, sharey=True), spectra.items(), strict=True):
        ax.loglog(frequencies, amplitudes, linewidth=0.6)
        ax.set(title=title, xlabel="frequency (Hz)")
        ax.grid(alpha=0.3)
    figure.axes[0].set(ylabel="m/s²/√Hz")
    return figure


def run() -> None:
    """Write both figures as PNG files."""
    logging.disable(logging.WARNING)
    _FOLDER.mkdir(parents=True, exist_ok=True)
    covariance_figure().savefig(_FOLDER / "covariance.png", dpi=100)
    routes_figure().savefig(_FOLDER / "two_routes.png", dpi=100)
    print(f"Wrote covariance.png and two_routes.png to {_FOLDER}.")
