"""How much of a weak signal comes through a filler, measured by filling once more with a probe added."""

from collections.abc import Callable

import numpy as np
from attrs import evolve
from scipy import fft

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError
from microscope_core.numerics.bands import end_taper
from microscope_core.numerics.fourier import irfft, rfft
from microscope_core.numerics.precision import Circulant

_PROBE_AMPLITUDE = 0.5
_PROBE_WIDTH = 1.7
# Below this share of what zeros in the gaps would keep, the gain is too small to be measured.
_LEAST_GAIN = 0.1
# Two unrelated fills differ by twice the noise's power. More means that the first had suppressed the noise.
_MOST_UPSET = 4.0
# So many samples are enough to take the drift out of a column.
_DRIFT_SAMPLES = 50_000


def filler_gain(
    fill: Callable[[Floats], Floats],
    filled: Floats,
    weights: Floats,
    noise: Spectrum,
    problem: Problem,
    rng: np.random.Generator,
) -> Floats:
    """G = W (M A + β (1 − M) A), shape (k, k), for the estimator's `weights` W and the design A.

    M keeps the valid samples, and β is the share of each column that the filler rebuilds in the gaps. The probe is
    weak noise round the frequencies that determine the parameters; `filled` is the residual as filled without it.
    """
    # A signal's mean can be far larger than its line, and a filler rebuilds the two differently. So the gain is found
    # for the signals less their drift, design = distinct @ mixing, and carried back.
    mixing, drift = np.eye(len(weights)), list(problem.drift)
    if drift and (signals := [column for column in range(len(weights)) if column not in drift]):
        thinned = problem.design[:: len(filled) // _DRIFT_SAMPLES + 1]
        norms = np.linalg.norm(thinned[:, drift], axis=0)
        mixing[np.ix_(drift, signals)] = (
            np.linalg.lstsq(thinned[:, drift] / norms, thinned[:, signals])[0] / norms[:, None]
        )
    unmixing = 2 * np.eye(len(weights)) - mixing
    distinct = evolve(problem, design=problem.design @ unmixing)
    return unmixing @ _gain(fill, filled, mixing @ weights, noise, distinct, rng) @ mixing


def _gain(
    fill: Callable[[Floats], Floats],
    filled: Floats,
    weights: Floats,
    noise: Spectrum,
    problem: Problem,
    rng: np.random.Generator,
) -> Floats:
    samples, gaps = len(filled), np.flatnonzero(~problem.valid)
    size = fft.next_fast_len(samples, real=True)
    variance = 1 / Circulant.of(noise, problem.fs, size).weight
    profiles = [_neighbourhood(np.abs(rfft(row, size)) ** 2 * variance) for row in weights]
    level = _PROBE_AMPLITUDE * np.sqrt(variance * size) * np.any(profiles, axis=0)
    level[0] = min(level[:2])  # the spectrum there is only extrapolated, and can be vast
    modes = level * np.exp(2j * np.pi * rng.random(len(level)))
    probe = irfft(modes, size)[:samples]
    response = fill(filled + probe) - filled
    taper = end_taper(samples, 0.1)
    probe_modes, response_modes = (rfft(series * taper, size) for series in (probe, response))
    in_gaps = weights[:, gaps] @ problem.design[gaps]
    gain: Floats = weights @ problem.design
    for column, profile in enumerate(profiles):
        if not (share := in_gaps[column, column]):
            continue
        matched = irfft(modes * profile / variance, size)[gaps]
        lost = share * (1 - (matched @ response[gaps]) / (matched @ probe[gaps]))
        most = 1 - _LEAST_GAIN * (1 - min(share, 0.95))
        upset = np.average(np.abs(response_modes - (1 - lost) * probe_modes) ** 2 / (variance * size), weights=profile)
        if (lost > most or upset > _MOST_UPSET) and column not in problem.drift:
            raise AnalysisError(
                f"With these gaps, filling erases the signal of {problem.names[column]} along with the noise. "
                "Use an estimator that takes the gaps itself, such as mecm, and no filler."
            )
        if column in problem.drift:  # the probe has few modes so slow, and a filler does no worse there than zeros
            most = min(most, max(share, 0.0))
        gain[:, column] -= in_gaps[:, column] * np.clip(lost, 0.0, most) / share
    return gain


def _neighbourhood(information: Floats) -> Floats:
    """A parameter's information, spread over enough frequencies for an average; zero where it has little."""
    bins = np.arange(len(information))
    low = np.maximum(bins / _PROBE_WIDTH - 8, 0).astype(np.intp)
    high = np.minimum(bins * _PROBE_WIDTH + 16, len(bins)).astype(np.intp)
    total = np.r_[0, np.cumsum(information)]
    nearby = (total[high] - total[low]) / total[-1]
    return np.where(nearby > 0.02, nearby / (high - low), 0.0)
