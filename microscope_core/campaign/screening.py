"""Reading every session once before the long work, so that all the bad ones are known together."""

from collections.abc import Mapping, Sequence

from attrs import evolve, field, frozen

from microscope_core.data.progress import Progress
from microscope_core.data.result import Alert, LeftOut
from microscope_core.data.session import Session
from microscope_core.data.settings import Settings
from microscope_core.errors import InputError
from microscope_core.io.mission.campaign_file import names_session
from microscope_core.io.mission.files import SessionFiles
from microscope_core.series.cleaning.clipping import glitch_mask
from microscope_core.session.consistency import inconsistencies
from microscope_core.session.fit import joined_plan
from microscope_core.session.segments import LoadedSegment, Segment
from microscope_core.workers.mapping import Mapper


@frozen
class Screening:
    """What the first look found: the bad sessions, warnings on the others, and the SHA-256 of their files."""

    bad: tuple[LeftOut, ...] = ()
    alerts: Mapping[str, tuple[Alert, ...]] = field(factory=dict)
    hashes: Mapping[str, Mapping[str, str]] = field(factory=dict)


def screen(segments: Sequence[Segment], settings: Settings, map_: Mapper, progress: Progress) -> Screening:
    found = {}
    progress("Checking the sessions", 0, len(segments))
    for index, one in map_(_screen_one, [(segment, settings) for segment in segments]):
        found[index] = one
        progress("Checking the sessions", len(found), len(segments))
    ordered = [found[index] for index in range(len(segments))]
    return Screening(
        tuple(bad for one in ordered for bad in one.bad),
        {name: alerts for one in ordered for name, alerts in one.alerts.items()},
        {name: hashes for one in ordered for name, hashes in one.hashes.items()},
    )


def check_session(segment: Segment, session: Session, settings: Settings) -> tuple[Mapping[str, float], list[str]]:
    """Its measured lines, and the faults that the settings let pass. Raises InputError if it cannot be fitted."""
    faults = inconsistencies(session)
    if faults and settings.check_channels:
        raise InputError(f"The channels of {segment.name} do not belong together. {' '.join(faults)}")
    try:
        return joined_plan(segment, session).lines, faults
    except InputError:  # loud glitches can hide the excitation
        common = session.channels.get("common")
        kept = glitch_mask(session["half_difference"], common, session.valid, session.fs, settings.mask)
        return joined_plan(segment, evolve(session, valid=kept if kept.any() else session.valid)).lines, faults


def _screen_one(job: tuple[Segment, Settings]) -> Screening:
    segment, settings = job
    try:
        loaded = segment.load()
        faults = check_session(segment, loaded.session, settings)[1]
        _check_spans(segment, loaded, settings)
        hashes = segment.source.hashes() if isinstance(segment.source, SessionFiles) else {}
    except InputError as error:
        return Screening((LeftOut(segment.name, "bad", str(error)),))
    alerts = tuple(Alert("input", f"{segment.source.name}: {note}") for note in (*loaded.notes, *faults))
    return Screening((), {segment.name: alerts}, {segment.name: hashes})


def _check_spans(segment: Segment, loaded: LoadedSegment, settings: Settings) -> None:
    end = loaded.offset + len(loaded.session) / loaded.session.fs
    for span in (*settings.clean.add, *settings.clean.veto):
        if names_session(span.session, segment.source.name) and span.time > end and not segment.orbits:
            raise InputError(
                f"clean names a time of {span.time:g} s in {segment.name}, which ends at {end:.0f} s. "
                "Give seconds since the session's first sample."
            )
