"""The normal equations of one more sinusoid, at every frequency at once.

Q r is zero in the gaps, so its transform is the numerator of GLS. The regressors take from the information what they
can fit of the sinusoid, which is the transform of their own weights.
"""

from functools import cached_property
from typing import Self

import numpy as np
from attrs import evolve, fields, frozen
from scipy import fft

from microscope_core.data.arrays import Complexes, Floats, Indices
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.nufft import ScatteredTransform, Transform
from microscope_core.numerics.solver_policy import scan_oversampling
from microscope_core.numerics.wrap_around import unwrap_padding
from microscope_core.series.scan.information import Information
from microscope_core.series.scan.line_fit import LineFit
from microscope_core.series.scan.scatter import SIDELOBES, Scatter, excess_of
from microscope_core.series.scan.statistics import Amplitudes

# Where the regressors leave less than this share of D, its error of a per cent or two would show.
SURELY_LEFT = 0.2
# Solved exactly, a direction counts down to this share.
EXACTLY_LEFT = 2e-3
# In bins: this near to a fitted line, the sinusoid stands in its place. Further off, it is fitted beside it.
MAIN_LOBE = 1.0
# Within this many bins of it, the line's own fit is more exact than a fresh solve.
_ON_THE_LINE = 0.05


@frozen(eq=False)
class Equations:
    """For e = exp(−2πi f t) at m frequencies: eᵀPy, eᴴPe and eᵀPe, where P is Q less what the regressors take.

    whole: eᴴQe. overlaps: with the regressors, made orthonormal; shape (k, m).
    trusted: the share of `whole` down to which the rest can be believed.
    """

    cycles: Floats
    numerator: Complexes
    hermitian: Floats
    symmetric: Complexes
    whole: Floats
    overlaps: Complexes
    trusted: Floats

    def part(self, places: Indices | slice) -> "Equations":
        return Equations(*(getattr(self, one.name)[..., places] for one in fields(Equations)))

    def replace(self, places: Indices, better: "Equations") -> None:
        for one in fields(Equations):
            getattr(self, one.name)[..., places] = getattr(better, one.name)

    def solved(self, origin: float = 0.0) -> Amplitudes:
        """origin: the sample from which the phases count, relative to the middle one."""
        turn = np.exp(2j * np.pi * origin * self.cycles) if origin else 1.0
        numerator, symmetric = self.numerator * turn, self.symmetric * turn**2
        return Amplitudes.of(numerator[None], self.hermitian[None, None], symmetric[None, None], self.least)

    @property
    def least(self) -> Floats:
        return self.trusted * self.whole / 2

    @property
    def doubtful(self) -> Indices:
        """Where too little is left to be believed, the fullest first."""
        left = (self.hermitian - np.abs(self.symmetric)) / self.whole
        places = np.flatnonzero(left <= self.trusted)
        return places[np.argsort(-left[places])]

    @property
    def chi2(self) -> Floats:
        """Zero where it is doubtful."""
        size, power = np.abs(self.symmetric), self.numerator.real**2 + self.numerator.imag**2
        top = self.hermitian * power - (self.symmetric.conj() * self.numerator**2).real
        sure = self.hermitian - size > 2 * self.least
        return np.asarray(np.divide(2 * top, self.hermitian**2 - size**2, out=np.zeros(len(size)), where=sure))


