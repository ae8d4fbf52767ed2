"""Gaussian conditioning across gaps, by preconditioned conjugate gradients on a circulant embedding.

Stationary noise has a Toeplitz covariance C. The series is padded to an FFT length and treated as periodic (circulant
embedding), so that the inverse covariance Q is applied by two FFTs. The padding counts as missing samples, which keeps
the two ends of the series apart. With m the missing samples and o the observed ones, the conditional mean x_m solves

    Q_mm x_m = −Q_mo x_o

For a series x that is filled so, Q x is zero in the gaps and equals C_oo⁻¹ x_o elsewhere. Filling the data and every
regressor therefore gives exact generalised least squares (GLS) on the observed samples. The estimators `mecm` and
`karma`, the cleaning and the frequency scan all rest on this solver.

There are four methods. `solver_policy.py` ranks them, and the solver moves on to the next if one converges slowly:

- "banded": conjugate gradients on the equation above, preconditioned by a banded Cholesky factor of the tapered Q_mm.
- "kaiser": the same with another taper, which suits a smooth spectrum that spans many decades.
- "dense": conjugate gradients again, but with the full Cholesky factor of Q_mm, so that one step is exact.
- "observed": solve C_oo w = x_o instead, with `observed.py`, and take x_m = C_mo w.

The energy of a row x means xᵀQx, which for noise is its χ². All tolerances are on the energy of a row's error.
"""

from copy import copy
from typing import Any

import numpy as np
from attrs import define, evolve, field

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.numerics import preconditioner, solver_policy
from microscope_core.numerics.conjugate_gradients import conjugate_gradients
from microscope_core.numerics.gls import Bound, Solution, Solver, weighting_tolerance
from microscope_core.numerics.observed import ObservedSolver
from microscope_core.numerics.precision import Circulant, Precision

# The most conjugate-gradient steps in one solve. The banded method needs 5 to 20 on the benchmark cases. Past this
# many, another method is cheaper.
_MAX_STEPS = 40
# One step of the dense method is exact, so its tolerances are multiplied by this factor to make sure that it is taken.
_DENSE_TOLERANCE_FACTOR = 1e-3
# If filling lowers a row's energy by more than this factor, the Gram matrix is computed afresh, because updating it
# would lose too many digits to cancellation.
_MAX_CANCELLATION = 100
# A dot product in single precision runs over this many samples at a time. The parts are added in double precision.
_SAMPLES_PER_PARTIAL_SUM = 1 << 14
# A preconditioner is reused while the spectrum stays within this factor of the one for which it was built. A new one
# costs some 20 steps, which is more than such a change was measured to add.
_MAX_SPECTRUM_CHANGE = 10
# The two spectra are compared in this many logarithmically spaced bands. Narrower changes only add a step or two.
_COMPARED_BANDS = 16
# The first of those bands holds the periods that are too long for a preconditioner's band to span. It takes one in
# this many of the frequency bins.
_FIRST_BAND_DIVISOR = 200
# In a short series, the first band still takes this many bins.
_MIN_BINS_IN_FIRST_BAND = 32
# For a fit's weights, this many samples of padding next to each end of the series are solved exactly. That is more
# samples than a steep spectrum ties together.
_EXACT_END_SAMPLES = 64


