"""Checks of fillers and estimators. They call the plugin directly, without the shields that a run puts round it."""

from typing import Any

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem, Series
from microscope_core.numerics.flags import runs
from microscope_core.registry.methods import Method
from microscope_core.simulation.noise import NoiseSource
from microscope_core.testing.expectations import expect

_SAMPLES, _FS, _DRAWS = 2000, 4.0, 50
_TRUTH = np.array([3.0, -2.0])


def _problem(method: Method[Any], seed: int = 0, *, ends: bool = False) -> Problem:
    """A sinusoid in noise with two decades of colour; 8 % is missing, if the method takes gaps."""
    rng = np.random.default_rng([seed, 7])
    phase = 2 * np.pi * 0.0613 * np.arange(_SAMPLES) / _FS
    design = np.column_stack([np.cos(phase), np.sin(phase)])
    y = design @ _TRUTH + NoiseSource(lambda f: 0.01 + 1 / (1 + (f / 0.15) ** 2), _SAMPLES, _FS).draw(rng)
    valid = np.ones(_SAMPLES, bool)
    if method.kind == "gapfill" or method.instance.handles_gaps:
        valid = ~runs(_SAMPLES, rng.integers(20, _SAMPLES - 40, 25, np.intp), rng.integers(1, 13, 25, np.intp))
        valid[:15] = valid[-15:] = not ends
    return Problem(np.where(valid, y, np.nan), design, valid, _FS)


def _fit(method: Method[Any], problem: Problem, seed: int = 0) -> Fit:
    fit = method.instance.fit(problem, np.random.default_rng(seed))
    expect(isinstance(fit, Fit), f"fit returned {type(fit).__name__}, not a Fit")
    return fit  # type: ignore[no-any-return]


def _output(method: Method[Any], problem: Problem) -> Floats:
    """A filler's series; an estimator's values and then its sigmas."""
    if method.kind == "estimator":
        fit = _fit(method, problem)
        return np.concatenate([fit.values, fit.sigmas])
    return np.array(method.instance.fill(Series(problem.y, problem.valid, problem.fs), np.random.default_rng(0)))


def _expect_finite(method: Method[Any], problem: Problem) -> None:
    output, size = _output(method, problem), _SAMPLES if method.kind == "gapfill" else 2 * len(_TRUTH)
    expect(output.shape == (size,), f"the output has the wrong shape, {output.shape}")
    expect(np.isfinite(output).all(), f"{np.count_nonzero(~np.isfinite(output))} values of the output are not finite")


def input_unchanged(method: Method[Any]) -> None:
    problem, fresh = _problem(method), _problem(method)
    _output(method, problem)
    for name in ("y", "design", "valid"):
        expect(np.array_equal(getattr(problem, name), getattr(fresh, name), equal_nan=True), "it wrote to its input")


def observed_unchanged(method: Method[Any]) -> None:
    problem = _problem(method)
    changed = (_output(method, _problem(method)) != problem.y) & problem.valid
    expect(not changed.any(), f"{np.count_nonzero(changed)} observed samples changed")


def mask_ignored(method: Method[Any]) -> None:
    problem = _problem(method)
    first, second = (_output(method, evolve(problem, y=np.where(problem.valid, problem.y, junk))) for junk in (0, 1e30))
    expect(np.array_equal(first, second), "the output depends on the values under the mask")


def finite_output(method: Method[Any]) -> None:
    _expect_finite(method, _problem(method))


def gaps_at_ends(method: Method[Any]) -> None:
    _expect_finite(method, _problem(method, ends=True))


def repeatable(method: Method[Any]) -> None:
    first, second = (_output(method, _problem(method)) for _ in range(2))
    expect(np.array_equal(first, second, equal_nan=True), "one seed gave two results: take all randomness from rng")


def any_scale(method: Method[Any]) -> None:
    problem, plain = _problem(method), _output(method, _problem(method))
    # Half a filler's noise, or a fifth of an estimator's σ.
    tolerance = 0.25 if method.kind == "gapfill" else 0.2 * np.tile(plain[len(_TRUTH) :], 2)
    for scale in (2.0**-74, 2.0**20):  # powers of two scale without rounding
        scaled = _output(method, evolve(problem, y=problem.y * scale)) / scale
        expect(np.all(np.abs(scaled - plain) <= tolerance), f"data {scale:.0e} times as large give another result")


def valid_covariance(method: Method[Any]) -> None:
    covariance = np.asarray(_fit(method, _problem(method)).covariance)
    expect(covariance.shape == (2, 2), f"the covariance has shape {covariance.shape}, not (2, 2)")
    expect(np.abs(covariance - covariance.T).max() <= 1e-8 * covariance.max(), "the covariance is not symmetric")
    expect(np.linalg.eigvalsh(covariance)[0] > 0, "the covariance is not positive definite")


def _errors_and_sigmas(method: Method[Any]) -> tuple[Floats, Floats]:
    fits = [_fit(method, _problem(method, seed), seed) for seed in range(_DRAWS)]
    return np.array([fit.values - _TRUTH for fit in fits]), np.array([fit.sigmas for fit in fits])


def unbiased(method: Method[Any]) -> None:
    errors, _ = _errors_and_sigmas(method)
    worst = np.max(np.abs(errors.mean(axis=0)) / errors.std(axis=0, ddof=1)) * _DRAWS**0.5
    expect(worst < 4, f"over {_DRAWS} draws, the mean lies {worst:.1f} standard errors from the truth")


def coverage(method: Method[Any]) -> None:
    errors, sigmas = _errors_and_sigmas(method)
    rms = np.sqrt(np.mean((errors / sigmas) ** 2))
    expect(
        0.72 < rms < 1.3, f"the pulls have rms {rms:.2f}, so the error bars are too {'small' if rms > 1 else 'large'}"
    )


NEED_GAPS = (mask_ignored, gaps_at_ends)
_SHARED = (input_unchanged, finite_output, *NEED_GAPS, repeatable, any_scale)
FILLER_CHECKS = (observed_unchanged, *_SHARED)
ESTIMATOR_CHECKS = (*_SHARED, valid_covariance, unbiased, coverage)
