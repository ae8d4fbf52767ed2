"""Public building blocks with which a plugin makes an estimator and a gap filler from any model of stationary noise.

`alternate` is iterated (feasible) generalised least squares (GLS) on a series with gaps. It repeats two steps:

1. With the current power spectral density (PSD), fill the gaps with their conditional mean and solve the GLS problem.
2. Estimate a new PSD from the periodogram of the filled residual. By default that is done by penalised Whittle
   likelihood (`smoothing.py`), as `mecm` does. A plugin can supply its own estimate instead, as `karma` does.

The iteration itself is in `psd_estimation.py`. `conditional_fill` uses its result to fill the gaps of a series. The
plugins `mecm` and `karma` are built on both functions.
"""

from collections.abc import Callable

import numpy as np

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem, Series
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError
from microscope_core.numerics import psd_estimation, smoothing
from microscope_core.numerics.gaps import GapSolver
from microscope_core.numerics.noise import NoiseFit
from microscope_core.numerics.precision import Circulant, Precision
from microscope_core.numerics.regression import Regression
from microscope_core.numerics.solver_policy import embedding_size


def alternate(
    regression: Regression,
    first: Spectrum,
    model: Callable[[Spectrum], Precision],
    max_iterations: int,
    rng: np.random.Generator,
    *,
    smoother: Callable[[Floats, Floats, float], Spectrum] | None = None,
) -> tuple[Fit, GapSolver]:
    """Alternate exact GLS across the gaps with an update of the PSD, until no error bar would move by a further 2 %.

    regression: the problem, as a residual of unit rms and an orthonormal basis. Its `accuracy` can change the 2 %.
    first: the PSD of `regression.residual` to start from. It is not used if `regression.noise` holds one.
    model: turns a PSD into an inverse covariance, always of the same size.
    max_iterations: the most updates of the PSD. If they do not suffice, the fit's `converged` is false.
    rng: draws the simulated noise that measures how much power the gaps remove.
    smoother: estimates the PSD S as `smoother(power, dof, spacing)`. `power` is the filled residual's one-sided
        periodogram at 0, spacing, 2 × spacing, … Hz, and `dof` holds each bin's effective degrees of freedom, so that
        the mean of `power` is dof × S. The default is the smoother of `mecm`. Two methods can check each other only if
        they do not share this function.

    Returns the fit of the residual on the basis, which `regression.to_fit` converts to the problem's own parameters,
    and the gap solver, which holds the final inverse covariance.

    Here is a whole estimator, which starts from an autoregressive PSD:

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
    estimate_psd = smoother or smoothing.smooth_spectrum

    def fit_with(chosen_model: Callable[[Spectrum], Precision]) -> NoiseFit:
        """Run the whole iteration with this model of the covariance."""
        return psd_estimation.fit_with_estimated_psd(
            regression, first, chosen_model, max_iterations, rng, estimate_psd, extrapolate=True
        )

    fit = _fit_with_less_padding_if_needed(fit_with, model, first, regression)
    return fit, fit.noise_with_solver.gap_solver


def _fit_with_less_padding_if_needed(
    fit_with: Callable[[Callable[[Spectrum], Precision]], NoiseFit],
    model: Callable[[Spectrum], Precision],
    first: Spectrum,
    regression: Regression,
) -> NoiseFit:
    """Return `fit_with(model)`. If the solver fails on that model's long padding, fit again with the least padding.

    A slow signal, such as an offset, asks for padding as long as the series. So many missing samples rule out the
    dense solver, which is the only one that copes with strong narrow lines in a steep PSD. Less padding raises the
    wrap-around error, but the fit measures that and enlarges its covariance by it.
    """
    budget = regression.accuracy.compute_budget
    spent_before = budget.spent
    least_size = embedding_size(len(regression.valid))

    def can_shorten() -> bool:
        """Return whether the model has more padding than the least, and an approximation is allowed."""
        return model(first).size > least_size and not regression.accuracy.exact

    def shortened(spectrum: Spectrum) -> Circulant:
        """Return the inverse covariance that `model` makes of `spectrum`, with the least padding."""
        return Circulant.of(
            psd_estimation.spectrum_of(model(spectrum).circulant, regression.fs), regression.fs, least_size
        )

    try:
        fit = fit_with(model)
    except AnalysisError:
        if not can_shorten():
            raise
    else:
        if fit.noise_with_solver.solver.converged or not can_shorten():
            return fit
    budget.give_up_refining(spent_before)
    return fit_with(shortened)


def conditional_fill(
    series: Series, learn: Callable[[Regression], tuple[Fit, GapSolver]], rng: np.random.Generator | None = None
) -> Floats:
    """Return the values of `series`, shape (n,), with the conditional mean in the gaps, given the observed samples.

    The series is modelled as a straight line plus stationary noise. Raises AnalysisError if the PSD or the solver does
    not converge.

    learn: estimates the noise of that straight-line regression, and returns a fit and a solver, as `alternate` does.
    rng: if given, the gaps get a random draw from their conditional distribution instead of its mean.

    Here is a whole gap filler. The noise is white, so the best guess is the straight line:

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
    samples = len(series.valid)
    design = np.column_stack([np.ones(samples), np.linspace(-1, 1, samples)])
    problem = Problem(series.values, design, series.valid, series.fs, drift=(0, 1), accuracy=series.accuracy)
    regression = Regression.of(problem)
    if regression.noise_free:
        return np.where(series.valid, series.values, design @ regression.start)
    fit, solver = learn(regression)
    assert fit.residuals is not None
    rows = solver.pad(fit.residuals)
    solver_converged = solver.fill(rows) if rng is None else solver.draw(rows, rng)  # both fill `rows` in place
    if not (solver_converged and fit.converged):
        raise AnalysisError(
            "The noise spectrum did not converge, so the gaps cannot be filled. "
            "Raise the filler's max_iterations, or remove strong signals first."
            + series.accuracy.compute_budget.exhaustion_notice
        )
    filled = design @ regression.to_fit(fit).values + rows[0, :samples] * regression.scale
    return np.where(series.valid, series.values, filled)
