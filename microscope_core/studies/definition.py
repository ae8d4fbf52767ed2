"""Turns a user's description of a Monte Carlo study into its datasets and methods, and checks it before any work.

`compare` calls `define_study`. The description is a TOML file, the name of a preset study, or flags. A study runs each
method on each dataset, for many seeds. The user names the datasets as `scenarios`, each of which is one of these:

- a standard regression case, such as "crackles";
- "random:TRAIT", for random series that share one trait, or "random" for every trait in turn;
- a preset or a scenario file of the simulator, for a whole simulated campaign (a set of MICROSCOPE sessions).

Instead of scenarios, a study may take one real campaign from disk.
"""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from attrs import evolve

from microscope_core.data.calibration import Manoeuvre
from microscope_core.data.settings import Settings
from microscope_core.errors import InputError
from microscope_core.io.files.text import resolve_user_path
from microscope_core.io.stored.documents import merge_documents, read_toml, structure, unstructure
from microscope_core.simulation.dynamics import sample_count
from microscope_core.simulation.mission import Mission
from microscope_core.simulation.presets import PRESETS, load_scenario
from microscope_core.studies.cases import CASES
from microscope_core.studies.datasets import RANDOM, CaseDataset, Dataset, RandomSeries, RealCampaign, SimulatedCampaign
from microscope_core.studies.methods import ComparedMethod, installed_methods, resolve_method, with_unique_labels
from microscope_core.studies.paper import STUDIES
from microscope_core.studies.random_series import TRAITS
from microscope_core.studies.records import Definition

# The number of seeds if the user gives none. It measures a scatter to 1/√(2 × 29) = 13 %.
_DEFAULT_SEEDS = 30
# The scenarios if the user gives none.
_DEFAULT_SCENARIOS = ("crackles",)
# The parameters that are reported if the user names none, by the kind of dataset. A campaign reports all of its own.
_DEFAULT_PARAMETERS: Mapping[type, tuple[str, ...]] = {
    CaseDataset: ("delta_x",),
    RandomSeries: ("slow_cos", "fast_cos"),
}


def define_study(
    study: str | os.PathLike[str] | None, changes: Mapping[str, Any], methods: Sequence[object]
) -> tuple[Definition, list[Dataset], list[ComparedMethod]]:
    """Return the study's definition with its defaults filled in, its datasets, and its methods.

    Raise InputError if anything in the description is wrong.

    study: a study file, the name of a preset study, or None to start from the defaults.
    changes: values that replace those of `study`, with the keys of a study file.
    methods: names or objects. If there are any, they replace the methods that `study` lists.
    """
    document = merge_documents(unstructure(_load_definition(study)), changes)
    definition = structure(document, Definition, "The study")
    _check_seeds_and_settings(definition)
    wanted = methods or definition.methods
    if definition.preset is not None:
        return _define_preset(definition, has_methods=bool(wanted))

    compared = [resolve_method(one) for one in wanted] if wanted else installed_methods()
    compared = [evolve(method, settings=definition.settings) for method in with_unique_labels(compared)]
    if definition.campaign is None:
        datasets = _simulated_datasets(definition)
        seeds = definition.seeds or _DEFAULT_SEEDS
        parameters = definition.parameters or _default_parameters(datasets)
    else:
        datasets = [_real_dataset(definition, definition.campaign)]
        seeds = 1
        parameters = definition.parameters
    labels = tuple(method.label for method in compared)
    return evolve(definition, seeds=seeds, parameters=parameters, methods=labels), datasets, compared


def _load_definition(study: str | os.PathLike[str] | None) -> Definition:
    """Return the definition that a file or a preset's name gives. Paths in a file are taken relative to that file."""
    if study is None:
        return Definition()
    if study in STUDIES:
        return Definition(preset=str(study))
    path = Path(study)
    if not path.is_file():
        raise InputError(f"{study} is neither a study file nor a preset. The presets: {', '.join(STUDIES)}.")
    definition = structure(read_toml(path), Definition, path)
    scenarios = []
    for name in definition.scenarios:
        is_built_in = name in CASES or name in PRESETS or _names_random_series(name)
        scenarios.append(name if is_built_in else str(resolve_user_path(name, path)))
    if definition.campaign:
        definition = evolve(definition, campaign=str(resolve_user_path(definition.campaign, path)))
    return evolve(definition, scenarios=tuple(scenarios))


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


