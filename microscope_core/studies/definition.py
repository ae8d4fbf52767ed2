"""Turns a user's description of a Monte Carlo study into a plan that is ready to run, and checks it before any work.

`compare` calls `define_study`. The description is a TOML file, the name of a preset study, or flags. A study runs each
method on each dataset, for many seeds. The data are simulated `scenarios` or one real campaign, which `scenarios.py`
looks up, or else a `series` in the user's own noise. A `sweep` repeats the study on a grid of values.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from attrs import evolve, frozen

from microscope_core.data.settings import Settings, is_spectrum_file
from microscope_core.errors import InputError, MicroscopeError
from microscope_core.io.files.text import resolve_user_path
from microscope_core.io.stored.documents import merge_documents, read_toml, structure, unstructure
from microscope_core.studies.benchmark import BENCHMARK, BENCHMARK_KEYS, with_rivals
from microscope_core.studies.methods import (
    installed_methods,
    notation_of,
    resolve_method,
    with_settings,
    with_unique_labels,
)
from microscope_core.studies.paper import STUDIES
from microscope_core.studies.records import Definition
from microscope_core.studies.scenarios import is_built_in, parameters_to_report, real_dataset, simulated_datasets
from microscope_core.studies.spectra import names_a_file
from microscope_core.studies.sweep import (
    OBJECT_MARK,
    SERIES_KEYS,
    Cell,
    build_cells,
    plain_values,
    read_sweep,
    spelled_key,
    storable,
)
from microscope_core.studies.trials import Dataset

# The number of seeds if the user gives none. It measures a scatter to 1/√(2 × 29) = 13 %.
_DEFAULT_SEEDS = 30
# A study that is given only these keys continues the one that its folder holds.
_EXTENDING_KEYS = frozenset({"seeds", "first_seed", "parameters", "sweep"})
# The keys of a series whose text is always a path.
_PATH_KEYS = ("background", "mask")
# The settings that apply to a single series too.
_SETTINGS_OF_SERIES = frozenset({"noise", "exact"})


@frozen(eq=False)
class StudyPlan:
    """A study that is ready to run.

    definition: the description, with its defaults filled in, in a form that can be stored.
    cells: each kind of data at each point of the sweep, with its methods.
    judged: the labels of the methods on which the standard benchmark is to give its verdicts.
    warnings: the sentences on settings that have an effect which the user may not expect.
    """

    definition: Definition
    cells: Sequence[Cell]
    judged: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def define_study(
    study: str | os.PathLike[str] | None,
    changes: Mapping[str, Any],
    methods: Sequence[object],
    earlier: Definition | None = None,
) -> StudyPlan:
    """Return the plan of a study. Raise InputError if anything in its description is wrong.

    study: a study file, the name of a preset study, or None to start from the defaults.
    changes: values that replace those of `study`, with the keys of a study file.
    methods: names or objects. If there are any, they replace the methods that `study` lists.
    earlier: the study that the output folder holds. It is continued if the user describes no data.
    """
    continues = earlier is not None and earlier.preset is None and study is None and changes.keys() <= _EXTENDING_KEYS
    base = _to_continue(earlier) if earlier and continues else _load_definition(study)
    definition = structure(merge_documents(unstructure(base), _tidied(changes, None)), Definition, "The study")
    _check_seeds_and_settings(definition)
    wanted = methods or definition.methods
    if definition.preset is not None:
        return _define_preset(definition, has_methods=bool(wanted))

    compared = with_unique_labels([resolve_method(one) for one in wanted]) if wanted else []
    judged = tuple(method.label for method in compared) if study == BENCHMARK else ()
    if study == BENCHMARK:
        compared = with_rivals(compared)
    compared = [with_settings(method, definition.settings) for method in compared or installed_methods()]
    has_series = bool(definition.series or definition.sweep.keys() & {"spectrum", "background"})
    if definition.campaign is None:
        datasets = simulated_datasets(definition, has_series=has_series)
        seeds = definition.seeds or _DEFAULT_SEEDS
    else:
        datasets = [real_dataset(definition, definition.campaign)]
        seeds = 1
    cells = build_cells(datasets, definition.series if has_series else None, definition.sweep, compared)
    datasets = [cell.dataset for cell in cells]
    completed = evolve(
        definition,
        seeds=seeds,
        parameters=parameters_to_report(definition.parameters, datasets),
        methods=tuple(method.label for method in compared),
        series=storable(definition.series),
        sweep={key: tuple(map(storable, values)) for key, values in definition.sweep.items()},
    )
    return StudyPlan(completed, cells, judged, tuple(_warn_of_settings(definition.settings, datasets)))


def _to_continue(earlier: Definition) -> Definition:
    """Return the description from which a stored study is continued, with those of its methods that are installed."""
    values = [*earlier.series.values(), *(value for values in earlier.sweep.values() for value in values)]
    if any(isinstance(value, str) and value.startswith(OBJECT_MARK) for value in values):
        raise InputError(
            "The study in this folder took its series from a Python object, which it could not store. Give its series "
            "and its sweep again."
        )
    notations = []
    for label in earlier.methods:
        with suppress(MicroscopeError):  # a user's own object keeps its stored draws
            resolve_method(notation_of(label))
            notations.append(notation_of(label))
    return evolve(earlier, methods=tuple(notations))


def _tidied(keys: Mapping[str, Any], beside: Path | None) -> dict[str, Any]:
    """Return a study's keys with its series and its sweep in standard form, and with their paths made absolute.

    beside: the study file, from which a relative path counts. With None, it counts from the working folder.
    """

    def locate(key: str, value: Any) -> Any:
        is_path = names_a_file(value) if key == "spectrum" else key in _PATH_KEYS and isinstance(value, str | Path)
        return str(resolve_user_path(str(value), beside or Path("study.toml")).absolute()) if is_path else value

    tidied = {key: value for key, value in keys.items() if not (key in ("series", "sweep") and value is None)}
    if isinstance(tidied.get("series"), Mapping):
        series = {spelled_key(key): value for key, value in plain_values(tidied["series"]).items()}
        tidied["series"] = {key: locate(key, value) for key, value in series.items()}
    elif "series" in tidied:
        raise InputError(f"series is {tidied['series']!r}; give a table with the keys {', '.join(SERIES_KEYS)}.")
    if "sweep" in tidied:
        sweep = read_sweep(tidied["sweep"])
        tidied["sweep"] = {key: [locate(key, value) for value in values] for key, values in sweep.items()}
    return tidied


def _load_definition(study: str | os.PathLike[str] | None) -> Definition:
    """Return the definition that a file or a preset's name gives. Paths in a file are taken relative to that file."""
    if study is None:
        return Definition()
    if study == BENCHMARK:
        return structure(BENCHMARK_KEYS, Definition, "The benchmark")
    if study in STUDIES:
        return Definition(preset=str(study))
    path = Path(study)
    if not path.is_file():
        presets = ", ".join([BENCHMARK, *STUDIES])
        raise InputError(f"{study} is neither a study file nor a preset. The presets: {presets}.")
    definition = structure(_tidied(read_toml(path), path), Definition, path)
    scenarios = []
    for name in definition.scenarios:
        scenarios.append(name if is_built_in(name) else str(resolve_user_path(name, path)))
    if definition.campaign:
        definition = evolve(definition, campaign=str(resolve_user_path(definition.campaign, path)))
    if is_spectrum_file(noise := definition.settings.get("noise")):
        settings = {**definition.settings, "noise": str(resolve_user_path(str(noise), path))}
        definition = evolve(definition, settings=settings)
    return evolve(definition, scenarios=tuple(scenarios))