@frozen(eq=False, slots=False)
class Periodogram:
    """Of a fit as it stands. excess: the numerator's measured variance over the one that the spectrum implies."""

    fit: LineFit
    information: Information
    transform: Transform | ScatteredTransform
    root: Floats
    excess: Spectrum

    @classmethod
    def of(cls, fit: LineFit, information: Information) -> tuple[Self, Equations]:
        """With its equations on the default grid, every line fitted."""
        root, samples, size = np.linalg.cholesky(fit.covariance), fit.samples, fit.noise.solver.size
        images = fit.noise.solver.weigh(fit.rows)
        images[:-1] = root.T @ images[:-1]
        images, before = unwrap_padding(images, samples)
        images *= np.pad(fit.gain, (before, size - samples - before), "edge")
        transform = fit.sampling.transform(images, before)
        plain = cls(fit, information, transform, root, Spectrum(np.ones(1), np.ones(1)))
        cycles = np.arange(1, plain.grid // 2) / plain.grid
        equations = plain._equations(
            cycles, transform.on_grid(plain.grid)[:, 1:-1], *information.smooth(cycles, plain.grid)
        )
        excess = excess_of(plain._scatter(equations), samples, given=fit.fitter.declares("knows_noise"))
        calibrated = evolve(plain, excess=excess)
        return calibrated, calibrated._calibrated(equations)

    @property
    def oversampling(self) -> int:
        return scan_oversampling(self.fit.noise.accuracy, self.fit.samples)

    @property
    def grid(self) -> int:
        """The default frequencies are the bins of a transform of this length."""
        return 4 * fft.next_fast_len(-(-self.oversampling * self.fit.samples // 4), real=True)

    def at(self, cycles: Floats, *, exactly: bool = False, without: Indices | None = None) -> Equations:
        """Each with every line fitted but the one in whose main lobe it lies; or but the one that `without` names."""
        modes, (hermitian, symmetric) = self.transform.at(cycles), self.information.smooth(cycles)
        lines, distances = self.nearest_lines(cycles)
        exact = np.flatnonzero(exactly & (distances > _ON_THE_LINE))
        hermitian[exact], symmetric[exact] = self.information.exact(cycles[exact])
        if without is None and len(near := np.flatnonzero(distances < MAIN_LOBE)):
            # At a line itself everything is known exactly, and the errors found there hold nearby.
            nearness = 1 - distances[near] / MAIN_LOBE
            errors = (
                nearness * np.where(cycles[near] > 0, one[..., lines[near]], one[..., lines[near]].conj())
                for one in self._errors_at_lines
            )
            smooth = np.isin(near, exact, invert=True)
            modes[:-1, near] -= next(errors)
            hermitian[near] -= smooth * next(errors).real
            symmetric[near] -= smooth * next(errors)
        self._put_back(modes, np.where(distances < MAIN_LOBE, lines, -1) if without is None else without)
        equations = self._equations(cycles, modes, hermitian, symmetric)
        equations.trusted[exact] = EXACTLY_LEFT
        return self._calibrated(equations)

    def _put_back(self, modes: Complexes, lines: Indices) -> None:
        """At each frequency, as if that one of the lines had not been fitted; −1 for none."""
        whitened = np.linalg.solve(self.root, self.fit.coefficients)
        for line in np.unique(lines[lines >= 0]):
            own, places = np.linalg.qr(self.root[self.fit.columns_of(line)].T)[0], np.flatnonzero(lines == line)
            along = own.T @ modes[:-1, places]
            modes[-1, places] += whitened @ own @ along
            modes[:-1, places] -= own @ along

    def nearest_lines(self, cycles: Floats) -> tuple[Indices, Floats]:
        """Which fitted line is the nearest to each frequency, and how many bins away."""
        if not self.fit.lines:
            return np.zeros(len(cycles), np.intp), np.full(len(cycles), np.inf)
        order = np.argsort(self.fit.lines)
        lines, wanted = np.array(self.fit.lines)[order], np.abs(cycles)
        nearest = np.searchsorted((lines[1:] + lines[:-1]) / 2, wanted)
        return order[nearest], np.abs(wanted - lines[nearest]) * self.fit.samples

    @cached_property
    def _errors_at_lines(self) -> tuple[Complexes, Complexes, Complexes]:
        """Of the overlaps, of D and of E."""
        cycles, inverse = np.array(self.fit.lines), np.linalg.inv(self.root)
        cosines = np.array([self.fit.columns_of(line).start for line in range(len(cycles))])
        overlaps, (hermitian, symmetric) = (
            inverse[:, cosines] - 1j * inverse[:, cosines + 1],
            self.information.smooth(cycles),
        )
        return (
            self.transform.at(cycles)[:-1] - overlaps,
            hermitian - np.sum(overlaps * overlaps.conj(), axis=0),
            symmetric - np.sum(overlaps**2, axis=0),
        )

    def _equations(self, cycles: Floats, modes: Complexes, hermitian: Floats, symmetric: Complexes) -> Equations:
        overlaps = modes[:-1]
        taken = sum(np.einsum("km,km->m", part, part) for part in (overlaps.real, overlaps.imag))
        left = symmetric - np.einsum("km,km->m", overlaps, overlaps)
        return Equations(
            cycles, modes[-1], hermitian - taken, left, hermitian, overlaps, np.full(len(cycles), SURELY_LEFT)
        )

    def _scatter(self, equations: Equations) -> Scatter:
        every = self.oversampling
        offsets = np.arange(-SIDELOBES * every, SIDELOBES * every + 1) / self.grid
        window = self.information.window(offsets, np.full(len(offsets), self.fit.regression.valid.mean()))
        modes = equations.numerator / np.sqrt(np.maximum(equations.hermitian, equations.least))
        return Scatter(equations.chi2, modes, window, every, self.grid)

    def _calibrated(self, equations: Equations) -> Equations:
        factor = 1 / self.excess(equations.cycles)
        scaled = {name: getattr(equations, name) * factor for name in ("numerator", "hermitian", "symmetric", "whole")}
        equations.overlaps[:] *= np.sqrt(factor)
        return evolve(equations, **scaled)
