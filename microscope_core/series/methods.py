"""Chooses the estimator and the gap filler, and calls them with checks on what they return.

An estimator fits a `Problem`, which is the regression y = design @ θ + noise with its mask of valid samples. A filler
puts values in the gaps of a `Series`. Both may come from third-party plugins, so they get protected inputs, and a
faulty result is reported under the plugin's name. A `Method` is such an object together with its name and origin.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, cast, get_args

import numpy as np
from attrs import evolve, field, frozen
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem, Series
from microscope_core.data.settings import FillRoute, Option, is_spectrum_file
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import InputError
from microscope_core.interfaces import Estimator, GapFiller
from microscope_core.io.tables.reader import read_spectrum
from microscope_core.registry.discovery import Kind, installed_plugins
from microscope_core.registry.methods import Method, resolve
from microscope_core.registry.options import configure
from microscope_core.series.noise.components import components_of
from microscope_core.series.noise.named_model import NamedNoise
from microscope_core.series.noise.user_spectrum import KnownNoise, NoiseModel, OwnNoise

log = logging.getLogger(__name__)

# What a user may give as the noise: a model's name such as "walk+white", a file that holds a power spectral density
# (PSD), the PSD as a function of frequency, a PSD with free parameters, or an earlier fit whose PSD is to be used.
GivenNoise = str | Path | Callable[[Floats], ArrayLike] | NoiseModel | Fit

# The default methods in order of preference. The first that is installed is used; the last of each kind is built in.
_DEFAULTS: Mapping[Kind, tuple[str, ...]] = {
    "estimator": ("mecm", "adam"),
    "gapfill": ("mecm", "karma", "icon", "linear"),
}


@frozen
class Fitter:
    """The methods with which a series is fitted.

    estimator: the method that fits the parameters.
    filler: the method that fills the gaps before the estimator runs, or None if the estimator handles the gaps.
    by_default: the user chose no method and no option, so another method may be substituted.
    fill: whether the filler is given the residual or the data. `filled_fit.py` describes the two routes.
    for_given_noise: the user described the noise, and the estimator is generalised least squares in it.
    """

    estimator: Method[Estimator]
    filler: Method[GapFiller] | None
    by_default: bool = False
    fill: FillRoute = "residual"
    for_given_noise: bool = field(default=False, kw_only=True)

    @property
    def methods(self) -> list[Method[Any]]:
        """Return the estimator, followed by the filler if there is one."""
        return [self.estimator] if self.filler is None else [self.estimator, self.filler]

    @property
    def label(self) -> str:
        """Return the methods' names for messages, such as "mecm", "adam+icon" or "adam+icon fill=data"."""
        names = "+".join(method.name for method in self.methods)
        return f"{names} fill=data" if self.fill == "data" else names

    def declares(self, trait: str) -> bool:
        """Return whether the estimator sets `trait`, an optional attribute of `Estimator` such as "knows_noise"."""
        return self.estimator.declares(trait)


def default_name(kind: Kind) -> str:
    """Return the name of the best installed default of this kind, with a warning if it is not the first choice."""
    best = _DEFAULTS[kind][0]
    name = next(name for name in _DEFAULTS[kind] if name in installed_plugins().of_kind(kind))
    if name != best:
        log.warning(
            f"The {kind} {best} is not installed, so {name} is used instead. "
            f"To get it, run `pip install ./plugins/gapfill_{best}` in the project's folder."
        )
    return name


def choose_methods(
    estimator: object,
    gapfill: object,
    options: Mapping[str, Option],
    others: Sequence[Method[Any]] = (),
    noise: GivenNoise | None = None,
    fill: str = "residual",
) -> tuple[Fitter, list[Method[Any]]]:
    """Return the `Fitter` that the user asked for, and the methods in `others`, all with their options set.

    estimator, gapfill: each a plugin's name, an object, or None for the default. The default filler is added only if
        the estimator cannot handle gaps.
    options: each is set on the methods that have a field of that name.
    others: further methods that take their options from `options` too.
    noise: if it is given, the estimator is generalised least squares (GLS) in that noise, with no filler.
    fill: "residual" or "data", the series that the filler is given. "data" is refused if there is no filler.
    """
    if fill not in get_args(FillRoute):
        raise InputError(f"fill is {fill!r}; give 'residual' or 'data'. The filler itself is chosen by gapfill.")
    if noise is not None:
        if fill == "data":
            raise InputError(
                "With the noise given no filler is used, so fill=data cannot apply. Leave one of them out."
            )
        if estimator is not None or gapfill is not None or (options and not others):
            log.warning("With the noise given, the fit is exact GLS: no estimator, filler or option of theirs is used.")
        fitter = Fitter(resolve("estimator", _estimator_for_noise(noise)), None, for_given_noise=True)
        return fitter, configure(others, options if others else {})
    chosen = [resolve("estimator", default_name("estimator") if estimator is None else estimator)]
    if gapfill is not None or not chosen[0].instance.handles_gaps:
        chosen.append(resolve("gapfill", default_name("gapfill") if gapfill is None else gapfill))
    elif fill == "data":
        raise InputError(
            f"fill=data needs a gap filler, and {chosen[0].name} takes the gaps itself. Name a filler, such as "
            'inpainting, with --gapfill (gapfill= in Python), or leave fill at "residual".'
        )
    configured = configure([*chosen, *others], options)
    by_default = estimator is None and gapfill is None and not options and fill == "residual"
    filler = configured[1] if len(chosen) > 1 else None
    return Fitter(configured[0], filler, by_default, cast(FillRoute, fill)), configured[len(chosen) :]


