"""The missing-sample solver: exact Gaussian conditioning at the cost of a few FFTs."""

from copy import copy
from typing import Any

import numpy as np
from attrs import define, evolve, field

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.numerics import preconditioner, short_cuts
from microscope_core.numerics.conjugate_gradients import conjugate_gradients
from microscope_core.numerics.gls import Bound, Solution, Solver, weight_error
from microscope_core.numerics.observed import ObservedSolver
from microscope_core.numerics.precision import Circulant, Precision

# The band needs 5 to 20 steps on the reference cases. Past this many, another method is cheaper.
_STEPS, _SURE_STEP = 40, 1e-3
# Products that fell by more than this factor in the solve are computed afresh: the update has lost their digits.
_MOST_CANCELLED = 100
# Single precision sums this many samples at a time.
_SUMMED = 1 << 14
# A preconditioner serves while the spectrum stays within this factor of its own, in each of so many bands. A new one
# costs some 20 steps, which is more than that drift was measured to add.
_DRIFT, _DRIFT_BANDS = 10, 16
# The first band holds the periods beyond a preconditioner's reach in samples, and at least so many bins.
_REACH, _FEWEST_BINS = 200, 32
# Beyond each end of the series, so many samples are solved exactly: more than a steep spectrum ties together.
_SEAM = 64


