"""ADAM, the paper's weighted least squares in the frequency domain."""

from typing import ClassVar, Self

import numpy as np
from attrs import field, frozen, validators
from scipy import fft, ndimage

from microscope_core.data.arrays import Complexes, Flags, Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError, InputError
from microscope_core.numerics.bands import end_taper, in_bands
from microscope_core.numerics.fourier import irfft, rfft
from microscope_core.numerics.learning import LEAST_EXPOSURE
from microscope_core.numerics.precision import Circulant
from microscope_core.numerics.regression import Regression
from microscope_core.numerics.smoothing import smooth_spectrum

# A signal's remains spread over some tens of bins of a long series, and over one of a short one.
_NEARBY_BINS, _SAMPLES_PER_NEARBY_BIN = 32, 2000
# A step that takes less than this out of the residual's χ² moves its spectrum by a per cent.
_NEGLIGIBLE_CHI2 = 8
# The covariance may have this relative error, which lets it be taken in single precision.
_COVARIANCE_ERROR = 1e-5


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
    extrapolates_spectrum: ClassVar = True

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        if not problem.valid.all():
            raise InputError("adam needs complete data: fill the gaps first, or call it through microscope_core.fit.")
        regression = Regression.of(problem, free_offset=True)
        if regression.noise_free:
            return regression.white_fit()
        regression.require_spectrum()
        equations, residual = _FourierEquations.of(problem, regression, self.taper)
        coefficients, iterations, converged = np.zeros(len(regression.basis)), 0, False
        while iterations < self.max_iterations and not converged:
            iterations += 1
            spectrum = equations.spectrum_of(residual)
            precision = Circulant.of(spectrum, problem.fs, equations.size)
            step, converged = equations.cautious_step(precision.weight, residual)
            coefficients += step
            residual -= equations.model(step)

        step, inverse, probes = equations.solve(precision.weight, residual)
        coefficients += step
        residual -= equations.model(step)
        weights, covariance = equations.weights_and_covariance(inverse @ probes.view(float), precision)
        chi2, dof = equations.goodness_of_fit(precision.weight, residual)
        fit = Fit(
            coefficients,
            covariance,
            spectrum,
            chi2=chi2,
            dof=dof,
            converged=converged,
            iterations=iterations,
            weights=weights,
            residuals=regression.residual - coefficients @ regression.basis,
        )
        return regression.to_fit(fit)


@frozen(eq=False)
class _FourierEquations:
    """The regression in the frequency domain: `modes` are the tapered basis, padded to `size` and transformed.

    exposure: the share of the noise that each bin keeps, after the taper and the fit.
    """

    problem: Problem
    regression: Regression
    taper: Floats
    size: int
    modes: Complexes
    signal_bins: Flags
    exposure: Floats

    @classmethod
    def of(cls, problem: Problem, regression: Regression, share: float) -> tuple[Self, Complexes]:
        """With the transformed residual."""
        size, taper = regression.padded_size(), end_taper(len(problem.y), share)
        modes = _tapered_modes(regression.basis, taper, size)
        (residual,) = _tapered_modes(regression.residual[None], taper, size)
        signal_bins = in_bands(fft.rfftfreq(size, 1 / problem.fs), problem.bands or [(0, problem.fs)])
        signal_bins[0] = not problem.bands
        squares = np.einsum("kf,kf->f", modes.view(float), modes.view(float))
        leverage = (squares[::2] + squares[1::2]) / size
        exposure = np.maximum(float(taper @ taper) / size - leverage, LEAST_EXPOSURE)
        return cls(problem, regression, taper, size, modes, signal_bins, exposure), residual

    def model(self, coefficients: Floats) -> Complexes:
        modes: Complexes = (coefficients @ self.modes.view(float)).view(complex)
        return modes

    def spectrum_of(self, residual: Complexes) -> Spectrum:
        power = 2 / (self.problem.fs * self.size) * (residual.real**2 + residual.imag**2)
        return smooth_spectrum(power, self.exposure, self.problem.fs / self.size)

    def solve(self, weight: Floats, residual: Complexes) -> tuple[Floats, Floats, Complexes]:
        """The step in the coefficients; and the matrix and probes that give it from the residual."""
        probes = _probes(self.modes, weight, self.signal_bins, self.regression, bool(self.problem.bands))
        inverse = _inverse(_inner(probes, self.modes, self.size), self.problem)
        return inverse @ _inner(probes, residual[None], self.size)[:, 0], inverse, probes

    def cautious_step(self, weight: Floats, residual: Complexes) -> tuple[Floats, bool]:
        """A step with each bin weighted as the quietest one near it, and whether it is negligible.

        The spectrum takes what is left of a signal for a line of noise, and would hide it from the fit for good.
        """
        reach = int(np.clip(self.size // _SAMPLES_PER_NEARBY_BIN, 1, _NEARBY_BINS))
        quietest = ndimage.maximum_filter1d(weight, 2 * reach + 1)
        step = self.solve(quietest, residual)[0]
        moved = self.model(step)[None]
        return step, bool(_inner(moved * quietest, moved, self.size)[0, 0] < _NEGLIGIBLE_CHI2)

    def weights_and_covariance(self, estimating: Floats, precision: Circulant) -> tuple[Floats, Floats]:
        """The taper makes the bins share noise, so the covariance is taken from the weights on the samples."""
        dtype, samples = precision.enough_for(_COVARIANCE_ERROR), len(self.taper)
        weights = irfft(estimating.astype(dtype, copy=False).view(np.result_type(dtype, 1j)), self.size)
        weights[:, :samples] *= self.taper.astype(dtype)
        weights[:, samples:] = 0
        response = rfft(weights, self.size)
        response *= np.sqrt(1 / precision.weight).astype(dtype)
        response = response.astype(complex, copy=False)
        covariance = _inner(response, response, self.size)
        return weights, (covariance + covariance.T) / 2

    def goodness_of_fit(self, weight: Floats, residual: Complexes) -> tuple[float, float]:
        """χ² in the bands, and its expected value."""
        tested = np.flatnonzero(self.signal_bins[1:]) + 1 if self.problem.bands else slice(1, None)
        chi2 = 2 * float(np.abs(residual[tested]) ** 2 @ weight[tested]) / self.size
        return chi2, 2 * float(self.exposure[tested].sum())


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
