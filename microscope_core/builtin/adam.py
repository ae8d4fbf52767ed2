"""ADAM, the paper's weighted least squares in the frequency domain."""

from typing import ClassVar

import numpy as np
from attrs import field, frozen, validators
from scipy import fft, ndimage

from microscope_core.data.arrays import Complexes, Flags, Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.errors import AnalysisError, InputError
from microscope_core.numerics.bands import end_taper, in_bands
from microscope_core.numerics.fourier import irfft, rfft
from microscope_core.numerics.learning import LEAST_EXPOSURE
from microscope_core.numerics.precision import Circulant
from microscope_core.numerics.regression import Regression
from microscope_core.numerics.smoothing import smooth_spectrum

_NEARBY_BINS = 32


@frozen
class Adam:
    """Weighted least squares in the frequency domain, on complete or filled data.

    Each signal is fitted in the bands, and the drift outside them, with weights 1/S(f) from the smoothed spectrum
    of the residual. The paper corrects the data with all the estimates and fits again; that loop is linear, so its
    end point is solved for at once: Σ_f w_j(f) Â_j*(f) [Ŷ(f) − Â(f) θ] = 0 for each column j.

    taper: the share of the series tapered at each end, so that the ends do not leak.
    """

    taper: float = field(default=0.015, validator=[validators.ge(0), validators.le(0.5)])
    max_iterations: int = field(default=8, validator=validators.ge(1))

    handles_gaps: ClassVar = False

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        if not problem.valid.all():
            raise InputError("adam needs complete data: fill the gaps first, or call it through microscope_core.fit.")
        regression = Regression.of(problem, free_offset=True)
        if regression.noise_free:
            return regression.white_fit()
        regression.require_spectrum()
        samples, fs, size = len(problem.y), problem.fs, regression.padded_size()
        taper = end_taper(samples, self.taper)
        modes, (residual,) = (
            _tapered_modes(rows, taper, size) for rows in (regression.basis, regression.residual[None])
        )
        signal_bins = in_bands(fft.rfftfreq(size, 1 / fs), problem.bands or [(0, fs)])
        signal_bins[0] = not problem.bands
        # The taper keeps this share of the noise, and the fit removes each bin's leverage.
        kept = float(taper @ taper) / size
        squares = np.einsum("kf,kf->f", modes.view(float), modes.view(float))
        exposure = np.maximum(kept - (squares[::2] + squares[1::2]) / size, LEAST_EXPOSURE)

        def solved(weight: Floats, residual: Complexes) -> tuple[Floats, Floats, Complexes]:
            """The step in the coefficients; and the matrix and probes that give it from the residual."""
            probes = _probes(modes, weight, signal_bins, regression, bool(problem.bands))
            inverse = _inverse(_inner(probes, modes, size), problem)
            return inverse @ _inner(probes, residual[None], size)[:, 0], inverse, probes

        coefficients, iterations, converged = np.zeros(len(modes)), 0, False
        while iterations < self.max_iterations and not converged:
            iterations += 1
            spectrum = smooth_spectrum(2 / (fs * size) * (residual.real**2 + residual.imag**2), exposure, fs / size)
            precision = Circulant.of(spectrum, fs, size)
            # The spectrum takes what is left of a signal for a line of noise, and would hide it from the fit for
            # good. Until that is gone, each bin is weighted as the quietest one near it.
            quietest = ndimage.maximum_filter1d(precision.weight, int(np.clip(size // 2000, 1, _NEARBY_BINS)) * 2 + 1)
            step = solved(quietest, residual)[0]
            moved = (step @ modes.view(float)).view(complex)
            # A step that takes a few units of χ² out of the residual moves its spectrum by a per cent.
            converged = _inner(moved[None] * quietest, moved[None], size)[0, 0] < 8
            coefficients += step
            residual -= moved
        step, inverse, probes = solved(precision.weight, residual)
        coefficients += step
        residual -= (step @ modes.view(float)).view(complex)

        # The taper makes the bins share noise, so the covariance is taken from the weights on the samples.
        dtype = precision.enough_for(1e-5)
        estimating = (inverse @ probes.view(float)).astype(dtype, copy=False).view(np.result_type(dtype, 1j))
        weights = irfft(estimating, size)
        weights[:, :samples] *= taper.astype(dtype)
        weights[:, samples:] = 0
        response, weight = rfft(weights, size), precision.weight
        response *= np.sqrt(1 / weight).astype(dtype)
        response = response.astype(complex, copy=False)
        covariance = _inner(response, response, size)
        tested = np.flatnonzero(signal_bins[1:]) + 1 if problem.bands else slice(1, None)
        chi2 = 2 * float(np.abs(residual[tested]) ** 2 @ weight[tested]) / size
        fit = Fit(
            coefficients,
            (covariance + covariance.T) / 2,
            spectrum,
            chi2=chi2,
            dof=2 * float(exposure[tested].sum()),
            converged=bool(converged),
            iterations=iterations,
            weights=weights,
            residuals=regression.residual - coefficients @ regression.basis,
        )
        return regression.to_fit(fit)


def _tapered_modes(rows: Floats, taper: Floats, size: int) -> Complexes:
    padded = np.zeros((len(rows), size))
    np.multiply(rows, taper, out=padded[:, : len(taper)])
    return rfft(padded, size)


def _inner(first: Complexes, second: Complexes, size: int) -> Floats:
    """The products over time of two sets of real series, from their real FFTs."""
    total = 2 * (first.view(float) @ second.view(float).T)
    for end in (0, -1) if size % 2 == 0 else (0,):
        total -= np.outer(first[:, end].real, second[:, end].real)
    products: Floats = total / size
    return products


def _probes(modes: Complexes, weight: Floats, signal_bins: Flags, regression: Regression, banded: bool) -> Complexes:
    """The weighted, band-limited columns that the residual must be orthogonal to."""
    if not banded:
        return modes * weight
    # The basis mixes the design's columns; bands belong to the columns themselves. An added offset is drift.
    to_values = np.vstack([regression.to_values, np.eye(len(modes))[len(regression.to_values) :]])
    mixing = np.linalg.inv(to_values).T
    # A signal's own mean can be far larger than its line, and its tapered ends would then fill the band.
    if slow := [index for index in range(len(modes)) if index not in regression.signals]:
        drift = np.linalg.qr(mixing[slow].T)[0]
        mixing[regression.signals] -= mixing[regression.signals] @ drift @ drift.T
    columns: Complexes = mixing / np.linalg.norm(mixing, axis=1, keepdims=True) @ modes
    for index, column in enumerate(columns):
        column *= weight * (signal_bins if index in regression.signals else ~signal_bins)
    return columns


def _inverse(matrix: Floats, problem: Problem) -> Floats:
    norms = np.abs(matrix).max(axis=1, keepdims=True)
    if np.any(norms == 0) or np.linalg.cond(matrix / norms) > 1e13:
        raise AnalysisError(
            f"The bands do not determine all of {', '.join(problem.names)}. "
            "Widen them, so that each holds a signal and several frequency bins."
        )
    inverse: Floats = np.linalg.inv(matrix / norms) / norms.T
    return inverse