@define(eq=False)
class GapSolver(Solver):
    """Fills the missing samples of a series with their conditional mean, and so gives exact GLS on the observed ones.

    With Q the inverse covariance, m the missing samples and o the observed ones, the conditional mean is
    x_m = −Q_mm⁻¹ Q_mo x_o. It is found by preconditioned conjugate gradients with FFT products. Where that is slow, or
    most samples are missing, the solver gets the same answer by solving for the observed samples instead.

    precision: Q. It may be replaced between solves, and the preconditioner is reused if the new one is similar.
    valid: which samples are observed, shape (n,), with n ≤ precision.size. The samples past n are padding, and count
        as missing.
    accuracy: holds the compute budget that the solves are charged to, and says whether single precision is allowed.
    white: an extra white-noise variance for each sample, shape (n,), which is added to the covariance's diagonal. If
        some are negative, the spectrum is raised where needed to keep the covariance positive.
    missing: the indices of the missing samples, including the padding.
    converged: true until a solve fails to reach its tolerance.

    For x[t] = 0.5 x[t − 1] + noise, the best guess at one missing sample is 0.4 times the sum of its neighbours:

    >>> import numpy as np
    >>> from microscope_core.numerics import Autoregression, Circulant, GapSolver
    >>> spectrum = Autoregression(np.array([1.0, -0.5]), 1.0).spectrum(fs=1.0, size=64)
    >>> solver = GapSolver(Circulant.of(spectrum, fs=1.0, size=64), valid=np.arange(64) != 10)
    >>> rows = solver.pad(np.full(64, 5.0))
    >>> solver.fill(rows), rows[0, 9:12].round(2).tolist()
    (True, [5.0, 4.0, 5.0])
    """

    precision: Precision
    valid: Flags
    accuracy: Accuracy = field(default=Accuracy(), kw_only=True)
    white: Floats | None = field(default=None, kw_only=True)
    missing: Indices = field(init=False)
    converged: bool = field(init=False, default=True)
    # The width of the preconditioner's band, counted in missing samples.
    _band_width: int = field(init=False, default=0)
    # The methods that are still worth trying. The first is in use.
    _methods: list[solver_policy.Method] = field(init=False, factory=list)
    # The methods that have failed to converge on this series.
    _slow_methods: frozenset[solver_policy.Method] = field(init=False, default=frozenset())
    # The inverse covariance for which the method in use was set up. None makes the next solve set one up again.
    _built_for: Circulant | None = field(init=False, default=None)
    # The preconditioner, if the method in use is any but "observed".
    _precondition: preconditioner.Preconditioner | None = field(init=False, default=None)
    # The solver that does the work, if the method in use is "observed".
    _observed_solver: ObservedSolver | None = field(init=False, default=None)

    def __attrs_post_init__(self) -> None:
        """List the missing samples: the gaps, and then the padding."""
        self.missing = np.r_[np.flatnonzero(~self.valid), len(self.valid) : self.size].astype(np.intp)

    @property
    def size(self) -> int:
        """Return the length of the rows that the solver works on, which is that of the series and its padding."""
        return self.precision.size

    def fill(self, rows: Floats, *, absolute: float = 0.01, persist: bool = True) -> bool:
        """Put the conditional mean in the missing samples of `rows`, in place, and return whether the solve converged.

        rows: shape (r, size). The values in the missing samples must be finite, and are the first guess.
        absolute: a row is done when its error e has eᵀQe < absolute. For noise, that is in units of χ².
        persist: if convergence is slow, turn to a costlier method and go on.
        """
        _, converged = self._fill_with_fallback(rows, absolute, 0.0, persist)
        return converged

    def draw(self, rows: Floats, rng: np.random.Generator) -> bool:
        """Put a conditional draw in the missing samples of `rows`, in place, and return whether the solve converged.

        For each row x of `rows`, shape (r, size), the draw is e + fill(x − e), with e drawn from the noise spectrum.
        """
        circulant = self.precision.circulant
        noise = circulant.colour(rng.standard_normal((len(rows), circulant.size)))[:, : self.size]
        difference = rows - noise
        converged = self.fill(difference)
        rows[:, self.missing] = (difference + noise)[:, self.missing]
        return converged

    def products(self, rows: Floats, absolute: Bound, relative: Bound) -> tuple[Floats, bool]:
        """Fill `rows` in place. Return their Gram matrix rows C_oo⁻¹ rowsᵀ, and whether the solve converged.

        A row is done when the energy eᵀQe of its error is under absolute + relative × the row's own energy.
        """
        return self._fill_with_fallback(rows, absolute, relative, persist=True)

    def weigh(self, rows: Floats, error: float = 0.0) -> Floats:
        """Return rows @ Q, shape (r, size), which for filled rows is C_oo⁻¹ applied to their observed samples.

        In the gaps the result is zero, except for the solver's error. That is left in, because cutting it out would
        leave sharp edges. `error` is the relative error in energy that the result may have.
        """
        if self.white is not None:
            self._prepare_method()
            assert self._observed_solver is not None
            return self._observed_solver.weigh(rows, error)
        weighted = np.empty_like(rows)
        dtype = self._float_type(error)
        for batch in self._batches(len(rows)):
            weighted[batch] = self.precision.apply(rows[batch].astype(dtype, copy=False))
        return weighted

    def weights(self, rows: Floats, solution: Solution) -> Floats:
        """Return ∂coefficients/∂y, shape (k, size), from the rows and the result of `regress`.

        Callers cut the weights off at the ends of the series, where any error of the solver would leave an edge that
        leaks across the spectrum. So the regressors' padding next to both ends is first solved exactly, in place. The
        weights then vanish there.
        """
        samples = len(self.valid)
        regressors = rows[:-1]
        if samples < self.size and self.white is None and self.precision.circulant is self.precision:
            padding = np.arange(samples, self.size)
            near_ends = np.union1d(padding[:_EXACT_END_SAMPLES], padding[-_EXACT_END_SAMPLES:])
            solve_exactly = preconditioner.build(self.precision.circulant, near_ends, len(near_ends))
            for batch in self._batches(len(regressors)):
                gradient = self.weigh(regressors[batch], weighting_tolerance(solution))[:, near_ends]
                regressors[batch, near_ends] -= solve_exactly(gradient)
        return super().weights(rows, solution)

    def _copy_with(self, accuracy: Accuracy, valid: Flags | None = None) -> "GapSolver":
        """Return a copy of the solver with this `accuracy`, with the mask `valid` if given, and with `converged` reset.

        The copy remembers which methods were slow. It shares the preconditioner, unless the mask is new or the new
        accuracy is the first to demand double precision.
        """
        solver = copy(self) if valid is None else evolve(self, valid=valid)
        solver._slow_methods = self._slow_methods
        if solver._precondition and accuracy.repeatable and not self.accuracy.repeatable:
            solver._built_for = None
        solver.accuracy = accuracy
        solver.converged = True
        if solver._observed_solver:
            solver._observed_solver = copy(solver._observed_solver)
            solver._observed_solver.accuracy = accuracy
        return solver

    def _fill_with_fallback(self, rows: Floats, absolute: Bound, relative: Bound, persist: bool) -> tuple[Floats, bool]:
        """Fill `rows` in place, and return their Gram matrix and whether the solve converged.

        With `persist`, a solve that fails goes on for as long as the compute budget lasts: first with a new
        preconditioner, if the old one was built for an earlier spectrum, and then with each of the other methods.
        """
        absolute, relative, _ = np.broadcast_arrays(absolute, relative, np.empty(len(rows)))
        while True:
            self._prepare_method()
            if self._observed_solver:
                gram, converged = self._observed_solver.products(rows, absolute, relative)
            else:
                gram, converged = self._solve_for_missing(rows, absolute, relative)
            is_stale = self._built_for not in (None, self.precision.circulant)
            can_retry = is_stale or len(self._methods) > 1
            if converged or not persist or not can_retry or self.accuracy.compute_budget.exhausted:
                self.converged &= converged
                return gram, converged
            if not is_stale:
                self._slow_methods = self._slow_methods | {self._methods[0]}
            self._built_for = None

    def _prepare_method(self) -> None:
        """Make the solver ready for the current `precision`, reusing the method and its preconditioner if possible."""
        circulant = self.precision.circulant
        needs_solving = len(self.missing) > 0 or self.white is not None
        if needs_solving and (self._built_for is None or not _spectra_are_similar(circulant, self._built_for)):
            self._methods = self._rank_methods()
            self._build_method()
        if self._observed_solver:
            # The spectrum must outweigh the most negative of the extra white variances.
            least_power = 0.0 if self.white is None else -self.white[self.valid].min() * (1 + 1e-6)
            self._observed_solver.power = np.maximum(1 / circulant.weight, least_power)
            self._observed_solver.max_weight = circulant.weight.max()

    def _rank_methods(self) -> list[solver_policy.Method]:
        """Return the methods that apply and have not proved slow, best first. If all were slow, return the last."""
        if self.white is not None:  # only the observed-sample solver can add to the covariance's diagonal
            return ["observed"]
        circulant = self.precision.circulant
        methods = solver_policy.rank_methods(circulant.weight, self.valid, self.size)
        if circulant is not self.precision:  # the covariance itself is known only if Q is exactly circulant
            methods = [method for method in methods if method != "observed"] or ["banded"]
        untried = [method for method in methods if method not in self._slow_methods]
        return untried or methods[-1:]

    def _build_method(self) -> None:
        """Set up the first of `_methods` for the current `precision`: a preconditioner, or an `ObservedSolver`."""
        circulant = self.precision.circulant
        self._built_for = circulant
        self._precondition = None  # free the old factor before building a new one
        if self._methods[0] == "observed":
            if self._observed_solver is None:
                # `_prepare_method` sets its `power` and `max_weight`, so the values given here are placeholders.
                solver = ObservedSolver(circulant.weight, self.size, self.valid, 0, self.accuracy, self.white)
                if len(self._methods) > 1:  # if it is slow, turn to the next method rather than to longer blocks
                    solver.block_lengths = solver.block_lengths[:1]
                self._observed_solver = solver
            self._observed_solver.preconditioner = None
            return
        count = len(self.missing)
        self._band_width = solver_policy.band_width(self.size, count, self._methods[0])
        self.accuracy.compute_budget.spend(count * self._band_width**2 / preconditioner.PRODUCTS_PER_WORK_UNIT)
        self._observed_solver = None
        self._precondition = preconditioner.build(
            circulant,
            self.missing,
            self._band_width,
            double=self.accuracy.repeatable,
            kaiser=self._methods[0] == "kaiser",
        )

    def _solve_for_missing(self, rows: Floats, absolute: Floats, relative: Floats) -> tuple[Floats, bool]:
        """Fill `rows` in place by conjugate gradients on Q_mm. Return their Gram matrix, and whether they converged.

        `absolute` and `relative` hold one tolerance for each row.
        """
        gram, gradient = self._gram_and_gradient(rows, relative[0] ** 2)
        if self._precondition is None:  # no sample is missing
            return gram, True
        if self._methods[0] == "dense":
            absolute = absolute * _DENSE_TOLERANCE_FACTOR
            relative = relative * _DENSE_TOLERANCE_FACTOR
        initial_energies = np.diag(gram).copy()
        corrections = np.empty_like(gradient)
        residuals = np.empty_like(gradient)
        converged = True
        for batch in self._batches(len(rows)):

            def tolerance(removed: Floats, batch: slice = batch) -> Floats:
                """Return the error that each row may have, once the solve has `removed` so much of its energy."""
                energies = np.abs(initial_energies[batch] - removed)
                return np.asarray(absolute[batch] + (relative[batch] + 1e-28) * energies)

            max_steps = self.accuracy.compute_budget.iteration_limit(_MAX_STEPS)
            corrections[batch], residuals[batch], batch_converged = conjugate_gradients(
                self._multiply_missing, self._precondition, -gradient[batch], tolerance, max_steps
            )
            converged &= batch_converged
        for row, correction in zip(rows, corrections, strict=True):
            row[self.missing] += correction
        # Only the missing samples moved, so the new Gram matrix follows without another FFT.
        gram += gradient @ corrections.T - corrections @ residuals.T
        # That update does not serve if it is a small difference of large numbers, or if many digits are wanted.
        if np.any(initial_energies > _MAX_CANCELLATION * np.diag(gram)) or 0 < relative.max() < 1e-6:
            gram = self._gram_and_gradient(rows, 0.0)[0]
        return (gram + gram.T) / 2, converged

    def _gram_and_gradient(self, rows: Floats, error: float) -> tuple[Floats, Floats]:
        """Return rows @ Q @ rows.T, shape (r, r), and rows @ Q at the missing samples, shape (r, missing).

        The second is the gradient of half of each row's energy with respect to its missing samples.

        error: the relative error that all rows but the last, which are the regressors, may have. If it is large enough,
            they are computed in single precision.
        """
        self.accuracy.compute_budget.spend(rows.size)
        if self._float_type(error) is not np.float32:
            weighted = self.precision.apply(rows)
            return rows @ weighted.T, weighted.take(self.missing, axis=1)
        regressors = rows[:-1].astype(np.float32)
        weighted = self.precision.apply(rows[-1:])[0]
        gram = np.empty((len(rows), len(rows)))
        gradient = np.empty((len(rows), len(self.missing)))
        gram[-1] = gram[:, -1] = rows @ weighted
        gradient[-1] = weighted[self.missing]
        length = _SAMPLES_PER_PARTIAL_SUM
        parts = [slice(start, start + length) for start in range(0, self.size, length)]
        for index, regressor in enumerate(regressors):
            weighted = self.precision.apply(regressor[None])[0]
            partial_sums = [regressors[index:, part] @ weighted[part] for part in parts]
            gram[index, index:-1] = gram[index:-1, index] = np.sum(partial_sums, axis=0, dtype=float)
            gradient[index] = weighted[self.missing]
        return gram, gradient

    def _float_type(self, error: float) -> type[np.floating[Any]]:
        """Return float32 if the accuracy allows it and it gives energies to this relative `error`, or else float64."""
        return np.float64 if self.accuracy.repeatable else self.precision.circulant.enough_for(error)

    def _batches(self, count: int) -> list[slice]:
        """Return slices that split `count` rows into batches, each small enough for the processor's cache."""
        step = solver_policy.rows_per_batch(self.size)
        return [slice(first, first + step) for first in range(0, count, step)]

    def _apply_and_charge(self, rows: Floats) -> Floats:
        """Return rows @ Q, and charge the compute budget for one conjugate-gradient step with its preconditioner."""
        band_entries = len(self.missing) * self._band_width
        self.accuracy.compute_budget.spend(
            len(rows) * (self.size + band_entries / preconditioner.ENTRIES_PER_WORK_UNIT)
        )
        return self.precision.apply(rows)

    def _multiply_missing(self, rows: Floats, error: float) -> Floats:
        """Return rows @ Q_mm, shape (r, missing), in single precision where that is good to the relative `error`.

        A step's rounding error is in proportion to its own energy, so the later, smaller steps can be cheap. Each row
        is scaled to a peak of one, to stay inside the range of single precision.
        """
        full_rows = np.zeros((len(rows), self.size), self._float_type(error))
        peaks = np.abs(rows).max(axis=1, keepdims=True)
        for target, values in zip(full_rows, rows / peaks, strict=True):
            target[self.missing] = values
        product: Floats = peaks * self._apply_and_charge(full_rows).take(self.missing, axis=1)
        return product

    def _minimise_chi2(self, residual: Floats, columns: Floats, covariance: Floats, absolute: float) -> Floats | None:
        """Minimise rᵀQr over the missing samples of a residual r and over the coefficients of `columns`, together.

        One run of conjugate gradients finds both, so no regressor has to be filled.

        residual: r, shape (size,). It is changed in place to the filled GLS residual.
        columns: the regressors, shape (k, size), with any finite values in the gaps.
        covariance: a rough covariance of the coefficients, shape (k, k), which is their preconditioner.
        absolute: the error that may be left, in units of χ².

        Returns what must be added to the coefficients, shape (k,). Returns None, and leaves `residual` unchanged, if
        the solve does not converge or the method in use has no preconditioner for the missing samples.
        """
        self._prepare_method()
        precondition_missing = self._precondition
        if precondition_missing is None:
            return None
        count = len(self.missing)  # the unknowns are this many missing samples, and then the k coefficients

        def to_series(unknowns: Floats) -> Floats:
            """Return the change in the residual that these unknowns make, shape (size,)."""
            series: Floats = unknowns[count:] @ columns
            series[self.missing] += unknowns[:count]
            return series

        def gradient_of(series: Floats, error: float) -> Floats:
            """Return the gradient of half the energy of `series` with respect to the unknowns, shape (1, count + k)."""
            peak = np.abs(series).max() or 1.0
            scaled = (series / peak).astype(self._float_type(error), copy=False)
            weighted = self._apply_and_charge(scaled[None])[0].astype(float, copy=False)
            return np.asarray(np.concatenate([weighted[self.missing], columns @ weighted])[None] * float(peak))

        solutions, _, converged = conjugate_gradients(
            multiply=lambda rows, error: gradient_of(to_series(rows[0]), error),
            precondition=lambda rows: np.hstack([precondition_missing(rows[:, :count]), rows[:, count:] @ covariance]),
            right_sides=-gradient_of(residual, 0.0),
            tolerance=lambda _: np.array([absolute]),
            max_steps=self.accuracy.compute_budget.iteration_limit(2 * _MAX_STEPS),
        )
        if not converged:
            return None
        unknowns = solutions[0]
        residual += to_series(unknowns)
        return np.asarray(-unknowns[count:])


def _spectra_are_similar(one: Circulant, other: Circulant) -> bool:
    """Return whether two inverse covariances are close enough for one preconditioner to serve both.

    They are compared only in broad bands. A change that is narrow in frequency, or slower than the preconditioner
    reaches, only adds a step or two.
    """
    if one is other:
        return True
    bins = len(one.weight)
    if bins != len(other.weight):
        return False
    first_band_end = max(bins / _FIRST_BAND_DIVISOR, min(bins - 1, _MIN_BINS_IN_FIRST_BAND))
    starts = np.unique(np.r_[0, np.geomspace(first_band_end, bins - 1, _COMPARED_BANDS)[:-1]].astype(int))
    ratio = np.add.reduceat(one.weight, starts) / np.add.reduceat(other.weight, starts)
    return bool(ratio.max() < _MAX_SPECTRUM_CHANGE and ratio.min() > 1 / _MAX_SPECTRUM_CHANGE)
