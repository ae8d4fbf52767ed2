"""Reading every session once before the long work, so that all the bad ones are known together."""

from collections.abc import Mapping, Sequence

from attrs import evolve, field, frozen

from microscope_core.campaign.kept.inputs import hashed
from microscope_core.campaign.kept.keeper import Keeper
from microscope_core.campaign.scheduling import longest_first
from microscope_core.data.calibration import Plan
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    Diagnostic,
    doubt,
    with_prefix,
)
from microscope_core.data.progress import Progress
from microscope_core.data.result import LeftOut
from microscope_core.data.session import Session
from microscope_core.data.settings import Settings
from microscope_core.errors import InputError
from microscope_core.io.mission.campaign_file import names_session
from microscope_core.series.cleaning.clipping import glitch_mask
from microscope_core.series.methods import one_thread
from microscope_core.session.consistency import inconsistencies
from microscope_core.session.fit import joined_plan
from microscope_core.session.segments import LoadedSegment, Segment
from microscope_core.workers.mapping import Mapper


@frozen(eq=False)
class Screening:
    """What the first look found.

    segments: those that can be fitted, each with the parameters that its data can measure.
    diagnostics, hashes: by segment, the findings on its files and their SHA-256.
    """

    segments: tuple[Segment, ...] = ()
    left_out: tuple[LeftOut, ...] = ()
    diagnostics: Mapping[str, tuple[Diagnostic, ...]] = field(factory=dict)
    hashes: Mapping[str, Mapping[str, str]] = field(factory=dict)


@frozen
class _Verdict:
    own: tuple[str, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()
    fault: str | None = None


def screen(
    segments: Sequence[Segment], settings: Settings, map_: Mapper, progress: Progress, keeper: Keeper | None = None
) -> Screening:
    keeper, stage = keeper or Keeper(), "Checking the sessions"
    progress(stage, 0, len(segments))
    hashes, unread = hashed(segments, map_)
    keeper.inputs |= hashes
    verdicts = {
        i: _Verdict(fault=unread[one.source.name]) for i, one in enumerate(segments) if one.source.name in unread
    }
    places = {i: keeper.place(one, settings, "screening") for i, one in enumerate(segments) if i not in verdicts}
    verdicts |= {index: kept for index, place in places.items() if (kept := keeper.read(place, _Verdict))}
    jobs = {index: (segment, settings) for index, segment in enumerate(segments) if index not in verdicts}
    for index, verdict in longest_first(map_, _screen_one, jobs, segments):
        verdicts[index] = verdict
        if not verdict.fault:  # that is looked for again each time: it may have been the disk's
            keeper.keep_later(places[index], verdict)
        progress(stage, len(verdicts), len(segments))
    judged = [(segment, verdicts[index]) for index, segment in enumerate(segments)]
    return Screening(
        tuple(evolve(segment, own=verdict.own) for segment, verdict in judged if verdict.own),
        tuple(
            LeftOut(segment.name, "unsuitable" if segment.optional else "bad", verdict.fault)
            for segment, verdict in judged
            if verdict.fault
        ),
        {one.name: with_prefix(one.source.name, found.diagnostics) for one, found in judged},
        {segment.name: hashes.get(segment.source.name, {}) for segment in segments},
    )


def check_session(segment: Segment, session: Session, settings: Settings) -> tuple[Plan, list[str]]:
    """Its plan, and the faults that the settings let pass. Raises InputError if it cannot be fitted."""
    faults = inconsistencies(session)
    if faults and settings.check_channels:
        raise InputError(f"The channels of {segment.name} do not belong together. {' '.join(faults)}")
    try:
        return joined_plan(segment, session), faults
    except InputError:  # loud glitches can hide the excitation
        common = session.channels.get("common")
        kept = glitch_mask(session["half_difference"], common, session.valid, session.fs, settings.mask)
        return joined_plan(segment, evolve(session, valid=kept if kept.any() else session.valid)), faults


def _screen_one(job: tuple[Segment, Settings]) -> _Verdict:
    segment, settings = job
    try:
        with one_thread():
            loaded = segment.load()
            plan, faults = check_session(segment, loaded.session, settings)
        _check_spans(segment, loaded, settings)
    except InputError as error:
        return _Verdict(fault=str(error))
    return _Verdict(plan.parameters or (), (*loaded.diagnostics, *(doubt(Code.INPUT, fault) for fault in faults)))


def _check_spans(segment: Segment, loaded: LoadedSegment, settings: Settings) -> None:
    end = loaded.offset + len(loaded.session) / loaded.session.fs
    for span in (*settings.clean.add, *settings.clean.veto):
        if names_session(span.session, segment.source.name) and span.time > end and not segment.orbits:
            raise InputError(
                f"clean names a time of {span.time:g} s in {segment.name}, which ends at {end:.0f} s. "
                "Give seconds since the session's first sample."
            )
