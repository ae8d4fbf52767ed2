"""From the normal equations at each frequency to amplitudes, false-alarm probabilities and upper limits.

χ² always means the χ² that a sinusoid explains. In Gaussian noise of known level it has one degree of freedom for each
amplitude that is measured. The scans of a series and of a campaign both use this module.
"""

from functools import cache
from typing import Self

import numpy as np
from attrs import frozen
from scipy import special

from microscope_core.data.arrays import Complexes, Floats, Indices

# The confidence level of an upper limit.
CONFIDENCE = 0.95
# The highest peak of a scan is always listed. Others are listed if their false-alarm probability is below this.
LISTED_FALSE_ALARM = 0.5
# The most peaks that are listed, which bounds the size of a result.
MAX_LISTED_PEAKS = 200
# A χ² below this quantile of noise is raised to it, so that a lucky dip excludes no signal that could not have been
# seen. This is a power-constrained limit, with the customary constraint at −1σ (Cowan et al. 2011).
_MIN_QUANTILE = 0.16
# The values of √χ² at which the limit is tabulated. Beyond them, it stays a constant distance above √χ².
_TABULATED_SNR = np.linspace(0, 40, 401)
# A parameter is undetermined if more than this fraction of its square lies along eigenvectors that are not measured.
_MAX_UNMEASURED_FRACTION = 1e-3
# A sinusoid is taken to explain at most this fraction of the total χ², which keeps a logarithm finite.
_MAX_EXPLAINED_FRACTION = 0.99


@frozen(eq=False)
class Amplitudes:
    """The fitted amplitudes of J templates times a cosine, and then times a sine, at m frequencies.

    They are held in the eigenbasis of their information matrix, so that a combination that the data do not measure
    spoils no other. Frequency is the last axis.

    eigenvalues: the information 1/σ² along each eigenvector, shape (2J, m). It is zero if that one is not measured.
    eigenvectors: shape (2J, 2J, m). The first axis counts the eigenvectors.
    components: the estimated amplitude along each eigenvector, shape (2J, m).
    """

    eigenvalues: Floats
    eigenvectors: Floats
    components: Floats

    @classmethod
    def of(
        cls, numerator: Complexes, hermitian: Complexes | Floats, symmetric: Complexes, min_information: Floats
    ) -> Self:
        """Solve the normal equations of the complex templates u = m(t) exp(−2πift), with the weight matrix P.

        numerator: uᵀPy, shape (J, m).
        hermitian, symmetric: uᴴPu and uᵀPu, each of shape (J, J, m).
        min_information: shape (m,), the eigenvalue under which an eigenvector counts as not measured.
        """
        if len(numerator) == 1:  # a 2×2 matrix has a closed form, which is much faster
            asymmetry = np.abs(symmetric[0, 0])
            eigenvalues = np.array([hermitian[0, 0].real - asymmetry, hermitian[0, 0].real + asymmetry]) / 2
            angle = -np.angle(symmetric[0, 0]) / 2
            cos = np.cos(angle)
            sin = np.sin(angle)
            eigenvectors = np.array([[-sin, cos], [cos, sin]])
        else:
            plus = np.moveaxis(hermitian + symmetric, -1, 0) / 2
            minus = np.moveaxis(hermitian - symmetric, -1, 0) / 2
            values, vectors = np.linalg.eigh(np.block([[plus.real, -plus.imag], [minus.imag, minus.real]]))
            eigenvalues = values.T
            eigenvectors = vectors.T
        eigenvalues = np.where(eigenvalues > min_information, eigenvalues, 0.0)
        projections = np.einsum("dpm,pm->dm", eigenvectors, np.vstack([numerator.real, -numerator.imag]))
        return cls(eigenvalues, eigenvectors, projections * _inverse_or_zero(eigenvalues))

    @property
    def chi2(self) -> Floats:
        """Return the χ² that the signal explains, shape (m,)."""
        return np.asarray(np.einsum("dm,dm,dm->m", self.components, self.components, self.eigenvalues))

    @property
    def dof(self) -> Indices:
        """Return the degrees of freedom of `chi2`, which are the eigenvectors that are measured."""
        return np.asarray(np.count_nonzero(self.eigenvalues, axis=0))

    @property
    def values(self) -> Floats:
        """Return the amplitudes of the cosines and then of the sines, shape (m, 2J)."""
        return np.asarray(np.einsum("dpm,dm->mp", self.eigenvectors, self.components))

    @property
    def sigmas(self) -> Floats:
        """Return the standard errors of `values`. That of an undetermined amplitude is infinite."""
        squares = self.eigenvectors**2
        variances = np.einsum("dpm,dm->mp", squares, _inverse_or_zero(self.eigenvalues))
        incomplete = np.flatnonzero(~self.eigenvalues.all(axis=0))
        unmeasured = np.einsum("dpm,dm->mp", squares[..., incomplete], self.eigenvalues[:, incomplete] == 0)
        variances[incomplete] = np.where(unmeasured > _MAX_UNMEASURED_FRACTION, np.inf, variances[incomplete])
        return np.asarray(np.sqrt(variances))

    @property
    def amplitudes(self) -> Floats:
        """Return the root of the sum of the squared `values`, shape (m,)."""
        return np.asarray(np.sqrt(np.einsum("dm,dm->m", self.components, self.components)))

    def amplitude_sigmas(self) -> Floats:
        """Return the standard errors of `amplitudes`, by linear propagation."""
        squares = self.components**2
        weighted_variances = np.sum(squares * _inverse_or_zero(self.eigenvalues), axis=0)
        totals = squares.sum(axis=0)
        variances = np.divide(weighted_variances, totals, out=np.full(len(totals), np.inf), where=totals > 0)
        return np.asarray(np.sqrt(variances))


