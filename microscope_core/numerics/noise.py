"""The noise model of one series, and generalised least squares (GLS) under it.

A `Noise` pairs a power spectral density (PSD), estimated or given, with a solver that applies C_oo⁻¹, the inverse
covariance of the observed samples. Fitting, gap filling, cleaning, the frequency scan and the null tests all use it.

The usual solver is a `GapSolver`. It pads the series to an FFT length `size` and treats the noise as periodic
(circulant embedding), so that the inverse covariance Q is applied by FFT. It fills the gaps and the padding with their
conditional mean by preconditioned conjugate gradients. The named noise models use a Kalman filter instead.

A periodic covariance misstates the variance of slow signals in red noise. `Noise.fit` measures this wrap-around error
for each signal, which is each regressor that is not a drift. While the error is too large, it solves again:

1. with a tighter conjugate-gradient tolerance, since the solver's own error can look like wrap-around error;
2. then with longer padding;
3. then with the exact Toeplitz (non-periodic) covariance.

Each signal's variance is enlarged by whatever wrap-around error is left.
"""

from typing import Self, TypeGuard, cast

import numpy as np
from attrs import evolve, field, fields, frozen
from scipy import linalg

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError
from microscope_core.numerics import solver_policy
from microscope_core.numerics.fourier import rfft
from microscope_core.numerics.gaps import GapSolver
from microscope_core.numerics.gls import Solution, Solver
from microscope_core.numerics.lorentzian_mixture import kalman_filter_for
from microscope_core.numerics.observed import ObservedSolver
from microscope_core.numerics.precision import Circulant
from microscope_core.numerics.regression import Regression
from microscope_core.numerics.smoothing import without_lines
from microscope_core.numerics.solver_policy import Tolerance
from microscope_core.numerics.state_space import KalmanSolver
from microscope_core.numerics.wrap_around import unwrap_padding, wrap_around_variance

# This is added to the diagonal of the regressors' correlation matrix before inverting it, because their Fourier
# transforms are stored in single precision.
_RIDGE = 1e-10
# The most steps of iterative refinement after a fit's first solve. Each leaves about a hundredth of the last's error.
_MAX_REFINEMENTS = 3


