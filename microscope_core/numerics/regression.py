"""A regression put in well-conditioned form, which every estimator starts from."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from attrs import evolve, field, frozen
from scipy import linalg

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    Diagnostic,
    note,
    warning,
)
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError
from microscope_core.numerics.short_cuts import circle_size

# Columns nearer to collinear than this would keep under five of double precision's digits.
RANK_TOLERANCE = 1e-11
# Twelve frequency bins: the fewest from which a level and a slope can be told.
_FEWEST_FOR_SPECTRUM = 24
# A residual this small beside the data is the rounding of double precision.
_ROUNDING = 1e-13
# A signal's lowest frequency has this share of its weight below it. It is sought among so many block means.
_SLOW_SHARE, _SLOW_POINTS = 0.02, 16384
# Below this eigenvalue of the columns' correlation, the normal equations would lose over three digits.
_WELL_CONDITIONED = 1e-3
# Down to this one, a second Cholesky factorisation wins those digits back, in a third of the time of a QR.
_TWICE_FACTORED = 1e-10
# In σ of white noise: an offset that stands this high is allowed for.
_OFFSET_THRESHOLD = 4


@frozen(eq=False)
class Regression:
    """y = design @ θ + noise, rewritten as residual = basis.T @ β + noise/scale, with θ = start + to_values @ β.

    start: the ordinary least-squares θ.
    residual: shape (n,), of unit rms on the valid samples and zero elsewhere.
    basis: shape (k, n), orthonormal on the valid samples.
    noise_free: the residual is mere rounding error.
    notes: what was done beyond the request.
    signals: the indices in θ that are not drift.
    noise: the problem's starting spectrum, in the residual's units. errors, accuracy: the problem's own.

    An estimator works on `residual` and `basis`, whatever the data's scale, and `to_fit` brings its answer back.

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

    @classmethod
    def of(cls, problem: Problem, *, free_offset: bool = False) -> Self:
        """Raise AnalysisError, naming the columns, if the valid samples cannot tell them apart.

        free_offset: if the data have an offset that no column can fit, allow for it with one more row of `basis`.
            It would otherwise leak through the gaps and ends. It has no entry in θ.
        """
        valid, count = problem.valid, problem.design.shape[1]
        observed = int(np.count_nonzero(valid))
        if observed <= count:
            raise AnalysisError(
                f"{observed} valid samples cannot determine {count} parameters and their errors. "
                "Give more data or fewer regressors."
            )
        columns = problem.design.T
        y = problem.y if observed == len(valid) else np.where(valid, problem.y, 0.0)
        basis, to_values = _orthonormal(columns, valid, problem.names)
        coefficients, residual = _project(basis, y, valid)
        size = float(linalg.norm(y, check_finite=False))
        notes: tuple[str, ...] = ()
        offset = np.ones(len(y)) if problem.offset is None else problem.offset
        if free_offset and _has_offset(residual, basis, offset * valid, size):
            basis, to_values = _orthonormal(np.vstack([columns, offset]), valid, (*problem.names, "an offset"))
            coefficients, residual = _project(basis, y, valid)
            to_values = to_values[:count]
            notes = ("The data have an offset that no regressor fits, so zero frequency was left out of the fit.",)
        left = float(linalg.norm(residual, check_finite=False))
        noise_free = is_rounding(residual, y)
        scale = left / observed**0.5 or 1.0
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
            signals=[index for index in range(count) if index not in problem.drift],
            noise=problem.noise and problem.noise.times(scale**-2),
            fs=problem.fs,
            names=problem.names,
            errors=problem.errors,
            accuracy=problem.accuracy,
        )

    def to_fit(self, fit: Fit) -> Fit:
        """A fit of `residual` on `basis`, in the problem's own parameters and units."""
        samples = len(self.valid)
        return evolve(
            fit,
            values=self.start + self.to_values @ fit.values,
            covariance=self.to_values @ fit.covariance @ self.to_values.T,
            noise=fit.noise.times(self.scale**2),
            weights=None if fit.weights is None else self.to_values / self.scale @ fit.weights[:, :samples],
            residuals=None if fit.residuals is None else fit.residuals[:samples] * self.scale,
            names=self.names,
            diagnostics=(*offset_notes(self), *fit.diagnostics),
        )

    def white_fit(self) -> Fit:
        """Ordinary least squares: covariance s² (AᵀA)⁻¹ with s² = Σr²/(n − k), right for white noise only."""
        variance = float(self.residual @ self.residual) / (np.count_nonzero(self.valid) - len(self.basis))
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
        """Raise AnalysisError if too few samples are left over to estimate a noise spectrum."""
        spare = int(np.count_nonzero(self.valid)) - len(self.basis)
        if spare < _FEWEST_FOR_SPECTRUM:
            raise AnalysisError(
                f"The series is too short to estimate a noise spectrum: {spare} valid samples beyond the parameters, "
                f"where {_FEWEST_FOR_SPECTRUM} are needed. If the noise is white, use the estimator ols."
            )

    def lowest_frequency(self) -> float:
        """The frequency (Hz) below which lies 2 % of a regressor's weight, the lowest over all but the drift."""
        return self.cycles * self.fs / len(self.valid)

    @cached_property
    def cycles(self) -> int:
        """`lowest_frequency`, in cycles over the whole series."""
        samples = len(self.valid)
        # Block means keep what is slow. What they lose is fast, and counts only in the total.
        block = max(1, samples // _SLOW_POINTS)
        # As if no sample were missing. Gaps that follow a signal would mix it with the offset, and make it look slow.
        gram = self.basis @ self.basis.T
        mixes = np.linalg.solve(gram, self.to_values[self.signals].T).T
        blocks = self.basis[:, : samples // block * block].reshape(len(self.basis), -1, block)
        means = mixes @ (blocks @ np.full(block, 1 / block))
        power = 2 * block * np.abs(np.fft.rfft(means)) ** 2 / means.shape[1]
        below = np.cumsum(power, axis=1) < _SLOW_SHARE * np.sum(mixes @ gram * mixes, axis=1, keepdims=True)
        return int(below.sum(axis=1).min(initial=power.shape[1]))

    def padded_size(self) -> int:
        """A fast FFT length with room, counted as missing, so that the two ends do not join.

        For a trend or an offset, whose error rests on the lowest frequencies, the room is as long as the series.
        """
        return circle_size(len(self.valid), len(self.valid) / max(self.cycles, 0.5))


def is_rounding(residual: Floats, y: Floats) -> bool:
    return bool(linalg.norm(residual, check_finite=False) <= _ROUNDING * linalg.norm(y, check_finite=False))


def undetermined(directions: Floats, names: Sequence[str]) -> list[str]:
    """The names that take part in any of these unit null vectors, shape (d, k)."""
    return [name for name, part in zip(names, np.abs(directions).max(axis=0), strict=True) if part > 1e-3]


def offset_notes(regression: Regression) -> list[Diagnostic]:
    """Return the regression's `notes` as diagnostics. The only one is on an offset that was added to the design."""
    return [note(Code.FREE_OFFSET, message) for message in regression.notes]


def _orthonormal(columns: Floats, valid: Flags, names: Sequence[str]) -> tuple[Floats, Floats]:
    """basis = transform.T @ columns, orthonormal on the valid samples."""
    observed = columns if valid.all() else columns * valid
    gram = observed @ observed.T
    norms = np.sqrt(np.diag(gram))
    if not np.all((norms > 0) & np.isfinite(norms)):
        empty = ", ".join(name for name, norm in zip(names, norms, strict=True) if not 0 < norm < np.inf)
        raise AnalysisError(
            f"The fit cannot determine {empty}: the regressor is zero, or too large to square, on the valid samples. "
            "Remove or rescale it."
        )
    gram /= np.outer(norms, norms)
    if (weakest := np.linalg.eigvalsh(gram)[0]) > _WELL_CONDITIONED:
        triangle: Floats = linalg.cholesky(gram)
    elif weakest > _TWICE_FACTORED:
        triangle = linalg.cholesky(gram)
        nearly = linalg.solve_triangular(triangle, np.diag(1 / norms), trans="T") @ observed
        triangle = linalg.cholesky(nearly @ nearly.T) @ triangle
    else:
        triangle = linalg.qr(observed.T / norms, mode="r", check_finite=False)[0][: len(norms)]
        _, strengths, directions = np.linalg.svd(triangle)
        if np.any(null := strengths < RANK_TOLERANCE):
            raise AnalysisError(
                f"The fit cannot tell apart {', '.join(undetermined(directions[null], names))}: on the valid samples "
                "these regressors are duplicates or collinear. Remove one of them."
            )
    transform = linalg.solve_triangular(triangle, np.eye(len(norms))) / norms[:, None]
    return transform.T @ columns, transform


def _project(basis: Floats, y: Floats, valid: Flags) -> tuple[Floats, Floats]:
    coefficients, residual = np.zeros(len(basis)), y
    for _ in range(2):  # the second round removes what rounding left of a large signal
        step = basis @ residual
        coefficients += step
        residual = residual - step @ basis
        residual *= valid
        if step @ step < residual @ residual:
            break
    return coefficients, residual


def _has_offset(residual: Floats, basis: Floats, offset: Floats, size: float) -> bool:
    observed, whole = np.count_nonzero(offset), float(offset @ offset)
    unfitted = whole - float(np.sum((basis @ offset) ** 2))
    if unfitted < 1e-6 * whole or observed <= len(basis) + 1:
        return False
    noise = max(float(linalg.norm(residual, check_finite=False)), _ROUNDING * size) / observed**0.5
    return bool(abs(residual @ offset) > _OFFSET_THRESHOLD * noise * unfitted**0.5)
