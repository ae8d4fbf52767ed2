"""Exact GLS of a series on its regressors and on the lines found so far, in the continuum of its noise."""

from typing import Self

import numpy as np
from attrs import define, evolve, field
from scipy import fft, ndimage

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.problem import Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError
from microscope_core.numerics.alternation import Learnt, learn_spectrum
from microscope_core.numerics.autoregression import first_autoregression
from microscope_core.numerics.fourier import rfft
from microscope_core.numerics.gaps import FAIRLY_LONG, GapSolver
from microscope_core.numerics.precision import Circulant
from microscope_core.numerics.regression import Regression

# A line is a cosine, a sine, and their derivative by frequency.
COLUMNS = 3
# In bins. What is narrower than this is a signal, and what is wider is noise.
_NARROWEST_NOISE = 41
# A line towers if it has this share of the variance, and this ratio to the power round it. So many are looked for.
_TOWERING_SHARE, _TOWERING, _MOST_TOWERING = 0.08, 300.0, 12
# The least variance of a residual whose series has a variance of one.
_ROUNDING = 1e-24
_PADDING, _MOST_ITERATIONS = 2048, 30
# A design holds a trend already if it leaves this mean square of one, judged on one sample in so many.
_FITTED_ALREADY, _THINNED = 0.01, 17
# The error left in the residual, in χ²; and in the regressors, as a share, for a short and for a long series.
_CHI2, _SHARES = 0.05, (1e-6, 1e-3)
# A frequency is tuned until what the derivative cannot follow is under this many σ; by at most so many bins a step.
_MISTUNED, _MOST_TUNINGS, _LONGEST_TUNING = 0.3, 8, 0.3
# A preconditioner does not serve a spectrum that has lost a peak this high.
_STALE = 1e4
# In bins: a line is not tuned nearer than this to another, or to either end of the spectrum.
_CLOSEST = 0.6


