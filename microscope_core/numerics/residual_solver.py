"""Generalised least squares across gaps that solves for one series only, whatever the number of regressors."""

import numpy as np
from attrs import define
from scipy import linalg

from microscope_core.data.arrays import Floats
from microscope_core.numerics import preconditioner
from microscope_core.numerics.conjugate_gradients import Tolerance, conjugate_gradients
from microscope_core.numerics.fourier import rfft
from microscope_core.numerics.gaps import GapSolver
from microscope_core.numerics.precision import Circulant

_STEPS, _ROUNDS = 80, 3
# Added to the diagonal of the regressors' correlation: their transforms are kept in single precision.
_RIDGE = 1e-10


@define(eq=False)
class ResidualSolver(GapSolver):
    """Takes the missing samples and the coefficients as one set of unknowns, and minimises r Q r over them.

    The minimum is that of exact GLS, but no regressor is filled, so it gives no covariance.
    """

    def minimise(self, residual: Floats, columns: Floats, inverse_gram: Floats, absolute: float) -> tuple[Floats, bool]:
        """Bring `residual`, shape (size,), to the filled GLS residual, in place. Returns the coefficients' step.

        columns: shape (k, size), with any finite values in the gaps. inverse_gram: roughly their covariance.
        absolute: the error to leave, in χ². Also returns whether it converged.
        """
        count, step = len(self.missing), np.zeros(len(columns))

        def products(image: Floats) -> Floats:
            return np.concatenate([image[self.missing], columns @ image])[None]

        def series(unknowns: Floats) -> Floats:
            whole: Floats = unknowns[count:] @ columns
            whole[self.missing] += unknowns[:count]
            return whole

        def multiply(rows: Floats, error: float) -> Floats:
            self._count_steps(1)
            whole = series(rows[0])
            size = np.abs(whole).max()
            scaled = (whole / size).astype(self.precision.circulant.enough_for(error), copy=False)
            return products(self.precision.apply(scaled[None])[0].astype(columns.dtype, copy=False)) * float(size)

        def precondition(rows: Floats) -> Floats:
            assert self._precondition is not None
            return np.hstack([self._precondition(rows[:, :count]), rows[:, count:] @ inverse_gram])

        tolerance = Tolerance(np.array([absolute]), np.zeros(1), np.zeros(1))
        for attempt in range(_ROUNDS):
            self._refresh(preconditioner.wider(self._width, count) if attempt else 0)
            gradient = products(self.precision.apply(residual[None])[0])
            (unknowns,), _, converged = conjugate_gradients(multiply, precondition, -gradient, tolerance, _STEPS)
            residual += series(unknowns)
            step -= unknowns[count:]
            if converged:
                break
        return step, converged


def closed(columns: Floats, size: int) -> Floats:
    """Columns of shape (k, n), continued smoothly round a circle of `size` samples to meet their own start."""
    samples = columns.shape[1]
    blend = np.sin(np.pi / 2 * np.linspace(0, 1, size - samples + 2)[1:-1]) ** 2
    return np.hstack([columns, columns[:, -1:] * (1 - blend) + columns[:, :1] * blend])


def complete_covariance(columns: Floats, precision: Circulant) -> Floats:
    """(A Q Aᵀ)⁻¹ of columns of shape (k, size), as if no sample were missing."""
    gain = np.sqrt(2 * precision.weight / precision.size)
    gain[0] /= np.sqrt(2)
    modes = np.empty((len(columns), len(gain)), np.complex64)
    norms = np.empty(len(columns))
    for index, column in enumerate(columns):
        whitened = rfft(column, precision.size) * gain
        norms[index] = np.linalg.norm(whitened) or 1.0
        modes[index] = whitened / norms[index]
    parts = np.array_split(modes.view(np.float32), max(1, modes.shape[1] >> 14), axis=1)
    correlation = sum(part @ part.T for part in (part.astype(float) for part in parts))
    covariance: Floats = linalg.pinvh(correlation + _RIDGE * np.eye(len(columns))) / np.outer(norms, norms)
    return covariance
