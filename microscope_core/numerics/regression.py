"""Putting a linear regression in well-conditioned form. Every estimator starts from this form.

A `Problem` is the regression y = design @ θ + noise, with a mask of valid samples. Its columns may differ in size by
many decades and be nearly collinear, and its signals may be far larger than its noise. `Regression.of` removes these
difficulties:

1. Orthonormalise the columns on the valid samples, by Cholesky QR. If they are poorly conditioned, do that twice
   (CholeskyQR2), or use Householder QR.
2. Subtract the ordinary least-squares (OLS) fit from y.
3. Scale the residual to unit rms.

An estimator then fits that residual on the orthonormal basis, and `Regression.to_fit` converts its answer back. A
"signal" here is a column whose coefficient is wanted, as opposed to a drift, which is a slow nuisance column.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from attrs import evolve, field, frozen
from scipy import linalg

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, note, warning
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError
from microscope_core.numerics.solver_policy import embedding_size

# Columns of unit length count as collinear if they have a singular value below this. A fit of them would keep under
# five of double precision's digits.
RANK_TOLERANCE = 1e-11
# A spectrum needs this many valid samples beyond the number of parameters. They give twelve frequency bins, the fewest
# from which a level and a slope can be told.
_MIN_SAMPLES_FOR_SPECTRUM = 24
# A residual whose norm is at most this fraction of the data's is taken for the rounding of double precision.
_ROUNDING = 1e-13
# A signal's lowest frequency is the one below which this fraction of its power lies.
_LOW_POWER_FRACTION = 0.02
# To save time in the search for that frequency, a long series is averaged down to about this many block means.
_LOW_FREQUENCY_BLOCKS = 16384
# One Cholesky factorisation serves if the columns' correlation matrix has no eigenvalue below this. Otherwise it would
# lose over three digits.
_MIN_EIGENVALUE_FOR_ONE_CHOLESKY = 1e-3
# Down to this eigenvalue, a second Cholesky factorisation wins those digits back, in a third of the time of a QR.
_MIN_EIGENVALUE_FOR_TWO_CHOLESKYS = 1e-10
# An offset that no column fits gets a column of its own if it is this many σ from zero, taking the noise to be white.
# The user is told if it is also that far from zero in the noise that the fit then finds.
_OFFSET_THRESHOLD = 4


@frozen(eq=False)
class Regression:
    """The regression y = design @ θ + noise, rewritten as residual = basis.T @ β + noise/scale.

    The original parameters are θ = start + to_values @ β. An estimator works on `residual` and `basis`, whatever the
    data's scale, and `to_fit` converts its answer back.

    residual: what ordinary least squares leaves of y, shape (n,). It has unit rms on the valid samples, and is zero
        elsewhere.
    basis: rows that span the design's columns and are orthonormal on the valid samples, shape (k, n).
    valid: which samples are observed, shape (n,).
    start: the ordinary least-squares θ.
    to_values: the matrix ∂θ/∂β.
    scale: the rms of the ordinary least-squares residual, in the unit of y.
    noise_free: whether that residual is mere rounding error.
    notes: sentences for the user on what was done beyond the request, such as allowing for an offset.
    signals: the indices in θ of the parameters that are not drift.
    noise: the problem's starting spectrum, if it has one, converted to the units of `residual`.
    fs: the sampling rate, in Hz.
    names: the name of each parameter in θ.
    errors: each sample's measurement uncertainty in the unit of y, shape (n,), if the problem gives them.
    accuracy: the problem's tolerances and compute budget.
    free_offset: if an offset was allowed for, its ordinary least-squares value followed by its derivatives with respect
        to β, shape (k + 1,).

    >>> import numpy as np
    >>> from microscope_core import Problem
    >>> from microscope_core.numerics import Regression
    >>> y = 1e-12 * np.array([1.0, 2.0, np.nan, 4.0, 5.0])
    >>> regression = Regression.of(Problem(y, np.ones((5, 1)), np.isfinite(y), fs=4.0))
    >>> regression.residual.round(2).tolist()
    [-1.26, -0.63, 0.0, 0.63, 1.26]
    >>> print(f"{regression.white_fit().values[0]:.1e}")
    3.0e-12
    """

    residual: Floats
    basis: Floats
    valid: Flags
    start: Floats
    to_values: Floats
    scale: float
    noise_free: bool
    notes: tuple[str, ...]
    signals: list[int]
    noise: Spectrum | None
    fs: float
    names: tuple[str, ...]
    errors: Floats | None = field(default=None, kw_only=True)
    accuracy: Accuracy = field(default=Accuracy(), kw_only=True)
    free_offset: Floats | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, problem: Problem, *, free_offset: bool = False) -> Self:
        """Return the well-conditioned form of `problem`.

        Raises AnalysisError if there are too few valid samples, or if they cannot tell some columns apart. The message
        names those columns.

        free_offset: if the data have an offset that no column can fit, allow for it with one more row of `basis`.
            The offset would otherwise leak through the gaps and ends. It has no entry in θ.
        """
        valid = problem.valid
        parameters = problem.design.shape[1]
        observed = int(np.count_nonzero(valid))
        if observed <= parameters:
            raise AnalysisError(
                f"{observed} valid samples cannot determine {parameters} parameters and their errors. "
                "Give more data or fewer regressors."
            )
        columns = problem.design.T
        y = problem.y if observed == len(valid) else np.where(valid, problem.y, 0.0)
        basis, to_values = _orthonormalise(columns, valid, problem.names)
        coefficients, residual = _project(basis, y, valid)

        notes: tuple[str, ...] = ()
        to_offset = None
        data_norm = float(linalg.norm(y, check_finite=False))
        offset = np.ones(len(y)) if problem.offset is None else problem.offset
        if free_offset and _has_unfitted_offset(residual, basis, offset * valid, data_norm):
            basis, to_values = _orthonormalise(np.vstack([columns, offset]), valid, (*problem.names, "an offset"))
            coefficients, residual = _project(basis, y, valid)
            to_offset = to_values[parameters]
            to_values = to_values[:parameters]
            notes = ("The data have an offset that no regressor fits, so zero frequency was left out of the fit.",)

        noise_free = is_rounding(residual, y)
        rms = float(linalg.norm(residual, check_finite=False)) / observed**0.5
        scale = rms or 1.0
        residual /= scale
        return cls(
            residual,
            basis,
            valid,
            start=to_values @ coefficients,
            to_values=to_values * scale,
            scale=scale,
            noise_free=noise_free,
            notes=notes,
            signals=[index for index in range(parameters) if index not in problem.drift],
            noise=None if problem.noise is None else problem.noise.times(scale**-2),
            fs=problem.fs,
            names=problem.names,
            errors=problem.errors,
            accuracy=problem.accuracy,
            free_offset=None if to_offset is None else np.r_[to_offset @ coefficients, to_offset * scale],
        )

    def to_fit(self, fit: Fit) -> Fit:
        """Convert a fit of `residual` on `basis` to the problem's own parameters and units, and return it."""
        samples = len(self.valid)
        log_jacobian = np.count_nonzero(self.valid) * float(np.log(self.scale))
        return evolve(
            fit,
            values=self.start + self.to_values @ fit.values,
            covariance=self.to_values @ fit.covariance @ self.to_values.T,
            noise=fit.noise.times(self.scale**2),
            weights=None if fit.weights is None else self.to_values / self.scale @ fit.weights[:, :samples],
            residuals=None if fit.residuals is None else fit.residuals[:samples] * self.scale,
            white_variances=None if fit.white_variances is None else fit.white_variances * self.scale**2,
            log_likelihood=None if fit.log_likelihood is None else fit.log_likelihood - log_jacobian,
            names=self.names,
            diagnostics=(*offset_notes(self, fit), *fit.diagnostics),
        )

    def white_fit(self) -> Fit:
        """Return the ordinary least-squares fit, in the problem's own parameters and units.

        Its covariance is s² (AᵀA)⁻¹ with s² = Σr²/(n − k), for the design A, the residual r and n valid samples. That
        is right only for white noise.
        """
        dof = np.count_nonzero(self.valid) - len(self.basis)
        variance = float(self.residual @ self.residual) / dof
        noise = Spectrum(np.array([self.fs / 2]), np.array([2 * variance / self.fs]))
        rounding = "The model fits the data to rounding error: the error bars describe rounding, not noise."
        fit = Fit(
            np.zeros(len(self.basis)),
            variance * np.eye(len(self.basis)),
            noise,
            weights=self.basis * self.valid,
            residuals=self.residual,
            diagnostics=(warning(Code.ROUNDING, rounding),) if self.noise_free else (),
        )
        return self.to_fit(fit)

    def require_spectrum(self) -> None:
        """Raise AnalysisError if the fit leaves too few degrees of freedom to estimate a noise spectrum."""
        dof = int(np.count_nonzero(self.valid)) - len(self.basis)
        if dof < _MIN_SAMPLES_FOR_SPECTRUM:
            raise AnalysisError(
                f"The series is too short to estimate a noise spectrum: {dof} valid samples beyond the parameters, "
                f"where {_MIN_SAMPLES_FOR_SPECTRUM} are needed. If the noise is white, use the estimator ols."
            )

    def lowest_frequency(self) -> float:
        """Return the lowest frequency, in Hz, on which the estimate of any signal depends.

        A parameter's ordinary least-squares estimate is a weighted sum of the samples. Each signal has a frequency
        below which 2 % of the power of those weights lies, and this is the lowest of them.
        """
        return self.cycles * self.fs / len(self.valid)

    @cached_property
    def cycles(self) -> int:
        """Return `lowest_frequency` in cycles per record, that is, over the whole series."""
        samples = len(self.valid)
        # Each signal's weights are combinations @ basis. They are taken as if no sample were missing, because gaps
        # that follow a signal would mix it with the offset, and make it look slow.
        gram = self.basis @ self.basis.T
        combinations = np.linalg.solve(gram, self.to_values[self.signals].T).T
        total_power = np.sum(combinations @ gram * combinations, axis=1, keepdims=True)
        # Block means preserve the low frequencies. The high ones that they lose count only in the total.
        block_length = max(1, samples // _LOW_FREQUENCY_BLOCKS)
        blocks = self.basis[:, : samples // block_length * block_length].reshape(len(self.basis), -1, block_length)
        mean_weights = combinations @ (blocks @ np.full(block_length, 1 / block_length))
        power = 2 * block_length * np.abs(np.fft.rfft(mean_weights)) ** 2 / mean_weights.shape[1]
        is_below = np.cumsum(power, axis=1) < _LOW_POWER_FRACTION * total_power
        return int(is_below.sum(axis=1).min(initial=power.shape[1]))

    def padded_size(self) -> int:
        """Return a fast FFT length for a circulant embedding of the series, which treats the noise as periodic.

        The padding counts as missing samples, and keeps the two ends of the series from joining. It grows with the
        slowest signal's period. For a trend or an offset, whose error rests on the lowest frequencies, it is as long as
        the series.
        """
        samples = len(self.valid)
        slowest_period = samples / max(self.cycles, 0.5)
        return embedding_size(samples, slowest_period)


def is_rounding(residual: Floats, y: Floats) -> bool:
    """Return whether `residual` is so small beside the data `y` that it is only rounding error."""
    return bool(linalg.norm(residual, check_finite=False) <= _ROUNDING * linalg.norm(y, check_finite=False))


def undetermined_names(null_vectors: Floats, names: Sequence[str]) -> list[str]:
    """Return the `names` of the parameters that take part in any of a design's unit null vectors, shape (d, k)."""
    largest_components = np.abs(null_vectors).max(axis=0)
    return [name for name, component in zip(names, largest_components, strict=True) if component > 1e-3]


def offset_notes(regression: Regression, fit: Fit | None = None) -> list[Diagnostic]:
    """Return the regression's `notes` as diagnostics. The only one is on an offset that was added to the design.

    fit: a fit of the regression's residual on its basis. If it shows that the offset may be mere slow noise, there is
        no note. To allow for an offset that is not there biases nothing.
    """
    if fit is not None and regression.free_offset is not None:
        start, derivatives = regression.free_offset[0], regression.free_offset[1:]
        offset = start + derivatives @ fit.values
        if offset**2 < _OFFSET_THRESHOLD**2 * derivatives @ fit.covariance @ derivatives:
            return []
    return [note(Code.FREE_OFFSET, message) for message in regression.notes]


def _orthonormalise(columns: Floats, valid: Flags, names: Sequence[str]) -> tuple[Floats, Floats]:
    """Return a basis that is orthonormal on the valid samples, shape (k, n), and the matrix T with basis = Tᵀ columns.

    `columns` holds one regressor in each row, shape (k, n). Raises AnalysisError, with their `names`, if some are zero
    or collinear on the valid samples.
    """
    observed = columns if valid.all() else columns * valid
    gram = observed @ observed.T
    norms = np.sqrt(np.diag(gram))
    if not np.all((norms > 0) & np.isfinite(norms)):
        unusable = ", ".join(name for name, norm in zip(names, norms, strict=True) if not 0 < norm < np.inf)
        raise AnalysisError(
            f"The fit cannot determine {unusable}: the regressor is zero, or too large to square, on the valid "
            "samples. Remove or rescale it."
        )
    correlation = gram / np.outer(norms, norms)
    least_eigenvalue = np.linalg.eigvalsh(correlation)[0]
    # Each branch finds the triangular factor R of the QR decomposition of the columns, scaled to unit length.
    if least_eigenvalue > _MIN_EIGENVALUE_FOR_ONE_CHOLESKY:
        triangle: Floats = linalg.cholesky(correlation)
    elif least_eigenvalue > _MIN_EIGENVALUE_FOR_TWO_CHOLESKYS:
        triangle = linalg.cholesky(correlation)
        nearly_orthonormal = linalg.solve_triangular(triangle, np.diag(1 / norms), trans="T") @ observed
        triangle = linalg.cholesky(nearly_orthonormal @ nearly_orthonormal.T) @ triangle
    else:
        triangle = linalg.qr(observed.T / norms, mode="r", check_finite=False)[0][: len(norms)]
        _, singular_values, directions = np.linalg.svd(triangle)
        is_null = singular_values < RANK_TOLERANCE
        if is_null.any():
            collinear = ", ".join(undetermined_names(directions[is_null], names))
            raise AnalysisError(
                f"The fit cannot tell apart {collinear}: on the valid samples "
                "these regressors are duplicates or collinear. Remove one of them."
            )
    transform = linalg.solve_triangular(triangle, np.eye(len(norms))) / norms[:, None]
    return transform.T @ columns, transform


def _project(basis: Floats, y: Floats, valid: Flags) -> tuple[Floats, Floats]:
    """Fit `y` on the orthonormal `basis`, and return the coefficients, shape (k,), and the residual, shape (n,).

    `y` must be zero in the gaps, and so is the residual.
    """
    coefficients = np.zeros(len(basis))
    residual = y
    for _ in range(2):  # if the fitted part outweighs the residual, a second pass removes what rounding left of it
        step = basis @ residual
        coefficients += step
        residual = residual - step @ basis
        residual *= valid
        if step @ step < residual @ residual:
            break
    return coefficients, residual


def _has_unfitted_offset(residual: Floats, basis: Floats, offset: Floats, data_norm: float) -> bool:
    """Return whether `residual` holds a significant offset, which the `basis` cannot fit.

    offset: the regressor of a constant, shape (n,), with zeros in the gaps.
    data_norm: the norm of the data. It sets a floor on the noise, so that rounding is not taken for an offset.
    """
    observed = np.count_nonzero(offset)
    squared_norm = float(offset @ offset)
    unfitted_squared_norm = squared_norm - float(np.sum((basis @ offset) ** 2))
    if unfitted_squared_norm < 1e-6 * squared_norm or observed <= len(basis) + 1:
        return False
    noise_rms = max(float(linalg.norm(residual, check_finite=False)), _ROUNDING * data_norm) / observed**0.5
    return bool(abs(residual @ offset) > _OFFSET_THRESHOLD * noise_rms * unfitted_squared_norm**0.5)
