"""Translating between a session and the search for disturbances, which knows nothing of the mission.

`search_targets` turns the user's settings and the satellite's frequencies into the search's instructions.
`listed_events` and `listed_lines` turn the search's detections into the records that a result stores.

A session is one continuous measurement by the satellite, and a segment is a part of it that is fitted alone. f_orb is
the orbital frequency and f_spin the satellite's spin frequency. A violation of the equivalence principle would appear
at f_EP = f_orb + f_spin. Settings and results call a step of the level a "leap". A glitch is a short transient.
"""

from collections.abc import Mapping

import numpy as np

from microscope_core.data.arrays import Flags
from microscope_core.data.session import Session
from microscope_core.data.session_result import Event, FittedLine
from microscope_core.data.settings import Settings, Span
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.io.mission.campaign_file import matches_session
from microscope_core.series.cleaning.detections import RESOLUTION_BINS, Detections, Glitch, LevelStep
from microscope_core.series.cleaning.targets import Targets

# Ranges of samples, each as its first sample and the first sample after it.
Spans = tuple[tuple[int, int], ...]

# Lines are tried at m f_orb + n f_spin, for |m| up to this. Without spin, n is 0 and m goes twice as far.
_MAX_ORBITAL_ORDER = 4
# The highest n of those lines. Higher orders would find weaker lines, and give more chances of a false one.
_MAX_SPIN_ORDER = 4
# Sudden steps are treated as telegraph noise, and subtracted together, if there is one for each orbit and there are at
# least this many. Fewer can each have a regressor.
_MIN_TELEGRAPH_STEPS = 6
# A stretch whose noise amplitude is within this factor of the usual level is only that level measured again, and is
# not listed as an event.
_MIN_LISTED_NOISE_RATIO = 1.2


def search_targets(
    name: str,
    session: Session,
    offset: float,
    unclipped: Flags,
    frequencies: Mapping[str, float],
    signals: Mapping[str, float],
    settings: Settings,
) -> Targets:
    """Return what the search is to look for in one segment, with the events that the user has added or vetoed.

    name: the session's name, which those events are matched against.
    session: the segment's data.
    offset: the time in seconds from the whole session's first sample to the segment's.
    unclipped: shape (n,), true at the valid samples that σ-clipping has left.
    frequencies: the measured "f_orb", "f_spin" and "f_EP" in Hz, as far as they are known.
    signals: the frequencies in Hz that the session is there to measure, by name.
    """
    clean = settings.clean
    samples = len(session)

    def sample_range(span: Span) -> tuple[int, int]:
        """Return the start and the stop of a span of time as samples of the segment, limited to the segment."""
        start = round((span.time - offset) * session.fs)
        stop = round((span.time + span.duration - offset) * session.fs)
        return min(max(start, 0), samples), min(max(stop, 0), samples)

    given_steps = []
    given_glitches = []
    for event in clean.add:
        if not matches_session(event.session, name):
            continue
        start, stop = sample_range(event)
        # A step can be fitted only if it has data on both sides.
        if event.kind == "leap" and unclipped[:start].any() and unclipped[stop:].any():
            given_steps.append(LevelStep(start, start, stop, given=True))
        elif event.kind == "glitch" and stop > 0 and start < len(unclipped):
            given_glitches.append(Glitch(start, max(stop, start + 1), given=True))
    vetoed = np.zeros(samples, bool)
    for veto in clean.veto:
        if matches_session(veto.session, name):
            start, stop = sample_range(veto)
            vetoed[start:stop] = True

    bin_width = session.fs / samples
    f_orb = frequencies.get("f_orb", ORBITAL_FREQUENCY)
    f_ep = frequencies.get("f_EP", f_orb + frequencies.get("f_spin", 0.0))
    orbits = round(f_orb / bin_width)
    # No line may be fitted or subtracted at these frequencies. Repeats are removed, and the order is preserved.
    protected = tuple(dict.fromkeys([*signals.values(), f_ep, 2 * f_ep]))
    search_is_on = clean.enabled and settings.mask.enabled
    look_for_lines = search_is_on and clean.lines
    return Targets(
        steps=search_is_on and clean.leaps,
        glitches=search_is_on and clean.glitches,
        noise=search_is_on and clean.noise,
        lines=candidate_lines(frequencies, signals, bin_width) if look_for_lines else {},
        signals=protected if look_for_lines else (),
        orbital_frequency=f_orb if look_for_lines else 0.0,
        warm_up=search_is_on and clean.leaps,
        min_telegraph_steps=max(orbits, _MIN_TELEGRAPH_STEPS),
        frequency=min(signals.values(), default=0.0),
        band_width=settings.band_bins * bin_width,
        given=Detections(tuple(given_steps), tuple(given_glitches)),
        vetoed=vetoed,
        clipped=session.valid & ~unclipped,
    )


