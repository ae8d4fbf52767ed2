"""The methods that a Monte Carlo study compares, and the notation in which users name them.

A method is an estimator, which fits the regression, and optionally a gap filler that completes the series first. Both
are plugins. For example, "adam+inpainting:rule=hard" is the estimator adam after the filler inpainting with one option.
The key `fill` is no plugin's option: "adam+inpainting:fill=data" chooses the route, as the argument of `fit` does.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any, Protocol

from attrs import evolve, field, frozen

from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.registry.discovery import installed_plugins
from microscope_core.registry.methods import load_all
from microscope_core.series.methods import Fitter, choose_methods


class Preprocessing(Protocol):
    """A function that returns a changed session, such as one with its gaps filled by the filler in `fitter`."""

    def __call__(self, session: Session, fitter: Fitter) -> Session: ...


@frozen(eq=False)
class ComparedMethod:
    """One method in a study. A campaign is a set of MICROSCOPE sessions.

    label: the method's name in the study's table.
    fitter: the estimator, and the gap filler if there is one.
    settings: the settings of the campaign's analysis, with the keys of a campaign file.
    preprocess: a function that changes each simulated session before it is fitted, or None.
    record_passes: whether to record the estimates after each of a campaign's rounds of calibrations too.
    in_given_noise: generalised least squares in the noise that the settings give, if they give one.
    """

    label: str
    fitter: Fitter
    settings: Mapping[str, Any] = field(factory=dict)
    preprocess: Preprocessing | None = None
    record_passes: bool = False
    in_given_noise: Fitter | None = None

    @property
    def fitter_of_series(self) -> Fitter:
        """Return the methods with which a single series is fitted."""
        return self.in_given_noise or self.fitter


def with_settings(method: ComparedMethod, settings: Mapping[str, Any]) -> ComparedMethod:
    """Return the method with a study's settings. If they give the `noise`, that replaces its estimator, as in `run`."""
    noise = settings.get("noise")
    in_given_noise = None if noise is None else choose_methods(None, None, {}, noise=noise)[0]
    return evolve(method, settings=settings, in_given_noise=in_given_noise)


def notation_of(label: str) -> str:
    """Return the text that asks for the method with this label: "adam+icon fill=data" gives "adam+icon:fill=data"."""
    names, *options = label.split(" ")
    return f"{names}:{','.join(options)}"


def resolve_method(wanted: object) -> ComparedMethod:
    """Return the method that the user asks for.

    wanted: a text "ESTIMATOR+FILLER:KEY=VALUE,…", in which the filler and the options may be left out; an estimator or
        filler object; or a pair (estimator, filler) of names or objects. A filler alone runs before the estimator adam.
    """
    options: dict[str, str] = {}
    parts: list[object]
    if isinstance(wanted, str):
        options = _parse_options(wanted)
        names = wanted.partition(":")[0]
        parts = [name.strip() for name in names.split("+", 1)]
    elif isinstance(wanted, tuple | list):
        parts = list(wanted)
    else:
        parts = [wanted]
    if len(parts) == 1:
        parts = ["adam", parts[0]] if _is_only_a_filler(parts[0]) else [parts[0], None]
    fill = options.pop("fill", "residual").strip()
    fitter, _ = choose_methods(estimator=parts[0], gapfill=parts[1], options=options, fill=fill)
    label = fitter.label + "".join(f" {key}={value}" for key, value in options.items())
    return ComparedMethod(label, fitter)


def _parse_options(method: str) -> dict[str, str]:
    """Return the KEY=VALUE pairs that follow the colon in a method's text, with the values still as text."""
    options = {}
    for item in method.partition(":")[2].split(","):
        if not item:
            continue
        key, equals, value = item.partition("=")
        if not equals:
            raise InputError(f"In the method {method!r}, write each option as KEY=VALUE.")
        options[key.strip()] = value
    return options


def installed_methods() -> list[ComparedMethod]:
    """Return every installed estimator: alone if it handles gaps itself, and otherwise once with each filler.

    An estimator or a filler that sets `only_on_request` to True is left out.
    """
    fillers = [one for one in load_all("gapfill")[0] if not one.declares("only_on_request")]
    estimators = [one for one in load_all("estimator")[0] if not one.declares("only_on_request")]
    methods = []
    for estimator in estimators:
        if estimator.instance.handles_gaps:
            methods.append(resolve_method((estimator, None)))
        else:
            methods += [resolve_method((estimator, filler)) for filler in fillers]
    return methods


def with_unique_labels(methods: list[ComparedMethod]) -> list[ComparedMethod]:
    """Return the methods with " (1)", " (2)" and so on after any repeated label, as two objects of one class have."""
    totals = Counter(method.label for method in methods)
    seen: Counter[str] = Counter()
    relabelled = []
    for method in methods:
        seen[method.label] += 1
        if totals[method.label] > 1:
            relabelled.append(evolve(method, label=f"{method.label} ({seen[method.label]})"))
        else:
            relabelled.append(method)
    return relabelled


def _is_only_a_filler(wanted: object) -> bool:
    """Return whether a name or an object is a gap filler and not an estimator too."""
    if isinstance(wanted, str):
        return wanted in installed_plugins().of_kind("gapfill") and wanted not in installed_plugins().of_kind(
            "estimator"
        )
    return hasattr(wanted, "fill") and not hasattr(wanted, "fit")
