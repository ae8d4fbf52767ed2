"""From the normal equations at each frequency to amplitudes, false-alarm probabilities and upper limits."""

from functools import cache
from typing import Self

import numpy as np
from attrs import frozen
from scipy import special

from microscope_core.data.arrays import Complexes, Floats, Indices

CONFIDENCE = 0.95
# The highest peak is always listed, and others under this false-alarm probability, up to so many.
LISTED, MOST_LISTED = 0.5, 200
# A χ² under this quantile of noise counts as at it, so that a lucky dip excludes nothing that could not be seen.
_LEAST_POWER = 0.16
# The limit is tabulated up to this √χ². Beyond, it keeps its distance.
_TABULATED = np.linspace(0, 40, 401)
# A parameter is undetermined if this share of it lies along a direction that is.
_TAINTED = 1e-3


@frozen(eq=False)
class Amplitudes:
    """Of J templates times a cosine, and then times a sine, at m frequencies. Frequency is the last axis.

    strengths, directions: the information's eigenvalues, shape (2J, m), and eigenvectors, shape (2J, 2J, m), with the
        direction first. A strength of zero marks a direction that the data do not determine.
    along: the estimates along those directions.
    """

    strengths: Floats
    directions: Floats
    along: Floats

    @classmethod
    def of(cls, numerator: Complexes, hermitian: Complexes | Floats, symmetric: Complexes, least: Floats) -> Self:
        """For complex templates u = m(t) exp(−2πi f t): uᵀPy, shape (J, m), and uᴴPu and uᵀPu, shape (J, J, m).

        least: shape (m,), the information under which a direction counts as undetermined.
        """
        if len(numerator) == 1:
            size, angle = np.abs(symmetric[0, 0]), -np.angle(symmetric[0, 0]) / 2
            strengths = np.array([hermitian[0, 0].real - size, hermitian[0, 0].real + size]) / 2
            cos, sin = np.cos(angle), np.sin(angle)
            directions = np.array([[-sin, cos], [cos, sin]])
        else:
            plus, minus = (np.moveaxis(hermitian + sign * symmetric, -1, 0) / 2 for sign in (1, -1))
            values, vectors = np.linalg.eigh(np.block([[plus.real, -plus.imag], [minus.imag, minus.real]]))
            strengths, directions = values.T, vectors.T
        strengths = np.where(strengths > least, strengths, 0.0)
        projections = np.einsum("dpm,pm->dm", directions, np.vstack([numerator.real, -numerator.imag]))
        return cls(strengths, directions, projections * _inverse(strengths))

    @property
    def chi2(self) -> Floats:
        return np.asarray(np.einsum("dm,dm,dm->m", self.along, self.along, self.strengths))

    @property
    def dof(self) -> Indices:
        return np.asarray(np.count_nonzero(self.strengths, axis=0))

    @property
    def values(self) -> Floats:
        return np.asarray(np.einsum("dpm,dm->mp", self.directions, self.along))

    @property
    def sigmas(self) -> Floats:
        shares = self.directions**2
        variances = np.einsum("dpm,dm->mp", shares, _inverse(self.strengths))
        lacking = np.flatnonzero(~self.strengths.all(axis=0))
        tainted = np.einsum("dpm,dm->mp", shares[..., lacking], self.strengths[:, lacking] == 0) > _TAINTED
        variances[lacking] = np.where(tainted, np.inf, variances[lacking])
        return np.asarray(np.sqrt(variances))

    @property
    def amplitudes(self) -> Floats:
        return np.asarray(np.sqrt(np.einsum("dm,dm->m", self.along, self.along)))

    def amplitude_sigmas(self, places: Indices | slice = slice(None)) -> Floats:
        squares = self.along[:, places] ** 2
        variances, sizes = np.sum(squares * _inverse(self.strengths[:, places]), axis=0), squares.sum(axis=0)
        return np.asarray(np.sqrt(np.divide(variances, sizes, out=np.full(len(sizes), np.inf), where=sizes > 0)))


def _inverse(strengths: Floats) -> Floats:
    return np.divide(1.0, strengths, out=np.zeros(strengths.shape), where=strengths > 0)


def false_alarm(chi2: Floats, dof: Indices | int, count: int, width: Floats | float) -> Floats:
    """The chance of so high a χ² at any of `count` frequencies, which span `width` resolutions.

    Noise crosses a high level about width × √(χ²/2) times as often as it passes it at one frequency (Rice).
    A grid has no more trials than frequencies. The cubes make a smooth way between the two limits.
    """
    crossings = 1 + width * np.sqrt(np.maximum(chi2, 1) / 2)
    return anywhere(local_chance(chi2, dof), np.maximum(crossings / np.cbrt(1 + (crossings / count) ** 3), 1))


def local_chance(chi2: Floats, dof: Indices | int) -> Floats:
    """That of so high a χ² at one frequency."""
    degrees, local = np.broadcast_to(dof, chi2.shape), np.exp(-chi2 / 2)
    if len(others := np.flatnonzero(degrees != 2)):
        local[others] = np.where(degrees[others] > 0, special.chdtrc(degrees[others].clip(1), chi2[others]), 1.0)
    return np.asarray(local)


def anywhere(local: Floats, trials: Floats | float) -> Floats:
    with np.errstate(divide="ignore"):
        return np.asarray(-np.expm1(trials * np.log1p(-local)))


def upper_limits(chi2: Floats, dof: Indices, weakest: Floats) -> Floats:
    """The amplitude that would give a higher χ² 95 times in 100, were it along the `weakest` information."""
    limits, found = np.full(len(chi2), np.inf), np.sqrt(chi2)
    for degrees in np.flatnonzero(np.bincount(dof, minlength=1)[1:]) + 1:
        chosen = (dof == degrees) & (weakest > 0)
        excess = np.interp(found[chosen], _TABULATED, _excess(int(degrees)))
        limits[chosen] = (found[chosen] + excess) / np.sqrt(weakest[chosen])
    return limits


@cache
def _excess(dof: int) -> Floats:
    """The root of the noncentrality at the limit, less √χ²."""
    chi2 = np.maximum(_TABULATED**2, special.chdtri(dof, 1 - _LEAST_POWER))
    return np.asarray(np.sqrt(special.chndtrinc(chi2, dof, 1 - CONFIDENCE)) - _TABULATED)


def local_maxima(values: Floats) -> Indices:
    """The highest first."""
    padded = np.r_[-np.inf, values, -np.inf]
    places = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    return places[np.argsort(-values[places], kind="stable")]
