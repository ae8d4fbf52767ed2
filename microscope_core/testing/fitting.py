"""The conformance checks of gap fillers and estimators.

All of them use one small test problem: a sinusoid in coloured noise, with short gaps. They call the plugin directly,
without the safeguards that an analysis puts around it, so that its faults show.

Each check takes the loaded plugin, and raises an exception if the plugin fails. The function's name is the check's
public name.
"""

from typing import Any

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem, Series
from microscope_core.numerics.flags import interval_mask
from microscope_core.registry.methods import Method
from microscope_core.simulation.noise import NoiseSource
from microscope_core.testing.expectations import expect

# The length of the test series. It is short, so that many fits take little time.
_SAMPLES = 2000
# The sampling rate in Hz, which is the mission's.
_FS = 4.0
# The number of noise realisations in a statistical check. More would detect smaller faults, but take longer.
_DRAWS = 50
# The true amplitudes of the cosine and the sine.
_TRUTH = np.array([3.0, -2.0])


def _test_psd(frequency: Floats) -> Floats:
    """Return the PSD of the test noise: a Lorentzian with its corner at 0.15 Hz, over a floor two decades lower."""
    return np.asarray(0.01 + 1 / (1 + (frequency / 0.15) ** 2))


def _make_problem(method: Method[Any], seed: int = 0, *, missing_ends: bool = False) -> Problem:
    """Return the test problem: a series of a sinusoid in noise, with its design matrix and its flags of valid samples.

    If the method takes gaps, about 8 % of the samples are NaN, in 25 gaps of 1 to 12 samples.

    missing_ends: for such a method, the first and the last 15 samples are missing too.
    """
    rng = np.random.default_rng([seed, 7])  # a different stream from the one that the plugin gets for this seed
    phase = 2 * np.pi * 0.0613 * np.arange(_SAMPLES) / _FS
    design = np.column_stack([np.cos(phase), np.sin(phase)])
    y = design @ _TRUTH + NoiseSource(_test_psd, _SAMPLES, _FS).draw(rng)
    valid = np.ones(_SAMPLES, bool)
    if method.kind == "gapfill" or method.instance.handles_gaps:
        gap_starts = rng.integers(20, _SAMPLES - 40, 25, np.intp)
        gap_lengths = rng.integers(1, 13, 25, np.intp)
        valid = ~interval_mask(_SAMPLES, gap_starts, gap_lengths)
        valid[:15] = not missing_ends
        valid[-15:] = not missing_ends
    return Problem(np.where(valid, y, np.nan), design, valid, _FS)


def _call_estimator(method: Method[Any], problem: Problem, seed: int = 0) -> Fit:
    """Return the estimator's fit to the problem. Fail the check if the estimator returns anything but a Fit."""
    fit = method.instance.fit(problem, np.random.default_rng(seed))
    expect(isinstance(fit, Fit), f"fit returned {type(fit).__name__}, not a Fit")
    return fit  # type: ignore[no-any-return]


def _compute_output(method: Method[Any], problem: Problem) -> Floats:
    """Run the method with a fixed seed, and return its output as one array.

    A filler's output is the filled series, shape (n,). An estimator's is its two values and then their σ, shape (4,).
    """
    if method.kind == "estimator":
        fit = _call_estimator(method, problem)
        return np.concatenate([fit.values, fit.sigmas])
    series = Series(problem.y, problem.valid, problem.fs)
    return np.array(method.instance.fill(series, np.random.default_rng(0)))


def _expect_finite(method: Method[Any], problem: Problem) -> None:
    """Fail the check unless the method's output for this problem has the right shape and is finite."""
    output = _compute_output(method, problem)
    size = _SAMPLES if method.kind == "gapfill" else 2 * len(_TRUTH)
    expect(output.shape == (size,), f"the output has the wrong shape, {output.shape}")
    expect(np.isfinite(output).all(), f"{np.count_nonzero(~np.isfinite(output))} values of the output are not finite")


def input_unchanged(method: Method[Any]) -> None:
    """Check that the method does not write to the arrays that it is given."""
    problem = _make_problem(method)
    original = _make_problem(method)
    _compute_output(method, problem)
    for name in ("y", "design", "valid"):
        expect(np.array_equal(getattr(problem, name), getattr(original, name), equal_nan=True), "it wrote to its input")


def observed_unchanged(method: Method[Any]) -> None:
    """Check that a filler returns every observed sample exactly as it was."""
    original = _make_problem(method)
    filled = _compute_output(method, _make_problem(method))  # from a copy, in case the filler writes to its input
    changed = (filled != original.y) & original.valid
    expect(not changed.any(), f"{np.count_nonzero(changed)} observed samples changed")


