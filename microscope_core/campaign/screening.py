"""Screening: reading every session once before the long work, to decide which segments are fitted.

A session is one uninterrupted measurement, and a segment is the part of it that is fitted in one piece. The steps are:

1. Take the checksum of every input file.
2. Load each segment. Check that its channels obey the laws of mechanics, and ask its calibrations for their plan,
   which gives the frequencies of its signals and the parameters that it can measure.
3. Find the samples that two segments share. Mask them in one of the two, and check that segment again.
4. Leave out the segments that are faulty or mere copies. One that holds too few cycles of its signal is left out too,
   if others measure the same parameters.

All the bad sessions are then known together, and `campaign/context.py` reports them or skips them.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from attrs import evolve, field, frozen

from microscope_core.campaign.cache.input_files import hash_input_files
from microscope_core.campaign.cache.job_cache import JobCache
from microscope_core.campaign.duplicates import Duplicate, find_duplicates
from microscope_core.campaign.scheduling import map_longest_first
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
from microscope_core.io.mission.campaign_file import matches_session
from microscope_core.series.methods import one_thread
from microscope_core.session.analysis import Analysis
from microscope_core.session.channel_needs import ChannelNeeds
from microscope_core.session.cleaning.clipping import glitch_mask
from microscope_core.session.consistency import find_inconsistencies
from microscope_core.session.content_anchors import Anchors, find_anchors
from microscope_core.session.fit import merge_plans
from microscope_core.session.frequencies import count_cycles, measured_frequencies
from microscope_core.session.segments import BadSpan, LoadedSegment, Segment, TooFewSamples
from microscope_core.workers.mapping import Mapper

# The name under which the progress of the screening is shown.
_STAGE = "Checking the sessions"


@frozen(eq=False)
class Screening:
    """What the screening of a campaign found. The three mappings are keyed by the segment's name.

    segments: those that can be fitted, each with only the parameters that its data can measure.
    left_out: the other segments, each with the reason.
    diagnostics: the warnings about each segment's files and channels.
    hashes: the SHA-256 of each of a segment's files, by path.
    sensor_ratios: the stored half difference (the file AccDif) over half the difference of the two sensors' own
        accelerations, for the segments whose files hold both. It should be 1.
    """

    segments: tuple[Segment, ...] = ()
    left_out: tuple[LeftOut, ...] = ()
    diagnostics: Mapping[str, tuple[Diagnostic, ...]] = field(factory=dict)
    hashes: Mapping[str, Mapping[str, str]] = field(factory=dict)
    sensor_ratios: Mapping[str, float] = field(factory=dict)


@frozen
class _Verdict:
    """What one reading of a segment found.

    measurable: the names of the parameters that it can measure.
    diagnostics: the warnings about its files and channels.
    fault: why it cannot be fitted, if it cannot.
    cycles: how many cycles of its slowest signal it holds, if that is known. A fault that comes with too few cycles is
        put down to the segment's shortness.
    anchors: the fingerprints by which its samples are recognised in another segment.
    sensor_ratio: its entry in `Screening.sensor_ratios`, if it has one.
    channels: the names of its channels, if it could be checked.
    """

    measurable: tuple[str, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()
    fault: str | None = None
    cycles: float | None = None
    anchors: Anchors | None = None
    sensor_ratio: float | None = None
    channels: tuple[str, ...] | None = None

    @property
    def is_short(self) -> bool:
        """Return whether the segment is known to hold too few cycles for an error bar."""
        return self.cycles is not None and self.cycles < FEWEST_CYCLES


def screen_segments(
    segments: Sequence[Segment], analysis: Analysis, map_: Mapper, progress: Progress, cache: JobCache | None = None
) -> Screening:
    """Read every segment, and return those that are to be fitted and the reasons for leaving out the others.

    map_: runs a function on many jobs in the workers.
    cache: holds the verdicts of earlier runs, which spare a segment from being read again.
    """
    cache = cache or JobCache()
    settings = analysis.settings
    needs = ChannelNeeds.of(analysis.equation.terms, analysis.drift)
    segments = list(segments)
    progress(_STAGE, 0, len(segments))
    hashes, read_errors = hash_input_files(segments, map_, cache)  # both are keyed by the session's name
    cache.file_hashes |= hashes
    verdicts = {
        index: _Verdict(fault=read_errors[segment.source.name])
        for index, segment in enumerate(segments)
        if segment.source.name in read_errors
    }

    def update_verdicts(indices: Sequence[int]) -> None:
        """Put the verdict on each of these segments into `verdicts`, from the cache or from a new reading."""
        cache_paths = {index: cache.entry_path(segments[index], settings, "screening", needs) for index in indices}
        jobs = {}
        for index in indices:
            if cached := cache.read(cache_paths[index], _Verdict):
                verdicts[index] = cached
            else:
                jobs[index] = (segments[index], settings, needs)
        for index, verdict in map_longest_first(map_, _screen_one, jobs, segments):
            verdicts[index] = verdict
            if not verdict.fault:  # a fault is never cached, because it may have been the disk's
                cache.write_later(cache_paths[index], verdict)
            progress(_STAGE, len(verdicts), len(segments))

    update_verdicts([index for index in range(len(segments)) if index not in verdicts])
    anchors = {index: verdict.anchors for index, verdict in sorted(verdicts.items()) if verdict.anchors}
    duplicates = find_duplicates(segments, anchors)
    for index, copies in duplicates.items():
        segments[index] = evolve(segments[index], duplicate_spans=tuple(copy.span for copy in copies))
    update_verdicts(list(duplicates))  # what is left of such a segment may be too short
    judged = []
    for index, segment in enumerate(segments):
        verdict = verdicts[index]
        adapted = segment if verdict.channels is None else needs.adapt(segment, verdict.channels)
        judged.append((adapted, verdict, duplicates.get(index, [])))
    return _select_segments(judged, hashes)


def _select_segments(
    judged: Sequence[tuple[Segment, _Verdict, Sequence[Duplicate]]], hashes: Mapping[str, Mapping[str, str]]
) -> Screening:
    """Decide for each segment whether it is fitted or left out, and return the outcome of the screening.

    judged: each segment, with its verdict and with the stretches of it that other segments hold too.
    hashes: the checksums of each session's files, by the session's name.
    """
    measured_by_long_segments = {
        name for _, verdict, _ in judged if not verdict.is_short for name in verdict.measurable
    }
    to_fit = []
    left_out = []
    diagnostics = {}
    for segment, verdict, copies in judged:
        diagnostics[segment.name] = with_prefix(segment.source.name, verdict.diagnostics)
        if not segment.purposes:
            channels = dict.fromkeys(channel for lacking in segment.omitted_terms.values() for channel in lacking)
            reason = f"{segment.name} lacks the channel {', '.join(channels)}, without which it calibrates nothing."
            left_out.append(LeftOut(segment.name, "unsuitable", reason))
        elif copies and (verdict.fault or verdict.is_short):
            originals = " and ".join(dict.fromkeys(copy.original for copy in copies))
            reason = f"{segment.name} holds the same samples as {originals}. They count once."
            left_out.append(LeftOut(segment.name, "duplicate", reason))
        elif verdict.is_short and set(verdict.measurable or segment.own_parameters) <= measured_by_long_segments:
            left_out.append(LeftOut(segment.name, "short", describe_shortness(segment.name, verdict.cycles or 0.0)))
        elif verdict.fault:
            left_out.append(LeftOut(segment.name, "unsuitable" if segment.is_optional else "bad", verdict.fault))
        elif verdict.measurable:
            to_fit.append(evolve(segment, own_parameters=verdict.measurable))
            diagnostics[segment.name] += tuple(_duplicate_warning(segment, copy) for copy in copies)
    return Screening(
        segments=tuple(to_fit),
        left_out=tuple(left_out),
        diagnostics=diagnostics,
        hashes={segment.name: hashes.get(segment.source.name, {}) for segment, _, _ in judged},
        sensor_ratios={
            segment.name: verdict.sensor_ratio for segment, verdict, _ in judged if verdict.sensor_ratio is not None
        },
    )


def _duplicate_warning(segment: Segment, copy: Duplicate) -> Diagnostic:
    """Return the warning that a stretch of the segment is masked because another segment holds it too."""
    start, stop = copy.span
    message = (
        f"From {start:.0f} to {stop:.0f} s, {segment.name} holds the same samples as {copy.original}. "
        "They are fitted only there, so that they count once."
    )
    return warning(Code.DUPLICATE, message)


def check_session(segment: Segment, loaded: LoadedSegment, settings: Settings) -> tuple[Plan, list[str]]:
    """Return a segment's plan, and the faults that the settings let pass. Raises InputError if it cannot be fitted."""
    faults = _check_channels(segment, loaded, settings)
    return _plan_despite_glitches(segment, loaded.session, settings), faults


