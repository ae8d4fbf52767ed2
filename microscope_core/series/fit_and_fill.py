"""Fitting and filling a series of the user's own."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit
from microscope_core.data.settings import Option
from microscope_core.errors import InputError
from microscope_core.interfaces import Estimator, GapFiller
from microscope_core.registry.methods import resolve
from microscope_core.registry.options import configure
from microscope_core.series import filling, labelled
from microscope_core.series.fitting import fit_observations
from microscope_core.series.methods import GivenNoise, choose, default_name, log
from microscope_core.series.observations import GivenRuns, Missing, Observations, observations_of
from microscope_core.series.pipeline import Steps


def fit(
    y: ArrayLike,
    design: ArrayLike,
    fs: float | None = None,
    estimator: str | Estimator | None = None,
    gapfill: str | GapFiller | None = None,
    seed: int | np.random.Generator = 0,
    *,
    names: Sequence[str] | None = None,
    options: Mapping[str, Option] | None = None,
    times: ArrayLike | None = None,
    missing: Missing = None,
    noise: GivenNoise | None = None,
    sigma: ArrayLike | None = None,
    clean: bool = False,
    refit: bool = True,
    exact: bool = False,
    runs: GivenRuns = None,
) -> Fit:
    """Fit y = design @ θ + noise, whose spectrum is learnt from the data unless it is given.

    y: shape (n,), evenly sampled at `fs` Hz, by default 4. A sample that is masked or not finite is missing.
    design: shape (n, k), with `names` for its columns. A row that is not finite is missing too.
    times: shape (n,), dates or seconds, which then give the rate and the absent rows. So does the index of a pandas or
        xarray object. If y and design both have an index, they are aligned on it. Times that lie on no grid are
        fitted exactly, under the named `noise` or an average over such models.
    runs: shape (n,), each sample's run. Each has its own grid, offset and noise level, and θ is shared; a constant in
        the design is the mean offset. Times that plainly fall into runs are taken so, unless this is False.
    missing: values that mark a gap. The usual ones, such as −9999, are found unasked; False turns that off.
    estimator, gapfill: a plugin's name or an object. The default is mecm; an estimator that needs complete data
        gets the best filler installed. `options` sets their fields.
    noise: in place of an estimator, a sum of white, flicker, walk, powerlaw and ar1, as "walk+white"; or a known
        spectrum, as a function of frequency; or an object with `parameters` and `psd(frequencies, **values)`.
    sigma: shape (n,), each sample's stated error. Their common factor is fitted.
    clean: mask outliers, fit steps and weight changing noise. Without it they are only noted, in `notes` and `events`.
    refit: take offsets, trends and steps from an average over noise models; `refitted` names them. False gives the
        estimator's own.
    exact: take no short cut, and set no limit on the work. Otherwise the values are within 0.1σ of that.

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
    fitter = choose(estimator, gapfill, options or {}, noise=noise)[0]
    if design is None:
        raise InputError("design is None; give an array of shape (n, k), one column a regressor.")
    observations = observations_of(y, design, fs, times, missing, names, sigma, runs)
    for notice in observations.notices:
        log.warning(notice)
    return fit_observations(observations, fitter, Steps(clean=clean, refit=refit, exact=exact), generator_of(seed))


def fill(
    y: ArrayLike,
    fs: float | None = None,
    method: str | GapFiller | None = None,
    seed: int | np.random.Generator = 0,
    *,
    options: Mapping[str, Option] | None = None,
    times: ArrayLike | None = None,
    missing: Missing = None,
    exact: bool = False,
    runs: GivenRuns = None,
) -> Any:
    """A copy of y, shape (n,) at `fs` Hz, with its masked or non-finite samples filled; the others are untouched.

    method: a filler's name or an object; mecm by default. Filled samples carry no information: to estimate
    parameters, give the series with its gaps to `fit`.
    times, missing, exact, runs: as in `fit`. At uneven times, the default is the mean under a named noise model, and
    only linear can be chosen. The copy has the type, the labels and the rows of y: an absent row stays absent.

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
    observations = observations_of(y, None, fs, times, missing, runs=runs)
    timeline = observations.timeline
    for notice in observations.notices:
        log.warning(notice)
    if absent := timeline.grid.size - len(timeline.rows):
        log.warning(f"{absent} absent rows count as gaps, but are not returned. To get them, add them as NaN.")
    filled = np.array(labelled.plain(y), float).ravel()  # a row that has no time keeps its value
    filled[timeline.rows] = fill_observations(observations, method, seed, options or {}, exact)[timeline.grid.places]
    return labelled.like(y, filled)


def fill_observations(
    observations: Observations,
    method: str | GapFiller | None,
    seed: int | np.random.Generator,
    options: Mapping[str, Option],
    exact: bool = False,
) -> Floats:
    (filler,) = configure([resolve("gapfill", default_name("gapfill") if method is None else method)], options)
    return filling.filled(
        observations, filler, generator_of(seed), by_default=method is None and not options, exact=exact
    )


def generator_of(seed: int | np.random.Generator) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise InputError(f"seed is {seed!r}; give a whole number from 0 up, or a numpy Generator.") from error
