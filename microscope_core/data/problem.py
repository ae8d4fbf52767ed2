"""The input of a gap filler (`Series`), and the input and the output of an estimator (`Problem` and `Fit`)."""

from collections.abc import Mapping

import numpy as np
from attrs import Factory, field, frozen
from numpy.typing import ArrayLike

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Band, Flags, Floats
from microscope_core.data.diagnostics import Diagnostic, has_doubt, previous_diagnostics_field, synchronise_sentences
from microscope_core.data.markup import html_table
from microscope_core.data.noise import ErrorCheck, NoiseEstimate, SeriesEvent
from microscope_core.data.runs import Agreement, RunEstimate
from microscope_core.data.spectrum import Spectrum


def _default_column_names(count: int) -> tuple[str, ...]:
    """Return the names "column 0", "column 1" and so on, for parameters that the caller has not named."""
    return tuple(f"column {index}" for index in range(count))


@frozen(eq=False)
class Series:
    """A series with gaps, which is what a gap filler receives.

    values: shape (n,). Where `valid` is false they mean nothing, and may be NaN.
    valid: shape (n,), true for each sample that was observed.
    fs: the sampling rate, in Hz.
    accuracy: the solvers' tolerances and compute budget, as in `Problem`.
    times: the samples' rising times in seconds, shape (n,), if they lie on no even grid. `fs` is then their typical
        rate. Only a filler whose `takes_times` is true is given such a series.

    >>> import numpy as np
    >>> import microscope_core as mc
    >>> values = np.array([1.0, np.nan, 3.0])
    >>> series = mc.Series(values, np.isfinite(values), fs=4.0)
    >>> series.values[series.valid].tolist()
    [1.0, 3.0]
    """

    values: Floats
    valid: Flags
    fs: float
    accuracy: Accuracy = field(default=Accuracy(), kw_only=True, repr=False)
    times: Floats | None = field(default=None, kw_only=True, repr=False)


@frozen(eq=False)
class Problem:
    """The linear regression y = design @ θ + stationary noise, which is what an estimator receives.

    y: the data, shape (n,). Where `valid` is false they mean nothing, and may be NaN.
    design: the regressors, shape (n, k). They are finite everywhere, in the gaps too.
    valid: shape (n,), true for each sample that is to be used.
    fs: the sampling rate, in Hz.
    bands: intervals (low, high) in Hz around the signals, for an estimator that fits only within bands of frequency. If
        there are none, it uses every frequency.
    drift: the indices of the columns that are slow nuisance terms. Such an estimator fits them outside the bands.
    noise: a spectrum from which to start estimating the noise, if an earlier fit of nearly the same data gave one.
    errors: each sample's measurement uncertainty, shape (n,). Only an estimator whose `takes_errors` is true is given
        any.
    offset: if the data have been weighted, the column into which that has turned a constant, shape (n,).
    times: the samples' rising times in seconds, shape (n,), if they lie on no even grid. `fs` is then their typical
        rate. Only an estimator whose `takes_times` is true is given such a problem.
    accuracy: how near to exact the answer must be, and the compute budget. The solvers in `numerics` obey it, so an
        estimator only has to pass it on to them.
    names: one name for each column of the design.

    Here are an offset and a sinusoid at 0.05 Hz, as an estimator would receive them:

    >>> import numpy as np
    >>> import microscope_core as mc
    >>> t = np.arange(400) / 4.0
    >>> design = np.column_stack([np.ones(400), np.cos(2 * np.pi * 0.05 * t)])
    >>> problem = mc.Problem(design @ [3.0, 0.5], design, t < 90, 4.0, drift=(0,), names=("offset", "line"))
    >>> problem.design[problem.valid].shape
    (360, 2)
    """

    y: Floats
    design: Floats
    valid: Flags
    fs: float
    bands: tuple[Band, ...] = field(default=(), kw_only=True)
    drift: tuple[int, ...] = field(default=(), kw_only=True)
    noise: Spectrum | None = field(default=None, kw_only=True)
    errors: Floats | None = field(default=None, kw_only=True)
    offset: Floats | None = field(default=None, kw_only=True)
    times: Floats | None = field(default=None, kw_only=True, repr=False)
    accuracy: Accuracy = field(default=Accuracy(), kw_only=True, repr=False)
    names: tuple[str, ...] = field(
        default=Factory(lambda self: _default_column_names(self.design.shape[1]), takes_self=True), kw_only=True
    )


