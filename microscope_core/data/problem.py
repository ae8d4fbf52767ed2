"""What fillers and estimators take and return."""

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


def _column_names(count: int) -> tuple[str, ...]:
    return tuple(f"column {index}" for index in range(count))


@frozen(eq=False)
class Series:
    """Evenly sampled `values`, shape (n,), at `fs` Hz. Where `valid` is false they mean nothing and may be NaN.

    `values` and `valid` have the same shape. This is what a gap filler receives. `accuracy` is as in `Problem`.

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


@frozen(eq=False)
class Problem:
    """The regression y = design @ θ + stationary noise.

    y, valid: shape (n,), at `fs` Hz. Where `valid` is false, y means nothing and may be NaN.
    design: shape (n, k), finite everywhere; `names` has one name for each column.
    bands: (low, high) in Hz round the signals, for estimators that use bands; empty means every frequency.
    drift: indices of the slow nuisance columns, which such an estimator fits outside the bands.
    noise: a spectrum to start from, if an earlier fit of nearly the same data gave one.
    errors: shape (n,), each sample's stated error. Only an estimator whose `takes_errors` is true is given any.
    offset: shape (n,), what a constant in the data has become, if they have been weighted.
    times: shape (n,), rising, in seconds, if the samples lie on no grid; `fs` is then their usual rate. Only the
        named noise models are given such a problem.
    accuracy: how near to exact the answer must be, and the work allowed. The solvers of `numerics` see to it.

    An offset and a line at 0.05 Hz, as an estimator would receive them:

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
        default=Factory(lambda self: _column_names(self.design.shape[1]), takes_self=True), kw_only=True
    )


@frozen(eq=False)
class Fit:
    """An estimate of θ: `values`, shape (k,), and `covariance`, shape (k, k), in the design's column order.

    noise: the spectrum that the covariance assumes.
    chi2, dof: the sum of squared whitened residuals (in the bands, if there are any) and its expected value.
        dof = 0 means that the method has no test of its fit.
    diagnostics: what was seen and done, each with a `code`, a `severity` and a `message`. The doubts come first.
    notes, doubts: the messages of all the diagnostics, and of those that make the fit not `trusted`. An estimator may
        give these plain sentences instead of `diagnostics`.
    checks: each error bar against the same fit at nearby frequencies, with its `ratio` and how far it was `widened`.
    weights: optional, shape (k, n): ∂values/∂y.
    residuals: optional, shape (n,): y − design @ values, with the gaps filled.
    noise_model: if one was named, its parameters' `values` and `sigmas`, its `log_likelihood` and its `bic`.
    events: the outliers, steps and changes of the noise that `fit` saw, each with its `kind`, `sample` and `size`.
    refitted: the offsets, trends and steps that `fit` took from an average over noise models, not from the estimator.
    runs: if there are several, each one's `name`, `values` and `sigmas`. agreement: by parameter, their `chi2`, `dof`
        and `p_value`. `noise`, `noise_model` and `checks` are then those of the runs that hold most of the samples.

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
        default=Factory(lambda self: _column_names(len(self.values)), takes_self=True), kw_only=True
    )
    weights: Floats | None = field(default=None, kw_only=True, repr=False)
    residuals: Floats | None = field(default=None, kw_only=True, repr=False)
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
        """Standard errors, shape (k,)."""
        sigmas: Floats = np.sqrt(np.diag(self.covariance))
        return sigmas

    def psd(self, frequencies: ArrayLike) -> Floats:
        """The one-sided noise spectrum at `frequencies` (Hz), in (unit of y)²/Hz."""
        return self.noise(frequencies)

    def _repr_html_(self) -> str:
        rows = zip(self.names, self.values, self.sigmas, strict=True)
        cells = [(name, f"{value:.8g}", f"{sigma:.3g}") for name, value, sigma in rows]
        notes = (*self.notes, *(agreed.described(name) for name, agreed in self.agreement.items()))
        return html_table(("parameter", "value", "σ"), cells, notes, trusted=self.trusted)
