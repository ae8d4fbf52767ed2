"""The generalised least-squares (GLS) periodogram of a series on one grid, at every frequency at once, by FFT.

The periodogram gives the normal equations of one more sinusoid e = exp(−2πift) beside a fit (`equations.py`). With Q
the inverse covariance of the observed samples, it has three ingredients:

- The numerator is the Fourier transform of Q r, where r is the fit's residual. Q r is zero in the gaps.
- The information eᴴQe and eᵀQe is interpolated (`information.py`).
- Each regressor x takes |eᵀQx|² of that information, once the regressors are orthonormal under Q. These overlaps are
  the Fourier transforms of Q x.

The equations are then scaled so that χ² scatters as it should in noise (`calibration.py`). Frequencies are in cycles
per sample, t counts from the middle sample, and a "bin" is one cycle in the series. A line is a fitted sinusoid.
"""

from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from attrs import evolve, frozen
from scipy import fft

from microscope_core.data.arrays import Complexes, Floats, Indices
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.nufft import ScatteredTransform, Transform
from microscope_core.numerics.solver_policy import scan_oversampling
from microscope_core.numerics.wrap_around import unwrap_padding
from microscope_core.series.scan.calibration import NO_EXCESS, SIDELOBE_BINS, measure_excess
from microscope_core.series.scan.equations import MIN_FRACTION_IF_EXACT, MIN_FRACTION_IF_INTERPOLATED, Equations
from microscope_core.series.scan.lines import MAIN_LOBE, Line, nearest_lines
from microscope_core.series.scan.maxima import interpolate_maxima
from microscope_core.series.scan.on_grid.clusters import find_blended_lines
from microscope_core.series.scan.statistics import Trials

if TYPE_CHECKING:
    from microscope_core.series.scan.on_grid.fit import GridFit

# In bins. This near to a line, what is known from the line's own fit is more exact than a fresh solve.
_ON_THE_LINE = 0.05
# A line had raised the estimate of the noise if, once it is fitted, the noise near it proves lower by this factor.
_RAISED_NOISE = 1.25
# In bins. The offsets from a line at which that is tested.
_SURROUNDINGS = np.array([-100, -30, -10, 0, 10, 30, 100])
# The frequencies that are solved exactly have this many samples in all, which takes about as long as a fit.
_EXACT_SAMPLES = 1 << 21
# But there are never more of them than this, because each solve has a fixed cost too.
_MAX_EXACT = 64