@frozen(eq=False, slots=False)
class Noise:
    """The noise of one series: its PSD, and a solver for its observed samples.

    spectrum: the one-sided PSD, in the square of the series' own unit per Hz.
    solver: applies the inverse covariance of the series divided by `unit`. Only `fit` and `weigh` work with any solver.
        The other operations need a `GapSolver`.
    fs: the sampling rate, in Hz.
    unit: a typical size of the noise, in the series' own unit. Dividing by it keeps the solver's numbers near one.
    accuracy: the tolerances of a fit, and the compute budget that the solves are charged to.
    `psd_converged`: whether the estimation of the PSD converged.
    """

    spectrum: Spectrum
    solver: Solver
    fs: float
    unit: float
    accuracy: Accuracy
    psd_converged: bool = True

    @classmethod
    def stationary(
        cls, spectrum: Spectrum, series: Problem | Regression, unit: float, size: int = 0, white: Floats | None = None
    ) -> Self:
        """Return stationary noise of the PSD `spectrum`, with a `GapSolver` for the valid samples of `series`.

        unit: a typical size of the noise, in the series' own unit.
        size: the FFT length of the circulant embedding. With 0, the default padding is used.
        white: an extra white-noise variance for each sample, shape (n,), in units of `unit`².
        """
        size = size or solver_policy.embedding_size(len(series.valid))
        precision = Circulant.of(spectrum.times(unit**-2), series.fs, size)
        solver = GapSolver(precision, series.valid, accuracy=series.accuracy, white=white)
        return cls(spectrum, solver, series.fs, unit, series.accuracy)

    @classmethod
    def of(cls, fit: Fit, problem: Problem, *, on_circle: bool = True) -> "Noise":
        """Return the noise that `fit`, a fit of `problem`, assumed.

        The fit's own solver is reused if it has one for the same gaps and the same PSD. Otherwise one is built from
        the fit's public fields.

        on_circle: the solver must be a `GapSolver` on a circulant embedding, provided that the samples lie on a grid.
            If false, a Kalman filter is reused too.
        """
        if isinstance(fit, NoiseFit) and fit.noise_with_solver._is_stated_by(fit, problem):
            precision = getattr(fit.noise_with_solver.solver, "precision", None)
            if isinstance(precision, Circulant) or (precision is None and not on_circle):
                return fit.noise_with_solver.with_accuracy(problem.accuracy)
        frequencies = np.linspace(0, problem.fs / 2, 65)[1:]
        rough_variance = fit.noise(frequencies).mean() * problem.fs / 2
        return cls.described_by(fit, problem, float(np.sqrt(rough_variance)))

    @classmethod
    def described_by(cls, fit: Fit, problem: Problem, unit: float) -> "Noise":
        """Return the noise of `fit.noise` and `fit.white_variances`, with a new solver for the samples of `problem`."""
        # A copy tells this noise from that of any solver that the fit may carry.
        spectrum = evolve(fit.noise)
        white = None if fit.white_variances is None else fit.white_variances / unit**2
        if problem.times is None:
            return evolve(cls.stationary(spectrum, problem, unit, white=white), psd_converged=fit.converged)
        solver = kalman_filter_for(spectrum.times(unit**-2), problem.times, problem.valid, problem.fs, white)
        return cls(spectrum, solver, problem.fs, unit, problem.accuracy, fit.converged)

    def _is_stated_by(self, fit: Fit, problem: Problem) -> bool:
        """Return whether this noise has the gaps of `problem`, and the PSD of `fit`, which a plugin may replace."""
        frequencies = self.spectrum.frequencies
        if not (np.array_equal(self.valid, problem.valid) and np.array_equal(fit.noise.frequencies, frequencies)):
            return False
        return bool(np.allclose(fit.noise.density, self.spectrum.density, rtol=1e-9, atol=0))

    @property
    def is_periodic(self) -> bool:
        """Return whether the solver pads the series and treats it as periodic. A Kalman filter does neither."""
        return isinstance(self.solver, GapSolver)

    @property
    def kalman_filter(self) -> KalmanSolver:
        """Return the solver, which must be a Kalman filter. It always is one at uneven times."""
        assert isinstance(self.solver, KalmanSolver)
        return self.solver

    @property
    def converged(self) -> bool:
        """Return whether the estimation of the PSD converged, and every solve so far has too."""
        return self.psd_converged and self.solver.converged

    @property
    def valid(self) -> Flags:
        """Return which samples of the series are observed, shape (n,)."""
        return self.solver.valid

    @property
    def gap_solver(self) -> GapSolver:
        """Return the solver, which must be a `GapSolver`."""
        assert isinstance(self.solver, GapSolver)
        return self.solver

    @property
    def precision(self) -> Circulant:
        """Return the circulant inverse covariance Q of the series divided by `unit`."""
        return self.gap_solver.precision.circulant

    @property
    def log_determinant(self) -> float:
        """Return ln det C_oo, with the covariance in the series' own unit. A solve must have been made.

        A Kalman filter gives it exactly. Otherwise it is Vecchia's block approximation.
        """
        of_unit = 2 * np.count_nonzero(self.valid) * float(np.log(self.unit))
        if not self.is_periodic:
            return self.kalman_filter.log_determinant + of_unit
        solver = self.gap_solver
        power = 1 / self.precision.weight
        if solver.white is not None:  # the PSD must outweigh the most negative of the extra white variances
            power = np.maximum(power, -1.000001 * solver.white[self.valid].min())
        observed_solver = ObservedSolver(power, solver.size, self.valid, 0, self.accuracy, solver.white)
        return observed_solver.log_determinant + of_unit

    def with_accuracy(self, accuracy: Accuracy) -> Self:
        """Return this noise with solves that use the tolerances of `accuracy` and are charged to its compute budget."""
        if accuracy is self.accuracy or not self.is_periodic:  # a Kalman filter is exact
            return self
        return evolve(self, solver=self.gap_solver._copy_with(accuracy), accuracy=accuracy)

    def with_spectrum(self, spectrum: Spectrum) -> Self:
        """Return a copy with another PSD and the same FFT length. A similar PSD reuses the preconditioner."""
        solver = self.gap_solver._copy_with(self.accuracy)
        solver.precision = Circulant.of(spectrum.times(self.unit**-2), self.fs, solver.size)
        return evolve(self, spectrum=spectrum, solver=solver)

    def without_lines(self) -> Self:
        """Return this noise with the narrow peaks of its PSD removed, for use in a fit of sinusoids.

        A sinusoid in the data makes a peak in the estimated PSD. Under that peak, a fit could leave the sinusoid in the
        residual at no cost in χ².
        """
        continuum = without_lines(self.spectrum, len(self.valid), self.fs)
        return self if continuum is self.spectrum else self.with_spectrum(continuum)

    def with_gaps(self, valid: Flags) -> Self:
        """Return this noise with a solver for the observed samples `valid`, shape (n,)."""
        if np.array_equal(valid, self.valid):
            return self
        return evolve(self, solver=self.gap_solver._copy_with(self.accuracy, valid))

    def fit(self, regression: Regression, rows: Floats | None = None, start: Floats | float = 0.0) -> "NoiseFit":
        """Return the GLS fit of `regression.residual` on `regression.basis`, with its wrap-around error controlled.

        `regression.to_fit` converts the result to the problem's own parameters. `regression.scale` must equal `unit`.

        rows: an earlier, rougher fit to go on from, shape (k + 1, size): the filled basis, and then the filled
            residual. The array is changed in place.
        start: the coefficients of that earlier fit, which have already been subtracted from the last row.
        """
        if rows is None:
            rows = self.solver.pad(regression.basis, regression.residual)
        first = self._solve(self.solver, regression, rows, start, solver_policy.final_tolerance(self.accuracy))
        best = self._reduce_wrap_around_error(first, regression)
        if best.rows is not rows:  # another solver gave the answer, so bring this solver's residual into line with it
            rows[-1] -= (best.coefficients - first.coefficients) @ rows[:-1]
            self.gap_solver.fill(rows[-1:], absolute=1.0)
        return NoiseFit(
            best.coefficients,
            self._enlarged_covariance(best, regression),
            self.spectrum.times(self.unit**-2),
            chi2=best.solution.chi2,
            dof=float(np.count_nonzero(self.valid) - len(regression.basis)),
            converged=self.converged and best.solver.converged,
            weights=best.weights,
            residuals=best.rows[-1, : len(self.valid)].copy() if self.is_periodic else None,
            white_variances=self.gap_solver.white if self.is_periodic else None,
            noise_with_solver=self,
            rows=rows,
            coefficients=best.coefficients,
        )

    def fill(self, series: Floats, chi2: float, rng: np.random.Generator | None = None) -> Floats:
        """Return series/unit, padded to shape (size,), with the conditional mean in the gaps and the padding.

        chi2: the solver stops when its error e has eᵀQe below this.
        rng: if given, use a conditional draw instead of the mean. A draw is solved to the solver's default tolerance.
        """
        rows = self.solver.pad(series / self.unit)
        if rng is None:
            self.gap_solver.fill(rows, absolute=chi2)
        else:
            self.gap_solver.draw(rows, rng)
        return np.asarray(rows[0])

    def weigh(self, rows: Floats, chi2: float) -> Floats:
        """Return C_oo⁻¹ applied to each of `rows`, shape (r, size). The rows and C are both in units of `unit`.

        A `GapSolver` first fills the rows in place, until the error e of each has eᵀQe < `chi2`.
        """
        if self.is_periodic:
            self.gap_solver.fill(rows, absolute=chi2)
        return self.solver.weigh(rows)

    def residual(self, filled: Floats, columns: Floats, covariance: Floats, chi2: float) -> Floats:
        """Fit `columns` to `filled` by GLS, leave the filled residual in `filled`, and return the coefficients.

        The gaps and the coefficients are solved together if possible. No regressor is filled then, so many regressors
        cost as much as a few, but the coefficients' covariance is not found.

        filled: a series or an earlier residual, in units of `unit`, shape (size,). It is changed in place.
        columns: the regressors, shape (k, size), with any finite values in the gaps.
        covariance: a rough covariance of the coefficients, shape (k, k), which only serves as a preconditioner.
        chi2: the error that may be left in the residual, in units of χ².
        """
        coefficients = self.gap_solver._minimise_chi2(filled, columns, covariance, chi2)
        if coefficients is not None:
            return coefficients
        # The joint solve was not possible, so fill every regressor and solve the normal equations.
        rows = self.solver.pad(columns, filled)
        absolute = np.r_[np.zeros(len(columns)), chi2]
        relative = np.r_[np.full(len(columns), 1e-6), 0]
        gram, _ = self.solver.products(rows, absolute, relative)
        coefficients = _regularised_inverse(gram[:-1, :-1]) @ gram[:-1, -1]
        filled[:] = rows[-1] - coefficients @ rows[:-1]
        return np.asarray(coefficients)

    def gap_free_covariance(self, columns: Floats) -> Floats:
        """Return the GLS covariance (A Q Aᵀ)⁻¹ that the regressors A would have if no sample were missing.

        `columns` is A, shape (k, size). The result has shape (k, k), and is for the series divided by `unit`.
        """
        return _regularised_inverse(self._circulant_products(columns, self.precision.weight))

    def covariance_of(self, weights: Floats) -> Floats:
        """Return the covariance of weights @ noise, shape (k, k), for `weights` of shape (k, n).

        The noise is in the series' own unit.
        """
        return self._circulant_products(weights, self.unit**2 / self.precision.weight)

    def _circulant_products(self, rows: Floats, eigenvalues: Floats) -> Floats:
        """Return rows M rowsᵀ, shape (r, r), for the circulant matrix M with these `eigenvalues`.

        It is a sum over frequencies, by Parseval's theorem. To save memory, the rows' transforms are scaled to unit
        norm and stored in single precision.
        """
        size = self.precision.size
        # Each bin of a real FFT also stands for its negative frequency, but those at zero and at Nyquist have none.
        gain = np.sqrt(2 * eigenvalues / size)
        gain[[0, -1] if size % 2 == 0 else 0] /= np.sqrt(2)
        modes = np.empty((len(rows), len(gain)), np.complex64)
        norms = np.empty(len(rows))
        for index, row in enumerate(rows):
            transform = rfft(row, size) * gain
            norms[index] = np.linalg.norm(transform) or 1.0
            modes[index] = transform / norms[index]
        # The sums are taken in double precision, over about 2¹⁵ real and imaginary parts at a time.
        correlations = np.zeros((len(rows), len(rows)))
        for chunk in np.array_split(modes.view(np.float32), 1 + (size >> 15), axis=1):
            parts = chunk.astype(float)
            correlations += parts @ parts.T
        return np.asarray(correlations * np.outer(norms, norms))

    def _solve(
        self, solver: Solver, regression: Regression, rows: Floats, start: Floats | float, tolerance: Tolerance
    ) -> "_Attempt":
        """Solve the GLS problem with one solver and one tolerance, and return the answer with its wrap-around errors.

        `rows` and `start` are as in `fit`, but the rows have the length of this `solver`.
        """
        solution = solver.regress(rows, absolute=tolerance.chi2, relative=tolerance.fraction)
        # A relative error in the regressors spoils the same fraction of the step from `start`. So a step that is many σ
        # long is followed by another (iterative refinement).
        refinements = _MAX_REFINEMENTS if solver._iterative else 0
        for _ in range(refinements):
            step = solution.coefficients
            chi2_error = tolerance.fraction * step @ _regularised_inverse(solution.covariance) @ step
            if chi2_error < tolerance.chi2 or not solution.converged:
                break
            start = start + step
            solution = solver.regress(rows, absolute=tolerance.chi2, relative=tolerance.fraction)
        weights = solver.weights(rows, solution)
        wrap_errors = self._wrap_around_errors(solver, regression, weights, solution.covariance)
        return _Attempt(solver, tolerance, rows, start + solution.coefficients, solution, weights, wrap_errors)

    def _reduce_wrap_around_error(self, best: "_Attempt", regression: Regression) -> "_Attempt":
        """Solve again until the wrap-around error is too small to matter, and return the last attempt that succeeded.

        An attempt that fails ends the search, and its work is refunded to the compute budget. The earlier answer is
        still right, because `fit` enlarges its covariance by its wrap-around error. Under an exact accuracy, a failed
        attempt is returned or raised instead.
        """
        work = self.accuracy.compute_budget
        history = [best.largest_wrap_error]  # of the attempts at the present FFT length
        while work.may_refine:
            fallback = self._fallback_solver(best, regression)
            if fallback is None:
                break
            tighter = solver_policy.tighter_tolerance(self.accuracy, best.tolerance, history)
            if tighter and _is_circulant(best.solver):
                solver = cast(Solver, best.solver._copy_with(self.accuracy))
                tolerance = tighter
                rows = best.rows.copy()
            else:
                solver = fallback
                tolerance = solver_policy.final_tolerance(self.accuracy)
                rows = fallback.pad(pad_periodically(best.rows[:, : len(self.valid)], fallback.size))
                history = []
            spent_before = work.spent
            try:
                attempt = self._solve(solver, regression, rows, best.coefficients, tolerance)
            except AnalysisError:
                if self.accuracy.exact:
                    raise
                attempt = None
            succeeded = solver.converged and not work.exhausted
            if attempt is None or not (succeeded or self.accuracy.exact):
                work.give_up_refining(spent_before)
                break
            best = attempt
            history.append(attempt.largest_wrap_error)
        return best

    def _to_tested_signals(self, regression: Regression) -> Floats:
        """Return the rows of `regression.to_values` for the signals whose wrap-around error is measured.

        Columns that were added to stand for a disturbance, which come after the first `accuracy.parameters`, are not.
        """
        return regression.to_values[[index for index in regression.signals if index < self.accuracy.parameters]]

    def _enlarged_covariance(self, attempt: "_Attempt", regression: Regression) -> Floats:
        """Return the attempt's covariance, with each signal's variance enlarged by its own wrap-around error.

        Another parameter's variance grows only as far as it is correlated with that signal. So an offset's large error
        does not widen the error bar of a fast sinusoid.
        """
        covariance = attempt.solution.covariance
        if not len(attempt.wrap_errors):
            return covariance
        to_signals = self._to_tested_signals(regression)
        with_signals = to_signals @ covariance  # the covariance of each signal with each coefficient
        variances = np.sum(with_signals * to_signals, axis=1)
        return np.asarray(covariance + with_signals.T * (attempt.wrap_errors.clip(0) / variances) @ with_signals)

    def _wrap_around_errors(
        self, solver: Solver, regression: Regression, weights: Floats, covariance: Floats
    ) -> Floats:
        """Return the fraction by which each signal's true variance exceeds its variance under the periodic covariance.

        The result is empty if the solver's covariance is not periodic.

        weights, covariance: ∂coefficients/∂y and the covariance of the basis' coefficients, as `solver` found them.
        """
        to_signals = self._to_tested_signals(regression)
        if not (len(to_signals) and _is_circulant(solver)):
            return np.zeros(0)
        samples = len(self.valid)
        # Exact weights would make `response` the identity. Correcting for it makes each signal's weights blind to the
        # other regressors to the last digit, which matters because the noise can be vast along a drift.
        response = weights[:, :samples] @ regression.basis.T
        signal_weights, _ = unwrap_padding(to_signals @ np.linalg.inv(response) @ weights, samples)
        excess = wrap_around_variance(self.spectrum.times(self.unit**-2), self.fs, solver.size, signal_weights)
        variances = np.sum(to_signals @ covariance * to_signals, axis=1)
        return np.asarray(excess / variances)

    def _fallback_solver(self, attempt: "_Attempt", regression: Regression) -> Solver | None:
        """Return a solver with less wrap-around error than that of `attempt`: one with longer padding, or Toeplitz.

        Returns None if the attempt's error is small enough, or if no other solver can do better.
        """
        solver = attempt.solver
        if not _is_circulant(solver):
            return None
        weight = solver.precision.circulant.weight
        wrap_error = attempt.largest_wrap_error
        size = solver_policy.next_embedding_size(self.accuracy, weight, self.valid, solver.size, wrap_error)
        if size is None:
            spectrum = self.spectrum.times(self.unit**-2)
            return ObservedSolver.toeplitz(spectrum, self.valid, self.fs, self.accuracy, solver.white)
        if size == solver.size:
            return None
        return Noise.stationary(self.spectrum, regression, self.unit, size, solver.white).solver


