"""The public functions `fit` and `fill`, for any series with coloured noise and gaps.

They read the user's arrays and choose the methods. `fitting.py` and `filling.py` then do the work. `Observations` are
the series and its regressors, placed on their timeline with NaN in the gaps.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from microscope_core.data.arrays import Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, add_diagnostics, warning
from microscope_core.data.problem import Fit
from microscope_core.data.settings import FillRoute, Option
from microscope_core.errors import InputError
from microscope_core.interfaces import Estimator, GapFiller
from microscope_core.registry.methods import resolve
from microscope_core.registry.options import configure
from microscope_core.series import filling, labelled
from microscope_core.series.bias.finding import read_remedies
from microscope_core.series.fitting import fit_observations
from microscope_core.series.methods import GivenNoise, choose_methods, default_name, log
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
    fill: FillRoute = "residual",
    remedy: str | Sequence[str] | None = None,
) -> Fit:
    """Fit y = design @ θ + noise, and return the estimate of θ with its covariance and diagnostics.

    By default this is generalised least squares (GLS), with the noise's spectrum estimated from the data.

    y: shape (n,), evenly sampled at `fs` Hz, by default 4. A sample that is masked or not finite is missing.
    design: shape (n, k), one column for each regressor. A row that is not finite is missing too.
    estimator: a plugin's name, or an object. The default is mecm, which alternates between filling the gaps with their
        conditional mean, GLS, and a new estimate of the spectrum.
    gapfill: a gap filler, as a plugin's name or an object. If none is given, an estimator that needs complete data
        gets the best filler that is installed.
    seed: seeds the random numbers of the methods that use any.
    names: the names of the design's columns.
    options: values for the fields of the estimator and the filler, such as {"max_iterations": 50}.
    times: shape (n,), dates or seconds. They give the sampling rate and show where rows are absent, as does the index
        of a pandas or xarray object. If y and design both have an index, they are aligned on it. Times that lie on no
        grid are fitted exactly, under the model that `noise` names or under an average over such models.
    missing: values that mark a gap. The usual ones, such as −9999, are recognised by default; False turns that off.
    noise: a description of the noise, in which the fit is exact GLS with no estimator. It may name a model, as a sum of
        white, flicker, walk, powerlaw and ar1, such as "walk+white". It may be a known one-sided spectrum, as a
        function of frequency. Or it may be an object with `parameters` and `psd(frequencies, **values)`.
    sigma: shape (n,), each sample's measurement uncertainty. Only their ratios are used: a common factor is fitted.
    clean: mask outliers, fit steps, and give less weight to stretches of louder noise. Otherwise these are only
        reported, in the result's `notes` and `events`.
    refit: estimate offsets, trends and steps again, by an average over models of the slowest noise. The result's
        `refitted` names them. False keeps the estimator's own values.
    exact: make no numerical approximation, and set no compute budget. Otherwise the values are within 0.1σ of the
        exact ones.
    runs: shape (n,), the label of each sample's run. A run is a stretch of data with its own grid, offset and noise
        level; θ is common to all runs, and a constant in the design stands for their mean offset. Times that plainly
        fall into runs are treated as runs even without labels, unless this is False.
    fill: what the gap filler is given. "residual" fills y − design @ θ, and corrects θ and its errors for the part of a
        signal that the filler loses. "data" fills y and fits it as complete data, as the published analyses do. A
        diagnostic then says by how much the errors are too small and the values are biased.
    remedy: what to do if a check finds a bias, as one or more of three names. A diagnostic says which one applies.
        "bands" fits a coefficient only at the frequencies that agree on it. "mask" masks the samples that were filled
        in or copied. "lines" also fits the spectral lines that the design lacks.

    Raises InputError on bad input, and AnalysisError if θ cannot be determined.

    Each θ is in the unit of y over that of its column. Here a cosine of amplitude 0.5 lies in a random walk:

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
    fitter = choose_methods(estimator, gapfill, options or {}, noise=noise, fill=fill)[0]
    if design is None:
        raise InputError("design is None; give an array of shape (n, k), one column a regressor.")
    observations = observations_of(y, design, fs, times, missing, names, sigma, runs)
    for notice in observations.notices:
        log.warning(notice)
    ignored = unused_clean_warnings(clean)
    steps = Steps(clean=bool(clean), refit=refit, exact=exact, remedies=read_remedies(remedy))
    return add_diagnostics(fit_observations(observations, fitter, steps, generator_of(seed)), *ignored)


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
    """Return a copy of y, shape (n,) at `fs` Hz, with its masked or non-finite samples filled and the others untouched.

    The copy has the type, the labels and the rows of y, so a row that is absent from y stays absent. Filled samples
    carry no information: to estimate parameters, give the series with its gaps to `fit`.

    method: a gap filler, as a plugin's name or an object. The default is mecm, which gives the conditional mean. At
        uneven times the default is the conditional mean under a fitted noise model, and only linear can be chosen.
    seed, options, times, missing, exact, runs: as in `fit`.

    >>> import numpy as np
    >>> import microscope_core as mc
    >>> mc.fill([1.0, np.nan, np.nan, 4.0], method="linear").round(6).tolist()
    [1.0, 2.0, 3.0, 4.0]

    The default estimates the noise spectrum, and so follows a random walk across its gap:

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
    absent = timeline.grid.size - len(timeline.rows)
    if absent:
        log.warning(f"{absent} absent rows count as gaps, but are not returned. To get them, add them as NaN.")
    filled = np.array(labelled.to_plain_array(y), float).ravel()  # a row that has no time keeps its value
    filled[timeline.rows] = fill_observations(observations, method, seed, options or {}, exact)[timeline.grid.indices]
    return labelled.with_labels_of(y, filled)


def fill_observations(
    observations: Observations,
    method: str | GapFiller | None,
    seed: int | np.random.Generator,
    options: Mapping[str, Option],
    exact: bool = False,
) -> Floats:
    """Return `observations.y` with its gaps filled, at every point of the timeline. The arguments are as in `fill`."""
    by_default = method is None and not options
    if method is None:
        method = default_name("gapfill")
    (filler,) = configure([resolve("gapfill", method)], options)
    return filling.fill_gaps(observations, filler, generator_of(seed), by_default=by_default, exact=exact)


def unused_clean_warnings(clean: object) -> tuple[Diagnostic, ...]:
    """Log and return a warning if `clean` is more than true or false, such as a table of settings or a method."""
    if isinstance(clean, int | np.bool_ | np.integer | None):
        return ()
    message = (
        f"clean takes only True or False. The {type(clean).__name__} that was given counts as {bool(clean)}, and has "
        "no other effect. To mask samples of your own choice, set them to NaN."
    )
    log.warning(message)
    return (warning(Code.IGNORED, message),)


def generator_of(seed: int | np.random.Generator) -> np.random.Generator:
    """Return a random generator for the user's `seed`. Raise InputError if it cannot serve as a seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise InputError(f"seed is {seed!r}; give a whole number from 0 up, or a numpy Generator.") from error
