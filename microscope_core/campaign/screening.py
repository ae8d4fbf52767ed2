"""Reading every session once before the long work, to decide which segments are fitted.

All the bad sessions are then known together. Samples that two sessions share are left to one of them, and a segment
that is too short is left out if others measure the same parameters.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from attrs import evolve, field, frozen

from microscope_core.campaign.duplicates import Duplicate, find_duplicates
from microscope_core.campaign.kept.inputs import hashed
from microscope_core.campaign.kept.keeper import Keeper
from microscope_core.campaign.scheduling import longest_first
from microscope_core.campaign.short_segments import FEWEST_CYCLES, describe_shortness
from microscope_core.data.calibration import Plan
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, doubt, warning, with_prefix
from microscope_core.data.progress import Progress
from microscope_core.data.result import LeftOut
from microscope_core.data.session import Session
from microscope_core.data.settings import Settings
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.errors import InputError
from microscope_core.io.mission.campaign_file import names_session
from microscope_core.series.methods import one_thread
from microscope_core.session.cleaning.clipping import glitch_mask
from microscope_core.session.consistency import inconsistencies
from microscope_core.session.content_anchors import Anchors, find_anchors
from microscope_core.session.fit import joined_plan
from microscope_core.session.frequencies import count_cycles, measured_frequencies
from microscope_core.session.segments import LoadedSegment, Segment, TooFewSamples
from microscope_core.workers.mapping import Mapper

_STAGE = "Checking the sessions"


@frozen(eq=False)
class Screening:
    """What the first look found.

    segments: those that can be fitted, each with the parameters that its data can measure.
    diagnostics, hashes: by segment, the findings on its files and their SHA-256.
    sensor_ratios: by segment, AccDif over half of IS1 − IS2, where a session has both.
    """

    segments: tuple[Segment, ...] = ()
    left_out: tuple[LeftOut, ...] = ()
    diagnostics: Mapping[str, tuple[Diagnostic, ...]] = field(factory=dict)
    hashes: Mapping[str, Mapping[str, str]] = field(factory=dict)
    sensor_ratios: Mapping[str, float] = field(factory=dict)


@frozen
class _Verdict:
    """What one reading of a segment found.

    own: the parameters that it can measure. fault: why it cannot be fitted, if it cannot.
    cycles: of its signal, if that is known. A fault that comes with too few cycles is put down to them.
    """

    own: tuple[str, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()
    fault: str | None = None
    cycles: float | None = None
    anchors: Anchors | None = None
    sensor_ratio: float | None = None

    @property
    def is_short(self) -> bool:
        return self.cycles is not None and self.cycles < FEWEST_CYCLES


def screen(
    segments: Sequence[Segment], settings: Settings, map_: Mapper, progress: Progress, keeper: Keeper | None = None
) -> Screening:
    """Read every segment, and return those that are to be fitted and the reasons for leaving out the others."""
    keeper = keeper or Keeper()
    progress(_STAGE, 0, len(segments))
    hashes, unread = hashed(segments, map_)
    keeper.inputs |= hashes
    segments = list(segments)
    verdicts = {
        i: _Verdict(fault=unread[one.source.name]) for i, one in enumerate(segments) if one.source.name in unread
    }

    def judge(indices: Sequence[int]) -> None:
        places = {index: keeper.place(segments[index], settings, "screening") for index in indices}
        cached = {index: verdict for index in indices if (verdict := keeper.read(places[index], _Verdict))}
        verdicts.update(cached)
        jobs = {index: (segments[index], settings) for index in indices if index not in cached}
        for index, verdict in longest_first(map_, _screen_one, jobs, segments):
            verdicts[index] = verdict
            if not verdict.fault:  # that is looked for again each time: it may have been the disk's
                keeper.keep_later(places[index], verdict)
            progress(_STAGE, len(verdicts), len(segments))

    judge([index for index in range(len(segments)) if index not in verdicts])
    anchors = {index: found for index in range(len(segments)) if (found := verdicts[index].anchors)}
    duplicates = find_duplicates(segments, anchors)
    for index, copies in duplicates.items():
        segments[index] = evolve(segments[index], omitted=tuple(copy.span for copy in copies))
    judge([*duplicates])
    return _decide([(one, verdicts[i], duplicates.get(i, [])) for i, one in enumerate(segments)], hashes)


def _decide(
    judged: Sequence[tuple[Segment, _Verdict, Sequence[Duplicate]]], hashes: Mapping[str, Mapping[str, str]]
) -> Screening:
    measured_well = {name for _, verdict, _ in judged if not verdict.is_short for name in verdict.own}
    fitted, left_out, diagnostics = [], [], {}
    for segment, verdict, copies in judged:
        diagnostics[segment.name] = with_prefix(segment.source.name, verdict.diagnostics)
        if copies and (verdict.fault or verdict.is_short):
            reason = f"{segment.name} holds the same samples as {_originals(copies)}. They count once."
            left_out.append(LeftOut(segment.name, "duplicate", reason))
        elif verdict.is_short and set(verdict.own or segment.own) <= measured_well:
            left_out.append(LeftOut(segment.name, "short", describe_shortness(segment.name, verdict.cycles or 0.0)))
        elif verdict.fault:
            left_out.append(LeftOut(segment.name, "unsuitable" if segment.optional else "bad", verdict.fault))
        elif verdict.own:
            fitted.append(evolve(segment, own=verdict.own))
            diagnostics[segment.name] += tuple(_describe_omission(segment, copy) for copy in copies)
    return Screening(
        tuple(fitted),
        tuple(left_out),
        diagnostics,
        {segment.name: hashes.get(segment.source.name, {}) for segment, _, _ in judged},
        {segment.name: verdict.sensor_ratio for segment, verdict, _ in judged if verdict.sensor_ratio is not None},
    )


def _originals(copies: Sequence[Duplicate]) -> str:
    return " and ".join(dict.fromkeys(copy.original for copy in copies))


def _describe_omission(segment: Segment, copy: Duplicate) -> Diagnostic:
    start, stop = copy.span
    message = (
        f"From {start:.0f} to {stop:.0f} s, {segment.name} holds the same samples as {copy.original}. "
        "They are fitted only there, so that they count once."
    )
    return warning(Code.DUPLICATE, message)


def check_session(segment: Segment, loaded: LoadedSegment, settings: Settings) -> tuple[Plan, list[str]]:
    """Return a segment's plan, and the faults that the settings let pass. Raises InputError if it cannot be fitted."""
    faults = _check_channels(segment, loaded, settings)
    return _plan_of(segment, loaded.session, settings), faults


