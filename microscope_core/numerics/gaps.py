"""The missing-sample solver: exact Gaussian conditioning at the cost of a few FFTs."""

from functools import partial

import numpy as np
from attrs import define, field, frozen
from scipy import linalg

from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.errors import AnalysisError
from microscope_core.numerics import effort, preconditioner
from microscope_core.numerics.conjugate_gradients import Tolerance, conjugate_gradients
from microscope_core.numerics.precision import Precision

# A good preconditioner needs 5 to 50 steps on the reference cases. Past this many, a wider one is built...
_STEPS_PER_WIDTH = 60
# ...up to this many times, which takes a band of 32 to the limit of memory.
_ROUNDS = 5
# Products that fell by more than this factor in the solve are computed afresh: the update has lost their digits.
_MOST_CANCELLED = 100
# So are those wanted to a finer relative error than this, which single precision cannot give.
_FINEST_UPDATE = 1e-6
# From this many samples on, a fit's time is in the solver, and short cuts are taken that cost a short series accuracy.
LONG = 100_000
# A regressor's products are then taken in single precision, if no finer relative error than this is wanted.
_FINEST_SINGLE, _WEIGHTS_ERROR = 1e-4, 1e-3
# Single precision sums this many samples at a time.
_SUMMED = 1 << 14
# Regressors whose correlation matrix has an eigenvalue under this are solved more finely, in proportion to it,
# down to the square root of double precision.
_WEAK_DIRECTION, _WEAKEST_DIRECTION = 0.1, 1e-8
# A rough solve of a fairly long series is one of several, which will each improve those directions, so it has slack.
_ROUGH, FAIRLY_LONG, _SLACK = 0.015, 20_000, 20
# A preconditioner serves while the spectrum stays within this factor of its own, which at most triples the steps,
# in each of some 40 bands of whole blocks of 64 bins.
_SPECTRUM_DRIFT, _DRIFT_BANDS, _DRIFT_BLOCK = 3, 40, 64
# In a long series the lowest bands are beyond its reach anyway, and a new one costs ten steps.
_SPECTRUM_DRIFT_IF_LONG = 30


@frozen(eq=False)
class Solution:
    """Generalised least squares on the observed samples.

    coefficients, covariance: (A_oᵀ C_oo⁻¹ A_o)⁻¹ A_oᵀ C_oo⁻¹ y_o, shape (k,), and (A_oᵀ C_oo⁻¹ A_o)⁻¹, shape (k, k).
    chi2: r_oᵀ C_oo⁻¹ r_o of the residual.

    A is the design, C the noise's covariance, and o marks the observed samples. The mean of four observed samples
    in unit white noise has variance 1/4:

    >>> import numpy as np
    >>> from microscope_core.numerics import Circulant, GapSolver
    >>> y = np.array([1.0, 2.0, 0.0, 4.0, 5.0])
    >>> solver = GapSolver(Circulant(np.ones(5), size=8), valid=y != 0)
    >>> solution = solver.regress(solver.pad(np.ones(5), y))
    >>> solution.coefficients.round(3).tolist(), solution.covariance.round(3).tolist(), round(solution.chi2, 3)
    ([3.0], [[0.25]], 10.0)
    """

    coefficients: Floats
    covariance: Floats
    chi2: float
    converged: bool


