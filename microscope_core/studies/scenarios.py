"""Finds the datasets that the description of a Monte Carlo study names, and the parameters to report for them.

A dataset makes the data of one draw from a seed. The user names the datasets as `scenarios`, each of which is one of
these:

- a standard regression case, such as "crackles";
- "random:TRAIT", for random series that share one trait, or "random" for every trait in turn;
- a preset or a scenario file of the simulator, for a whole simulated campaign (a set of MICROSCOPE sessions).

Instead of scenarios, a study may take one real campaign from disk.
"""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from microscope_core.data.calibration import Manoeuvre
from microscope_core.errors import InputError
from microscope_core.simulation.dynamics import sample_count
from microscope_core.simulation.mission import Mission
from microscope_core.simulation.presets import PRESETS, load_scenario
from microscope_core.studies.cases import CASES
from microscope_core.studies.datasets import RANDOM, CaseDataset, RandomSeries, RealCampaign, SimulatedCampaign
from microscope_core.studies.random_series import TRAITS
from microscope_core.studies.records import Definition
from microscope_core.studies.trials import Dataset
from microscope_core.studies.user_series import UserSeries

# The scenarios if the user gives none.
_DEFAULT_SCENARIOS = ("crackles",)
# The parameters that are reported if the user names none, by the kind of dataset. A campaign reports all of its own.
_DEFAULT_PARAMETERS: Mapping[type, tuple[str, ...]] = {
    CaseDataset: ("delta_x",),
    RandomSeries: ("slow_cos", "fast_cos"),
    UserSeries: ("cos",),
}


def is_built_in(name: str) -> bool:
    """Return whether a scenario's name stands for one of the project's own, and so is not the path of a file."""
    return name in CASES or name in PRESETS or _names_random_series(name)


def real_dataset(definition: Definition, campaign: str) -> RealCampaign:
    """Return the dataset of the real campaign at the path `campaign`."""
    if definition.scenarios or definition.series or (definition.seeds or 1) > 1:
        raise InputError("A real campaign is one set of data: give it without scenarios, series or seeds.")
    if not math.isfinite(definition.inject or 0):
        raise InputError(f"inject is {definition.inject}; give a finite δ, such as 3e-14.")
    path = Path(campaign).absolute()
    return RealCampaign(path.name, path, definition.unit, definition.inject)


def simulated_datasets(definition: Definition, *, has_series: bool) -> list[Dataset]:
    """Return a dataset for each distinct scenario of the study, in order. A bare "random" gives one for each trait.

    has_series: the study has a series of the user's own, and so needs no default scenario.
    """
    if definition.inject is not None:
        raise InputError("inject adds a δ to a real campaign; give the campaign too.")
    names = []
    for name in definition.scenarios or (() if has_series else _DEFAULT_SCENARIOS):
        if name == RANDOM and _names_random_series(name):
            names += [f"{RANDOM}:{trait}" for trait in TRAITS]
        else:
            names.append(name)
    return [_named_dataset(name, definition.orbits) for name in dict.fromkeys(names)]


def parameters_to_report(wanted: tuple[str, ...], datasets: Sequence[Dataset]) -> tuple[str, ...]:
    """Return the parameters that the user wants, or else the default ones. An empty tuple means all of them."""
    if wanted:
        known = sorted({name for dataset in datasets for name in dataset.parameters})
        if all(dataset.parameters for dataset in datasets) and (unknown := set(wanted) - set(known)):
            raise InputError(f"The study does not measure {', '.join(unknown)}; it has {', '.join(known)}.")
        return wanted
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