def _check_channels(segment: Segment, loaded: LoadedSegment, settings: Settings) -> list[str]:
    faults = inconsistencies(loaded.session)
    # Badly interpolated channels break the laws of mechanics in ways that would be blamed on their units.
    if faults and (coarse := [one.message for one in loaded.diagnostics if one.code == Code.COARSE_MODEL]):
        faults = coarse
    if faults and settings.check_channels:
        raise InputError(f"The channels of {segment.name} do not belong together. {' '.join(faults)}")
    return faults


def _plan_of(segment: Segment, session: Session, settings: Settings) -> Plan:
    try:
        return joined_plan(segment, session)
    except InputError:  # loud glitches can hide the excitation
        common = session.channels.get("common")
        kept = glitch_mask(session["half_difference"], common, session.valid, session.fs, settings.mask)
        return joined_plan(segment, evolve(session, valid=kept if kept.any() else session.valid))


def _screen_one(job: tuple[Segment, Settings]) -> _Verdict:
    segment, settings = job
    loaded = None
    try:
        with one_thread():
            loaded = segment.load()
            plan, faults = check_session(segment, loaded, settings)
        _check_spans(segment, loaded, settings)
    except TooFewSamples as error:
        return _Verdict(fault=str(error), cycles=0.0)
    except InputError as error:
        cycles = _count_turns(loaded.session) if loaded and segment.science else None
        if cycles is not None and cycles < FEWEST_CYCLES:
            return _Verdict(fault=f"{describe_shortness(segment.name, cycles)} {error}", cycles=cycles)
        return _Verdict(fault=str(error))
    return _Verdict(
        plan.parameters or (),
        (*loaded.diagnostics, *(doubt(Code.INPUT, fault) for fault in faults)),
        cycles=count_cycles(loaded.session, plan.lines),
        anchors=find_anchors(loaded.session, loaded.offset),
        sensor_ratio=loaded.sensor_ratio,
    )


def _count_turns(session: Session) -> float:
    """Return the cycles of f_EP in an EP session that has no plan, as its spin predicts them."""
    frequencies = measured_frequencies(session)
    expected = frequencies.get("f_spin", 0.0) + frequencies.get("f_orb", ORBITAL_FREQUENCY)
    return max(frequencies.get("f_EP", 0.0), expected) * np.count_nonzero(session.valid) / session.fs


def _check_spans(segment: Segment, loaded: LoadedSegment, settings: Settings) -> None:
    end = loaded.offset + len(loaded.session) / loaded.session.fs
    for span in (*settings.clean.add, *settings.clean.veto):
        if (
            names_session(span.session, segment.source.name)
            and span.time > end
            and not (segment.orbits or segment.omitted)
        ):
            raise InputError(
                f"clean names a time of {span.time:g} s in {segment.name}, which ends at {end:.0f} s. "
                "Give seconds since the session's first sample."
            )
