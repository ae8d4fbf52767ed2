"""The KARMA estimator and filler."""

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
from microscope_gapfill_karma import kalman
from microscope_gapfill_karma.precision import AutoregressivePrecision, circulant_of, extended

_ORDERS = (4096, 32768)
_PERIODS = 1.27
_BURG_ROUNDS = 6
# The middle stage need only follow the broad shape of the spectrum.
_MIDDLE_ORDER, _MIDDLE_SIZE = 32, 8192


@frozen
class _NoiseModel:
    max_order: int = field(default=64, validator=[validators.ge(1), validators.le(2000)])
    order: int | None = field(default=None, validator=validators.optional(validators.ge(1)))
    max_iterations: int = field(default=30, validator=validators.ge(1))

    def _learn(self, regression: Regression, rng: np.random.Generator) -> tuple[Fit, GapSolver]:
        samples, fs = len(regression.valid), regression.fs
        short = first_autoregression(regression, min(self.max_order, samples // 8))
        order = max(min(self.order or _resolving_order(regression), samples - 1), short.order + 1)
        first, size = short.spectrum(fs, 8192), regression.padded_size()

        def model(noise: Spectrum) -> Circulant:
            if noise is first:
                return Circulant.of(first, fs, size)
            # In two stages, since what the first model leaves of a steep spectrum would span too many decades for one.
            middle = extended(
                short, noise, fs, min(short.order + min(_MIDDLE_ORDER, samples // 12), order), _MIDDLE_SIZE
            )
            return circulant_of(extended(middle, noise, fs, order, samples) if order > middle.order else middle, size)

        fit, solver = alternate(regression, first, model, self.max_iterations, rng)
        return evolve(fit, diagnostics=_too_short(regression, order)), solver


@frozen
class Karma(_NoiseModel):
    """Generalised least squares across the gaps, under an autoregressive model of the noise.

    Burg's method over the gap-free stretches gives a first model, of the order up to `max_order` that AIC picks.

    solver: kalman is the published algorithm and stops at that model. fast gives the same numbers for the same
        model, and goes on to a long one.
    extend: whether fast does go on. The long model is fitted to the smoothed spectrum of the conditionally filled
        residual. Its `order` by default spans at least 1.27 periods of the slowest signal.
    """

    solver: Literal["fast", "kalman"] = field(default="fast", validator=validators.in_(("fast", "kalman")))
    extend: bool = True

    handles_gaps: ClassVar = True

    @property
    def extrapolates_spectrum(self) -> bool:
        """The published algorithm keeps its own error bars."""
        return self.solver == "fast" and self.extend

    @property
    def takes_errors(self) -> bool:
        return self.extrapolates_spectrum

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        published = not self.extrapolates_spectrum
        if published and self.order is not None:
            raise InputError("karma's option order sets the long model, which is not in use here. Set max_order.")
        regression = Regression.of(problem, free_offset=True)
        if regression.noise_free:
            return regression.white_fit()
        return regression.to_fit(self._published(regression) if published else self._learn(regression, rng)[0])

    def _published(self, regression: Regression) -> Fit:
        regression.require_spectrum()
        regress = kalman.regress if self.solver == "kalman" else fast_regress
        valid, coefficients = regression.valid, np.zeros(len(regression.basis))
        for iteration in range(1, _BURG_ROUNDS + 1):
            residual = regression.residual - coefficients @ regression.basis
            model = burg(residual, valid, self.max_order, budget=len(valid))
            step, covariance, chi2 = regress(np.vstack([regression.basis, residual]), valid, model)
            coefficients += step
            if converged := bool(iteration > 1 and np.all(np.abs(step) < 0.1 * np.sqrt(np.diag(covariance)))):
                break
        return Fit(
            coefficients,
            covariance,
            model.spectrum(regression.fs, 1 << 16),
            chi2=chi2,
            dof=float(np.count_nonzero(valid) - len(coefficients)),
            converged=converged,
            iterations=iteration,
            diagnostics=_too_short(regression, model.order),
        )


@frozen
class KarmaFiller(_NoiseModel):
    """The conditional mean of the missing samples, under an autoregressive model of the noise.

    draw: give a conditional draw instead, which has the noise's full variance inside the gaps.
    """

    draw: bool = False

    def fill(self, series: Series, rng: np.random.Generator) -> NDArray[np.floating]:
        return conditional_fill(series, lambda regression: self._learn(regression, rng), rng if self.draw else None)


def fast_regress(
    rows: NDArray[np.floating], valid: NDArray[np.bool_], model: Autoregression
) -> tuple[NDArray[np.floating], NDArray[np.floating], float]:
    """The numbers of `kalman.regress`, from the missing-sample solver."""
    solver = GapSolver(AutoregressivePrecision.of(model, len(valid)), valid)
    solution = solver.regress(np.where(valid, rows, 0.0), absolute=1e-9, relative=1e-11)
    if not solution.converged:
        raise AnalysisError("karma's fast solver did not converge on these gaps. Set the option solver=kalman.")
    return solution.coefficients, solution.covariance, solution.chi2


def _slowest_period(regression: Regression) -> float:
    """In samples, and no longer than the series."""
    return regression.fs / max(regression.lowest_frequency(), regression.fs / len(regression.valid))


def _resolving_order(regression: Regression) -> int:
    """On red noise, the model's error at a signal swings by up to 5 % in σ as the order grows.

    It passes through zero at 1.27 of the signal's periods, and every half period after that.
    """
    period = _slowest_period(regression)
    halves = max(np.ceil(2 * (_ORDERS[0] / period - _PERIODS)), 0)
    return int(min((_PERIODS + halves / 2) * period, _ORDERS[1]))


def _too_short(regression: Regression, order: int) -> tuple[Diagnostic, ...]:
    period = _slowest_period(regression)
    if order >= 0.6 * period:
        return ()
    message = (
        f"The AR({order}) model is short beside the slowest signal's period of {period:.0f} samples, so its error "
        "bar may be wrong. Use a higher order with the fast solver, or the estimator mecm."
    )
    return (Diagnostic("noise-misfit", "doubt", message),)