def _check_channels(segment: Segment, loaded: LoadedSegment, settings: Settings) -> list[str]:
    """Return a message for each inconsistency of the channels, or raise an error if `check_channels` is set."""
    faults = find_inconsistencies(loaded.session)
    # Channels that were interpolated from too coarse a grid break the laws of mechanics in ways that would be blamed on
    # their units. The reader's warning then names the real cause.
    coarse_sampling = [one.message for one in loaded.diagnostics if one.code == Code.COARSE_MODEL]
    if faults and coarse_sampling:
        faults = coarse_sampling
    if faults and settings.check_channels:
        raise InputError(f"The channels of {segment.name} do not belong together. {' '.join(faults)}")
    return faults


def _plan_despite_glitches(segment: Segment, session: Session, settings: Settings) -> Plan:
    """Return the plan of the segment's calibrations. If they find no excitation, mask the glitches and ask again."""
    try:
        return merge_plans(segment, session)
    except InputError:  # loud glitches can hide the excitation
        common_mode = session.channels.get("common")
        valid = glitch_mask(session["half_difference"], common_mode, session.valid, session.fs, settings.mask)
        return merge_plans(segment, evolve(session, valid=valid if valid.any() else session.valid))


def _screen_one(job: tuple[Segment, Settings, ChannelNeeds]) -> _Verdict:
    """Load and check one segment, and return the verdict. This runs in a worker, and bad input becomes a `fault`."""
    segment, settings, needs = job
    loaded = None
    try:
        with one_thread():
            loaded = segment.load()
            channels = tuple(loaded.session.channels)
            needs.require(segment.name, channels)
            segment = needs.adapt(segment, channels)
            if not segment.purposes:
                return _Verdict(channels=channels)
            plan, tolerated_faults = check_session(segment, loaded, settings)
        _check_cleaning_times(segment, loaded, settings)
    except BadSpan:
        raise
    except TooFewSamples as error:
        return _Verdict(fault=str(error), cycles=0.0)
    except InputError as error:
        # A test of the equivalence principle that is very short fails its checks too. Its length is then the cause.
        if loaded and segment.science:
            cycles = _expected_gravity_cycles(loaded.session)
            if cycles < FEWEST_CYCLES:
                return _Verdict(fault=f"{describe_shortness(segment.name, cycles)} {error}", cycles=cycles)
        return _Verdict(fault=str(error))
    return _Verdict(
        measurable=plan.parameters or (),
        diagnostics=(*loaded.diagnostics, *(doubt(Code.INPUT, fault) for fault in tolerated_faults)),
        cycles=count_cycles(loaded.session, plan.lines),
        anchors=find_anchors(loaded.session, loaded.offset),
        sensor_ratio=loaded.sensor_ratio,
        channels=channels,
    )


def _expected_gravity_cycles(session: Session) -> float:
    """Return how often gravity turns in the instrument during the valid samples, for a session that has no plan.

    It turns at f_EP = f_spin + f_orb. In a short session f_EP is measured badly or not at all, so that sum is taken if
    it is the higher.
    """
    frequencies = measured_frequencies(session)
    expected = frequencies.get("f_spin", 0.0) + frequencies.get("f_orb", ORBITAL_FREQUENCY)
    return max(frequencies.get("f_EP", 0.0), expected) * np.count_nonzero(session.valid) / session.fs


def _check_cleaning_times(segment: Segment, loaded: LoadedSegment, settings: Settings) -> None:
    """Raise InputError if the user adds or vetoes a disturbance at a time after the session's end."""
    if (
        segment.orbits or segment.duplicate_spans or segment.masked_spans
    ):  # the segment may then end before its session does
        return
    end = loaded.offset + len(loaded.session) / loaded.session.fs
    for span in (*settings.clean.add, *settings.clean.veto):
        if matches_session(span.session, segment.source.name) and span.time > end:
            raise InputError(
                f"clean names a time of {span.time:g} s in {segment.name}, which ends at {end:.0f} s. "
                "Give seconds since the session's first sample."
            )
