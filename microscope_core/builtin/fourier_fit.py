"""Iterated weighted least squares in the frequency domain, which the estimators `adam` and `taper` share.

The method is that of Bergé et al., arXiv:2012.06484. It fits y = A θ + noise. The Fourier coefficients of stationary
noise are nearly independent, so generalised least squares becomes a fit in which each frequency bin has the weight
1/S(f), where S is the noise's power spectral density (PSD).

A column of A is either a signal or a part of the drift. If the problem has frequency bands, the signals are fitted
inside them and the drift outside. The steps are:

1. Multiply the data and the columns by a taper, pad them with zeros, and take their FFTs, Ŷ and Â.
2. Estimate S by smoothing the periodogram of the residual.
3. Solve Re Σ_f w_j(f) Â_j*(f) [Ŷ(f) − Â(f) θ] = 0 for θ. There is one equation for each column j, and w_j is 1/S in
   the bins where that column is fitted and zero elsewhere.
4. Repeat steps 2 and 3 until θ hardly moves. These iterations raise the weights near narrow peaks of S, and a last
   solve uses 1/S itself.
5. Write the estimate as a linear function of the samples, θ = W y. Its covariance is W C Wᵀ, where C is the noise
   covariance that S implies.
"""

from collections.abc import Callable
from typing import Self

import numpy as np
from attrs import frozen
from scipy import fft, ndimage

from microscope_core.data.arrays import Complexes, Flags, Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError
from microscope_core.numerics.bands import in_bands
from microscope_core.numerics.fourier import irfft, rfft
from microscope_core.numerics.precision import Circulant
from microscope_core.numerics.psd_estimation import MIN_EFFECTIVE_DOF
from microscope_core.numerics.regression import Regression
from microscope_core.numerics.smoothing import smooth_spectrum

# While iterating, a bin takes the largest weight within at most this many bins on either side. In a long series, the
# part of a signal that is not yet fitted spreads over some tens of bins.
_MOST_NEARBY_BINS = 32
# In a short series that part spreads over one bin only. So the range is one bin for each this many points of the FFT.
_SAMPLES_PER_NEARBY_BIN = 2000
# The iteration stops at a step that lowers the residual's χ² by less than this. Such a step moves the PSD by about 1 %.
_NEGLIGIBLE_CHI2 = 8
# The relative error that is allowed in the covariance. It is loose enough that single precision can often be used.
_COVARIANCE_ERROR = 1e-5
# Above this condition number the equations count as singular, since double precision would leave only three digits.
_LARGEST_CONDITION_NUMBER = 1e13
# A band is a signal's own if it holds this fraction of what the signal's best band holds. So two sidebands count.
_OWN_BAND_FRACTION = 0.1


@frozen
class BandChoice:
    """The bins in which each column is fitted, if the problem has bands.

    own_bands: fit each signal only in the bands where it lies, and not in all of them.
    drift_limit: the highest frequency at which the drift is fitted, in Hz, or None for the Nyquist frequency.
    """

    own_bands: bool = False
    drift_limit: float | None = None


