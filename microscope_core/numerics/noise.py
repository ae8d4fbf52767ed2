"""The noise of one series, however it was come by. Fitting, filling, cleaning, scanning and the null tests use it."""

from contextlib import suppress
from typing import Self, TypeGuard, cast

import numpy as np
from attrs import evolve, field, fields, frozen
from scipy import linalg

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError
from microscope_core.numerics import short_cuts
from microscope_core.numerics.ends import opened, variance_lost
from microscope_core.numerics.fourier import rfft
from microscope_core.numerics.gaps import GapSolver
from microscope_core.numerics.gls import Solution, Solver
from microscope_core.numerics.observed import ObservedSolver
from microscope_core.numerics.precision import Circulant
from microscope_core.numerics.regression import Regression
from microscope_core.numerics.short_cuts import Tolerance
from microscope_core.numerics.smoothing import without_lines

# Added to the diagonal of the regressors' correlation: their transforms are kept in single precision.
_RIDGE = 1e-10
# Each leaves about a hundredth of the last.
_MOST_FURTHER_STEPS = 3


@frozen(eq=False, slots=False)
class Noise:
    """A `spectrum` in the series' own unit, and a `solver` for its observed samples, which works in units of `unit`.

    settled: whatever learnt the spectrum came to an end.
    """

    spectrum: Spectrum
    solver: Solver
    fs: float
    unit: float
    accuracy: Accuracy
    settled: bool = True

    @classmethod
    def stationary(
        cls, spectrum: Spectrum, series: Problem | Regression, unit: float, size: int = 0, white: Floats | None = None
    ) -> Self:
        """On a circle of `size` samples, for the valid samples of `series`."""
        size = size or short_cuts.circle_size(len(series.valid))
        precision = Circulant.of(spectrum.times(unit**-2), series.fs, size)
        solver = GapSolver(precision, series.valid, accuracy=series.accuracy, white=white)
        return cls(spectrum, solver, series.fs, unit, series.accuracy)

    @classmethod
    def of(cls, fit: Fit, problem: Problem, *, on_circle: bool = True) -> "Noise":
        """The noise that a fit of `problem` assumed: its own, or else one on a circle with its spectrum."""
        if isinstance(fit, NoiseFit) and np.array_equal(fit.held.valid, problem.valid):
            precision = getattr(fit.held.solver, "precision", None)
            if isinstance(precision, Circulant) or (precision is None and not on_circle):
                return fit.held.allowed(problem.accuracy)
        power = fit.noise(np.linspace(0, problem.fs / 2, 65)[1:]).mean() * problem.fs / 2
        return evolve(cls.stationary(fit.noise, problem, float(np.sqrt(power))), settled=fit.converged)

    @property
    def converged(self) -> bool:
        """Of the learning, and of every solve so far."""
        return self.settled and self.solver.converged

    @property
    def valid(self) -> Flags:
        return self.solver.valid

    @property
    def circle(self) -> GapSolver:
        assert isinstance(self.solver, GapSolver)
        return self.solver

    @property
    def precision(self) -> Circulant:
        return self.circle.precision.circulant

    @property
    def log_determinant(self) -> float:
        """Of the observed samples' covariance in the series' own unit, roughly."""
        solver, power = self.circle, 1 / self.precision.weight
        power = power if solver.white is None else np.maximum(power, -1.000001 * solver.white[self.valid].min())
        observed = ObservedSolver(power, solver.size, self.valid, 0, self.accuracy, solver.white)
        return observed.log_determinant + 2 * np.count_nonzero(self.valid) * float(np.log(self.unit))

    def allowed(self, accuracy: Accuracy) -> Self:
        """The same, drawing on other work."""
        return (
            self if accuracy is self.accuracy else evolve(self, solver=self.circle._like(accuracy), accuracy=accuracy)
        )

    def with_spectrum(self, spectrum: Spectrum) -> Self:
        """On the same circle. The preconditioner serves on if it can."""
        solver = self.circle._like(self.accuracy)
        solver.precision = Circulant.of(spectrum.times(self.unit**-2), self.fs, solver.size)
        return evolve(self, spectrum=spectrum, solver=solver)

    def without_lines(self) -> Self:
        """For a fit of lines: under a peak that it has made itself, a line could be left in the residual at no cost."""
        continuum = without_lines(self.spectrum, len(self.valid), self.fs)
        return self if continuum is self.spectrum else self.with_spectrum(continuum)

    def with_gaps(self, valid: Flags) -> Self:
        if np.array_equal(valid, self.valid):
            return self
        return evolve(self, solver=self.circle._like(self.accuracy, valid))

    def fit(self, regression: Regression, rows: Floats | None = None, start: Floats | float = 0.0) -> "NoiseFit":
        """GLS of `regression.residual` on its basis, for `regression.to_fit`. Its scale must be `unit`.

        rows: the basis and the residual that the coefficients `start` leave, if they have been filled roughly.
        """
        rows = self.solver.pad(regression.basis, regression.residual) if rows is None else rows
        first = self._solved(self.solver, regression, rows, start, short_cuts.final_tolerance(self.accuracy))
        best = self._with_ends_apart(first, regression)
        if best.rows is not rows:
            rows[-1] -= (best.coefficients - first.coefficients) @ rows[:-1]
            self.circle.fill(rows[-1:], absolute=1.0)
        return NoiseFit(
            best.coefficients,
            best.solution.covariance * (1 + best.hidden.max(initial=0)),
            self.spectrum.times(self.unit**-2),
            chi2=best.solution.chi2,
            dof=float(np.count_nonzero(self.valid) - len(regression.basis)),
            converged=self.converged and best.solver.converged,
            weights=best.weights,
            residuals=best.rows[-1, : len(self.valid)].copy() if isinstance(self.solver, GapSolver) else None,
            held=self,
            rows=rows,
            coefficients=best.coefficients,
        )

    def fill(self, series: Floats, chi2: float, rng: np.random.Generator | None = None) -> Floats:
        """Over `unit`, round the circle, with the conditional mean in its gaps to this error; with `rng`, a draw."""
        rows = self.solver.pad(series / self.unit)
        self.circle.fill(rows, absolute=chi2) if rng is None else self.circle.draw(rows, rng)
        return np.asarray(rows[0])

    def weigh(self, rows: Floats, chi2: float) -> Floats:
        """C_oo⁻¹ rows in units of `unit`, to this error. The rows, shape (r, size), may come back filled."""
        if isinstance(self.solver, GapSolver):
            self.solver.fill(rows, absolute=chi2)
        return self.solver.weigh(rows)

    def residual(self, filled: Floats, columns: Floats, covariance: Floats, chi2: float) -> Floats:
        """Bring `filled`, shape (size,), to the filled GLS residual, in place. Returns the coefficients' step.

        No regressor is filled if that can be helped, so many cost as much as a few, and there is no covariance.
        columns: shape (k, size), with any finite values in the gaps. covariance: roughly theirs.
        """
        if (step := self.circle._minimise(filled, columns, covariance, chi2)) is not None:
            return step
        rows = self.solver.pad(columns, filled)
        gram = self.solver.products(rows, np.r_[np.zeros(len(columns)), chi2], np.r_[np.full(len(columns), 1e-6), 0])[0]
        step = _inverse(gram[:-1, :-1]) @ gram[:-1, -1]
        filled[:] = rows[-1] - step @ rows[:-1]
        return np.asarray(step)

    def complete_covariance(self, columns: Floats) -> Floats:
        """(A Q Aᵀ)⁻¹ of columns of shape (k, size), over `unit`², as if no sample were missing."""
        return _inverse(self._products(columns, self.precision.weight))

    def covariance_of(self, weights: Floats) -> Floats:
        """Of weights @ noise, for weights of shape (k, n)."""
        return self._products(weights, self.unit**2 / self.precision.weight)

    def _products(self, rows: Floats, gain: Floats) -> Floats:
        size = self.precision.size
        root = np.sqrt(2 * gain / size)
        root[0] /= np.sqrt(2)
        modes, norms = np.empty((len(rows), len(root)), np.complex64), np.empty(len(rows))
        for index, row in enumerate(rows):
            whitened = rfft(row, size) * root
            norms[index] = np.linalg.norm(whitened) or 1.0
            modes[index] = whitened / norms[index]
        parts = (part.astype(float) for part in np.array_split(modes.view(np.float32), 1 + (size >> 15), axis=1))
        return np.asarray(sum(part @ part.T for part in parts) * np.outer(norms, norms))

    def _solved(
        self, solver: Solver, regression: Regression, rows: Floats, start: Floats | float, tolerance: Tolerance
    ) -> "_Solved":
        solution = solver.regress(rows, absolute=tolerance.chi2, relative=tolerance.share)
        # The regressors' error also spoils that share of the step from `start`, so a long step is followed by another.
        for _ in range(_MOST_FURTHER_STEPS if solver._iterative else 0):
            step = solution.coefficients
            if tolerance.share * step @ _inverse(solution.covariance) @ step < tolerance.chi2 or not solution.converged:
                break
            start, solution = start + step, solver.regress(rows, absolute=tolerance.chi2, relative=tolerance.share)
        weights = solver.weights(rows, solution)
        hidden = self._hidden_shares(solver, regression, weights, solution.covariance)
        return _Solved(solver, tolerance, rows, start + solution.coefficients, solution, weights, hidden)

    def _with_ends_apart(self, best: "_Solved", regression: Regression) -> "_Solved":
        """Solved more finely, or on a longer circle, until that hides too little to matter.

        A try that fails is given up and costs the answer no work: an error that allows for what is hidden is right too.
        """
        work, excesses = self.accuracy.work, [best.excess]
        while work.may_refine and (opener := self._opener(best, regression)) is not None:
            finer = short_cuts.tolerance_for_ends(self.accuracy, best.tolerance, excesses)
            if finer and _is_circle(best.solver):
                solver, rows, tolerance = cast(Solver, best.solver._like(self.accuracy)), best.rows.copy(), finer
            else:
                solver, tolerance = opener, short_cuts.final_tolerance(self.accuracy)
                rows = opener.pad(closed(best.rows[:, : len(self.valid)], opener.size))
            spent, tried = work.spent, None
            with suppress(*() if self.accuracy.exact else (AnalysisError,)):
                tried = self._solved(solver, regression, rows, best.coefficients, tolerance)
            if tried and (self.accuracy.exact or (solver.converged and not work.exhausted)):
                best, excesses = tried, [*(excesses if finer else ()), tried.excess]
            else:
                work.give_up_refining(spent)
                break
        return best

    def _hidden_shares(self, solver: Solver, regression: Regression, weights: Floats, covariance: Floats) -> Floats:
        """By what share each signal's true variance exceeds that on the solver's circle."""
        wanted = [index for index in regression.signals if index < self.accuracy.parameters]
        mixes, samples = regression.to_values[wanted], len(self.valid)
        if not (len(mixes) and _is_circle(solver)):
            return np.zeros(0)
        # Made blind to the other regressors to the last digit: the noise can be vast along a drift.
        own = opened(mixes @ np.linalg.inv(weights[:, :samples] @ regression.basis.T) @ weights, samples)[0]
        lost = variance_lost(self.spectrum.times(self.unit**-2), self.fs, solver.size, own)
        return np.asarray(lost / np.sum(mixes @ covariance * mixes, axis=1))

    def _opener(self, solved: "_Solved", regression: Regression) -> Solver | None:
        """A solver that keeps the ends further apart, if this one's circle has hidden too much and there is one."""
        if not _is_circle(solver := solved.solver):
            return None
        weight = solver.precision.circulant.weight
        size = short_cuts.next_circle(self.accuracy, weight, self.valid, solver.size, solved.excess)
        if size is None:
            spectrum = self.spectrum.times(self.unit**-2)
            return ObservedSolver.open_ended(spectrum, self.valid, self.fs, self.accuracy, solver.white)
        if size == solver.size:
            return None
        return Noise.stationary(self.spectrum, regression, self.unit, size, solver.white).solver