def without_lines(spectrum: Spectrum, samples: int, fs: float) -> Spectrum:
    """Without its narrow peaks."""
    frequencies = np.r_[0.25, 1 : samples // 2 + 1] * fs / samples
    level = np.pad(np.log(spectrum(frequencies)), _NARROWEST_NOISE, mode="edge")
    opened = ndimage.grey_opening(level, (_NARROWEST_NOISE,))[_NARROWEST_NOISE:-_NARROWEST_NOISE]
    if np.max(level[_NARROWEST_NOISE:-_NARROWEST_NOISE] - opened) < 0.02:
        return spectrum
    return Spectrum(frequencies, np.exp(opened))


@define(eq=False)
class LineFit:
    """Everything is in the units of `regression`. Frequencies are in cycles a sample; t counts from the middle one.

    rows: its basis, each line's columns, and the residual, all filled. gain: a signal's factor at each sample.
    """

    regression: Regression
    solver: GapSolver
    rows: Floats
    coefficients: Floats
    gain: Floats
    settled: bool
    lines: list[float] = field(factory=list)
    covariance: Floats = field(init=False)
    _phases: list[Floats] = field(init=False, factory=list)
    _solved: bool = field(init=False, default=False)

    @classmethod
    def of(cls, problem: Problem, gain: Floats, rng: np.random.Generator) -> Self:
        samples = len(problem.y)
        # On a short circle, red noise would have to meet its own start. A trend takes up what it misses that by.
        problem, padding = (_with_trend(problem), _PADDING) if samples >= FAIRLY_LONG else (problem, samples)
        regression = Regression.of(evolve(problem, drift=tuple(range(len(problem.names)))), free_offset=True)
        if regression.noise_free:
            raise AnalysisError("The regressors fit the data to rounding error, so nothing is left to search.")
        size = fft.next_fast_len(samples + padding, real=True)
        if _towering_line(regression.residual, regression.valid) is None:
            learnt = _learnt(regression, size, rng)
            fit = cls(regression, learnt.solver, learnt.rows, learnt.coefficients, gain, learnt.settled)
            fit._weight_by(learnt.spectrum)
            return fit
        solver = GapSolver(Circulant(np.ones(size // 2 + 1), size), regression.valid)
        rows = solver.pad(regression.basis, regression.residual)
        fit = cls(regression, solver, rows, np.zeros(len(regression.basis)), gain, settled=True)
        fit._fit_towering_lines()
        fit.relearn(rng)
        return fit

    @property
    def samples(self) -> int:
        return len(self.gain)

    @property
    def converged(self) -> bool:
        return self.settled and self._solved

    def columns_of(self, line: int) -> slice:
        first = len(self.regression.basis) + COLUMNS * line
        return slice(first, first + COLUMNS)

    def add(self, cycles: Floats, values: Floats) -> None:
        """values: the first guess at each line's cosine and sine, shape (lines, 2)."""
        new = np.zeros((COLUMNS * len(cycles), self.rows.shape[1]))
        self.rows, self.coefficients = (
            np.vstack([self.rows[:-1], new, self.rows[-1:]]),
            np.r_[self.coefficients, new[:, 0]],
        )
        for frequency, guess in zip(cycles, values, strict=True):
            self.lines.append(frequency)
            self._phases.append(guess)
            self._place(len(self.lines) - 1, frequency, guess)
        self._solve()
        self._tune()

    def relearn(self, rng: np.random.Generator) -> None:
        """The spectrum, from a residual that the lines have left."""
        valid, count = self.regression.valid, len(self.rows) - 1
        columns = self.rows[:-1, : self.samples].T
        problem = Problem(self.rows[-1, : self.samples], columns, valid, self.regression.fs, drift=tuple(range(count)))
        regression = Regression.of(problem)
        if np.mean(problem.y[valid] ** 2) > _ROUNDING:
            learnt = _learnt(regression, self.solver.precision.size, rng)
            self.settled = learnt.settled
            self._weight_by(Spectrum(learnt.spectrum.frequencies, learnt.spectrum.density * regression.scale**2))
            self._tune()

    def frequency_sigma(self, line: int) -> float:
        own = self.columns_of(line)
        amplitude = np.hypot(*self.coefficients[own][:2])
        return float(np.sqrt(self.covariance[own, own][-1, -1]) / (2 * np.pi * self.samples * amplitude))

    def _fit_towering_lines(self) -> None:
        """In white noise. The spectrum could not be learnt beside them, or only slowly."""
        valid, fs = self.regression.valid, self.regression.fs
        while len(self.lines) < _MOST_TOWERING and (line := _towering_line(self.rows[-1, : self.samples], valid)):
            if np.any(np.abs(np.array(self.lines) - line[0]) * self.samples < 1):
                return
            self.add(np.array([line[0]]), np.array([line[1]]))
            for _ in range(2):  # the less that is left, the finer the tuning
                variance = max(float(np.mean(self.rows[-1, : self.samples][valid] ** 2)), _ROUNDING)
                self._weight_by(Spectrum(np.array([fs / 2]), np.array([2 * variance / fs])))
                self._tune()

    def _weight_by(self, spectrum: Spectrum) -> None:
        fs, before = self.regression.fs, self.solver.precision.circulant.weight
        self.solver.precision = Circulant.of(without_lines(spectrum, self.samples, fs), fs, self.solver.precision.size)
        if np.max(self.solver.precision.weight / before) > _STALE:
            self.solver = GapSolver(self.solver.precision, self.regression.valid)
        self._solve()

    def _solve(self) -> None:
        share = _SHARES[self.samples >= FAIRLY_LONG]
        for _ in range(_MOST_TUNINGS):
            solution = self.solver.regress(self.rows, absolute=_CHI2, relative=share)
            self.coefficients, self.covariance = self.coefficients + solution.coefficients, solution.covariance
            # A large step brings the regressors' own errors into the residual.
            step = solution.coefficients / np.sqrt(np.diag(solution.covariance))
            if share * step @ step < _CHI2 or not solution.converged:
                break
        self._solved = solution.converged

    def _place(self, line: int, frequency: float, values: Floats) -> None:
        own, valid, times = self.columns_of(line), self.regression.valid, np.arange(self.samples) - self.samples // 2
        cos, sin = np.cos(2 * np.pi * frequency * times) * self.gain, np.sin(2 * np.pi * frequency * times) * self.gain
        phase, before = values / np.hypot(*values), self.coefficients[own] @ self.rows[own, : self.samples]
        self.rows[own, : self.samples] = cos, sin, times / self.samples * (phase[1] * cos - phase[0] * sin)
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
                snr = np.hypot(*values) / np.sqrt(self.covariance[own, own].diagonal()[:2].mean())
                others = np.array([0.0, 0.5, *self.lines[:line], *self.lines[line + 1 :]])
                room = np.abs((others - frequency) * self.samples - bins).min() > _CLOSEST
                if room and max(snr * (np.pi * bins) ** 2, np.pi * abs(bins) * min(snr, 30) / 2) > _MISTUNED:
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
    near = power[max(peak - 4 * _NARROWEST_NOISE, 0) : peak + 4 * _NARROWEST_NOISE]
    if not 16 < peak < len(power) - 16 or 2 * power[peak] / count < _TOWERING_SHARE * (observed @ observed):
        return None
    amplitude = 2 * modes[peak] * np.exp(2j * np.pi * peak / length * (len(valid) // 2)) / count
    return (
        (peak / length, np.array([amplitude.real, -amplitude.imag]))
        if power[peak] > _TOWERING * np.median(near)
        else None
    )


def _learnt(regression: Regression, size: int, rng: np.random.Generator) -> Learnt:
    fs = regression.fs
    first = regression.noise or first_autoregression(regression, 64).spectrum(fs, 8192)
    return learn_spectrum(regression, first, lambda noise: Circulant.of(noise, fs, size), _MOST_ITERATIONS, rng)


def _with_trend(problem: Problem) -> Problem:
    trend, places = np.linspace(-1, 1, len(problem.y)), np.flatnonzero(problem.valid)[::_THINNED]
    columns = problem.design[places] / (np.abs(problem.design[places]).max(axis=0) + np.finfo(float).tiny)
    if np.mean((trend[places] - columns @ np.linalg.lstsq(columns, trend[places])[0]) ** 2) < _FITTED_ALREADY:
        return problem
    return evolve(problem, design=np.vstack([problem.design.T, trend]).T, names=(*problem.names, "a trend"))