@define(eq=False)
class GapSolver:
    """Solves for the missing samples: x_m = −Q_mm⁻¹ Q_mo x_o, their conditional mean.

    `valid` has shape (n,), n ≤ precision.size; the samples past n count as missing. The method is conjugate
    gradients with FFT products. It keeps its preconditioner while `precision` is replaced by a similar one.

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
    missing: Indices = field(init=False)
    _width: int = field(init=False, default=0)
    _built_for: Floats | None = field(init=False, default=None)
    _precondition: preconditioner.Preconditioner | None = field(init=False, default=None)

    def __attrs_post_init__(self) -> None:
        self.missing = np.r_[np.flatnonzero(~self.valid), len(self.valid) : self.precision.size].astype(np.intp)

    def pad(self, *blocks: Floats) -> Floats:
        """Stack series of shape (n,) or (r, n) into new rows of the solver's length."""
        rows = [row for block in blocks for row in np.atleast_2d(block)]
        padded = np.zeros((len(rows), self.precision.size))
        for target, row in zip(padded, rows, strict=True):
            target[: len(row)] = row
        return padded

    def fill(self, rows: Floats, *, absolute: float = 0.01, persist: bool = True) -> bool:
        """Put the conditional mean in the missing samples of `rows`, shape (r, size), in place; say if it converged.

        The values found there, which must be finite, are the first guess. A row is done when its error e has
        e Q e < absolute, which for noise is in units of χ². If it is slow to get there and `persist` is true, the
        solver builds a costlier preconditioner and goes on.
        """
        return self._fill(rows, np.asarray(absolute), np.zeros(1), _ROUNDS if persist else 1)[1]

    def draw(self, rows: Floats, rng: np.random.Generator) -> bool:
        """As `fill`, but put in a conditional draw: e + fill(x − e), with e drawn from the spectrum."""
        circulant = self.precision.circulant
        noise = circulant.colour(rng.standard_normal((len(rows), circulant.size)))[:, : self.precision.size]
        difference = rows - noise
        converged = self.fill(difference)
        rows[:, self.missing] = (difference + noise)[:, self.missing]
        return converged

    def regress(self, rows: Floats, *, absolute: float = 1.0, relative: float = 3e-4) -> Solution:
        """Exact GLS of rows[-1] on the other rows, shape (k + 1, size), by filling them all.

        In place: the regressors come back filled, and the last row as the filled residual. The error of a
        coefficient is at most √(absolute × relative) σ, and the covariance's is `relative`.
        """
        count = len(rows) - 1
        tolerances = np.r_[np.zeros(count), absolute], np.r_[np.full(count, relative), 0.0]
        gram, converged = self._fill(rows, *tolerances)
        norms, weakest = np.sqrt(np.abs(np.diag(gram)[:count])), _weakest(gram[:count, :count])
        slack = _SLACK if relative > _ROUGH and len(self.valid) >= FAIRLY_LONG else 1
        if slack * weakest < _WEAK_DIRECTION:  # the difference of two similar columns needs each solved more finely
            finer = max(slack * weakest, _WEAKEST_DIRECTION)
            gram, converged = self._fill(rows, tolerances[0], tolerances[1] * finer)
        try:
            factor = linalg.cho_factor(gram[:count, :count] / np.outer(norms, norms))
        except (linalg.LinAlgError, ValueError) as error:
            raise AnalysisError(
                "Weighted by this noise spectrum, the regressors are collinear. Remove one, or filter the series."
            ) from error
        covariance = linalg.cho_solve(factor, np.eye(count)) / np.outer(norms, norms)
        coefficients = covariance @ gram[:count, count]
        rows[count] -= coefficients @ rows[:count]
        return Solution(
            coefficients, covariance, float(gram[count, count] - coefficients @ gram[:count, count]), converged
        )

    def weights(self, rows: Floats, solution: Solution) -> Floats:
        """∂coefficients/∂y, shape (k, size), from the rows that `regress` has filled."""
        images = np.empty_like(rows[:-1])
        dtype = (
            np.float32
            if self._single_serves(_WEIGHTS_ERROR) and _weakest(solution.covariance) > _WEAK_DIRECTION
            else float
        )
        for image, row in zip(images, rows, strict=False):
            image[:] = self.precision.apply(row[None].astype(dtype, copy=False))[0]
        for part in np.array_split(images, max(1, images.shape[1] // _SUMMED), axis=1):  # in place, to save memory
            part[:] = solution.covariance @ part
        return images

    def _fill(self, rows: Floats, absolute: Floats, relative: Floats, rounds: int = _ROUNDS) -> tuple[Floats, bool]:
        """Also return rows @ Q @ rows.T."""
        for attempt in range(rounds):
            gram, gradient = self._products(rows, relative)
            if len(self.missing) == 0:
                return gram, True
            self._refresh(preconditioner.wider(self._width, len(self.missing)) if attempt else 0)
            before = np.diag(gram).copy()
            shifts, left, converged = self._descend(
                -gradient, Tolerance(*np.broadcast_arrays(absolute, relative, before))
            )
            for row, shift in zip(rows, shifts, strict=True):
                row[self.missing] += shift
            # Only the missing samples moved, so the products follow without another transform...
            gram += gradient @ shifts.T - shifts @ left.T
            if converged:
                # ...unless that is a small difference of large numbers, or many digits are wanted.
                if np.any(before > _MOST_CANCELLED * np.diag(gram)) or 0 < relative.max() < _FINEST_UPDATE:
                    gram = self._products(rows)[0]
                return (gram + gram.T) / 2, True
        return self._products(rows)[0], False

    def _products(self, rows: Floats, relative: Floats | None = None) -> tuple[Floats, Floats]:
        """rows @ Q @ rows.T, and rows @ Q at the missing samples. relative: each row's tolerance, if it has one."""
        if relative is None or not self._single_serves(relative[0]):
            image = self.precision.apply(rows)
            return rows @ image.T, image.take(self.missing, axis=1)
        # Only the regressors are rounded. Their products with the last row are taken from its own, exact image.
        regressors, image = rows[:-1].astype(np.float32), self.precision.apply(rows[-1:])[0]
        gram, gradient = np.empty((len(rows), len(rows))), np.empty((len(rows), len(self.missing)))
        gram[-1] = gram[:, -1] = rows @ image
        gradient[-1] = image[self.missing]
        for index, regressor in enumerate(regressors):
            image = self.precision.apply(regressor[None])[0]
            gram[index, index:-1] = gram[index:-1, index] = _summed_in_parts(regressors[index:], image)
            gradient[index] = image[self.missing]
        return gram, gradient

    def _single_serves(self, relative: float) -> bool:
        circulant = self.precision.circulant
        return circulant.size >= LONG and relative > _FINEST_SINGLE and circulant.enough_for(relative**2) is np.float32

    def _refresh(self, width: int = 0) -> None:
        circulant = self.precision.circulant
        width = max(width, self._width, preconditioner.first_width(circulant, len(self.missing)))
        if self._built_for is not None and width == self._width and len(self._built_for) == len(circulant.weight):
            # Changes that are narrow in frequency only add a step or two, so compare broad averages.
            starts = np.unique(
                np.geomspace(1, len(circulant.weight) - 1, _DRIFT_BANDS).astype(int) // _DRIFT_BLOCK * _DRIFT_BLOCK
            )
            ratio = np.add.reduceat(circulant.weight, starts) / np.add.reduceat(self._built_for, starts)
            drift = _SPECTRUM_DRIFT_IF_LONG if len(self.valid) >= LONG else _SPECTRUM_DRIFT
            if ratio.max() < drift and ratio.min() > 1 / drift:
                return
        effort.spend(effort.factoring(len(self.missing), width))
        self._precondition = None  # free the old factor first
        self._precondition = preconditioner.build(circulant, self.missing, width)
        self._width, self._built_for = width, circulant.weight

    def _descend(self, residual: Floats, tolerance: Tolerance) -> tuple[Floats, Floats, bool]:
        """Solve Q_mm shift = residual: what to add to the missing samples, the residual left, and if it converged."""
        assert self._precondition is not None
        solve = partial(conjugate_gradients, self._multiply, self._precondition, most_steps=_STEPS_PER_WIDTH)
        if len(self.valid) < LONG:
            return solve(residual, tolerance, trusting=len(self.valid) >= FAIRLY_LONG)
        # A row at a time takes less memory, and stays in the processor's cache.
        shifts, left, converged = np.empty_like(residual), np.empty_like(residual), True
        for row in (slice(index, index + 1) for index in range(len(residual))):
            own = Tolerance(tolerance.absolute[row], tolerance.relative[row], tolerance.energy[row])
            shifts[row], left[row], solved = solve(residual[row], own, trusting=True)
            converged &= solved
        return shifts, left, converged

    def _count_steps(self, rows: int) -> None:
        cells = len(self.missing) * self._width
        effort.spend(rows * (effort.PER_SAMPLE * self.precision.size + effort.PER_CELL * cells))

    def _multiply(self, rows: Floats, error: float) -> Floats:
        """rows @ Q_mm, in single precision where that is good to the relative `error`.

        A step's rounding error is in proportion to its own energy, so the later steps can be cheap. Each row is
        scaled to one, to stay inside single precision's range.
        """
        self._count_steps(len(rows))
        spread = np.zeros((len(rows), self.precision.size), self.precision.circulant.enough_for(error))
        sizes = np.abs(rows).max(axis=1, keepdims=True)
        for target, values in zip(spread, rows / sizes, strict=True):
            target[self.missing] = values
        product: Floats = sizes * self.precision.apply(spread).take(self.missing, axis=1)
        return product


def _summed_in_parts(rows: Floats, vector: Floats) -> Floats:
    """rows @ vector, of arrays in single precision."""
    parts = (slice(start, start + _SUMMED) for start in range(0, len(vector), _SUMMED))
    products: Floats = np.sum([rows[:, part] @ vector[part] for part in parts], axis=0, dtype=float)
    return products


def _weakest(matrix: Floats) -> float:
    """The least eigenvalue of its correlations."""
    norms = np.sqrt(np.abs(np.diag(matrix)))
    return float(np.linalg.eigvalsh(matrix / np.outer(norms, norms))[0])
