"""The noise spectrum of a study on the user's own series: as the user gives it, or as it is measured on a real series.

A spectrum is a one-sided power spectral density (PSD), in the series' unit squared per Hz.
"""

import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, signal

from microscope_core.data.arrays import Floats
from microscope_core.data.noise import NoiseEstimate
from microscope_core.data.spectrum import Spectrum
from microscope_core.environment.instrument_noise import SPECTRA
from microscope_core.errors import InputError
from microscope_core.io.tables.reader import read_spectrum
from microscope_core.numerics.flags import interval_edges
from microscope_core.series.noise.components import COMPONENTS
from microscope_core.series.noise.user_spectrum import tabulate_psd

# A function is tabulated at this many frequencies for each Fourier bin of the series, down to a quarter of the first.
_POINTS_PER_BIN = 4
# A table may fall short of either end of the band by this fraction, which allows for its rounding.
_BAND_TOLERANCE = 0.01
# One term of a noise model with its value, such as "walk=0.1".
_MODEL_TERM = re.compile(r"([a-z]\w*)\s*=\s*([-+]?[\d.]+(?:e[-+]?\d+)?)\s*[+,]?\s*")
# A real series' spectrum is averaged over at least this many windows that hold no gap.
_MIN_WINDOWS = 4
# A window has at least this many samples.
_MIN_WINDOW_LENGTH = 32
# The window's main lobe is this many bins wide on each side, so the spectrum starts there.
_MAIN_LOBE_BINS = 4


def names_a_file(given: object) -> bool:
    """Return whether the value of `spectrum` is a path, rather than a name or a noise model."""
    if isinstance(given, str):
        return given not in SPECTRA and (Path(given).is_file() or not _MODEL_TERM.match(given.strip().lower()))
    return isinstance(given, Path)


def read_given_spectrum(given: Any, samples: int, fs: float) -> Spectrum:
    """Return the PSD that the key `spectrum` describes. Raise InputError unless it covers the series' band.

    given: "design" or "flight"; a file; a noise model with its values; or a function of frequency in Hz.
    """
    if names_a_file(given):
        return _read_file(Path(given), samples, fs)
    frequencies = fft.rfftfreq(2 * (_POINTS_PER_BIN * samples // 2), 1 / fs)[1:]
    return tabulate_psd(_function_of(given, fs), frequencies, 1.0)


def _read_file(path: Path, samples: int, fs: float) -> Spectrum:
    """Return the PSD in a table, if it reaches from one cycle in the series up to the Nyquist frequency."""
    if not path.is_file():
        raise InputError(
            f"The spectrum {path} is not a file. Give a table of frequency and density, one of {', '.join(SPECTRA)}, "
            "or a noise model with its values, such as white=1+walk=0.1."
        )
    spectrum = read_spectrum(path)
    low, high = spectrum.frequencies[[0, -1]]
    if low > (1 + _BAND_TOLERANCE) * fs / samples or high < (1 - _BAND_TOLERANCE) * fs / 2:
        raise InputError(
            f"The spectrum {path} covers {low:.4g} to {high:.4g} Hz, but the series' band is {fs / samples:.4g} to "
            f"{fs / 2:.4g} Hz. Add rows that cover it, or change samples and fs."
        )
    return spectrum


def _function_of(given: Any, fs: float) -> Callable[[Floats], Any]:
    """Return the PSD as a function of frequency, for any form of `spectrum` but a file."""
    if isinstance(given, str):
        return SPECTRA.get(given) or _model_psd(_parse_model(given), fs)
    if isinstance(given, NoiseEstimate):
        return _model_psd(given.values, fs)
    if isinstance(given, Mapping):
        # The model's name may stand beside its values, as it does in a fit's JSON.
        values = given.get("values", {key: value for key, value in given.items() if key != "model"})
        return _model_psd(values, fs)
    if hasattr(given, "psd"):
        return partial(given.psd, **getattr(given, "parameters", {}))
    if callable(given):
        return partial(given)
    raise InputError(f"The spectrum is {given!r}; give a file, a noise model with its values, or a function.")


def _parse_model(text: str) -> dict[str, float]:
    """Return the values in a text such as "white=1+walk=0.1"."""
    written = text.strip().lower()
    try:
        if not _MODEL_TERM.sub("", written):
            return {name: float(value) for name, value in _MODEL_TERM.findall(written)}
    except ValueError:
        pass
    raise InputError(f"The spectrum is {text!r}; write a noise model with its values, as in white=1+walk=0.1.")


def _model_psd(values: Any, fs: float) -> Callable[[Floats], Floats]:
    """Return the PSD of a sum of named components. The `values` are named as `fit` reports them."""
    shapes = {component.shape.name: component.name for component in COMPONENTS if component.shape}
    known = [*(component.name for component in COMPONENTS), *shapes]
    are_numbers = isinstance(values, Mapping) and all(isinstance(value, int | float) for value in values.values())
    if not (are_numbers and values and set(values) <= set(known)):
        raise InputError(f"The spectrum's noise model is {values!r}; give a number for some of {', '.join(known)}.")
    for shape, name in shapes.items():
        if (shape in values) != (name in values):
            raise InputError(f"The spectrum's noise model needs both {name} and {shape}.")

    def psd(frequencies: Floats) -> Floats:
        total = np.zeros(len(frequencies))
        for component in COMPONENTS:
            if component.name in values:
                shape = values[component.shape.name] if component.shape else component.fixed_shape
                total += values[component.name] ** 2 * component.gain(shape, frequencies / fs)
        return 2 / fs * total

    return psd


def measure_spectrum(values: Floats, samples: int, fs: float) -> Spectrum | None:
    """Return the PSD of a real series by Welch's method, from its gap-free stretches, or None if they are too short.

    values: the whole series, with NaN in its gaps.
    samples: the length of the study's segments. No window is longer.
    """
    stretches = interval_edges(np.isfinite(values))
    length = 2 ** int(np.log2(samples))
    while length >= _MIN_WINDOW_LENGTH:
        starts = [start for first, stop in stretches for start in range(first, stop - length + 1, length // 2)]
        if len(starts) >= _MIN_WINDOWS:
            windows = sliding_window_view(values, length)[starts]
            # This window's low sidelobes keep loud frequencies from leaking into the reference itself.
            frequencies, power = signal.periodogram(windows, fs, "blackmanharris", detrend=signal.detrend)
            used = slice(_MAIN_LOBE_BINS, -1)
            return Spectrum(frequencies[used], power.mean(axis=0)[used])
        length //= 2
    return None
