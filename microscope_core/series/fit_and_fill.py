"""Fitting and filling a series of the user's own."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from attrs import evolve
from numpy.typing import ArrayLike

from microscope_core.data.arrays import Floats, check_size
from microscope_core.data.problem import Fit, Problem, Series
from microscope_core.data.settings import Option
from microscope_core.errors import InputError
from microscope_core.interfaces import Estimator, GapFiller
from microscope_core.numerics.interpolation import bridged
from microscope_core.registry.methods import resolve
from microscope_core.registry.options import configure
from microscope_core.series.estimation import fit_problem
from microscope_core.series.methods import Fitter, call_filler, choose, default_name, log

# Squares and their inverses must stay inside double precision.
_MAGNITUDES = (1e-100, 1e100)


def fit(
    y: ArrayLike,
    design: ArrayLike,
    fs: float = 4.0,
    estimator: str | Estimator | None = None,
    gapfill: str | GapFiller | None = None,
    seed: int | np.random.Generator = 0,
    *,
    names: Sequence[str] | None = None,
    options: Mapping[str, Option] | None = None,
) -> Fit:
    """Fit y = design @ θ + stationary noise of unknown spectrum.

    y: shape (n,), evenly sampled at `fs` Hz. A sample that is masked or not finite is missing.
    design: shape (n, k), with `names` for its columns. A row that is not finite is missing too.
    estimator, gapfill: a plugin's name or an object. The default is mecm; an estimator that needs complete data
        gets the best filler installed. `options` sets their fields.

    Raises InputError on bad input, and AnalysisError if θ cannot be determined.

    Each θ is in the unit of y over that of its column. A line of amplitude 0.5 in a random walk, with a gap:

    >>> import numpy as np
    >>> import microscope_core as mc
    >>> t = np.arange(2000) / 4.0
    >>> line = np.cos(2 * np.pi * 0.2 * t)
    >>> y = 0.5 * line + np.cumsum(np.random.default_rng(0).normal(0, 0.05, len(t)))
    >>> y[700:750] = np.nan
    >>> fit = mc.fit(y, line[:, None], fs=4.0)
    >>> print(f"{fit.values[0]:.1f}", fit.sigmas[0] < 0.01)
    0.5 True
    """
    return fit_series(y, design, fs, choose(estimator, gapfill, options or {})[0], seed, names)


def fit_series(
    y: ArrayLike,
    design: ArrayLike,
    fs: float,
    fitter: Fitter,
    seed: int | np.random.Generator,
    names: Sequence[str] | None,
) -> Fit:
    series = _series(y, fs)
    columns = _numbers(design, "design")
    columns = columns[:, None] if columns.ndim == 1 else columns
    if columns.ndim != 2 or len(columns) != len(series.values) or columns.shape[1] == 0:
        raise InputError(f"design has shape {columns.shape}; give ({len(series.values)}, k), one column a regressor.")
    problem = Problem(series.values, columns, series.valid, series.fs)
    if names is not None:
        if len(names) != columns.shape[1]:
            raise InputError(f"There are {len(names)} names for {columns.shape[1]} columns; give one for each.")
        problem = evolve(problem, names=tuple(names))
    problem, notes = _without_missing_regressors(problem)
    result = fit_problem(problem, fitter, _generator(seed))
    if not result.converged:
        log.warning(result.notes[0])
    return evolve(result, notes=result.notes + notes)


def fill(
    y: ArrayLike,
    fs: float = 4.0,
    method: str | GapFiller | None = None,
    seed: int | np.random.Generator = 0,
    *,
    options: Mapping[str, Option] | None = None,
) -> Floats:
    """A copy of y, shape (n,) at `fs` Hz, with its masked or non-finite samples filled; the others are untouched.

    method: a filler's name or an object; mecm by default. Filled samples carry no information: to estimate
    parameters, give the series with its gaps to `fit`.

    >>> import numpy as np
    >>> import microscope_core as mc
    >>> mc.fill([1.0, np.nan, np.nan, 4.0], method="linear").round(6).tolist()
    [1.0, 2.0, 3.0, 4.0]

    The default learns the noise spectrum, and so follows a random walk across its gap:

    >>> walk = np.cumsum(np.random.default_rng(0).standard_normal(1000))
    >>> y = walk.copy()
    >>> y[500:504] = np.nan
    >>> bool(np.abs(mc.fill(y) - walk).max() < 4)
    True
    """
    (filler,) = configure([resolve("gapfill", default_name("gapfill") if method is None else method)], options or {})
    series = _series(y, fs)
    return series.values.copy() if series.valid.all() else call_filler(filler, series, _generator(seed))


def _generator(seed: int | np.random.Generator) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise InputError(f"seed is {seed!r}; give a whole number from 0 up, or a numpy Generator.") from error


def _numbers(values: ArrayLike, name: str) -> Floats:
    try:
        array = np.asanyarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"it holds {array.dtype}")
        if array.ndim:
            check_size(len(array), name, array.size // max(len(array), 1))
        return np.asarray(np.ma.filled(array.astype(float, copy=False), np.nan))
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of real numbers ({error}). Use NaN for what is missing.") from error


def _series(y: ArrayLike, fs: float) -> Series:
    values = _numbers(y, "y")
    if values.ndim != 1 or len(values) == 0:
        raise InputError(f"y has shape {values.shape}; give one series, of shape (n,).")
    if not (isinstance(fs, int | float | np.number) and 0 < fs < math.inf):
        raise InputError(f"fs is {fs!r}; give the sampling rate in Hz, a positive number.")
    valid = np.isfinite(values)
    if not valid.any():
        raise InputError("Every sample of y is missing. Check the column and how its gaps are marked.")
    largest = max(values.max(where=valid, initial=0), -values.min(where=valid, initial=0))
    if largest and not _MAGNITUDES[0] < largest < _MAGNITUDES[1]:
        raise InputError(f"y reaches {largest:.3g}. Rescale it; if such a value marks a gap, write NaN instead.")
    return Series(values, valid, float(fs))


def _without_missing_regressors(problem: Problem) -> tuple[Problem, tuple[str, ...]]:
    known = np.isfinite(problem.design)
    if known.all():
        return problem, ()
    valid = problem.valid & known.all(axis=1)
    lacking = ", ".join(
        name for name, column in zip(problem.names, known.T, strict=True) if not column[problem.valid].all()
    )
    if not valid.any():
        raise InputError(f"No row has both y and every regressor: values are missing in {lacking}. Remove or fill it.")
    design = np.array([bridged(column, good) for column, good in zip(problem.design.T, known.T, strict=True)]).T
    lost = np.count_nonzero(problem.valid) - np.count_nonzero(valid)
    notes = (f"{lost} samples count as gaps because {lacking} has no value there.",) if lost else ()
    return evolve(problem, design=design, valid=valid), notes
