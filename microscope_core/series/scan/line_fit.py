"""Exact GLS of a series on its regressors and on the lines found so far, in the continuum of its noise."""

from typing import Self

import numpy as np
from attrs import define, evolve, field
from scipy import fft

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError
from microscope_core.numerics.assumed_noise import cached_solution
from microscope_core.numerics.fourier import rfft
from microscope_core.numerics.gls import least_scaled_eigenvalue, solve_normal
from microscope_core.numerics.noise import Noise
from microscope_core.numerics.regression import Regression
from microscope_core.numerics.smoothing import MAX_LINE_BINS
from microscope_core.numerics.solver_policy import final_tolerance
from microscope_core.numerics.wrap_around import wrap_around_covariance
from microscope_core.series.cleaning.detections import normalise_variance
from microscope_core.series.estimation import fit_problem
from microscope_core.series.methods import Fitter
from microscope_core.series.noise.uncertainties import scale_of_noise
from microscope_core.series.scan.sampling import Sampling

# A line is a cosine, a sine, and their derivative by frequency.
COLUMNS = 3
# A line towers if it has this share of the variance, and this ratio to the power round it. So many are looked for.
_TOWERING_SHARE, _TOWERING, _MOST_TOWERING = 0.08, 300.0, 12
# It also has this ratio to the median within so many bins, as its sidelobes allow and a resonance does not.
_SHARP, _BESIDE = 25.0, 6
# The least variance of a residual whose series has a variance of one.
_ROUNDING = 1e-24
# The error left in the residual, in χ².
_CHI2 = 0.05
# The columns are solved this much more finely than a fit's: their error also shows at every other frequency.
_FINER = 10
# The columns' error is kept this far under their weakest combination, down to the root of double precision.
_WEAK_MARGIN, _FINEST = 30.0, 1e-8
# A frequency is tuned until what the derivative cannot follow is under this many σ; by at most so many bins a step.
_MISTUNED, _MOST_TUNINGS, _LONGEST_TUNING = 0.3, 8, 0.3
# In bins: a line is not tuned nearer than this to another, or to zero frequency.
_CLOSEST = 0.6
# In bins. At the Nyquist frequency a line has no sine. This near to it, its columns fit one that is on it to 1e-6.
NEAREST_TO_NYQUIST = 0.05
# Within so many bins of it, a line meets its own alias.
ALIASED = 1.0
NOTHING_LEFT = "The regressors fit the data to rounding error, so nothing is left to search."