def _estimator_for_noise(noise: Any) -> Estimator:
    """Return the GLS estimator for any form of `GivenNoise`. Text is taken for a file's name if it has a suffix."""
    if is_spectrum_file(noise):
        return KnownNoise(read_spectrum(Path(noise)))
    if isinstance(noise, str):
        return NamedNoise(noise, components_of(noise))
    if getattr(noise, "parameters", None) and hasattr(noise, "psd"):
        return OwnNoise(noise)
    psd = getattr(noise, "psd", noise)
    if callable(psd):
        return KnownNoise(psd)
    raise InputError("noise must be a name such as 'walk+white', a function of frequency, or have a method psd.")


@cache
def _thread_pools() -> ThreadpoolController:
    """Return the controller of the numerical libraries' threads."""
    import scipy.linalg  # noqa: F401  (the controller sees only the libraries that are already loaded)

    return ThreadpoolController()


def one_thread() -> Any:
    """Return a context in which BLAS uses one thread. More would slow tall, narrow matrices and change the rounding."""
    return _thread_pools().limit(limits=1, user_api="blas")


def read_only(array: Any) -> Any:
    """Return a view of `array` that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def call_filler(filler: Method[GapFiller], series: Series, rng: np.random.Generator) -> Floats:
    """Return the series' values with the gaps filled by `filler`, which sees NaN in the gaps.

    Raise PluginError if the filler fails, returns anything but finite floats of the right shape, or changes a valid
    sample.
    """
    if not series.valid.any():
        raise InputError("Every sample is missing, so there is nothing to fill from. Check the column and its mask.")
    protected = evolve(series, values=np.where(series.valid, series.values, np.nan), valid=read_only(series.valid))
    filler.require_acceptance(protected)
    with filler.reporting_faults(), one_thread():
        filled = filler.instance.fill(protected, rng)
    if not (isinstance(filled, np.ndarray) and filled.shape == series.values.shape and filled.dtype.kind == "f"):
        raise filler.fault(f"returned {_describe(filled)}, not a float array of shape {series.values.shape}")
    if not np.isfinite(filled).all():
        raise filler.fault("returned values that are not finite")
    if np.any((filled != series.values) & series.valid):
        raise filler.fault("changed observed samples")
    return filled


def call_estimator(estimator: Method[Estimator], problem: Problem, rng: np.random.Generator) -> Fit:
    """Return the estimator's fit of `problem`, with the problem's parameter names.

    Raise PluginError if the estimator fails, or returns anything but a well-formed `Fit`.
    """
    protected = evolve(
        problem, y=read_only(problem.y), design=read_only(problem.design), valid=read_only(problem.valid)
    )
    estimator.require_acceptance(protected)
    with estimator.reporting_faults(), one_thread():
        fit = estimator.instance.fit(protected, rng)
    if not isinstance(fit, Fit):
        raise estimator.fault(f"returned {_describe(fit)}, not a Fit")
    samples, count = problem.design.shape
    required = {"values": (count,), "covariance": (count, count)}
    optional = {"weights": (count, samples), "residuals": (samples,), "white_variances": (samples,)}
    for name, shape in (required | optional).items():
        array = getattr(fit, name)
        if array is None and name in optional:
            continue
        if not (isinstance(array, np.ndarray) and array.shape == shape):
            raise estimator.fault(f"returned {_describe(array)} as {name}, not an array of shape {shape}")
        if not np.isfinite(array).all():
            raise estimator.fault(f"returned {name} with entries that are not finite")
    if np.any(np.diag(fit.covariance) < 0):
        raise estimator.fault("returned a negative variance")
    if not isinstance(fit.noise, Spectrum):
        raise estimator.fault(f"returned {_describe(fit.noise)} as noise, not a Spectrum")
    if fit.log_likelihood is not None and not np.isfinite(fit.log_likelihood):
        raise estimator.fault("returned a log_likelihood that is not finite")
    # `notes` must hold every message, but an estimator may have listed some under `doubts` only.
    return evolve(fit, names=problem.names, notes=tuple(diagnostic.message for diagnostic in fit.diagnostics))


def _describe(value: object) -> str:
    """Return the type of `value`, with the shape if it is an array, for an error message."""
    return f"an array of {value.dtype}, shape {value.shape}" if isinstance(value, np.ndarray) else type(value).__name__