def fit_in_frequency(
    problem: Problem,
    regression: Regression,
    taper: Floats,
    max_iterations: int,
    remove_leakage: Callable[[Spectrum, Floats], Spectrum] | None = None,
    choice: BandChoice | None = None,
) -> Fit:
    """Return the fit of `problem`, with its weights and residuals, and with the PSD of the tapered residual.

    regression: the problem in its orthonormal basis.
    taper: the window that multiplies the samples, shape (n,). It must be zero wherever a sample is missing.
    max_iterations: the greatest number of times that the PSD is estimated.
    remove_leakage: given the PSD of the tapered residual and the residual itself, returns the PSD of the noise, which
        the covariance needs. Without it, the two PSDs are taken to be equal.
    choice: where each column is fitted. By default the signals take every band, and the drift takes all other bins.
    """
    equations, residual_fft = _FourierEquations.build(problem, regression, taper, choice or BandChoice())
    coefficients = np.zeros(len(regression.basis))
    iterations = 0
    converged = False
    while iterations < max_iterations and not converged:
        iterations += 1
        spectrum = equations.estimate_psd(residual_fft)
        precision = Circulant.of(spectrum, problem.fs, equations.fft_length)
        step, converged = equations.step_ignoring_peaks(precision.weight, residual_fft)
        coefficients += step
        residual_fft -= equations.model_fft(step)

    step, inverse, weighted_columns = equations.solve(precision.weight, residual_fft)
    coefficients += step
    residual_fft -= equations.model_fft(step)
    residual = regression.residual - coefficients @ regression.basis
    noise_precision = precision
    if remove_leakage is not None:
        noise_precision = Circulant.of(remove_leakage(spectrum, residual), problem.fs, equations.fft_length)
    weights, covariance = equations.weights_and_covariance(inverse @ weighted_columns.view(float), noise_precision)
    chi2, dof = equations.goodness_of_fit(precision.weight, residual_fft)
    fit = Fit(
        coefficients,
        covariance,
        spectrum,
        chi2=chi2,
        dof=dof,
        converged=converged,
        iterations=iterations,
        weights=weights,
        residuals=residual,
    )
    return regression.to_fit(fit)