@frozen(eq=False)
class _Solved:
    """rows: as the solver has filled them. hidden: see `Noise._hidden_shares`."""

    solver: Solver
    tolerance: Tolerance
    rows: Floats
    coefficients: Floats
    solution: Solution
    weights: Floats
    hidden: Floats

    @property
    def excess(self) -> float:
        return float(np.abs(self.hidden).max(initial=0))


@frozen(eq=False, kw_only=True)
class NoiseFit(Fit):
    """A fit that holds on to its solver's work, so that cleaning and scanning go on from there.

    rows, coefficients: the regression's basis and residual as the solver of `held` has filled them, and the fit.
    """

    held: Noise = field(repr=False)
    rows: Floats = field(repr=False)
    coefficients: Floats = field(repr=False)


def bare(fit: Fit) -> Fit:
    """Without the solver's work, which is several times the size of the data."""
    return Fit(**{part.name: getattr(fit, part.name) for part in fields(Fit)}) if isinstance(fit, NoiseFit) else fit


def closed(columns: Floats, size: int) -> Floats:
    """Columns of shape (k, n), continued smoothly round a circle of `size` samples to meet their own start."""
    samples = columns.shape[1]
    blend = np.sin(np.pi / 2 * np.linspace(0, 1, size - samples + 2)[1:-1]) ** 2
    return np.hstack([columns, columns[:, -1:] * (1 - blend) + columns[:, :1] * blend])


def _is_circle(solver: Solver) -> TypeGuard[GapSolver]:
    return isinstance(solver, GapSolver) and isinstance(solver.precision, Circulant)


def _inverse(gram: Floats) -> Floats:
    norms = np.sqrt(np.abs(np.diag(gram))) + np.finfo(float).tiny ** 0.25
    scales = np.outer(norms, norms)
    return np.asarray(linalg.pinvh(gram / scales + _RIDGE * np.eye(len(gram))) / scales)