@frozen(eq=False)
class _Attempt:
    """One GLS answer, from one solver at one tolerance.

    solver: the solver that gave the answer.
    tolerance: the error that the solver was allowed.
    rows: the basis and then the residual, as the solver has filled them, shape (k + 1, solver.size).
    coefficients: the fitted coefficients of the basis, shape (k,).
    solution: the result of the last solve. It has the covariance and χ², but its coefficients are only the last step.
    weights: ∂coefficients/∂y, shape (k, solver.size).
    wrap_errors: for each signal, the fraction by which its true variance exceeds that in `solution`, with its sign.
    """

    solver: Solver
    tolerance: Tolerance
    rows: Floats
    coefficients: Floats
    solution: Solution
    weights: Floats
    wrap_errors: Floats

    @property
    def largest_wrap_error(self) -> float:
        """Return the largest magnitude among `wrap_errors`, or 0 if there are none."""
        return float(np.abs(self.wrap_errors).max(initial=0))


@frozen(eq=False, kw_only=True)
class NoiseFit(Fit):
    """A `Fit` that also holds its solver and filled rows, so that cleaning and scanning need not compute them again.

    `noise_with_solver`: the noise that the fit assumed, with its solver.
    rows: the regression's basis and then its residual, as that solver has filled them, shape (k + 1, size).
    coefficients: the fitted coefficients of that basis, shape (k,). `Regression.to_fit` does not convert them.
    """

    noise_with_solver: Noise = field(repr=False)
    rows: Floats = field(repr=False)
    coefficients: Floats = field(repr=False)