def _define_preset(definition: Definition, has_methods: bool) -> tuple[Definition, list[Dataset], list[ComparedMethod]]:
    """Return the completed definition, the datasets and the methods of the preset study that `definition` names.

    has_methods: whether the user gave methods too, which is an error.
    """
    if definition.preset is None or definition.preset not in STUDIES:
        raise InputError(f"No study is named {definition.preset!r}. The presets: {', '.join(STUDIES)}.")
    if has_methods or definition.scenarios or definition.campaign or definition.settings:
        raise InputError(f"{definition.preset} has its own methods, scenario and settings. Only its seeds can change.")
    preset = STUDIES[definition.preset]()
    seeds = definition.seeds or preset.seeds
    parameters = definition.parameters or preset.parameters
    return evolve(definition, seeds=seeds, parameters=parameters), [preset.dataset], preset.methods


def _real_dataset(definition: Definition, campaign: str) -> RealCampaign:
    """Return the dataset of the real campaign at the path `campaign`."""
    if definition.scenarios or (definition.seeds or 1) > 1:
        raise InputError("A real campaign is one set of data: give it without scenarios or seeds.")
    if not math.isfinite(definition.inject or 0):
        raise InputError(f"inject is {definition.inject}; give a finite δ, such as 3e-14.")
    path = Path(campaign).absolute()
    return RealCampaign(path.name, path, definition.unit, definition.inject)


def _simulated_datasets(definition: Definition) -> list[Dataset]:
    """Return a dataset for each distinct scenario of the study, in order. A bare "random" gives one for each trait."""
    if definition.inject is not None:
        raise InputError("inject adds a δ to a real campaign; give the campaign too.")
    names = []
    for name in definition.scenarios or _DEFAULT_SCENARIOS:
        if name == RANDOM and _names_random_series(name):
            names += [f"{RANDOM}:{trait}" for trait in TRAITS]
        else:
            names.append(name)
    return [_named_dataset(name, definition.orbits) for name in dict.fromkeys(names)]


def _default_parameters(datasets: Sequence[Dataset]) -> tuple[str, ...]:
    """Return the parameters to report if the user names none. An empty tuple means all of them."""
    names: list[str] = []
    for dataset in datasets:
        if type(dataset) not in _DEFAULT_PARAMETERS:
            return ()
        names += _DEFAULT_PARAMETERS[type(dataset)]
    return tuple(dict.fromkeys(names))


def _names_random_series(name: str) -> bool:
    """Return whether a scenario's name is "random" or "random:TRAIT". An existing file of that name comes first."""
    return name.partition(":")[0] == RANDOM and not Path(name).is_file()


def _named_dataset(name: str, orbits: float) -> Dataset:
    """Return the dataset of one scenario. `orbits` is the length of a regression case, and applies to no other kind."""
    if _names_random_series(name):
        trait = name.partition(":")[2]
        if trait not in TRAITS:
            raise InputError(f"No random series has the trait {trait!r}. Choose from {', '.join(TRAITS)}.")
        return RandomSeries(trait)
    if name in CASES:
        sample_count(Manoeuvre(name, orbits if math.isfinite(orbits) else 0))  # raises if the length is not usable
        return CaseDataset(name, CASES[name], orbits)
    if name not in PRESETS and not Path(name).is_file():
        raise InputError(
            f"No scenario is named {name!r}. Give a file, or one of {', '.join([*CASES, RANDOM, *PRESETS])}."
        )
    scenario = load_scenario(name)
    Mission.of(scenario)  # raises if the scenario cannot be simulated
    return SimulatedCampaign(name if name in PRESETS else Path(name).stem, scenario)
