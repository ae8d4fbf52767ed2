"""KARMA (Baghi et al. 2015, arXiv:1503.01470): generalised least squares (GLS) in autoregressive (AR) noise.

This file holds the estimators and the gap filler. The published algorithm, `karma2015`, repeats two steps:

1. Fit an AR model to the residual by Burg's method, pooled over the gap-free stretches. Akaike's information criterion
   (AIC) picks the order.
2. Whiten the data and the regressors with a Kalman filter (`kalman.py`), and solve by ordinary least squares.

That short model, of an order near 60, cannot resolve the noise at a signal whose period is thousands of samples. So
its error bar may be wrong. By default `karma` therefore goes on to a long model, of an order in the thousands. The
gaps may leave no stretch that long, so these steps are repeated instead:

1. Fill the gaps with their conditional mean, and solve by GLS, with the pipeline's conjugate-gradient solver.
2. Estimate the power spectral density (PSD) from the filled residual's periodogram, as a product of short AR models of
   subbands (`subbands.py`). A long model that was fitted to the periodogram itself would scatter too much.
3. Fit the long AR model to that PSD by the Yule–Walker equations (`precision.py`).

The solver and the iteration are the pipeline's, which `mecm` uses too. The estimate of the PSD is this plugin's own.

A "signal" here is a regressor whose coefficient is wanted, as opposed to a drift.
"""

from typing import ClassVar, Literal

import numpy as np
from attrs import evolve, field, frozen, validators
from numpy.typing import NDArray

from microscope_core import AnalysisError, Diagnostic, Fit, InputError, Problem, Series, Spectrum
from microscope_core.numerics import (
    Autoregression,
    Circulant,
    GapSolver,
    Regression,
    alternate,
    burg,
    conditional_fill,
    first_autoregression,
)
from microscope_gapfill_karma import kalman, references, subbands
from microscope_gapfill_karma.precision import AutoregressivePrecision, circulant_of, extend_model

# The long model's default order is at least this, if the series is long enough. On the mission's design noise, an order
# of 4000 gets the noise's amplitude at the signal of a spinning satellite right to 4 %.
_MIN_LONG_ORDER = 4096
# The long model's default order is at most this, which bounds the cost of its Yule–Walker equations.
_MAX_LONG_ORDER = 32768
# On red noise, the model's error at a signal first passes through zero when the order is this many of its periods.
_FIRST_ZERO_IN_PERIODS = 1.27
# A fit is doubted if its model's order is under this many periods of the slowest signal.
_MIN_ORDER_IN_PERIODS = 0.6
# The short model's PSD is tabulated at the frequencies of an FFT of this many samples, as a start for the long model.
_FIRST_PSD_SIZE = 8192
# An intermediate model adds this much to the short model's order. It need only follow the broad shape of the PSD.
_INTERMEDIATE_EXTRA_ORDER = 32
# So the intermediate model sees the PSD only at the resolution of a series of this many samples.
_INTERMEDIATE_PSD_SIZE = 8192
# The published algorithm takes at most this many iterations. About two are usual.
_MAX_PUBLISHED_ITERATIONS = 6
# It has converged when no coefficient moves by this many σ.
_CONVERGED_STEP = 0.1
# Its PSD is reported at the frequencies of an FFT of this many samples.
_PUBLISHED_PSD_SIZE = 1 << 16