def _inverse_or_zero(eigenvalues: Floats) -> Floats:
    """Return 1/eigenvalues, with zero for those that are zero."""
    return np.divide(1.0, eigenvalues, out=np.zeros(eigenvalues.shape), where=eigenvalues > 0)


@frozen
class Trials:
    """The chances that noise has of making a high peak in one search (the look-elsewhere effect).

    count: the number of frequencies.
    width: their range times √(4π) times the standard deviation of the samples' times. That is about the number of
        frequency resolutions in the range (Baluev 2008).
    alias_height: the height of the spectral window's highest peak, apart from the one at zero frequency.
    alias_count: the most aliases that one frequency has in the range, itself included.
    """

    count: int
    width: float
    alias_height: float = 0.0
    alias_count: float = 1.0

    @classmethod
    def of(cls, frequencies: Floats, time_spread: float, alias_height: float = 0.0, alias_count: float = 1.0) -> Self:
        """Return the trials of a search at these frequencies. `time_spread` is the standard deviation of the times."""
        width = float(np.ptp(frequencies) * np.sqrt(4 * np.pi) * time_spread)
        return cls(len(frequencies), width, alias_height, alias_count)

    def false_alarm(self, chi2: Floats, dof: Indices | int = 2) -> Floats:
        """Return the probability that noise gives so high a χ² anywhere in the search.

        Noise rises through a high level about width × √(χ²/2) times as often as it exceeds that level at one frequency
        (Rice's formula). But a list of frequencies gives no more trials than it has members.
        """
        half_chi2 = np.maximum(chi2, 1) / 2
        crossings = self.width * np.sqrt(half_chi2)
        if self.alias_height:
            # Noise that exceeds a level often does so at the alias too, which is then no second trial.
            distinct = special.erf(np.sqrt(half_chi2 * (1 - self.alias_height) / (1 + self.alias_height)))
            crossings *= np.maximum(distinct, 1 / self.alias_count)
        crossings += 1
        # The cubes make a smooth transition between the two limits.
        ratio = crossings / self.count
        trials = crossings / np.cbrt(1 + ratio * ratio * ratio)
        return global_p_value(local_p_value(chi2, dof), np.maximum(trials, 1))


def local_p_value(chi2: Floats, dof: Indices | int) -> Floats:
    """Return the probability that noise gives so high a χ² at one given frequency."""
    degrees = np.broadcast_to(dof, chi2.shape)
    p_values = np.exp(-chi2 / 2)  # this is right for two degrees of freedom, and much faster than the general form
    others = np.flatnonzero(degrees != 2)
    p_values[others] = np.where(degrees[others] > 0, special.chdtrc(degrees[others].clip(1), chi2[others]), 1.0)
    return np.asarray(p_values)


def global_p_value(local: Floats, trials: Floats | float) -> Floats:
    """Return 1 − (1 − p)^trials, the probability that an event of the `local` probability p happens at least once."""
    with np.errstate(divide="ignore"):
        return np.asarray(-np.expm1(trials * np.log1p(-local)))


def equivalent_chi2(chi2: Floats, noise_dof: float, *, is_fitted: bool) -> Floats:
    """Return the χ² that would be as significant if the noise level were known exactly. This is the F-test.

    noise_dof: the degrees of freedom with which the level was estimated. If they are infinite, `chi2` is returned.
    is_fitted: the sinusoid was fitted when the level was estimated, which makes χ² too high. Otherwise the sinusoid
        counted as noise, which makes χ² too low.
    """
    if not np.isfinite(noise_dof):
        return chi2
    if is_fitted:
        return np.asarray(noise_dof * np.log1p(chi2 / noise_dof))
    explained = np.minimum(chi2 / noise_dof, _MAX_EXPLAINED_FRACTION)
    return np.asarray(-max(noise_dof - 2, 0) * np.log1p(-explained))


def upper_limits(chi2: Floats, dof: Indices, weakest: Floats) -> Floats:
    """Return the amplitudes that would give a higher χ² than was found in 95 % of experiments.

    weakest: the information 1/σ² at the phase that is measured worst, so that the limit holds for any phase. Where it
        is zero, the limit is infinite.
    """
    limits = np.full(len(chi2), np.inf)
    snr = np.sqrt(chi2)
    for degrees in np.flatnonzero(np.bincount(dof, minlength=1)[1:]) + 1:
        chosen = (dof == degrees) & (weakest > 0)
        margins = np.interp(snr[chosen], _TABULATED_SNR, _limit_margins(int(degrees)))
        limits[chosen] = (snr[chosen] + margins) / np.sqrt(weakest[chosen])
    return limits


@cache
def _limit_margins(dof: int) -> Floats:
    """Return by how many σ the limit lies above each tabulated √χ², from the noncentral χ² distribution."""
    chi2 = np.maximum(_TABULATED_SNR**2, special.chdtri(dof, 1 - _MIN_QUANTILE))
    return np.asarray(np.sqrt(special.chndtrinc(chi2, dof, 1 - CONFIDENCE)) - _TABULATED_SNR)


def local_maxima(values: Floats, above: float = -np.inf) -> Indices:
    """Return the indices of the local maxima of `values` that lie `above` a level, the highest first."""
    padded = np.r_[-np.inf, values, -np.inf]
    places = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]) & (values > above))
    return places[np.argsort(-values[places], kind="stable")]