def mask_ignored(method: Method[Any]) -> None:
    """Check that the output is the same whether the missing samples hold 0 or 1e30."""
    problem = _make_problem(method)
    with_zeros = _compute_output(method, evolve(problem, y=np.where(problem.valid, problem.y, 0)))
    with_huge_values = _compute_output(method, evolve(problem, y=np.where(problem.valid, problem.y, 1e30)))
    expect(np.array_equal(with_zeros, with_huge_values), "the output depends on the values under the mask")


def finite_output(method: Method[Any]) -> None:
    """Check that the output has the right shape and is finite."""
    _expect_finite(method, _make_problem(method))


def gaps_at_ends(method: Method[Any]) -> None:
    """Check that the output has the right shape and is finite even if the series starts and ends with a gap."""
    _expect_finite(method, _make_problem(method, missing_ends=True))


def repeatable(method: Method[Any]) -> None:
    """Check that the same data and the same seed give the same output."""
    first = _compute_output(method, _make_problem(method))
    second = _compute_output(method, _make_problem(method))
    expect(np.array_equal(first, second, equal_nan=True), "one seed gave two results: take all randomness from rng")


def any_scale(method: Method[Any]) -> None:
    """Check that the output scales with the data, when those are multiplied by about 5e-23 and by about 1e6."""
    problem = _make_problem(method)
    reference = _compute_output(method, _make_problem(method))
    if method.kind == "gapfill":
        tolerance: float | Floats = 0.25  # half the noise's standard deviation
    else:
        sigmas = reference[len(_TRUTH) :]
        tolerance = 0.2 * np.tile(sigmas, 2)  # a fifth of σ, both for a value and for its σ
    for scale in (2.0**-74, 2.0**20):  # powers of two scale without rounding
        rescaled = _compute_output(method, evolve(problem, y=problem.y * scale)) / scale
        expect(
            np.all(np.abs(rescaled - reference) <= tolerance), f"data {scale:.0e} times as large give another result"
        )


def valid_covariance(method: Method[Any]) -> None:
    """Check that an estimator's covariance matrix has the right shape, and is symmetric and positive definite."""
    covariance = np.asarray(_call_estimator(method, _make_problem(method)).covariance)
    expect(covariance.shape == (2, 2), f"the covariance has shape {covariance.shape}, not (2, 2)")
    expect(np.abs(covariance - covariance.T).max() <= 1e-8 * covariance.max(), "the covariance is not symmetric")
    expect(np.linalg.eigvalsh(covariance)[0] > 0, "the covariance is not positive definite")


def _errors_and_sigmas(method: Method[Any]) -> tuple[Floats, Floats]:
    """Fit many realisations of the problem. Return estimate − truth and the quoted σ, each of shape (draws, 2)."""
    fits = [_call_estimator(method, _make_problem(method, seed), seed) for seed in range(_DRAWS)]
    errors = np.array([fit.values - _TRUTH for fit in fits])
    sigmas = np.array([fit.sigmas for fit in fits])
    return errors, sigmas


def unbiased(method: Method[Any]) -> None:
    """Check that each parameter's mean over many realisations lies within four standard errors of the truth."""
    errors, _ = _errors_and_sigmas(method)
    bias_over_scatter = np.abs(errors.mean(axis=0)) / errors.std(axis=0, ddof=1)
    worst = np.max(bias_over_scatter) * _DRAWS**0.5
    expect(worst < 4, f"over {_DRAWS} draws, the mean lies {worst:.1f} standard errors from the truth")


def coverage(method: Method[Any]) -> None:
    """Check that the error bars match the scatter: the pulls, (estimate − truth)/σ, must have an rms near 1."""
    errors, sigmas = _errors_and_sigmas(method)
    rms = np.sqrt(np.mean((errors / sigmas) ** 2))
    fault = "small" if rms > 1 else "large"
    # The rms of 100 unit normal values has a standard error of 0.07, so these limits are about four of those from 1.
    expect(0.72 < rms < 1.3, f"the pulls have rms {rms:.2f}, so the error bars are too {fault}")


# The checks that are skipped for an estimator that takes only complete data.
GAP_CHECKS = (mask_ignored, gaps_at_ends)
# The checks of both kinds of method.
_SHARED_CHECKS = (input_unchanged, finite_output, *GAP_CHECKS, repeatable, any_scale)
# The checks of a gap filler, in the order in which they run.
FILLER_CHECKS = (observed_unchanged, *_SHARED_CHECKS)
# The checks of an estimator, in the order in which they run.
ESTIMATOR_CHECKS = (*_SHARED_CHECKS, valid_covariance, unbiased, coverage)
