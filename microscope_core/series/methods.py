"""Choosing the estimator and the filler, and checking what they return."""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from attrs import evolve, frozen
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem, Series
from microscope_core.data.settings import Option
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import InputError
from microscope_core.interfaces import Estimator, GapFiller
from microscope_core.io.tables.reader import read_spectrum
from microscope_core.registry.discovery import Kind, installed
from microscope_core.registry.methods import Method, resolve
from microscope_core.registry.options import configure
from microscope_core.series.noise.components import components_of
from microscope_core.series.noise.named_model import NamedNoise
from microscope_core.series.noise.own_model import KnownNoise, NoiseModel, OwnNoise

log = logging.getLogger(__name__)

GivenNoise = str | Path | Callable[[Floats], ArrayLike] | NoiseModel | Fit

# Best first; the last of each is built in.
_DEFAULTS: Mapping[Kind, tuple[str, ...]] = {
    "estimator": ("mecm", "adam"),
    "gapfill": ("mecm", "karma", "icon", "linear"),
}


@frozen
class Fitter:
    """An estimator, and the filler that runs before it, if any. by_default: the user has chosen nothing."""

    estimator: Method[Estimator]
    filler: Method[GapFiller] | None
    by_default: bool = False

    @property
    def methods(self) -> list[Method[Any]]:
        return [self.estimator] if self.filler is None else [self.estimator, self.filler]

    @property
    def label(self) -> str:
        return "+".join(method.name for method in self.methods)

    def declares(self, trait: str) -> bool:
        """One of the optional attributes of the `Estimator` contract."""
        return bool(getattr(self.estimator.instance, trait, False))


def default_name(kind: Kind) -> str:
    best = _DEFAULTS[kind][0]
    name = next(name for name in _DEFAULTS[kind] if name in installed().of_kind(kind))
    if name != best:
        log.warning(
            f"The {kind} {best} is not installed, so {name} is used instead. "
            f"To get it, run `pip install ./plugins/gapfill_{best}` in the project's folder."
        )
    return name


def choose(
    estimator: object,
    gapfill: object,
    options: Mapping[str, Option],
    others: Sequence[Method[Any]] = (),
    noise: GivenNoise | None = None,
) -> tuple[Fitter, list[Method[Any]]]:
    """Resolve names or objects, None meaning the default, and share the options among them and `others`.

    noise: if it is given, GLS in that noise is the estimator.
    """
    if noise is not None:
        if estimator is not None or gapfill is not None or (options and not others):
            log.warning("With the noise given, the fit is exact GLS: no estimator, filler or option of theirs is used.")
        return Fitter(resolve("estimator", _gls_in(noise)), None), configure(others, options if others else {})
    chosen = [resolve("estimator", default_name("estimator") if estimator is None else estimator)]
    if gapfill is not None or not chosen[0].instance.handles_gaps:
        chosen.append(resolve("gapfill", default_name("gapfill") if gapfill is None else gapfill))
    configured = configure([*chosen, *others], options)
    by_default = estimator is None and gapfill is None and not options
    return Fitter(configured[0], configured[1] if len(chosen) > 1 else None, by_default), configured[len(chosen) :]


def _gls_in(noise: Any) -> Estimator:
    if isinstance(noise, str | Path) and Path(noise).suffix:
        return KnownNoise(read_spectrum(Path(noise)))
    if isinstance(noise, str):
        return NamedNoise(noise, components_of(noise))
    if getattr(noise, "parameters", None) and hasattr(noise, "psd"):
        return OwnNoise(noise)
    if callable(psd := getattr(noise, "psd", noise)):
        return KnownNoise(psd)
    raise InputError("noise must be a name such as 'walk+white', a function of frequency, or have a method psd.")


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (the controller sees only the libraries that are already loaded)

    return ThreadpoolController()


def one_thread() -> Any:
    """A context with single-threaded BLAS: threads slow these narrow matrices, and change the rounding."""
    return _thread_pools().limit(limits=1, user_api="blas")


def read_only(array: Any) -> Any:
    view = array.view()
    view.flags.writeable = False
    return view


def call_filler(filler: Method[GapFiller], series: Series, rng: np.random.Generator) -> Floats:
    if not series.valid.any():
        raise InputError("Every sample is missing, so there is nothing to fill from. Check the column and its mask.")
    with filler.guarded(), one_thread():
        shielded = evolve(series, values=np.where(series.valid, series.values, np.nan), valid=read_only(series.valid))
        filled = filler.instance.fill(shielded, rng)
    if not (isinstance(filled, np.ndarray) and filled.shape == series.values.shape and filled.dtype.kind == "f"):
        raise filler.fault(f"returned {_described(filled)}, not a float array of shape {series.values.shape}")
    if not np.isfinite(filled).all():
        raise filler.fault("returned values that are not finite")
    if np.any((filled != series.values) & series.valid):
        raise filler.fault("changed observed samples")
    return filled


def call_estimator(estimator: Method[Estimator], problem: Problem, rng: np.random.Generator) -> Fit:
    shielded = evolve(problem, y=read_only(problem.y), design=read_only(problem.design), valid=read_only(problem.valid))
    with estimator.guarded(), one_thread():
        fit = estimator.instance.fit(shielded, rng)
    if not isinstance(fit, Fit):
        raise estimator.fault(f"returned {_described(fit)}, not a Fit")
    samples, count = problem.design.shape
    shapes = {"values": (count,), "covariance": (count, count), "weights": (count, samples), "residuals": (samples,)}
    for name, shape in shapes.items():
        part = getattr(fit, name)
        if part is None and name in ("weights", "residuals"):
            continue
        if not (isinstance(part, np.ndarray) and part.shape == shape):
            raise estimator.fault(f"returned {_described(part)} as {name}, not an array of shape {shape}")
        if not np.isfinite(part).all():
            raise estimator.fault(f"returned {name} with entries that are not finite")
    if np.any(np.diag(fit.covariance) < 0):
        raise estimator.fault("returned a negative variance")
    if not isinstance(fit.noise, Spectrum):
        raise estimator.fault(f"returned {_described(fit.noise)} as noise, not a Spectrum")
    # An estimator that gives plain sentences need not have repeated its doubts among its notes.
    return evolve(fit, names=problem.names, notes=tuple(one.message for one in fit.diagnostics))


def _described(value: object) -> str:
    return f"an array of {value.dtype}, shape {value.shape}" if isinstance(value, np.ndarray) else type(value).__name__