@define(eq=False)
class GapSolver(Solver):
    """Solves for the missing samples: x_m = −Q_mm⁻¹ Q_mo x_o, their conditional mean.

    `valid` has shape (n,), n ≤ precision.size; the samples past n count as missing. The method is conjugate
    gradients with FFT products. It keeps its preconditioner while `precision` is replaced by a similar one. Where
    that is slow, or most samples are missing, it gets the same answer by solving for the observed ones.

    white: shape (n,), a further variance of each sample's own. If some are negative, the spectrum is kept above them.

    Q is the inverse covariance, m the missing samples and o the observed ones. For x[t] = 0.5 x[t − 1] + noise, the
    best guess at one missing sample is 0.4 times the sum of its neighbours:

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
    _width: int = field(init=False, default=0)
    _ways: list[short_cuts.Method] = field(init=False, factory=list)
    _slow: frozenset[short_cuts.Method] = field(init=False, default=frozenset())
    _built_for: Circulant | None = field(init=False, default=None)
    _precondition: preconditioner.Preconditioner | None = field(init=False, default=None)
    _observed: ObservedSolver | None = field(init=False, default=None)

    def __attrs_post_init__(self) -> None:
        self.missing = np.r_[np.flatnonzero(~self.valid), len(self.valid) : self.size].astype(np.intp)

    @property
    def size(self) -> int:
        return self.precision.size

    def fill(self, rows: Floats, *, absolute: float = 0.01, persist: bool = True) -> bool:
        """Put the conditional mean in the missing samples of `rows`, shape (r, size), in place; say if it converged.

        The values found there, which must be finite, are the first guess. A row is done when its error e has
        e Q e < absolute, which for noise is in units of χ². If it is slow to get there and `persist` is true, the
        solver turns to a costlier method and goes on.
        """
        return self._filled(rows, absolute, 0.0, persist)[1]

    def draw(self, rows: Floats, rng: np.random.Generator) -> bool:
        """As `fill`, but put in a conditional draw: e + fill(x − e), with e drawn from the spectrum."""
        circulant = self.precision.circulant
        noise = circulant.colour(rng.standard_normal((len(rows), circulant.size)))[:, : self.size]
        difference = rows - noise
        converged = self.fill(difference)
        rows[:, self.missing] = (difference + noise)[:, self.missing]
        return converged

    def products(self, rows: Floats, absolute: Bound, relative: Bound) -> tuple[Floats, bool]:
        return self._filled(rows, absolute, relative, persist=True)

    def weigh(self, rows: Floats, error: float = 0.0) -> Floats:
        """Q rows. In the gaps that is zero but for the solver's error, which is kept: cut out, it would leave edges."""
        if self.white is not None:
            self._refresh()
            assert self._observed is not None
            return self._observed.weigh(rows, error)
        images, dtype = np.empty_like(rows), self._float_type(error)
        for part in self._batches(len(rows)):
            images[part] = self.precision.apply(rows[part].astype(dtype, copy=False))
        return images

    def weights(self, rows: Floats, solution: Solution) -> Floats:
        """They vanish beyond the series' two ends, where the solver's error would be cut off as an edge, and leak."""
        samples, regressors = len(self.valid), rows[:-1]
        if samples < self.size and self.white is None and self.precision.circulant is self.precision:
            room = np.arange(samples, self.size)
            seams = np.union1d(room[:_SEAM], room[-_SEAM:])
            solve = preconditioner.build(self.precision.circulant, seams, len(seams))
            for part in self._batches(len(regressors)):
                regressors[part, seams] -= solve(self.weigh(regressors[part], weight_error(solution))[:, seams])
        return super().weights(rows, solution)

    def _like(self, accuracy: Accuracy, valid: Flags | None = None) -> "GapSolver":
        """A copy with no failure behind it. It knows the slow methods, and shares the preconditioner if it can."""
        twin = copy(self) if valid is None else evolve(self, valid=valid)
        twin._slow = self._slow
        if twin._precondition and accuracy.repeatable and not self.accuracy.repeatable:
            twin._built_for = None
        twin.accuracy, twin.converged, twin._observed = accuracy, True, copy(twin._observed)
        if twin._observed:
            twin._observed.accuracy = accuracy
        return twin

    def _filled(self, rows: Floats, absolute: Bound, relative: Bound, persist: bool) -> tuple[Floats, bool]:
        absolute, relative, _ = np.broadcast_arrays(absolute, relative, np.empty(len(rows)))
        while True:
            self._refresh()
            gram, converged = (self._observed.products if self._observed else self._descend)(rows, absolute, relative)
            stale = self._built_for not in (None, self.precision.circulant)
            if converged or not persist or (len(self._ways) < 2 and not stale) or self.accuracy.work.exhausted:
                self.converged &= converged
                return gram, converged
            self._slow, self._built_for = self._slow if stale else self._slow | {self._ways[0]}, None

    def _refresh(self) -> None:
        circulant, count = self.precision.circulant, len(self.missing)
        if (count or self.white is not None) and (self._built_for is None or not _alike(circulant, self._built_for)):
            ways = short_cuts.methods(circulant.weight, self.valid, self.size)
            # Only a circulant tells its covariance.
            ways = [way for way in ways if way != "observed" or circulant is self.precision] or ["band"]
            ways = ways if self.white is None else ["observed"]
            self._ways = [way for way in ways if way not in self._slow] or ways[-1:]
            self._built_for, self._precondition = circulant, None  # free the old factor first
            if self._ways[0] == "observed":
                fresh = ObservedSolver(circulant.weight, self.size, self.valid, 0, self.accuracy, self.white)
                fresh.blocks = fresh.blocks[: 1 if len(self._ways) > 1 else None]
                self._observed = self._observed or fresh
                self._observed.whitener = None
            else:
                self._width = count if self._ways[0] == "whole" else short_cuts.band_width(self.size, count)
                self.accuracy.work.spend(count * self._width**2 / preconditioner.PRODUCTS_PER_PASS)
                self._observed, double = None, self.accuracy.repeatable
                self._precondition = preconditioner.build(circulant, self.missing, self._width, double=double)
        if self._observed:
            least = 0.0 if self.white is None else -self.white[self.valid].min() * (1 + 1e-6)
            self._observed.power = np.maximum(1 / circulant.weight, least)
            self._observed.most_weight = circulant.weight.max()

    def _descend(self, rows: Floats, absolute: Floats, relative: Floats) -> tuple[Floats, bool]:
        gram, gradient = self._gram(rows, relative[0] ** 2)
        if self._precondition is None:
            return gram, True
        if self._ways[0] == "whole":  # one step is exact, so it is always taken
            absolute, relative = absolute * _SURE_STEP, relative * _SURE_STEP
        before, converged = np.diag(gram).copy(), True
        shifts, left = np.empty_like(gradient), np.empty_like(gradient)
        for part in self._batches(len(rows)):

            def allowed(gained: Floats, part: slice = part) -> Floats:
                return np.asarray(absolute[part] + (relative[part] + 1e-28) * np.abs(before[part] - gained))

            shifts[part], left[part], solved = conjugate_gradients(
                self._multiply, self._precondition, -gradient[part], allowed, self.accuracy.work.steps(_STEPS)
            )
            converged &= solved
        for row, shift in zip(rows, shifts, strict=True):
            row[self.missing] += shift
        # Only the missing samples moved, so the products follow without another transform...
        gram += gradient @ shifts.T - shifts @ left.T
        # ...unless that is a small difference of large numbers, or many digits are wanted.
        if np.any(before > _MOST_CANCELLED * np.diag(gram)) or 0 < relative.max() < 1e-6:
            gram = self._gram(rows, 0.0)[0]
        return (gram + gram.T) / 2, converged

    def _gram(self, rows: Floats, error: float) -> tuple[Floats, Floats]:
        """rows @ Q @ rows.T, and rows @ Q at the missing samples. All rows but the last may have this `error`."""
        self.accuracy.work.spend(rows.size)
        if self._float_type(error) is not np.float32:
            image = self.precision.apply(rows)
            return rows @ image.T, image.take(self.missing, axis=1)
        regressors, image = rows[:-1].astype(np.float32), self.precision.apply(rows[-1:])[0]
        gram, gradient = np.empty((len(rows), len(rows))), np.empty((len(rows), len(self.missing)))
        gram[-1] = gram[:, -1] = rows @ image
        gradient[-1] = image[self.missing]
        for index, regressor in enumerate(regressors):
            image = self.precision.apply(regressor[None])[0]
            parts = (slice(start, start + _SUMMED) for start in range(0, self.size, _SUMMED))
            sums = np.sum([regressors[index:, part] @ image[part] for part in parts], axis=0, dtype=float)
            gram[index, index:-1] = gram[index:-1, index] = sums
            gradient[index] = image[self.missing]
        return gram, gradient

    def _float_type(self, error: float) -> type[np.floating[Any]]:
        return np.float64 if self.accuracy.repeatable else self.precision.circulant.enough_for(error)

    def _batches(self, count: int) -> list[slice]:
        step = short_cuts.rows_at_once(self.size)
        return [slice(first, first + step) for first in range(0, count, step)]

    def _filter(self, rows: Floats) -> Floats:
        """rows @ Q, as one step's work."""
        cells = len(self.missing) * self._width
        self.accuracy.work.spend(len(rows) * (self.size + cells / preconditioner.CELLS_PER_PASS))
        return self.precision.apply(rows)

    def _multiply(self, rows: Floats, error: float) -> Floats:
        """rows @ Q_mm, in single precision where that is good to the relative `error`.

        A step's rounding error is in proportion to its own energy, so the later steps can be cheap. Each row is
        scaled to one, to stay inside single precision's range.
        """
        spread = np.zeros((len(rows), self.size), self._float_type(error))
        sizes = np.abs(rows).max(axis=1, keepdims=True)
        for target, values in zip(spread, rows / sizes, strict=True):
            target[self.missing] = values
        product: Floats = sizes * self._filter(spread).take(self.missing, axis=1)
        return product

    def _minimise(self, residual: Floats, columns: Floats, covariance: Floats, absolute: float) -> Floats | None:
        """See `Noise.residual`. The missing samples and the coefficients are found together. None if slow."""
        self._refresh()
        if (banded := self._precondition) is None:
            return None
        count = len(self.missing)

        def series(unknowns: Floats) -> Floats:
            whole: Floats = unknowns[count:] @ columns
            whole[self.missing] += unknowns[:count]
            return whole

        def products(whole: Floats, error: float) -> Floats:
            size = np.abs(whole).max() or 1.0
            scaled = (whole / size).astype(self._float_type(error), copy=False)
            image = self._filter(scaled[None])[0].astype(float, copy=False)
            return np.asarray(np.concatenate([image[self.missing], columns @ image])[None] * float(size))

        (unknowns,), _, converged = conjugate_gradients(
            lambda rows, error: products(series(rows[0]), error),
            lambda rows: np.hstack([banded(rows[:, :count]), rows[:, count:] @ covariance]),
            -products(residual, 0.0),
            lambda gained: np.array([absolute]),
            self.accuracy.work.steps(2 * _STEPS),
        )
        if not converged:
            return None
        residual += series(unknowns)
        return np.asarray(-unknowns[count:])


def _alike(one: Circulant, other: Circulant) -> bool:
    """Changes that are narrow in frequency, or slower than a preconditioner reaches, only add a step or two."""
    if one is other or (bins := len(one.weight)) != len(other.weight):
        return one is other
    first = max(bins / _REACH, min(bins - 1, _FEWEST_BINS))
    starts = np.unique(np.r_[0, np.geomspace(first, bins - 1, _DRIFT_BANDS)[:-1]].astype(int))
    ratio = np.add.reduceat(one.weight, starts) / np.add.reduceat(other.weight, starts)
    return bool(ratio.max() < _DRIFT and ratio.min() > 1 / _DRIFT)
