"""The normal equations of one sinusoid at many frequencies, from which a GLS (Lomb–Scargle) periodogram is read.

Let y be the series, Q the inverse covariance of its noise, and P what is left of Q once the regressors are projected
out. The cosine and the sine of a frequency f are the two parts of e = exp(−2πift), so the generalised least-squares
(GLS) fit of both needs three sums: eᵀPy, eᴴPe and eᵀPe. The 2×2 information matrix of the two amplitudes has the
eigenvalues (eᴴPe ± |eᵀPe|)/2. So eᵀPe says how much better one phase is measured than the other.
"""

import numpy as np
from attrs import evolve, fields, frozen

from microscope_core.data.arrays import Complexes, Floats, Indices
from microscope_core.series.scan.statistics import Amplitudes

# An interpolated eᴴQe errs by a per cent or two. That would show where the regressors leave less than this fraction.
MIN_FRACTION_IF_INTERPOLATED = 0.2
# If eᴴQe is solved for, its error is the solver's, and this much smaller a fraction can be believed.
MIN_FRACTION_IF_EXACT = 2e-3


@frozen(eq=False)
class Equations:
    """The normal equations at m frequencies. Frequency is the last axis of each array.

    frequencies: f, shape (m,).
    numerator: eᵀPy.
    hermitian: eᴴPe.
    symmetric: eᵀPe.
    unprojected: eᴴQe, which is the information before the regressors take their part.
    overlaps: the product under Q of e with each of k orthonormalised regressors, shape (k, m). If nothing needs them,
        k is zero.
    min_fraction: a phase counts as measured only if it keeps more than this fraction of `unprojected`.
    """

    frequencies: Floats
    numerator: Complexes
    hermitian: Floats
    symmetric: Complexes
    unprojected: Floats
    overlaps: Complexes
    min_fraction: Floats

    def select(self, places: Indices | slice) -> "Equations":
        """Return the equations at some of the frequencies. An array of indices makes a copy, and a slice a view."""
        return Equations(*(getattr(self, field.name)[..., places] for field in fields(Equations)))

    def overwrite(self, places: Indices, better: "Equations") -> None:
        """Replace the equations at these indices, and their frequencies, in place."""
        for field in fields(Equations):
            getattr(self, field.name)[..., places] = getattr(better, field.name)

    def in_louder_noise(self, factors: Floats) -> "Equations":
        """Return the equations for noise whose variance is larger by `factors`, shape (m,)."""
        inverse = 1 / factors
        return evolve(
            self,
            numerator=self.numerator * inverse,
            hermitian=self.hermitian * inverse,
            symmetric=self.symmetric * inverse,
            unprojected=self.unprojected * inverse,
            overlaps=self.overlaps * np.sqrt(inverse),
        )

    def solve(self, origin: float = 0.0) -> Amplitudes:
        """Return the amplitudes of the cosine and the sine, with their phases counted from the time `origin`."""
        turn = np.exp(2j * np.pi * origin * self.frequencies) if origin else 1.0
        numerator = self.numerator * turn
        symmetric = self.symmetric * turn**2
        return Amplitudes.of(numerator[None], self.hermitian[None, None], symmetric[None, None], self.min_information)

    @property
    def min_information(self) -> Floats:
        """Return the information 1/σ² under which the amplitude at one phase counts as not measured."""
        return self.min_fraction * self.unprojected / 2

    @property
    def undetermined(self) -> Indices:
        """Return the indices at which some phase is not measured, starting with those that come nearest to it."""
        fractions = (self.hermitian - np.abs(self.symmetric)) / self.unprojected
        places = np.flatnonzero(fractions <= self.min_fraction)
        return places[np.argsort(-fractions[places])]

    def chi2(self) -> Floats:
        """Return the χ² that a sinusoid explains at each frequency. It is zero where some phase is not measured."""
        asymmetry = np.abs(self.symmetric)
        power = self.numerator.real**2 + self.numerator.imag**2
        explained = 2 * (self.hermitian * power - (self.symmetric.conj() * self.numerator**2).real)
        determinant = self.hermitian**2 - asymmetry**2
        is_measured = self.hermitian - asymmetry > 2 * self.min_information
        return np.asarray(np.divide(explained, determinant, out=np.zeros(len(power)), where=is_measured))