def _warn_of_settings(settings: Mapping[str, Any], datasets: Sequence[Dataset]) -> Iterator[str]:
    """Yield a warning if the settings replace the methods, or if some of them have no effect."""
    if settings.get("noise"):
        yield "The setting noise replaces every method by generalised least squares in that noise."
    unused = sorted(settings.keys() - _SETTINGS_OF_SERIES)
    if unused and all(dataset.parameters for dataset in datasets):
        yield f"These settings apply only to a campaign, and had no effect on a single series: {', '.join(unused)}."


def _check_seeds_and_settings(definition: Definition) -> None:
    """Raise InputError if the seeds are out of range, or if the settings for analysing a campaign are not valid."""
    if (definition.seeds is not None and definition.seeds < 1) or definition.first_seed < 0:
        raise InputError("A study needs at least one seed, and its first seed cannot be negative.")
    structure(definition.settings, Settings, "The study's settings")  # raises on an unknown key or a wrong type
    misplaced = {"estimator", "gapfill", "fill", "options"} & definition.settings.keys()
    if misplaced:
        raise InputError(
            f"The study's settings hold {', '.join(misplaced)}; give methods and their options under methods."
        )


def _define_preset(definition: Definition, has_methods: bool) -> StudyPlan:
    """Return the plan of the preset study that `definition` names.

    has_methods: whether the user gave methods too, which is an error.
    """
    if definition.preset is None or definition.preset not in STUDIES:
        raise InputError(f"No study is named {definition.preset!r}. The presets: {', '.join(STUDIES)}.")
    has_data = definition.scenarios or definition.campaign or definition.series or definition.sweep
    if has_methods or has_data or definition.settings:
        raise InputError(f"{definition.preset} has its own methods, scenario and settings. Only its seeds can change.")
    preset = STUDIES[definition.preset]()
    seeds = definition.seeds or preset.seeds
    parameters = definition.parameters or preset.parameters
    return StudyPlan(evolve(definition, seeds=seeds, parameters=parameters), [Cell(preset.dataset, {}, preset.methods)])
