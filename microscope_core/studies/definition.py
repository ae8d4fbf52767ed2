"""From a study's file, preset or flags to its datasets and methods."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from attrs import evolve

from microscope_core.data.calibration import Manoeuvre
from microscope_core.data.settings import Settings
from microscope_core.errors import InputError
from microscope_core.io.files.text import typed_path
from microscope_core.io.stored.documents import merged, read_toml, structure, unstructure
from microscope_core.simulation.flight import sample_count
from microscope_core.simulation.mission import Mission
from microscope_core.simulation.presets import PRESETS, scenario_of
from microscope_core.studies.cases import CASES
from microscope_core.studies.datasets import RANDOM, CaseDataset, Dataset, RandomSeries, RealCampaign, SimulatedCampaign
from microscope_core.studies.methods import ComparedMethod, compared_method, distinct, every_method
from microscope_core.studies.paper import STUDIES
from microscope_core.studies.random_series import TRAITS
from microscope_core.studies.records import Definition

_SEEDS = 30
_USUAL_PARAMETERS: Mapping[type, tuple[str, ...]] = {CaseDataset: ("delta_x",), RandomSeries: ("slow_cos", "fast_cos")}


def define(
    study: str | os.PathLike[str] | None, changes: Mapping[str, Any], methods: Sequence[object]
) -> tuple[Definition, list[Dataset], list[ComparedMethod]]:
    """Everything is checked here, before the first draw."""
    definition = structure(merged(unstructure(_base(study)), changes), Definition, "The study")
    if (definition.seeds is not None and definition.seeds < 1) or definition.first_seed < 0:
        raise InputError("A study needs at least one seed, and its first seed cannot be negative.")
    structure(definition.settings, Settings, "The study's settings")
    if owned := {"estimator", "gapfill", "options"} & definition.settings.keys():
        raise InputError(f"The study's settings hold {', '.join(owned)}; give methods and their options under methods.")
    wanted = methods or definition.methods
    if definition.preset is not None:
        return _preset(definition, bool(wanted))
    compared = distinct([*map(compared_method, wanted)] if wanted else every_method())
    compared = [evolve(one, settings=definition.settings) for one in compared]
    if definition.campaign is None:
        if definition.inject is not None:
            raise InputError("inject adds a δ to a real campaign; give the campaign too.")
        names = dict.fromkeys(one for name in definition.scenarios or ("crackles",) for one in _expanded(name))
        datasets = [_dataset(name, definition.orbits) for name in names]
        usual = [_USUAL_PARAMETERS.get(type(dataset)) for dataset in datasets]
        shown = () if None in usual else tuple(dict.fromkeys(name for own in usual for name in own or ()))
        definition = evolve(
            definition,
            seeds=definition.seeds or _SEEDS,
            parameters=definition.parameters or shown,
        )
    else:
        if definition.scenarios or (definition.seeds or 1) > 1:
            raise InputError("A real campaign is one set of data: give it without scenarios or seeds.")
        if not math.isfinite(definition.inject or 0):
            raise InputError(f"inject is {definition.inject}; give a finite δ, such as 3e-14.")
        path = Path(definition.campaign).absolute()
        datasets, definition = (
            [RealCampaign(path.name, path, definition.unit, definition.inject)],
            evolve(definition, seeds=1),
        )
    return evolve(definition, methods=tuple(one.label for one in compared)), datasets, compared


def _base(study: str | os.PathLike[str] | None) -> Definition:
    if study is None or study in STUDIES:
        return Definition(preset=None if study is None else str(study))
    path = Path(study)
    if not path.is_file():
        raise InputError(f"{study} is neither a study file nor a preset. The presets: {', '.join(STUDIES)}.")
    found = structure(read_toml(path), Definition, path)
    scenarios = (
        name if name in (*CASES, *PRESETS) or _is_random(name) else str(typed_path(name, path))
        for name in found.scenarios
    )
    return evolve(found, scenarios=tuple(scenarios), campaign=found.campaign and str(typed_path(found.campaign, path)))


def _preset(definition: Definition, has_methods: bool) -> tuple[Definition, list[Dataset], list[ComparedMethod]]:
    if definition.preset is None or definition.preset not in STUDIES:
        raise InputError(f"No study is named {definition.preset!r}. The presets: {', '.join(STUDIES)}.")
    if has_methods or definition.scenarios or definition.campaign or definition.settings:
        raise InputError(f"{definition.preset} has its own methods, scenario and settings. Only its seeds can change.")
    preset = STUDIES[definition.preset]()
    parameters = definition.parameters or preset.parameters
    return (
        evolve(definition, seeds=definition.seeds or preset.seeds, parameters=parameters),
        [preset.dataset],
        preset.methods,
    )


def _is_random(name: str) -> bool:
    return name.partition(":")[0] == RANDOM and not Path(name).is_file()


def _expanded(name: str) -> list[str]:
    return [f"{RANDOM}:{trait}" for trait in TRAITS] if name == RANDOM and _is_random(name) else [name]


def _dataset(name: str, orbits: float) -> Dataset:
    if _is_random(name):
        if (trait := name.partition(":")[2]) not in TRAITS:
            raise InputError(f"No random series has the trait {trait!r}. Choose from {', '.join(TRAITS)}.")
        return RandomSeries(trait)
    if name in CASES:
        sample_count(Manoeuvre(name, orbits if math.isfinite(orbits) else 0))
        return CaseDataset(name, CASES[name], orbits)
    if name not in PRESETS and not Path(name).is_file():
        raise InputError(
            f"No scenario is named {name!r}. Give a file, or one of {', '.join([*CASES, RANDOM, *PRESETS])}."
        )
    scenario = scenario_of(name)
    Mission.of(scenario)
    return SimulatedCampaign(name if name in PRESETS else Path(name).stem, scenario)