@frozen
class _KarmaBase:
    """The options and the long-model iteration that the estimator and the gap filler share.

    max_order: the highest order of the short model, which Burg's method fits.
    order: the order of the long model. By default it spans at least 1.27 periods of the slowest signal, up to 32768.
    max_iterations: the most updates of the long model.
    """

    bibtex: ClassVar = references.KARMA
    max_order: int = field(default=64, validator=[validators.ge(1), validators.le(2000)])
    order: int | None = field(default=None, validator=validators.optional(validators.ge(1)))
    max_iterations: int = field(default=30, validator=validators.ge(1))

    def _fit_with_long_model(self, regression: Regression, rng: np.random.Generator) -> tuple[Fit, GapSolver]:
        """Return the fit of the regression's residual on its basis, and the solver that holds the final long model."""
        samples = len(regression.valid)
        fs = regression.fs
        size = regression.padded_size()
        short = first_autoregression(regression, min(self.max_order, samples // 8))
        first_psd = short.spectrum(fs, _FIRST_PSD_SIZE)
        wanted_order = self.order or _default_long_order(regression)
        order = max(min(wanted_order, samples - 1), short.order + 1)
        intermediate_order = min(short.order + min(_INTERMEDIATE_EXTRA_ORDER, samples // 12), order)

        def precision_of(psd: Spectrum) -> Circulant:
            """Return the circulant inverse covariance of the long model that is fitted to `psd`."""
            if psd is first_psd:  # it is an AR spectrum already
                return Circulant.of(first_psd, fs, size)
            # The model is extended in two stages. What the short model leaves of a steep PSD would span too many
            # decades for one.
            model = extend_model(short, psd, fs, intermediate_order, _INTERMEDIATE_PSD_SIZE)
            if order > model.order:
                model = extend_model(model, psd, fs, order, samples)
            return circulant_of(model, size)

        fit, solver = alternate(
            regression, first_psd, precision_of, self.max_iterations, rng, smoother=subbands.estimate_psd
        )
        return evolve(fit, diagnostics=_low_order_doubts(regression, order)), solver


@frozen
class Karma(_KarmaBase):
    """Generalised least squares across the gaps, under an autoregressive model of the noise.

    Burg's method over the gap-free stretches gives a short model, of the order up to `max_order` that AIC picks.

    solver: "kalman" is the published algorithm, and stops at the short model. "fast" uses conjugate gradients. It gives
        the same numbers for the same model, and can go on to a long one.
    extend: whether the fast solver does go on. The long model is fitted to a cascade of short models of the
        conditionally filled residual's subbands. Its `order` by default spans at least 1.27 periods of the slowest
        signal.
    """

    solver: Literal["fast", "kalman"] = field(default="fast", validator=validators.in_(("fast", "kalman")))
    extend: bool = True

    # The estimator takes a series with gaps, so no gap filler runs before it.
    handles_gaps: ClassVar = True

    @property
    def extrapolates_spectrum(self) -> bool:
        """Return whether the pipeline should refit offsets and trends, by averaging over several noise models.

        Their errors rest on the long model's PSD below the frequencies that the series resolves, where it is only
        extrapolated. The published algorithm keeps its own error bars instead.
        """
        return self._uses_long_model

    @property
    def takes_errors(self) -> bool:
        """Return whether the estimator can use a measurement uncertainty for each sample. Only the long model can."""
        return self._uses_long_model

    @property
    def _uses_long_model(self) -> bool:
        """Return whether the options ask for the long model, rather than the published algorithm."""
        return self.solver == "fast" and self.extend

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        """Return the fit of the regression `problem`. Data without any noise get ordinary least squares."""
        if not self._uses_long_model and self.order is not None:
            raise InputError("karma's option order sets the long model, which is not in use here. Set max_order.")
        regression = Regression.of(problem, free_offset=True)
        if regression.noise_free:
            return regression.white_fit()
        if self._uses_long_model:
            fit, _ = self._fit_with_long_model(regression, rng)
        else:
            fit = self._fit_as_published(regression)
        return regression.to_fit(fit)

    def _fit_as_published(self, regression: Regression) -> Fit:
        """Return the fit of the regression's residual on its basis, by Burg's method and GLS in turn."""
        regression.require_spectrum()
        regress = kalman.regress if self.solver == "kalman" else fast_regress
        valid = regression.valid
        coefficients = np.zeros(len(regression.basis))
        for iteration in range(1, _MAX_PUBLISHED_ITERATIONS + 1):
            residual = regression.residual - coefficients @ regression.basis
            model = burg(residual, valid, self.max_order, budget=len(valid))
            step, covariance, chi2 = regress(np.vstack([regression.basis, residual]), valid, model)
            coefficients += step
            converged = bool(iteration > 1 and np.all(np.abs(step) < _CONVERGED_STEP * np.sqrt(np.diag(covariance))))
            if converged:
                break
        return Fit(
            coefficients,
            covariance,
            model.spectrum(regression.fs, _PUBLISHED_PSD_SIZE),
            chi2=chi2,
            dof=float(np.count_nonzero(valid) - len(coefficients)),
            converged=converged,
            iterations=iteration,
            diagnostics=_low_order_doubts(regression, model.order),
        )


@frozen
class Karma2015:
    """KARMA as published (Baghi et al. 2015): Burg's autoregression, Kalman whitening and least squares, in turn.

    It gives the numbers of `karma` with solver=kalman. Where it can, it finds them with the fast solver, since the
    Kalman filter is slow on many gaps. If the model is too short to resolve the noise at a slow signal, the fit is
    marked as not trusted.

    max_order: the highest order among which AIC picks. The paper's order is about 60.
    """

    bibtex: ClassVar = references.KARMA
    max_order: int = field(default=64, validator=[validators.ge(1), validators.le(2000)])

    # The estimator takes a series with gaps, so no gap filler runs before it.
    handles_gaps: ClassVar = True

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        """Return the fit of the regression `problem`. Data without any noise get ordinary least squares."""
        try:
            return Karma(max_order=self.max_order, extend=False).fit(problem, rng)
        except AnalysisError:  # the fast solver iterates and may not converge, while the Kalman filter is direct
            return Karma(max_order=self.max_order, solver="kalman").fit(problem, rng)


@frozen
class KarmaFiller(_KarmaBase):
    """The conditional mean of the missing samples, under an autoregressive model of the noise.

    draw: give a conditional draw instead, which has the noise's full variance inside the gaps.
    """

    draw: bool = False

    def fill(self, series: Series, rng: np.random.Generator) -> NDArray[np.floating]:
        """Return the values of `series`, shape (n,), with the gaps filled and the valid samples unchanged."""
        draw_rng = rng if self.draw else None
        return conditional_fill(series, lambda regression: self._fit_with_long_model(regression, rng), draw_rng)


def fast_regress(
    rows: NDArray[np.floating], valid: NDArray[np.bool_], model: Autoregression
) -> tuple[NDArray[np.floating], NDArray[np.floating], float]:
    """Fit the last of `rows`, shape (k + 1, n), on the other k by GLS, using conjugate gradients to fill the gaps.

    Returns the same numbers as `kalman.regress`: the coefficients, their covariance, and the residual's χ². Raises
    AnalysisError if the solve does not converge.
    """
    solver = GapSolver(AutoregressivePrecision.of(model, len(valid)), valid)
    solution = solver.regress(np.where(valid, rows, 0.0), absolute=1e-9, relative=1e-11)
    if not solution.converged:
        raise AnalysisError("karma's fast solver did not converge on these gaps. Set the option solver=kalman.")
    return solution.coefficients, solution.covariance, solution.chi2


def _slowest_period(regression: Regression) -> float:
    """Return the period of the slowest signal, in samples, or the series' length if that is shorter."""
    return regression.fs / max(regression.lowest_frequency(), regression.fs / len(regression.valid))


def _default_long_order(regression: Regression) -> int:
    """Return an order for the long model at which its PSD is unbiased at the slowest signal.

    On red noise, the model's error at a signal swings by up to 5 % in σ as the order grows. It passes through zero at
    1.27 of the signal's periods, and every half period after that. This takes the first such order that reaches
    `_MIN_LONG_ORDER`, but no more than `_MAX_LONG_ORDER`.
    """
    period = _slowest_period(regression)
    half_periods = max(np.ceil(2 * (_MIN_LONG_ORDER / period - _FIRST_ZERO_IN_PERIODS)), 0)
    return int(min((_FIRST_ZERO_IN_PERIODS + half_periods / 2) * period, _MAX_LONG_ORDER))


def _low_order_doubts(regression: Regression, order: int) -> tuple[Diagnostic, ...]:
    """Return a diagnostic that marks the fit as not trusted, if `order` is too low for the slowest signal.

    The tuple is empty if the order suffices.
    """
    period = _slowest_period(regression)
    if order >= _MIN_ORDER_IN_PERIODS * period:
        return ()
    message = (
        f"The AR({order}) model is short beside the slowest signal's period of {period:.0f} samples, so its error "
        "bar may be wrong. Use the estimator karma with its fast solver and a higher order, or the estimator mecm."
    )
    return (Diagnostic("noise-misfit", "doubt", message),)