@frozen(eq=False, slots=False)
class GridPeriodogram:
    """The `Periodogram` of a `GridFit`.

    transform: the Fourier transform of Q times each orthonormalised regressor, and lastly of Q r.
    root: the Cholesky factor of the fit's covariance. Its transpose orthonormalises the regressors.
    fft_length: the default frequencies are the bins of a real FFT of this length, without the first and the last.
    excess_spectrum: the numerator's measured variance, over the one that the noise spectrum implies.
    equations: the calibrated equations at the default frequencies, with every line fitted.
    """

    fit: "GridFit"
    transform: Transform | ScatteredTransform
    root: Floats
    fft_length: int
    excess_spectrum: Spectrum
    equations: Equations

    @classmethod
    def of(cls, fit: "GridFit") -> Self:
        """Return the periodogram of what `fit` leaves."""
        series = fit.series
        root = np.linalg.cholesky(fit.covariance)
        weighted = fit.noise.solver.weigh(fit.rows)
        weighted[:-1] = root.T @ weighted[:-1]
        weighted, before = unwrap_padding(weighted, fit.size)
        weighted *= np.pad(series.gain, (before, weighted.shape[1] - fit.size - before), "edge")
        transform = series.sampling.transform(weighted, before)

        oversampling = scan_oversampling(fit.noise.accuracy, fit.size)
        fft_length = 4 * fft.next_fast_len(-(-oversampling * fit.size // 4), real=True)
        frequencies = np.arange(1, fft_length // 2) / fft_length
        modes = transform.on_grid(fft_length)[:, 1:-1]
        equations = _project(frequencies, modes, *fit.information.interpolated(frequencies, fft_length))
        uncalibrated = cls(fit, transform, root, fft_length, NO_EXCESS, equations)

        offsets = np.arange(-SIDELOBE_BINS * oversampling, SIDELOBE_BINS * oversampling + 1) / fft_length
        excess = measure_excess(
            equations,
            steps_per_bin=oversampling,
            samples=fit.size,
            window=uncalibrated.complex_window(offsets),
            noise_is_given=series.fitter.declares("knows_noise"),
        )
        return evolve(uncalibrated, excess_spectrum=excess, equations=equations.in_louder_noise(excess(frequencies)))

    @property
    def hertz(self) -> float:
        """Return the sampling rate."""
        return self.fit.noise.fs

    @property
    def unit(self) -> float:
        """Return the unit of the equations' amplitudes."""
        return self.fit.noise.unit

    @property
    def first_time(self) -> float:
        """Return the time of the first sample."""
        return float(self.fit.series.sampling.times[0])

    @property
    def duration(self) -> float:
        """Return the number of samples."""
        return self.fit.size

    @cached_property
    def time_spread(self) -> float:
        """Return the standard deviation of the valid samples' times."""
        return float(np.std(np.flatnonzero(self.fit.noise.valid)))

    @property
    def exact_budget(self) -> int:
        """Return how many frequencies can be solved exactly in about the time of a fit."""
        return min(_EXACT_SAMPLES // self.fit.size, _MAX_EXACT)

    @property
    def noise_is_outdated(self) -> bool:
        """Return whether a line that was fitted after the noise was estimated had raised that estimate."""
        fit = self.fit
        new_lines = np.array([line.frequency for line in fit.lines[fit.lines_in_noise_fit :]])
        # A named noise model may have failed its own test only because of the lines that it knew nothing of.
        if len(new_lines) and fit.noise_fit.doubts:
            return True
        nearby = new_lines[:, None] + _SURROUNDINGS * fit.resolution
        return bool(np.any(self.excess(nearby[(nearby > 0) & (nearby < fit.nyquist)]) < 1 / _RAISED_NOISE))

    def at(self, frequencies: Floats, *, exactly: bool = False, without: int | None = None) -> Equations:
        """Return the equations at any frequencies, even negative ones. The arguments are those of `Periodogram.at`."""
        information = self.fit.information
        modes = self.transform.at(frequencies)
        hermitian, symmetric = information.interpolated(frequencies)
        lines, distances = nearest_lines(self.fit, frequencies)
        is_solved = exactly & (distances > _ON_THE_LINE)
        if is_solved.any():
            hermitian[is_solved], symmetric[is_solved] = information.exact(frequencies[is_solved])

        # At a line itself, the fit gives everything exactly. The errors that this reveals fade over the main lobe.
        near = np.flatnonzero(distances < MAIN_LOBE)
        if len(near):
            nearness = 1 - distances[near] / MAIN_LOBE
            overlap_errors, hermitian_errors, symmetric_errors = (
                nearness * np.where(frequencies[near] > 0, errors[..., lines[near]], errors[..., lines[near]].conj())
                for errors in self._errors_at_lines
            )
            modes[:-1, near] -= overlap_errors
            hermitian[near] -= hermitian_errors.real * ~is_solved[near]
            symmetric[near] -= symmetric_errors * ~is_solved[near]

        if without is None:
            self._put_back(modes, np.where(distances < MAIN_LOBE, lines, -1))
        else:
            self._put_back(modes, np.full(len(frequencies), without))
        equations = _project(frequencies, modes, hermitian, symmetric)
        equations.min_fraction[is_solved] = MIN_FRACTION_IF_EXACT
        return equations.in_louder_noise(self.excess(frequencies))

    def excess(self, frequencies: Floats) -> Floats:
        """Return the factor by which χ² has been divided at these frequencies."""
        return self.excess_spectrum(frequencies)

    def noise_dof(self, line: int | None) -> float:
        """Return infinity, because the calibration already allows for the uncertainty of the noise spectrum."""
        return np.inf

    def trials(self, frequencies: Floats) -> Trials:
        """Return the chances that noise has of making a high peak in a search of these frequencies."""
        return Trials.of(frequencies, self.time_spread)

    def complex_window(self, offsets: Floats) -> Complexes:
        """Return the spectral window W at these offsets from a line."""
        return self.fit.information.window(offsets, np.full(len(offsets), self.fit.noise.valid.mean()))

    def window(self, offsets: Floats) -> Floats:
        """Return the fraction of a line's amplitude that shows at these offsets from it."""
        return np.abs(self.complex_window(offsets))

    def rank_peaks(self, places: Indices) -> Floats:
        """Return the interpolated frequencies of the peaks at these indices, in order of falling amplitude.

        χ² would mislead here: a line raises the estimate of the noise around itself, and its aliases do not.
        """
        equations = self.equations
        amplitudes = np.abs(equations.numerator[places]) / equations.unprojected[places]
        positions, _ = interpolate_maxima(np.sqrt(equations.chi2()), places[np.argsort(-amplitudes)])
        return (positions + 1) / self.fft_length

    def alias_frequencies(self, frequency: float) -> Floats:
        """Return the frequencies to which recurring gaps copy a line, folded to below the Nyquist frequency."""
        mask_lines = np.array(list(self.fit.series.mask_lines))
        shifted = frequency + np.r_[mask_lines, -mask_lines]
        return np.asarray(np.abs(shifted - np.rint(shifted)))

    def hidden_lines(self) -> list[Line]:
        """Return lines that lie so close together that the noise spectrum has taken them for a bump."""
        return find_blended_lines(self)

    def _put_back(self, modes: Complexes, lines: Indices) -> None:
        """Change `modes`, the values of `transform`, to what they would be if a line had not been fitted.

        lines: the index of that line for each frequency, or −1 for none.
        """
        orthonormal_coefficients = np.linalg.solve(self.root, self.fit.coefficients)
        for line in np.unique(lines[lines >= 0]):
            # These combinations of the orthonormalised regressors are what the line adds to all the others.
            own_directions = np.linalg.qr(self.root[self.fit.rows_of_line(line)].T)[0]
            places = np.flatnonzero(lines == line)
            own_overlaps = own_directions.T @ modes[:-1, places]
            modes[-1, places] += orthonormal_coefficients @ own_directions @ own_overlaps
            modes[:-1, places] -= own_directions @ own_overlaps

    @cached_property
    def _errors_at_lines(self) -> tuple[Complexes, Complexes, Complexes]:
        """Return the errors of the overlaps, of eᴴQe and of eᵀQe at each line. The line is the last axis.

        A line's cosine and sine are regressors, so their true overlaps follow from the fit's covariance, and they leave
        none of the information.
        """
        fit = self.fit
        frequencies = np.array([line.frequency for line in fit.lines])
        inverse_root = np.linalg.inv(self.root)
        cosines = np.array([fit.rows_of_line(index).start for index in range(len(fit.lines))])
        overlaps = inverse_root[:, cosines] - 1j * inverse_root[:, cosines + 1]
        hermitian, symmetric = fit.information.interpolated(frequencies)
        return (
            self.transform.at(frequencies)[:-1] - overlaps,
            hermitian - np.sum(overlaps * overlaps.conj(), axis=0),
            symmetric - np.sum(overlaps**2, axis=0),
        )


def _project(frequencies: Floats, modes: Complexes, hermitian: Floats, symmetric: Complexes) -> Equations:
    """Return the equations, given the values `modes` of a periodogram's transform, and eᴴQe and eᵀQe."""
    overlaps = modes[:-1]
    taken = np.einsum("km,km->m", overlaps.real, overlaps.real) + np.einsum("km,km->m", overlaps.imag, overlaps.imag)
    return Equations(
        frequencies=frequencies,
        numerator=modes[-1],
        hermitian=hermitian - taken,
        symmetric=symmetric - np.einsum("km,km->m", overlaps, overlaps),
        unprojected=hermitian,
        overlaps=overlaps,
        min_fraction=np.full(len(frequencies), MIN_FRACTION_IF_INTERPOLATED),
    )
