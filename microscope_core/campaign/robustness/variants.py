"""The variations of a campaign's settings under which its analysis is repeated: the usual ones, and the user's own.

A variation is written as changes to the keys of a campaign file, such as {"mask": {"after": 30}}.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from attrs import evolve, fields_dict, frozen

from microscope_core.data.settings import Settings
from microscope_core.errors import InputError
from microscope_core.io.stored.documents import merge_documents, normalise_key, structure, unstructure
from microscope_core.registry.discovery import installed_plugins
from microscope_core.registry.options import options_of
from microscope_core.session.analysis import Analysis

# The estimators and gap fillers that are tried if they are installed. Each estimates the noise spectrum in its own way.
# The last pair is the route of the mission's paper.
_USUAL_METHODS = (("mecm", None), ("karma", None), ("adam", "mecm"), ("adam", "inpainting"))
# The σ-clipping thresholds are lowered by the first of these numbers of σ, and raised by the second. Going lower would
# mask much of the Gaussian noise itself.
_THRESHOLD_CHANGES = (-0.25, 1.0)
# The masked window around an outlier is multiplied by each of these factors.
_WINDOW_FACTORS = (0.5, 2.0)
# The degree of the drift's polynomial is changed by each of these.
_DEGREE_CHANGES = (-1, 2)
# The settings that choose the estimator and the gap filler.
_METHOD_KEYS = ("estimator", "gapfill", "noise", "fill")


@frozen
class Variant:
    """A variation that needs new fits.

    name: its name in the table.
    group: what it varies.
    changes: the settings that differ from the main analysis's, by the keys of a campaign file.
    """

    name: str
    group: str
    changes: Mapping[str, Any]


def usual_variants(analysis: Analysis) -> Iterator[Variant]:
    """Yield the variations of the method, the mask, the drift, the cleaning and the combination of the sessions."""
    settings = analysis.settings
    plugins = installed_plugins()
    for estimator, gapfill in _USUAL_METHODS:
        is_installed = estimator in plugins.of_kind("estimator") and (
            not gapfill or gapfill in plugins.of_kind("gapfill")
        )
        if is_installed and (estimator, gapfill, "residual") != (settings.estimator, settings.gapfill, settings.fill):
            name = f"{estimator}+{gapfill}" if gapfill else estimator
            if (estimator, gapfill) == _USUAL_METHODS[-1]:
                name += " (the paper's route)"
            yield Variant(name, "method", {"estimator": estimator, "gapfill": gapfill})

    mask = settings.mask
    if mask.enabled:
        for change in _THRESHOLD_CHANGES:
            thresholds = {
                "differential_sigma": mask.differential_sigma + change,
                "common_sigma": mask.common_sigma + change,
            }
            yield Variant(f"mask threshold {thresholds['differential_sigma']:g}σ", "mask", {"mask": thresholds})
        for factor in _WINDOW_FACTORS:
            window = {"before": mask.before * factor, "after": mask.after * factor}
            yield Variant(f"mask window {window['before']:g} s + {window['after']:g} s", "mask", {"mask": window})
    else:
        yield Variant("with the mask", "mask", {"mask": {"enabled": True}})

    degree = options_of(analysis.drift).get("degree")
    if isinstance(degree, int):
        for other in (degree + change for change in _DEGREE_CHANGES if degree + change >= 0):
            yield Variant(f"drift degree {other}", "drift", {"options": {f"{analysis.drift.name}.degree": other}})

    is_cleaned = settings.clean.enabled
    yield Variant(
        "clipping only" if is_cleaned else "with cleaning", "cleaning", {"clean": {"enabled": not is_cleaned}}
    )
    yield Variant("iterative fit" if settings.joint else "joint fit", "combination", {"joint": not settings.joint})


def own_variants(given: Mapping[str, Mapping[str, Any]]) -> list[Variant]:
    """Return the user's variations, from their changes by name. Raise InputError for an unknown key or a wrong type.

    A key may be dotted, as in "mask.after". One that is no setting, such as "polynomial.degree", is a plugin's option.
    """
    variants = []
    for name, written in given.items():
        if not isinstance(written, Mapping) or not written:
            raise InputError(f"The variant {name!r} must give some settings to change, such as {{'mask.after': 30}}.")
        changes: dict[str, Any] = {}
        for key, value in written.items():
            changes = merge_documents(changes, _as_nested(str(key), value))
        structure(changes, Settings, f"The variant {name!r}")
        variants.append(Variant(str(name), "own", changes))
    return variants


def _as_nested(key: str, value: object) -> dict[str, Any]:
    """Return one change as nested tables: "mask.after" gives {"mask": {"after": value}}."""
    first, dot, rest = key.strip().partition(".")
    setting = normalise_key(first)
    if not dot:
        return {setting: value}
    if setting not in fields_dict(Settings):
        return {"options": {key.strip(): value}}
    if setting == "options":  # an option's own name may have a dot
        return {"options": {rest.replace('"', ""): value}}
    nested: Any = value
    for part in reversed(rest.split(".")):
        nested = {part: nested}
    return {setting: nested}


def settings_of(variant: Variant, main: Analysis) -> Settings:
    """Return the settings of a variant of the `main` analysis.

    If it names another estimator or filler, it does not inherit the options of the main one, which it would not have.
    """
    settings = main.settings
    if "estimator" in variant.changes or "noise" in variant.changes:
        settings = evolve(settings, **{key: getattr(Settings(), key) for key in _METHOD_KEYS})
    if changes_method(variant):
        own_keys = set()
        for method in main.fitter.methods:
            own_keys |= {form for key in options_of(method) for form in (key, f"{method.name}.{key}")}
        options = {key: value for key, value in settings.options.items() if key.replace("-", "_") not in own_keys}
        settings = evolve(settings, options=options)
    return structure(merge_documents(unstructure(settings), variant.changes), Settings, f"The variant {variant.name!r}")


def changes_method(variant: Variant) -> bool:
    """Return whether the variant names an estimator, a gap filler or a noise."""
    return any(key in variant.changes for key in ("estimator", "gapfill", "noise"))