def without_solver(fit: Fit) -> Fit:
    """Return `fit` as a plain `Fit`, without any solver and filled rows, which are several times the data's size."""
    if not isinstance(fit, NoiseFit):
        return fit
    return Fit(**{attribute.name: getattr(fit, attribute.name) for attribute in fields(Fit)})


def pad_periodically(columns: Floats, size: int) -> Floats:
    """Pad each series in `columns`, shape (k, n), to `size` samples, so that it has no jump when taken as periodic.

    The padding goes from the series' last value back to its first along a raised cosine.
    """
    samples = columns.shape[1]
    blend = np.sin(np.pi / 2 * np.linspace(0, 1, size - samples + 2)[1:-1]) ** 2
    return np.hstack([columns, columns[:, -1:] * (1 - blend) + columns[:, :1] * blend])


def _is_circulant(solver: Solver) -> TypeGuard[GapSolver]:
    """Return whether the solver's covariance is exactly periodic, and so has a wrap-around error."""
    return isinstance(solver, GapSolver) and isinstance(solver.precision, Circulant)


def _regularised_inverse(matrix: Floats) -> Floats:
    """Return the inverse of a Gram or covariance matrix, with a small ridge in case the matrix is singular."""
    norms = np.sqrt(np.abs(np.diag(matrix))) + np.finfo(float).tiny ** 0.25
    scales = np.outer(norms, norms)
    return np.asarray(linalg.pinvh(matrix / scales + _RIDGE * np.eye(len(matrix))) / scales)