@define(eq=False)
class LineFit:
    """In units of `noise.unit`. Frequencies are in cycles a sample; t counts from the middle one.

    rows: the basis of `regression`, a slope, each line's columns, and the residual, all filled.
    gain: a signal's factor at each sample.
    learnt: the estimator's last fit, with its problem, in which the first `lines_learnt` lines are regressors.

    The slope is part of the noise. On the solver's circle red noise must meet its own start, and so lacks a slope
    that it has in an open series. That is given back, with the variance that the spectrum implies.
    """

    problem: Problem
    fitter: Fitter
    rng: np.random.Generator
    regression: Regression
    noise: Noise
    rows: Floats
    coefficients: Floats
    gain: Floats
    sampling: Sampling
    learnt: tuple[Problem, Fit]
    lines_learnt: int = 0
    lines: list[float] = field(factory=list)
    covariance: Floats = field(init=False)
    _phases: list[Floats] = field(init=False, factory=list)

    @classmethod
    def of(cls, problem: Problem, fitter: Fitter, gain: Floats, sampling: Sampling, rng: np.random.Generator) -> Self:
        problem = evolve(problem, drift=tuple(range(len(problem.names))), bands=())
        regression = Regression.of(problem, free_offset=True)
        if regression.noise_free:
            raise AnalysisError(NOTHING_LEFT)
        towers = _towering_line(regression.residual, regression.valid) is not None
        found = regression.white_fit() if towers else fit_problem(problem, fitter, rng)
        noise = Noise.of(found, problem, on_circle=False)
        coefficients, slope = np.zeros(len(regression.basis) + 1), np.linspace(-0.5, 0.5, len(gain))
        rows = noise.solver.pad(regression.basis, slope, regression.residual * (regression.scale / noise.unit))
        cached = cached_solution(found, noise)
        if cached is not None and len(cached[0]) == len(rows) - 1:
            rows[:-2], rows[-1], coefficients[:-1] = cached[0][:-1], cached[0][-1], cached[1]
        fit = cls(problem, fitter, rng, regression, noise, rows, coefficients, gain, sampling, (problem, found))
        if not towers:
            fit._follow_errors(found)
        fit._weight_by(noise)
        if towers:
            fit._fit_towering_lines()
            fit.relearn()
        return fit

    @property
    def samples(self) -> int:
        return len(self.gain)

    def columns_of(self, line: int) -> slice:
        first = len(self.regression.basis) + 1 + COLUMNS * line
        return slice(first, first + COLUMNS)

    def add(self, cycles: Floats, values: Floats) -> None:
        """values: the first guess at each line's cosine and sine, shape (lines, 2)."""
        self.problem.accuracy.compute_budget.allow_cells(COLUMNS * len(cycles) * self.samples)
        new = np.zeros((COLUMNS * len(cycles), self.rows.shape[1]))
        self.rows, self.coefficients = (
            np.vstack([self.rows[:-1], new, self.rows[-1:]]),
            np.r_[self.coefficients, new[:, 0]],
        )
        for frequency, guess in zip(np.minimum(cycles, self._highest), values, strict=True):
            self.lines.append(frequency)
            self._phases.append(guess)
            self._place(len(self.lines) - 1, frequency, guess)
        self._solve()
        self._tune()

    def relearn(self) -> None:
        """The spectrum, from a residual that the lines have left."""
        slope, rows = len(self.regression.basis), self.rows[:, : self.samples]
        columns, y = np.delete(rows[:-1], slope, axis=0), rows[-1] + self.coefficients[slope] * rows[slope]
        if np.mean(y[self.problem.valid] ** 2) * self.noise.unit**2 > _ROUNDING * self.regression.scale**2:
            names, drift = tuple(f"column {index}" for index in range(len(columns))), tuple(range(len(columns)))
            problem = evolve(
                self.problem, y=y * self.noise.unit, design=columns.T, names=names, drift=drift, noise=None
            )
            found = fit_problem(problem, self.fitter, self.rng)
            self.learnt = problem, found
            self._follow_errors(found)
            self._weight_by(Noise.of(found, problem, on_circle=False))
            self._tune()
        self.lines_learnt = len(self.lines)

    def frequency_sigma(self, line: int) -> float:
        own = self.columns_of(line)
        amplitude = np.hypot(*self.coefficients[own][:2])
        return float(np.sqrt(self.covariance[own, own][-1, -1]) / (2 * np.pi * self.samples * amplitude))

    def line_columns(self) -> dict[str, Floats]:
        """By name, as further regressors of the problem that was given."""
        return {
            f"the line at {frequency * self.problem.fs:.9g} ({part})": row[: self.samples] / self.gain
            for line, frequency in enumerate(self.lines)
            for part, row in zip(("cos", "sin", "frequency"), self.rows[self.columns_of(line)], strict=True)
        }

    @property
    def _highest(self) -> float:
        return 0.5 - NEAREST_TO_NYQUIST / self.samples

    def _follow_errors(self, found: Fit) -> None:
        """If the fit has taken all the noise to follow the measurement uncertainties, make the scan do so too."""
        scale = scale_of_noise(found, self.problem)
        if scale is not None:
            self.problem, self.gain = normalise_variance(evolve(self.problem, errors=None), scale), self.gain / scale
            self.rows[:, : self.samples] /= scale

    def _fit_towering_lines(self) -> None:
        """In white noise. The spectrum could not be learnt beside them, or only slowly."""
        valid, fs = self.regression.valid, self.regression.fs
        while len(self.lines) < _MOST_TOWERING and (line := _towering_line(self.rows[-1, : self.samples], valid)):
            if np.any(np.abs(np.array(self.lines) - line[0]) * self.samples < 1):
                return
            self.add(np.array([line[0]]), np.array([line[1]]))
            for _ in range(2):  # the less that is left, the finer the tuning
                variance = float(np.mean(self.rows[-1, : self.samples][valid] ** 2)) * self.noise.unit**2
                variance = max(variance, _ROUNDING * self.regression.scale**2)
                self._weight_by(self.noise.with_spectrum(Spectrum(np.array([fs / 2]), np.array([2 * variance / fs]))))
                self._tune()

    def _weight_by(self, noise: Noise) -> None:
        noise = noise if self.fitter.declares("knows_noise") else noise.without_lines()
        if self.rows.shape[1] != noise.solver.size:
            self.rows = noise.solver.pad(self.rows[:, : self.samples])
        self.rows[-1] *= self.noise.unit / noise.unit
        self.noise, self.coefficients = noise, self.coefficients * (self.noise.unit / noise.unit)
        self._solve()

    def _solve(self) -> None:
        solver, slope = self.noise.solver, len(self.regression.basis)
        share, last = (
            final_tolerance(self.noise.accuracy).fraction / _FINER,
            np.arange(len(self.rows)) == len(self.rows) - 1,
        )
        for _ in range(_MOST_TUNINGS):
            gram, converged = solver.products(self.rows, _CHI2 * last, share * ~last)
            if (
                finer := least_scaled_eigenvalue(gram[:-1, :-1]) / _WEAK_MARGIN
            ) < share:  # close lines are nearly collinear
                gram, converged = solver.products(self.rows, _CHI2 * last, max(finer, _FINEST) * ~last)
            known = 1 / max(self._slope_variance(), share / gram[slope, slope])
            gram[slope, slope] += known
            gram[slope, -1] -= known * self.coefficients[slope]
            solution = solve_normal(gram)
            self.rows[-1] -= solution.coefficients @ self.rows[:-1]
            self.coefficients, self.covariance = self.coefficients + solution.coefficients, solution.covariance
            # A large step brings the regressors' own errors into the residual.
            step = solution.coefficients / np.sqrt(np.diag(solution.covariance))
            if share * step @ step < _CHI2 or not converged:
                break

    def _slope_variance(self) -> float:
        """A slope of variance v over the series takes v/8 off the covariance at half its length."""
        noise = self.noise
        if not noise.is_periodic:
            return 0.0
        near, far = wrap_around_covariance(noise.spectrum, noise.fs, noise.solver.size, np.array([0, self.samples / 2]))
        return float(8 * (near - far)) / noise.unit**2

    def _place(self, line: int, frequency: float, values: Floats) -> None:
        own, valid, times = self.columns_of(line), self.regression.valid, self.sampling.times
        cos, sin = np.cos(2 * np.pi * frequency * times) * self.gain, np.sin(2 * np.pi * frequency * times) * self.gain
        phase, before = values / np.hypot(*values), self.coefficients[own] @ self.rows[own, : self.samples]
        derivative = times / self.samples * (phase[1] * cos - phase[0] * sin)
        if (0.5 - frequency) * self.samples < ALIASED:  # there it is nearly a mix of the other two
            waves = np.array([cos, sin])
            derivative -= np.linalg.lstsq(waves.T[valid], derivative[valid])[0] @ waves
        self.rows[own, : self.samples] = cos, sin, derivative
        self.rows[-1, : self.samples] += (before - values[0] * cos - values[1] * sin) * valid
        self.coefficients[own], self.lines[line], self._phases[line] = (*values, 0.0), frequency, phase

    def _tune(self) -> None:
        """Gauss–Newton steps in the frequencies."""
        for _ in range(_MOST_TUNINGS):
            moved = False
            for line, frequency in enumerate(self.lines):
                own = self.columns_of(line)
                values, slope = self.coefficients[own][:2].copy(), self.coefficients[own][2]
                bins = float(
                    np.clip(slope / (2 * np.pi * values @ self._phases[line]), -_LONGEST_TUNING, _LONGEST_TUNING)
                )
                bins = min(bins, (self._highest - frequency) * self.samples)
                snr = np.sqrt(values @ np.linalg.solve(self.covariance[own, own][:2, :2], values))
                others = np.array([0.0, *self.lines[:line], *self.lines[line + 1 :]])
                room = np.abs((others - frequency) * self.samples - bins).min() > _CLOSEST
                if room and max(snr * (np.pi * bins) ** 2, np.pi * abs(bins) * snr / 2) > _MISTUNED:
                    self._place(line, frequency + bins / self.samples, values)
                    moved = True
            if not moved:
                return
            self._solve()


def _towering_line(residual: Floats, valid: Flags) -> tuple[float, Floats] | None:
    """The frequency, cosine and sine of the strongest sinusoid, if it is much of the series and no part of a bump."""
    observed, length = residual * valid, 2 * fft.next_fast_len(len(valid), real=True)
    modes = rfft(observed, length)
    power = modes.real**2 + modes.imag**2
    peak, count = int(np.argmax(power)), np.count_nonzero(valid)
    near = power[max(peak - 4 * MAX_LINE_BINS, 0) : peak + 4 * MAX_LINE_BINS]
    if peak <= 16 or 2 * power[peak] / count < _TOWERING_SHARE * (observed @ observed):
        return None
    beside = power[max(peak - 2 * _BESIDE, 0) : peak + 2 * _BESIDE + 1]
    if power[peak] < max(_TOWERING * np.median(near), _SHARP * np.median(beside)):
        return None
    if peak == len(power) - 1:  # half a bin lower, the line has a sine as well
        peak -= 1
    amplitude = 2 * modes[peak] * np.exp(2j * np.pi * peak / length * (len(valid) // 2)) / count
    return peak / length, np.array([amplitude.real, -amplitude.imag])