@frozen(eq=False)
class Fit:
    """An estimate of θ in the regression y = design @ θ + noise, with its covariance and its diagnostics.

    values: the estimate, shape (k,), in the order of the design's columns.
    covariance: its covariance, shape (k, k).
    noise: the noise spectrum that the covariance assumes.
    chi2: the sum of the squared whitened residuals, taken within the problem's bands if it has any.
    dof: the expected value of `chi2`. Zero means that the method has no test of its fit.
    converged: whether the method's iterations met their tolerance.
    iterations: how many iterations the method took.
    names: the name of each parameter.
    weights: ∂values/∂y, shape (k, n), if the method gives it.
    residuals: y − design @ values with the gaps filled, shape (n,), if the method gives them.
    white_variances: by how much each sample's white noise exceeds, in variance, the one that `noise` includes, shape
        (n,). The noise's covariance is that of the spectrum with these added to its diagonal, and some may be negative.
        It is None for stationary noise. If an estimator is given `errors` and leaves it out, the white noise is taken
        to follow those errors.
    log_likelihood: the logarithm of the valid samples' probability density under the fitted model, if the method gives
        it. It decides whether measurement uncertainties describe all of the noise or only its white part. By default
        that of Gaussian noise with this covariance is used.
    diagnostics: what was seen and done, each with a `code`, a `severity` and a `message`. The doubts come first.
    notes: the messages of all the diagnostics.
    doubts: the messages of the diagnostics that make the fit not `trusted`. An estimator may give `notes` and `doubts`
        as plain sentences, in place of `diagnostics`.
    checks: a test of each error bar against the scatter of the same estimate at nearby frequencies. Each has the
        `ratio` of that scatter to the error bar, and the factor by which the error bar was `widened`.
    noise_model: if a parametric model of the noise was fitted, its parameters' `values` and `sigmas`, its
        `log_likelihood` and its `bic`.
    events: the outliers, steps and changes of the noise level that were detected, each with its `kind`, `sample` and
        `size`.
    refitted: the names of the offsets, trends and steps that were taken from an average over noise models, and not from
        the estimator.
    runs: if the series consists of several separately recorded runs, each one's `name`, `values` and `sigmas`. Then
        `noise`, `noise_model` and `checks` describe the runs that hold most of the samples.
    agreement: by parameter, the `chi2`, `dof` and `p_value` of the test that the runs agree.

    Each value is in the unit of y over that of its column. The mean of 400 samples of unit noise has σ = 0.05:

    >>> import numpy as np
    >>> import microscope_core as mc
    >>> y = 3 + np.random.default_rng(0).standard_normal(400)
    >>> fit = mc.fit(y, np.ones((400, 1)), estimator="ols", names=["mean"])
    >>> print(f"{fit.names[0]} = {fit.values[0]:.1f} ± {fit.sigmas[0]:.2f}")
    mean = 3.0 ± 0.05
    """

    values: Floats
    covariance: Floats
    noise: Spectrum = field(repr=False)
    chi2: float = field(default=0.0, kw_only=True)
    dof: float = field(default=0.0, kw_only=True)
    converged: bool = field(default=True, kw_only=True)
    iterations: int = field(default=1, kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    names: tuple[str, ...] = field(
        default=Factory(lambda self: _default_column_names(len(self.values)), takes_self=True), kw_only=True
    )
    weights: Floats | None = field(default=None, kw_only=True, repr=False)
    residuals: Floats | None = field(default=None, kw_only=True, repr=False)
    white_variances: Floats | None = field(default=None, kw_only=True, repr=False)
    log_likelihood: float | None = field(default=None, kw_only=True, repr=False)
    noise_model: NoiseEstimate | None = field(default=None, kw_only=True)
    events: tuple[SeriesEvent, ...] = field(default=(), kw_only=True, repr=False)
    refitted: tuple[str, ...] = field(default=(), kw_only=True)
    doubts: tuple[str, ...] = field(default=(), kw_only=True, repr=False)
    checks: tuple[ErrorCheck, ...] = field(default=(), kw_only=True, repr=False)
    runs: tuple[RunEstimate, ...] = field(default=(), kw_only=True, repr=False)
    agreement: Mapping[str, Agreement] = field(factory=dict, kw_only=True, repr=False)
    diagnostics: tuple[Diagnostic, ...] = field(default=(), kw_only=True, repr=False)
    _previous: tuple[Diagnostic, ...] = previous_diagnostics_field()

    def __attrs_post_init__(self) -> None:
        synchronise_sentences(self)

    @property
    def trusted(self) -> bool:
        """False if the values may be wrong by more than their errors say. The first `diagnostics` say why."""
        return self.converged and not has_doubt(self.diagnostics)

    @property
    def sigmas(self) -> Floats:
        """The standard errors of the values, shape (k,)."""
        sigmas: Floats = np.sqrt(np.diag(self.covariance))
        return sigmas

    def psd(self, frequencies: ArrayLike) -> Floats:
        """Return the noise's one-sided power spectral density at `frequencies` (Hz), in (unit of y)²/Hz."""
        return self.noise(frequencies)

    def _repr_html_(self) -> str:
        """Return the table of values, with the notes under it, that a notebook displays."""
        rows = zip(self.names, self.values, self.sigmas, strict=True)
        cells = [(name, f"{value:.8g}", f"{sigma:.3g}") for name, value, sigma in rows]
        agreement_notes = [agreement.describe(name) for name, agreement in self.agreement.items()]
        notes = (*self.notes, *agreement_notes)
        return html_table(("parameter", "value", "σ"), cells, notes, trusted=self.trusted)
