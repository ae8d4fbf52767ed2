"""The noise spectrum that a scenario names, and Gaussian noise drawn from a spectrum."""

from pathlib import Path

import numpy as np
from scipy import fft

from microscope_core.data.arrays import Complexes, Floats
from microscope_core.data.spectrum import Spectrum
from microscope_core.environment.instrument_noise import SPECTRA, Density
from microscope_core.errors import InputError
from microscope_core.io.tables.reader import read_table


def noise_density(name: str) -> Density | None:
    """A built-in spectrum, None for "none", or a table of frequency (Hz) and amplitude (m/s²/√Hz)."""
    if name == "none" or name in SPECTRA:
        return SPECTRA.get(name)
    if not Path(name).is_file():
        raise InputError(f"The noise {name!r} is neither a file nor one of {', '.join(SPECTRA)}, none.")
    table = read_table(Path(name))
    points = np.array([table.numbers(column) for column in range(table.width)])
    if table.width != 2 or not np.all(points > 0) or len(set(points[0])) < len(points[0]):
        raise InputError(f"{name} needs two columns of positive numbers: distinct frequencies in Hz, and m/s²/√Hz.")
    frequencies, amplitudes = points[:, np.argsort(points[0])]
    return Spectrum(frequencies, amplitudes**2)


class NoiseSource:
    """Draws series of `samples` with a one-sided `density`, cut from longer ones so that their ends do not join."""

    def __init__(self, density: Density, samples: int, fs: float) -> None:
        self._samples, self._size = samples, fft.next_fast_len(2 * samples, real=True)
        self._frequencies = fft.rfftfreq(self._size, 1 / fs)
        self._amplitude = np.sqrt(density(self._frequencies) * fs * self._size / 4)

    def draw(self, rng: np.random.Generator) -> Floats:
        return self._series(self._modes(rng))

    def draw_with_derivatives(self, rng: np.random.Generator) -> Floats:
        """One series and its first two time derivatives, shape (3, samples)."""
        modes = self._modes(rng)
        return np.array([self._series(modes * (2j * np.pi * self._frequencies) ** order) for order in range(3)])

    def _modes(self, rng: np.random.Generator) -> Complexes:
        modes: Complexes = self._amplitude * rng.standard_normal(2 * len(self._amplitude)).view(complex)
        return modes

    def _series(self, modes: Complexes) -> Floats:
        return fft.irfft(modes, self._size)[: self._samples]
