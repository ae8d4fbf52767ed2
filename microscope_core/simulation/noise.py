"""Spectral synthesis of stationary Gaussian noise with a given power spectral density (Timmer and König 1995).

Each Fourier coefficient is an independent complex Gaussian whose variance follows the one-sided PSD, and an inverse FFT
gives the series. The simulator draws its sensor noise, residual drag and attitude jitter in this way. This module also
finds the PSD that a scenario names.
"""

from pathlib import Path

import numpy as np
from scipy import fft

from microscope_core.data.arrays import Complexes, Floats
from microscope_core.data.spectrum import Spectrum
from microscope_core.environment.instrument_noise import SPECTRA, PsdFunction
from microscope_core.errors import InputError
from microscope_core.io.tables.reader import read_table


def load_noise_psd(name: str) -> PsdFunction | None:
    """Return the named PSD, as a function from Hz to (m/s²)²/Hz. Return None if the name is "none".

    name: a built-in spectrum, or the path of a table of frequencies (Hz) and amplitude spectral densities (m/s²/√Hz).
    """
    if name == "none":
        return None
    if name in SPECTRA:
        return SPECTRA[name]
    if not Path(name).is_file():
        raise InputError(f"The noise {name!r} is neither a file nor one of {', '.join(SPECTRA)}, none.")
    table = read_table(Path(name))
    columns = np.array([table.numbers(column) for column in range(table.width)])
    if table.width != 2 or not np.all(columns > 0) or len(set(columns[0])) < len(columns[0]):
        raise InputError(f"{name} needs two columns of positive numbers: distinct frequencies in Hz, and m/s²/√Hz.")
    frequencies, amplitudes = columns[:, np.argsort(columns[0])]
    return Spectrum(frequencies, amplitudes**2)


class NoiseSource:
    """A generator of noise series of `samples` points at `fs` Hz, whose one-sided PSD is the function `density`.

    An inverse FFT is periodic. Each series is therefore cut from one at least twice as long, so that its two ends do
    not join.
    """

    def __init__(self, density: PsdFunction, samples: int, fs: float) -> None:
        self._samples = samples
        self._fft_length = fft.next_fast_len(2 * samples, real=True)
        self._frequencies = fft.rfftfreq(self._fft_length, 1 / fs)
        # This is the standard deviation of each Fourier coefficient's real part, and of its imaginary part.
        self._amplitude = np.sqrt(density(self._frequencies) * fs * self._fft_length / 4)

    def draw(self, rng: np.random.Generator) -> Floats:
        """Return one series, shape (samples,)."""
        return self._to_series(self._draw_coefficients(rng))

    def draw_with_derivatives(self, rng: np.random.Generator) -> Floats:
        """Return one series and its first two time derivatives, shape (3, samples)."""
        coefficients = self._draw_coefficients(rng)
        # Each time derivative multiplies the Fourier coefficients by 2πif.
        return np.array(
            [self._to_series(coefficients * (2j * np.pi * self._frequencies) ** order) for order in range(3)]
        )

    def _draw_coefficients(self, rng: np.random.Generator) -> Complexes:
        """Return random Fourier coefficients, one for each frequency of the real FFT."""
        # The view pairs consecutive real draws into complex numbers, without a copy.
        coefficients: Complexes = self._amplitude * rng.standard_normal(2 * len(self._amplitude)).view(complex)
        return coefficients

    def _to_series(self, coefficients: Complexes) -> Floats:
        """Return the first `samples` points of the inverse FFT of `coefficients`."""
        return fft.irfft(coefficients, self._fft_length)[: self._samples]
