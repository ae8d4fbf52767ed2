"""Fitting parameters and noise in turn, for any model of stationary noise."""

from collections.abc import Callable

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem, Series
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError
from microscope_core.numerics.gaps import FAIRLY_LONG, GapSolver
from microscope_core.numerics.learning import ROUGHER_IF_LONG, Smoother, SpectrumLearner
from microscope_core.numerics.precision import Precision
from microscope_core.numerics.regression import Regression
from microscope_core.numerics.smoothing import smooth_spectrum

# How finely the gaps are solved: the residual's error in χ², and the regressors' as a share of their own energy.
# A spectrum is an average over thousands of bins, so while it is learnt some units of χ² do not show; least of all
# in the first round, whose spectrum is itself rough.
_FIRST_CHI2, _LEARNING_CHI2, _LEARNING_SHARE = 30, 5, 2e-2
# After two rounds the coefficients hardly move, so in a fairly long series the regressors can be rougher still.
_LATE_SHARE = 0.15
# A line in the spectrum makes the solver's error cheap at its own frequency. Under a signal, which leaves no noise to
# gainsay it, that error would be learnt as the same line for ever. So such a line must stand a fine solution.
_PEAK_CHI2 = 0.03
# In the end a coefficient is off by at most √(3 × 1e-3) = 0.05σ, and its variance by 0.1 %.
_FINAL_CHI2, _FINAL_SHARE = 3, 1e-3
# In a long series the two errors are spread over so many gaps that their product stays far below that bound.
_FINAL_SHARE_OF_LONG = 1e-2
# Not under a heavier mask than this, where the solver is slower than it reckons: at 40 %, that cost 0.1σ.
_MOSTLY_OBSERVED = 0.72
# In a long series the first round's coefficients serve up to this round: what they leave is a few bins among thousands.
_ROUNDS_WITHOUT_REGRESSORS = 3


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
    return alternate_with(regression, first, model, max_iterations, rng, smooth_spectrum)


@frozen(eq=False)
class Learnt:
    """A `spectrum`, and a `solver` with it. rows: the basis, and the residual after `coefficients`, roughly filled."""

    spectrum: Spectrum
    solver: GapSolver
    rows: Floats
    coefficients: Floats
    iterations: int
    settled: bool
    is_long: bool


def alternate_with(
    regression: Regression,
    first: Spectrum,
    model: Callable[[Spectrum], Precision],
    max_iterations: int,
    rng: np.random.Generator,
    smoother: Smoother,
) -> tuple[Fit, GapSolver]:
    learnt = learn_spectrum(regression, first, model, max_iterations, rng, smoother)
    solver, rows = learnt.solver, learnt.rows
    # Beside a drift, the solver's error gathers at the ends, and would spoil the weights there.
    easy = regression.valid.mean() > _MOSTLY_OBSERVED and len(regression.signals) == len(regression.basis)
    share = _FINAL_SHARE_OF_LONG if learnt.is_long and easy else _FINAL_SHARE
    solution = solver.regress(rows, absolute=_FINAL_CHI2, relative=share)
    fit = Fit(
        learnt.coefficients + solution.coefficients,
        solution.covariance,
        learnt.spectrum,
        chi2=solution.chi2,
        dof=float(np.count_nonzero(regression.valid) - len(regression.basis)),
        converged=learnt.settled and solution.converged,
        iterations=learnt.iterations,
        weights=solver.weights(rows, solution),
        residuals=rows[-1].copy(),
    )
    return fit, solver


def learn_spectrum(
    regression: Regression,
    first: Spectrum,
    model: Callable[[Spectrum], Precision],
    max_iterations: int,
    rng: np.random.Generator,
    smoother: Smoother = smooth_spectrum,
) -> Learnt:
    regression.require_spectrum()
    spectrum = regression.noise or first
    solver = GapSolver(model(spectrum), regression.valid)
    learner = SpectrumLearner(regression, solver, rng, smoother)
    rows = solver.pad(regression.basis, regression.residual)
    coefficients = np.zeros(len(regression.basis))
    iterations, settled = 0, False
    while not settled and iterations < max_iterations:
        iterations += 1
        # The spectrum needs a good residual, but only rough regressors.
        fine = learner.on_a_peak
        chi2 = _PEAK_CHI2 if fine else _FIRST_CHI2 if spectrum is first else _LEARNING_CHI2
        if fine or not learner.is_long or iterations == 1 or iterations > _ROUNDS_WITHOUT_REGRESSORS:
            rough = ROUGHER_IF_LONG if learner.is_long and spectrum is first else 1
            late = iterations > 2 and len(regression.valid) >= FAIRLY_LONG
            share = _LATE_SHARE if late else rough * _LEARNING_SHARE
            solution = solver.regress(rows, absolute=rough * chi2, relative=share)
            coefficients += solution.coefficients
        else:
            solver.fill(rows[-1:], absolute=chi2)
        spectrum, settled = learner.update(rows, solution.covariance)
        settled = settled and (fine or not learner.on_a_peak)
        solver.precision = model(spectrum)
    return Learnt(spectrum, solver, rows, coefficients, iterations, settled, learner.is_long)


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
    regression = Regression.of(Problem(series.values, line, series.valid, series.fs, drift=(0, 1)))
    if regression.noise_free:
        return np.where(series.valid, series.values, line @ regression.start)
    fit, solver = learn(regression)
    assert fit.residuals is not None
    rows = solver.pad(fit.residuals)
    solved = solver.fill(rows) if rng is None else solver.draw(rows, rng)
    if not (solved and fit.converged):
        raise AnalysisError(
            "The noise spectrum did not converge, so the gaps cannot be filled. "
            "Raise the filler's max_iterations, or remove strong signals from the series first."
        )
    filled = line @ regression.to_fit(fit).values + rows[0, : len(line)] * regression.scale
    return np.where(series.valid, series.values, filled)
