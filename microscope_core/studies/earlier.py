"""Adds to the Monte Carlo study that a folder already holds.

The methods that the user names are drawn, or are taken from the cache. The stored study's other methods keep their
draws, in each cell whose data are still the same. A cell is one kind of data, at one point of a sweep.
"""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

from microscope_core.errors import InputError, MicroscopeError
from microscope_core.studies import store
from microscope_core.studies.keys import MethodKeys, short_hash
from microscope_core.studies.methods import notation_of, resolve_method, with_settings
from microscope_core.studies.records import PASS_LABEL, Definition, Draw, Study, describe_cell
from microscope_core.studies.sweep import SERIES_KEYS, Cell, with_options

log = logging.getLogger(__name__)


def load_earlier(folder: Path | None) -> Study | None:
    """Return the study that the folder holds, or None if it holds none that can be read."""
    if folder is None or not (folder / store.STUDY).is_file():
        return None
    try:
        return store.load_study(folder)
    except InputError as error:
        log.warning(f"{error} It is replaced. Name its methods again to get their cached draws back.")
        return None


def data_keys(cells: Sequence[Cell]) -> dict[str, str]:
    """Return a hash of each cell's data, by the cell's name."""
    return {_name_of(cell.dataset.name, cell.values): short_hash(cell.dataset.cache_key) for cell in cells}


def kept_draws(earlier: Study, definition: Definition, keys: Mapping[str, str]) -> list[Draw]:
    """Return the stored draws of the methods that `definition` does not name, on data that it describes too.

    keys: the hashes of its cells' data.
    """
    before = earlier.definition
    if definition.preset != before.preset or definition.settings != before.settings:
        return []
    if earlier.data_keys:
        same = {name for name, key in keys.items() if earlier.data_keys.get(name) == key}
    else:  # an earlier release stored no hashes, so the descriptions of the data are compared
        described = [(one.orbits, one.campaign, one.unit, one.inject) for one in (before, definition)]
        same = set(keys) if described[0] == described[1] else set()
    return [
        draw
        for draw in earlier.draws
        if draw.method.partition(PASS_LABEL)[0] not in definition.methods and _name_of(draw.scenario, draw.cell) in same
    ]


def warn_of_older_code(earlier: Study, labels: Sequence[str], first_cell: Cell) -> list[str]:
    """Return a warning if some of the kept methods, which have these labels, would now run other code."""
    keys = MethodKeys()
    options = {key: value for key, value in first_cell.values.items() if key not in SERIES_KEYS}
    changed = []
    for label in labels:
        try:
            method = with_settings(resolve_method(notation_of(label)), earlier.definition.settings)
        except MicroscopeError:
            continue  # it is a user's own object, or is no longer installed
        if keys.of(with_options(method, options), first_cell.dataset) != earlier.method_keys.get(label):
            changed.append(label)
    if not changed:
        return []
    return [
        f"The draws of {', '.join(changed)} were made by other code than is installed now. Name them to redo those."
    ]


def _name_of(scenario: str, values: Mapping[str, object]) -> str:
    """Return a cell's name, which does not depend on the order of the swept keys."""
    return f"{scenario} {describe_cell(dict(sorted(values.items())))}".strip()