@frozen(eq=False)
class _FourierEquations:
    """A regression of n samples on k basis vectors, transformed to the m bins of a real FFT.

    In the methods, `residual_fft` is the FFT of the tapered residual, and `bin_weights` is 2/(fs S(f)), the inverse of
    the noise's variance in each bin. Both have shape (m,). `.view(float)` reads complex numbers as interleaved real and
    imaginary parts, so that real matrix products can be used.

    problem: the problem as it was given.
    regression: the problem in its orthonormal basis.
    taper: the window that multiplies the samples, shape (n,).
    fft_length: the length to which each series is padded with zeros.
    basis_fft: the FFT of each tapered basis vector, shape (k, m).
    signal_bins: True for the bins in which the signals are fitted, shape (m,).
    noise_fraction: the fraction of the noise's power that each bin of the residual retains after the taper, the padding
        and the fit, shape (m,).
    choice: which of the bins each column is fitted in.
    """

    problem: Problem
    regression: Regression
    taper: Floats
    fft_length: int
    basis_fft: Complexes
    signal_bins: Flags
    noise_fraction: Floats
    choice: BandChoice

    @classmethod
    def build(
        cls, problem: Problem, regression: Regression, taper: Floats, choice: BandChoice
    ) -> tuple[Self, Complexes]:
        """Return the transformed regression, and the FFT of its tapered residual."""
        fft_length = regression.padded_size()
        basis_fft = _tapered_fft(regression.basis, taper, fft_length)
        (residual_fft,) = _tapered_fft(regression.residual[None], taper, fft_length)
        signal_bins = in_bands(fft.rfftfreq(fft_length, 1 / problem.fs), problem.bands or [(0, problem.fs)])
        signal_bins[0] = not problem.bands  # with bands, zero frequency always belongs to the drift
        # A bin's leverage, Σ_k |basis_fft|² / fft_length, is the fraction of its noise that the fit absorbs.
        squares = np.einsum("kf,kf->f", basis_fft.view(float), basis_fft.view(float))
        leverage = (squares[::2] + squares[1::2]) / fft_length
        # The floor keeps the PSD estimate from dividing by nearly zero.
        noise_fraction = np.maximum(float(taper @ taper) / fft_length - leverage, MIN_EFFECTIVE_DOF)
        return cls(problem, regression, taper, fft_length, basis_fft, signal_bins, noise_fraction, choice), residual_fft

    def model_fft(self, coefficients: Floats) -> Complexes:
        """Return the FFT, shape (m,), of the tapered model that has these k coefficients."""
        transformed: Complexes = (coefficients @ self.basis_fft.view(float)).view(complex)
        return transformed

    def estimate_psd(self, residual_fft: Complexes) -> Spectrum:
        """Return the one-sided PSD of the noise: the smoothed periodogram, corrected for `noise_fraction`."""
        periodogram = 2 / (self.problem.fs * self.fft_length) * (residual_fft.real**2 + residual_fft.imag**2)
        return smooth_spectrum(periodogram, self.noise_fraction, self.problem.fs / self.fft_length)

    def solve(self, bin_weights: Floats, residual_fft: Complexes) -> tuple[Floats, Floats, Complexes]:
        """Solve the weighted equations for the residual, and return (step, inverse, weighted_columns).

        step: the change of the coefficients, shape (k,).
        inverse: the inverse of the equations' matrix, shape (k, k).
        weighted_columns: the w_j(f) Â_j(f) of the equations, shape (k, m). The step is `inverse` times their inner
            products with the residual.
        """
        weighted_columns = self._weighted_columns(bin_weights)
        matrix = _inner_products(weighted_columns, self.basis_fft, self.fft_length)
        inverse = _invert(matrix, self.problem)
        right_side = _inner_products(weighted_columns, residual_fft[None], self.fft_length)[:, 0]
        return inverse @ right_side, inverse, weighted_columns

    def step_ignoring_peaks(self, bin_weights: Floats, residual_fft: Complexes) -> tuple[Floats, bool]:
        """Return a step of the coefficients that ignores narrow peaks of the PSD, and whether the step is negligible.

        The part of a signal that is not yet fitted looks like a narrow peak of noise. Weighting by 1/S would suppress
        those very bins, and the fit would never recover that part. So each bin gets the largest weight near it.
        """
        half_width = int(np.clip(self.fft_length // _SAMPLES_PER_NEARBY_BIN, 1, _MOST_NEARBY_BINS))
        raised_weights = ndimage.maximum_filter1d(bin_weights, 2 * half_width + 1)
        step = self.solve(raised_weights, residual_fft)[0]
        model_change = self.model_fft(step)[None]
        chi2_of_step = _inner_products(model_change * raised_weights, model_change, self.fft_length)[0, 0]
        return step, bool(chi2_of_step < _NEGLIGIBLE_CHI2)

    def weights_and_covariance(self, estimator_fft: Floats, precision: Circulant) -> tuple[Floats, Floats]:
        """Return W, shape (k, fft_length), for which the coefficients are W y; and their covariance W C Wᵀ, (k, k).

        The taper correlates neighbouring bins, so the inverse of the equations' matrix would not be the covariance.

        estimator_fft: the FFT of the rows of W before the taper, as interleaved real and imaginary parts, (k, 2m).
        precision: C⁻¹, the inverse of the noise's covariance.
        """
        real_type = precision.enough_for(_COVARIANCE_ERROR)  # single precision, if that is accurate enough
        complex_type = np.result_type(real_type, 1j)
        samples = len(self.taper)
        weights = irfft(estimator_fft.astype(real_type, copy=False).view(complex_type), self.fft_length)
        weights[:, :samples] *= self.taper.astype(real_type)
        weights[:, samples:] = 0
        # C is diagonal in frequency, so this is the FFT of W C^½.
        response = rfft(weights, self.fft_length)
        response *= np.sqrt(1 / precision.weight).astype(real_type)
        response = response.astype(complex, copy=False)
        covariance = _inner_products(response, response, self.fft_length)
        return weights, (covariance + covariance.T) / 2

    def goodness_of_fit(self, bin_weights: Floats, residual_fft: Complexes) -> tuple[float, float]:
        """Return the residual's χ² over the signal bins above zero frequency, and the expected value of that χ²."""
        tested = np.flatnonzero(self.signal_bins[1:]) + 1 if self.problem.bands else slice(1, None)
        chi2 = 2 * float(np.abs(residual_fft[tested]) ** 2 @ bin_weights[tested]) / self.fft_length
        expected_chi2 = 2 * float(self.noise_fraction[tested].sum())
        return chi2, expected_chi2

    def _weighted_columns(self, bin_weights: Floats) -> Complexes:
        """Return the weighted, band-limited columns to which the residual must be orthogonal, shape (k, m)."""
        if not self.problem.bands:
            return self.basis_fft * bin_weights
        # Each basis vector is a mixture of the design's columns, but it is a column that is a signal or drift. So find
        # `to_columns`, whose rows give the columns in the basis. If the regression added an offset to the design, that
        # extra basis vector counts as drift.
        count = len(self.basis_fft)
        signals = self.regression.signals
        extra_rows = np.eye(count)[len(self.regression.to_values) :]
        to_columns = np.linalg.inv(np.vstack([self.regression.to_values, extra_rows])).T
        # Project the drift out of each signal. A signal's mean can be far larger than its oscillation, and the tapered
        # ends of that mean would then fill the band.
        drift_indices = [index for index in range(count) if index not in signals]
        if drift_indices:
            drift_basis = np.linalg.qr(to_columns[drift_indices].T)[0]
            to_columns[signals] -= to_columns[signals] @ drift_basis @ drift_basis.T
        normalised = to_columns / np.linalg.norm(to_columns, axis=1, keepdims=True)
        columns: Complexes = normalised @ self.basis_fft
        drift_bins = ~self.signal_bins
        if self.choice.drift_limit is not None:
            drift_bins &= self._frequencies() <= self.choice.drift_limit
        for index, column in enumerate(columns):
            fitted_bins = self._bins_of_signal(column) if index in signals else drift_bins
            column *= bin_weights * fitted_bins
        return columns

    def _frequencies(self) -> Floats:
        """Return the frequency of each bin, in Hz, shape (m,)."""
        return np.asarray(fft.rfftfreq(self.fft_length, 1 / self.problem.fs))

    def _bins_of_signal(self, column_fft: Complexes) -> Flags:
        """Return the bins in which to fit the signal that has this FFT, shape (m,)."""
        if not self.choice.own_bands:
            return self.signal_bins
        frequencies = self._frequencies()
        bins_by_band = np.array([in_bands(frequencies, [band]) & self.signal_bins for band in self.problem.bands])
        powers = bins_by_band @ np.abs(column_fft) ** 2
        return np.asarray(bins_by_band[powers >= _OWN_BAND_FRACTION * powers.max()].any(axis=0))


def _tapered_fft(rows: Floats, taper: Floats, fft_length: int) -> Complexes:
    """Return the real FFT of each row, after multiplying it by `taper` and padding it with zeros to `fft_length`."""
    padded = np.zeros((len(rows), fft_length))
    np.multiply(rows, taper, out=padded[:, : len(taper)])
    return rfft(padded, fft_length)


def _inner_products(first: Complexes, second: Complexes, fft_length: int) -> Floats:
    """Return the matrix Σ_t a_i(t) b_j(t) of two sets of real series, from their real FFTs, by Parseval's theorem.

    The rows of `first` are the FFTs of the a_i, and the rows of `second` are those of the b_j.
    """
    # Each bin also stands for its negative frequency, except zero frequency and the Nyquist frequency.
    total = 2 * (first.view(float) @ second.view(float).T)
    unpaired_bins = (0, -1) if fft_length % 2 == 0 else (0,)
    for index in unpaired_bins:
        total -= np.outer(first[:, index].real, second[:, index].real)
    products: Floats = total / fft_length
    return products


def _invert(matrix: Floats, problem: Problem) -> Floats:
    """Return the inverse of the equations' matrix. Raise AnalysisError if it is singular once its rows are scaled."""
    row_scales = np.abs(matrix).max(axis=1, keepdims=True)
    if np.any(row_scales == 0) or np.linalg.cond(matrix / row_scales) > _LARGEST_CONDITION_NUMBER:
        raise AnalysisError(
            f"The bands do not determine all of {', '.join(problem.names)}. "
            "Widen them, so that each holds a signal and several frequency bins."
        )
    inverse: Floats = np.linalg.inv(matrix / row_scales) / row_scales.T
    return inverse
