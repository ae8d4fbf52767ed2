"""A first look at a campaign, without fitting anything."""

from collections.abc import Mapping, Sequence

import numpy as np
from attrs import evolve, field, frozen

from microscope_core.campaign.planning import known_purposes, purposes_of
from microscope_core.campaign.screening import check_session
from microscope_core.data.progress import Progress
from microscope_core.data.settings import Settings
from microscope_core.errors import InputError
from microscope_core.io.files.containers import Attribute, contents_of
from microscope_core.io.mission.campaign_file import Campaign, ListedSession, named_among
from microscope_core.io.mission.reader import read_files
from microscope_core.session.frequencies import measured_frequencies, samples_per_orbit
from microscope_core.session.segments import Purpose, Segment, are_optional


@frozen
class ContainerOverview:
    """A NetCDF or HDF5 file: its global attributes, and the shape and stated units of each variable."""

    path: str
    attributes: Mapping[str, Attribute]
    variables: Mapping[str, tuple[int, ...]]
    units: Mapping[str, str]


@frozen
class SessionOverview:
    """`missing` is the share of the samples that the files flag or lack; `absent` lists channels with no files.

    sources: the files of each channel. problems: why it cannot be fitted. notes: what else to know.
    optional: a run can do without it.
    """

    name: str
    purposes: tuple[str, ...]
    unit: str | None = None
    excluded: bool = False
    samples: int = 0
    orbits: float = 0.0
    frequencies: Mapping[str, float] = field(factory=dict)
    gaps: int = 0
    missing: float = 0.0
    absent: tuple[str, ...] = ()
    sources: Mapping[str, tuple[str, ...]] = field(factory=dict)
    containers: tuple[ContainerOverview, ...] = ()
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    optional: bool = False

    @property
    def is_bad(self) -> bool:
        """Whether it would stop a run, which never opens a session that has no purpose."""
        return bool(self.problems and self.purposes and not self.optional)


def inspect_campaign(campaign: Campaign, progress: Progress) -> list[SessionOverview]:
    """One that cannot be read is listed with its problem, and the rest go on."""
    known, found = known_purposes(), []
    excluded = named_among([*(s.name for s in campaign.sessions), *campaign.other_unit], campaign.settings.exclude)
    for done, listed in enumerate(campaign.sessions):
        progress("Reading", done, len(campaign.sessions))
        purposes = purposes_of(listed.name, listed.entry, known)
        overview = SessionOverview(
            listed.name,
            tuple(p.name for p in purposes),
            listed.unit,
            listed.name in excluded,
            optional=are_optional(purposes),
        )
        found.append(overview if overview.excluded else _read(overview, listed, purposes, campaign.settings))
    return found


def _read(
    overview: SessionOverview, listed: ListedSession, purposes: Sequence[Purpose], settings: Settings
) -> SessionOverview:
    try:
        overview = evolve(overview, containers=_containers(listed))
        files = listed.open()
        overview = evolve(overview, absent=tuple(files.lacking()), sources=files.sources())
        reading = read_files(files, settings.conventions)
    except InputError as error:
        return evolve(overview, problems=(str(error),))
    session = reading.session
    notes = tuple(diagnostic.message for diagnostic in reading.diagnostics)
    frequencies = measured_frequencies(session)
    overview = evolve(
        overview,
        samples=len(session),
        orbits=len(session) / samples_per_orbit(session, frequencies),
        frequencies=frequencies,
        gaps=int(np.count_nonzero(np.diff(session.valid, prepend=True) & ~session.valid)),
        missing=float(1 - session.valid.mean()),
        notes=notes,
    )
    try:
        segment = Segment(session, tuple(purposes), ())
        loaded = evolve(segment.load(), diagnostics=reading.diagnostics)
        plan, faults = check_session(segment, loaded, settings)
    except InputError as error:
        # A channel that is absent is already in the table.
        shown = any(f"no {channel} channel" in str(error) for channel in overview.absent)
        return overview if shown else evolve(overview, problems=(str(error),))
    return evolve(overview, frequencies={**frequencies, **plan.lines}, notes=(*notes, *faults))


def _containers(listed: ListedSession) -> tuple[ContainerOverview, ...]:
    found = []
    for path in listed.containers():
        contents = contents_of(path)
        shapes = {name: variable.shape for name, variable in contents.variables.items()}
        units = {name: str(v.attributes["units"]) for name, v in contents.variables.items() if "units" in v.attributes}
        found.append(ContainerOverview(str(path), contents.attributes, shapes, units))
    return tuple(found)