def candidate_lines(
    frequencies: Mapping[str, float], signals: Mapping[str, float], resolution: float
) -> dict[str, float]:
    """Return the frequencies m f_orb + n f_spin at which to look for lines, by label, with the lowest orders first.

    A frequency is left out if it cannot be resolved from zero, f_EP, 2 f_EP, a signal or an earlier line. All
    frequencies are in Hz.

    frequencies: the measured "f_orb" and "f_spin", as far as they are known.
    signals: the frequencies that the session is there to measure, by name.
    resolution: the width of a frequency bin, which is one over the segment's duration.
    """
    f_orb = frequencies.get("f_orb", ORBITAL_FREQUENCY)
    f_spin = frequencies.get("f_spin", 0.0)
    f_ep = f_orb + f_spin
    max_m = _MAX_ORBITAL_ORDER if f_spin else 2 * _MAX_ORBITAL_ORDER
    max_n = _MAX_SPIN_ORDER if f_spin else 0
    orders = [(m, n) for n in range(max_n + 1) for m in range(-max_m, max_m + 1)]
    orders.sort(key=lambda order: abs(order[0]) + order[1])

    occupied = [0.0, f_ep, 2 * f_ep, *signals.values()]
    lines = {}
    for m, n in orders:
        frequency = m * f_orb + n * f_spin
        if frequency > 0 and all(abs(frequency - other) > RESOLUTION_BINS * resolution for other in occupied):
            occupied.append(frequency)
            lines[_line_label(m, n)] = frequency
    return lines


def _line_label(m: int, n: int) -> str:
    """Return the label of the line at m f_orb + n f_spin, such as "2 f_spin − f_orb"."""
    terms = []
    for order, name in ((n, "f_spin"), (abs(m), "f_orb")):
        if order == 1:
            terms.append(name)
        elif order > 1:
            terms.append(f"{order} {name}")
    sign = " − " if m < 0 else " + "
    return sign.join(terms)


def listed_events(detections: Detections, stuck: Spans, fs: float, offset: float) -> tuple[Event, ...]:
    """Return a segment's steps, glitches, warm-up decays, frozen values and unusual noise as events, in order of time.

    Times are in seconds since the whole session's first sample. A decay's duration is its time constant.

    stuck: the ranges of samples whose values were frozen or saturated.
    fs: the sampling rate in Hz.
    offset: the time in seconds from the whole session's first sample to the segment's.
    """

    def time_and_duration(start: int, stop: int) -> tuple[float, float]:
        """Return the time at which a range of the segment's samples starts, and its duration, both in seconds."""
        return offset + start / fs, (stop - start) / fs

    events = []
    for step in detections.steps:
        time, duration = time_and_duration(step.start, step.stop)
        relaxations = tuple(sorted(time_constant / fs for time_constant in step.relaxations))
        size = _to_four_digits(step.size)
        events.append(Event("leap", time, duration, size, round(step.significance, 1), step.given, relaxations))
    for glitch in detections.glitches:
        time, duration = time_and_duration(glitch.start, glitch.stop)
        size = _to_four_digits(glitch.size)
        events.append(Event("glitch", time, duration, size, round(glitch.significance, 1), glitch.given, ()))
    for onset, size in zip(detections.telegraph.onsets, detections.telegraph.sizes, strict=True):
        events.append(Event("leap", offset + onset / fs, 0.0, _to_four_digits(size)))
    for decay in detections.decays:
        size = _to_four_digits(decay.size)
        events.append(Event("drift", offset, decay.time_constant / fs, size, round(decay.significance, 1)))
    for start, stop in stuck:
        time, duration = time_and_duration(start, stop)
        events.append(Event("frozen", time, duration, 0.0))
    for stretch in detections.stretches:
        if max(stretch.level, 1 / stretch.level) > _MIN_LISTED_NOISE_RATIO:
            time, duration = time_and_duration(stretch.start, stretch.stop)
            events.append(Event("noise", time, duration, round(stretch.level, 3)))
    return tuple(sorted(events, key=lambda event: event.time))


def _to_four_digits(value: float) -> float:
    """Return the value rounded to four significant digits."""
    return float(f"{value:.4g}")


def listed_lines(detections: Detections) -> tuple[FittedLine, ...]:
    """Return the fitted lines as a result lists them.

    The subtracted harmonics of f_orb are one further entry, with the amplitude of a sinusoid of the same total power.
    """
    lines = []
    for line in detections.lines:
        label = f"{line.label}, changing" if line.degree else line.label
        lines.append(FittedLine(label, line.frequency, line.amplitude, round(line.significance, 1)))
    harmonics = detections.harmonics
    if harmonics:
        label = f"{np.count_nonzero(harmonics.amplitudes)} multiples of f_orb"
        lines.append(FittedLine(label, harmonics.frequency, float(np.linalg.norm(harmonics.amplitudes)), 0.0))
    return tuple(lines)
