"""The overview of a campaign that `microscope inspect` prints. Each session is read and checked, but none is fitted.

A campaign is a set of sessions, and a session is one uninterrupted measurement. A session's channels are its recorded
quantities, and its purposes are the calibrations, or the test of the equivalence principle, that it serves.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from attrs import evolve, field, frozen

from microscope_core.campaign.planning import known_purposes, purposes_of
from microscope_core.campaign.screening import check_session
from microscope_core.data.progress import Progress
from microscope_core.data.settings import Settings
from microscope_core.errors import InputError
from microscope_core.io.files.containers import Attribute, contents_of
from microscope_core.io.mission.campaign_file import Campaign, matching_sessions
from microscope_core.io.mission.listed_session import ListedSession
from microscope_core.io.mission.reader import read_files
from microscope_core.session.channel_needs import ChannelNeeds
from microscope_core.session.equation import instrument_terms
from microscope_core.session.frequencies import measured_frequencies, samples_per_orbit
from microscope_core.session.segments import Purpose, Segment, are_optional


@frozen
class ContainerOverview:
    """What a container, which is a NetCDF or HDF5 file, holds.

    path: where the file is.
    attributes: its global attributes.
    variables: the shape of each variable, by name.
    units: the stated unit of each variable that has one.
    """

    path: str
    attributes: Mapping[str, Attribute]
    variables: Mapping[str, tuple[int, ...]]
    units: Mapping[str, str]


@frozen
class SessionOverview:
    """What one session holds. The measured fields keep their defaults if it is excluded or cannot be read.

    name: the session's name.
    purposes: the names of the calibrations that it serves.
    unit: the instrument that it belongs to, SUEP or SUREF, if that is known.
    excluded: whether the user lists it under `exclude`.
    samples: its number of samples, the missing ones included.
    orbits: its length in orbits.
    frequencies: the measured frequencies of its orbit, its spin and its signals, in Hz by label.
    gaps: the number of runs of missing samples.
    missing: the fraction of the samples that the files flag or lack.
    absent: the channels whose files are missing.
    sources: the files of each channel.
    containers: its NetCDF or HDF5 files.
    problems: why it cannot be fitted, if it cannot.
    notes: the warnings that do not prevent a fit.
    optional: whether a run goes on without it if it cannot be fitted.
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
        """Return whether the session would stop a run. One with no purpose cannot, since a run never opens it."""
        return bool(self.problems and self.purposes and not self.optional)


def inspect_campaign(campaign: Campaign, progress: Progress) -> list[SessionOverview]:
    """Return an overview of each session. One that cannot be read is listed with its problem, and raises no error."""
    known = known_purposes()
    without = [name.strip().lower() for name in campaign.settings.without]
    needs = ChannelNeeds.of([term for term in instrument_terms() if term.name.lower() not in without])
    all_names = [*(listed.name for listed in campaign.sessions), *campaign.other_unit]
    excluded = matching_sessions(all_names, campaign.settings.exclude)
    overviews = []
    for index, listed in enumerate(campaign.sessions):
        progress("Reading", index, len(campaign.sessions))
        purposes = [one for one in purposes_of(listed.name, listed.entry, known) if one.name.lower() not in without]
        overview = SessionOverview(
            name=listed.name,
            purposes=tuple(purpose.name for purpose in purposes),
            unit=listed.unit,
            excluded=listed.name in excluded,
            optional=are_optional(purposes),
        )
        if not overview.excluded:
            overview = _complete_overview(overview, listed, purposes, campaign.settings, needs)
        overviews.append(overview)
    return overviews


def _complete_overview(
    overview: SessionOverview,
    listed: ListedSession,
    purposes: Sequence[Purpose],
    settings: Settings,
    needs: ChannelNeeds,
) -> SessionOverview:
    """Read and check the session, and return `overview` with all that was learnt up to the first problem, if any."""
    try:
        overview = evolve(overview, containers=_container_overviews(listed))
        files = listed.open()
        overview = evolve(overview, absent=tuple(files.missing_files()), sources=files.sources())
        reading = read_files(files, settings.conventions)
    except InputError as error:
        return evolve(overview, problems=(str(error),))
    session = reading.session
    notes = tuple(diagnostic.message for diagnostic in reading.diagnostics)
    frequencies = measured_frequencies(session)
    is_start_of_gap = np.diff(session.valid, prepend=True) & ~session.valid
    overview = evolve(
        overview,
        samples=len(session),
        orbits=len(session) / samples_per_orbit(session, frequencies),
        frequencies=frequencies,
        gaps=int(np.count_nonzero(is_start_of_gap)),
        missing=float(1 - session.valid.mean()),
        notes=notes,
    )
    try:
        # These are the checks that a run makes before it fits the whole session.
        segment = needs.adapt(Segment(session, tuple(purposes), own_parameters=()), session.channels)
        loaded = evolve(segment.load(), diagnostics=reading.diagnostics)
        plan, tolerated_faults = check_session(segment, loaded, settings)
    except InputError as error:
        is_listed_as_absent = any(f"no {channel} channel" in str(error) for channel in overview.absent)
        return overview if is_listed_as_absent else evolve(overview, problems=(str(error),))
    return evolve(overview, frequencies={**frequencies, **plan.lines}, notes=(*notes, *tolerated_faults))


def _container_overviews(listed: ListedSession) -> tuple[ContainerOverview, ...]:
    """Return an overview of each of the session's NetCDF or HDF5 files."""
    overviews = []
    for path in listed.containers():
        contents = contents_of(path)
        shapes = {name: variable.shape for name, variable in contents.variables.items()}
        units = {
            name: str(variable.attributes["units"])
            for name, variable in contents.variables.items()
            if "units" in variable.attributes
        }
        overviews.append(ContainerOverview(str(path), contents.attributes, shapes, units))
    return tuple(overviews)
