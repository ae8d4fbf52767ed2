"""What a plugin needs to make an estimator and a filler from any model of stationary noise."""

from collections.abc import Callable

import numpy as np

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem, Series
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError
from microscope_core.numerics import learning
from microscope_core.numerics.gaps import GapSolver
from microscope_core.numerics.precision import Precision
from microscope_core.numerics.regression import Regression


def alternate(
    regression: Regression,
    first: Spectrum,
    model: Callable[[Spectrum], Precision],
    max_iterations: int,
    rng: np.random.Generator,
) -> tuple[Fit, GapSolver]:
    """Alternate exact GLS across the gaps with an update of the spectrum, until no error bar moves by 2 %.

    first: the spectrum of `regression.residual` to start from, unless the problem brought one.
    model: turns a spectrum into an inverse covariance, always of the same size.
    Returns the fit of the residual on the basis, for `regression.to_fit`, and the solver with the final noise.

    A whole estimator, which starts from an autoregressive spectrum:

    >>> import numpy as np
    >>> from microscope_core import Problem
    >>> from microscope_core.numerics import Circulant, Regression, alternate, burg
    >>> rng = np.random.default_rng(0)
    >>> line, valid = np.cos(0.3 * np.arange(2000)), rng.random(2000) > 0.05
    >>> regression = Regression.of(Problem(2 * line + rng.normal(0, 0.3, 2000), line[:, None], valid, fs=1.0))
    >>> size = regression.padded_size()
    >>> first = burg(regression.residual, valid, max_order=8).spectrum(1.0, size)
    >>> fit, solver = alternate(regression, first, lambda spectrum: Circulant.of(spectrum, 1.0, size), 20, rng)
    >>> regression.to_fit(fit).values.round(1).tolist(), fit.converged
    ([2.0], True)
    """
    fit = learning.learn(regression, first, model, max_iterations, rng)
    return fit, fit.held.circle


def conditional_fill(
    series: Series, learn: Callable[[Regression], tuple[Fit, GapSolver]], rng: np.random.Generator | None = None
) -> Floats:
    """The series, shape (n,), with the conditional mean in its gaps; with `rng`, a conditional draw.

    The model is a straight line plus the noise that `learn` finds; it returns what `alternate` does.

    A whole gap filler. Here the noise is white, so the best guess is the straight line:

    >>> import numpy as np
    >>> from microscope_core import Series
    >>> from microscope_core.numerics import Circulant, alternate, burg, conditional_fill
    >>> rng = np.random.default_rng(0)
    >>> def learn(regression):
    ...     size = regression.padded_size()
    ...     first = burg(regression.residual, regression.valid, max_order=8).spectrum(1.0, size)
    ...     return alternate(regression, first, lambda spectrum: Circulant.of(spectrum, 1.0, size), 20, rng)
    >>> t = np.arange(1000)
    >>> filled = conditional_fill(Series(t + rng.normal(0, 0.1, 1000), valid=t != 500, fs=1.0), learn)
    >>> round(filled[500])
    500
    """
    line = np.column_stack([np.ones(len(series.valid)), np.linspace(-1, 1, len(series.valid))])
    problem = Problem(series.values, line, series.valid, series.fs, drift=(0, 1), accuracy=series.accuracy)
    regression = Regression.of(problem)
    if regression.noise_free:
        return np.where(series.valid, series.values, line @ regression.start)
    fit, solver = learn(regression)
    assert fit.residuals is not None
    rows = solver.pad(fit.residuals)
    solved = solver.fill(rows) if rng is None else solver.draw(rows, rng)
    if not (solved and fit.converged):
        raise AnalysisError(
            "The noise spectrum did not converge, so the gaps cannot be filled. "
            f"Raise the filler's max_iterations, or remove strong signals first.{series.accuracy.work.excuse}"
        )
    filled = line @ regression.to_fit(fit).values + rows[0, : len(line)] * regression.scale
    return np.where(series.valid, series.values, filled)
