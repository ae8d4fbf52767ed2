"""Runs a Monte Carlo study: every method, in every cell of its grid, for every seed. `compare` calls `run_study`.

1. `definition.py` checks the user's description, and turns it into cells. Each is one kind of data with its methods.
2. `drawing.py` gathers the draws. A draw is the outcome of one method on the data of one seed.
3. `earlier.py` adds the draws of the other methods that the study's folder already holds.
4. `summary.py` and `differences.py` compute the statistics, and `store.py` writes them.
"""

import logging
import os
from collections.abc import Mapping, Sequence
from typing import Any

from attrs import evolve

from microscope_core.campaign.summary import software_versions
from microscope_core.errors import InputError
from microscope_core.io.files.atomic import require_writable
from microscope_core.studies import store
from microscope_core.studies.benchmark import judge
from microscope_core.studies.definition import define_study
from microscope_core.studies.differences import paired_differences
from microscope_core.studies.drawing import Resources, gather_draws
from microscope_core.studies.earlier import data_keys, kept_draws, load_earlier, warn_of_older_code
from microscope_core.studies.records import Draw, Study, TrueSpectrum
from microscope_core.studies.summary import describe_failures, summarise
from microscope_core.studies.sweep import Cell

log = logging.getLogger(__name__)


def run_study(
    study: str | os.PathLike[str] | None, changes: Mapping[str, Any], methods: Sequence[object], resources: Resources
) -> Study:
    """Run a study, store it if it has a folder, and return it. `compare` describes the arguments."""
    earlier = load_earlier(resources.folder)
    plan = define_study(study, changes, methods, earlier.definition if earlier else None)
    definition = plan.definition
    if resources.folder is not None:
        require_writable(resources.folder)
    versions = software_versions([plugin for method in plan.cells[0].methods for plugin in method.fitter.methods])
    seeds = range(definition.first_seed, definition.first_seed + (definition.seeds or 1))
    gathered = gather_draws(plan.cells, seeds, resources)
    draws, method_keys, warnings = gathered.draws, gathered.method_keys, [*plan.warnings, *gathered.warnings]

    keys = data_keys(plan.cells)
    if earlier is not None and definition.preset is None and (kept := kept_draws(earlier, definition, keys)):
        labels = list(dict.fromkeys(draw.method for draw in kept))
        draws = draws + kept
        definition = evolve(definition, methods=(*definition.methods, *labels))
        versions = {**earlier.versions, **versions}
        method_keys = method_keys | {label: key for label, key in earlier.method_keys.items() if label in labels}
        warnings += warn_of_older_code(earlier, labels, plan.cells[0])

    _check_parameters_were_measured(definition.parameters, draws)
    rows = summarise(draws, definition.parameters)
    differences = paired_differences(draws, definition.parameters)
    finished = Study(
        definition=definition,
        versions=versions,
        rows=rows,
        failures=describe_failures(draws),
        draws=tuple(draws),
        differences=differences,
        spectra=_true_spectra(plan.cells),
        verdicts=tuple(verdict for label in plan.judged for verdict in judge(label, rows, differences)),
        warnings=tuple(warnings),
        data_keys=keys,
        method_keys=method_keys,
    )
    for message in warnings:
        log.warning(message)
    if resources.folder is not None:
        store.save_study(finished, resources.folder)
    return finished


def _true_spectra(cells: Sequence[Cell]) -> tuple[TrueSpectrum, ...]:
    """Return the noise spectrum of each cell that has a known one."""
    return tuple(
        TrueSpectrum(cell.dataset.name, cell.values, tuple(known.frequencies.tolist()), tuple(known.density.tolist()))
        for cell in cells
        if (known := cell.dataset.true_spectrum) is not None
    )


def _check_parameters_were_measured(parameters: Sequence[str], draws: Sequence[Draw]) -> None:
    """Raise InputError if the user asked for a parameter that no draw has, unless no draw has any estimate at all."""
    measured = {name for draw in draws for name in draw.measures}
    unknown = set(parameters) - measured
    if measured and unknown:
        raise InputError(f"The study does not measure {', '.join(unknown)}; it has {', '.join(sorted(measured))}.")
