"""A first look at a campaign, without fitting anything."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from attrs import field, frozen

from microscope_core.data.progress import Progress
from microscope_core.errors import InputError
from microscope_core.io.campaign import Listed, read_campaign
from microscope_core.io.mission.reader import read_session
from microscope_core.pipeline.frequencies import measured_frequencies, samples_per_orbit
from microscope_core.pipeline.tasks import Purpose, known_purposes, purposes_of


@frozen
class Surveyed:
    """`missing` is the share of the samples that the files flag or lack; `absent` lists channels with no files."""

    name: str
    purposes: tuple[str, ...]
    samples: int = 0
    orbits: float = 0.0
    frequencies: Mapping[str, float] = field(factory=dict)
    gaps: int = 0
    missing: float = 0.0
    absent: tuple[str, ...] = ()
    problems: tuple[str, ...] = ()


def survey(path: Path, unit: str | None, progress: Progress) -> list[Surveyed]:
    """Every session of both instruments. One that cannot be read is listed with its problem, and the rest go on."""
    sessions, known, found = read_campaign(path, unit, both_units=True).sessions, known_purposes(), []
    for done, listed in enumerate(sessions):
        progress("Reading", done, len(sessions))
        found.append(_surveyed(listed, purposes_of(listed.name, listed.entry, known)))
    return found


def _surveyed(listed: Listed, purposes: Sequence[Purpose]) -> Surveyed:
    names = tuple(purpose.name for purpose in purposes)
    try:
        files = listed.open()
        session = read_session(files)
    except InputError as error:
        return Surveyed(listed.name, names, problems=(str(error),))
    frequencies, problems = measured_frequencies(session), []
    absent = tuple(files.lacking())
    for purpose in purposes:
        try:
            with purpose.guarded():
                frequencies |= purpose.instance.plan(session).lines
        except InputError as error:
            # A channel that is absent is already in the table.
            if not any(f"no {channel} channel" in str(error) for channel in absent):
                problems.append(str(error))
    return Surveyed(
        listed.name,
        names,
        len(session),
        len(session) / samples_per_orbit(session, frequencies),
        frequencies,
        int(np.count_nonzero(np.diff(session.valid, prepend=True) & ~session.valid)),
        float(1 - session.valid.mean()),
        absent,
        tuple(dict.fromkeys(problems)),
    )
