"""What the search is to look for in a session, and its findings as a result lists them."""

from collections.abc import Iterator, Mapping

import numpy as np

from microscope_core.data.arrays import Flags
from microscope_core.data.result import Event, FittedLine
from microscope_core.data.session import Session
from microscope_core.data.settings import Settings
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.io.mission.campaign_file import names_session
from microscope_core.series.cleaning.findings import RESOLVED, Findings, Glitch, Leap
from microscope_core.series.cleaning.targets import Targets

Spans = tuple[tuple[int, int], ...]

# The lines m f_orb + n f_spin that are tried. Without spin, m goes twice as far.
_MOST_ORBITAL, _MOST_SPIN = 4, 4
# Sudden leaps are a crowd if there is one for each orbit, and at least this many.
_CROWD = 6
# Stretches whose noise is within this factor of the usual level are that level, measured again.
_WORTH_LISTING = 1.2


def search_targets(
    name: str,
    session: Session,
    offset: float,
    kept: Flags,
    frequencies: Mapping[str, float],
    signals: Mapping[str, float],
    settings: Settings,
) -> Targets:
    """offset: seconds from the whole session's first sample to this segment's. kept: what the clipping left.

    frequencies: the measured f_orb and f_spin. signals: the lines that the session is there to measure.
    """
    steps, automatic = settings.clean, settings.clean.enabled and settings.mask.enabled

    def span(time: float, duration: float) -> tuple[int, int]:
        first, last = (round((moment - offset) * session.fs) for moment in (time, time + duration))
        return min(max(first, 0), len(session)), min(max(last, 0), len(session))

    added = [
        (event.kind, *span(event.time, event.duration)) for event in steps.add if names_session(event.session, name)
    ]
    leaps = [Leap(a, a, b, given=True) for kind, a, b in added if kind == "leap" and kept[:a].any() and kept[b:].any()]
    glitches = [
        Glitch(a, max(b, a + 1), given=True) for kind, a, b in added if kind == "glitch" and b > 0 and a < len(kept)
    ]
    vetoed = np.zeros(len(session), bool)
    for veto in (veto for veto in steps.veto if names_session(veto.session, name)):
        vetoed[slice(*span(veto.time, veto.duration))] = True
    resolution, orbit = session.fs / len(session), frequencies.get("f_orb", ORBITAL_FREQUENCY)
    lines, f_ep = automatic and steps.lines, frequencies.get("f_EP", orbit + frequencies.get("f_spin", 0.0))
    return Targets(
        leaps=automatic and steps.leaps,
        glitches=automatic and steps.glitches,
        noise=automatic and steps.noise,
        lines=candidate_lines(frequencies, signals, resolution) if lines else {},
        signals=tuple(dict.fromkeys([*signals.values(), f_ep, 2 * f_ep])) if lines else (),
        orbit=orbit if lines else 0.0,
        drift=automatic and steps.leaps,
        crowd=max(round(orbit / resolution), _CROWD),
        frequency=min(signals.values(), default=0.0),
        band_width=settings.band_bins * resolution,
        given=Findings(tuple(leaps), tuple(glitches)),
        vetoed=vetoed,
        clipped=session.valid & ~kept,
    )


def candidate_lines(
    frequencies: Mapping[str, float], signals: Mapping[str, float], resolution: float
) -> dict[str, float]:
    """Simplest first, and never at f_EP, at 2 f_EP or at a signal. All in Hz."""
    orbital, spin = frequencies.get("f_orb", ORBITAL_FREQUENCY), frequencies.get("f_spin", 0.0)
    most = _MOST_ORBITAL * (1 if spin else 2)
    pairs = [(m, n) for n in range(_MOST_SPIN + 1 if spin else 1) for m in range(-most, most + 1)]
    taken, lines = [0.0, orbital + spin, 2 * (orbital + spin), *signals.values()], {}
    for m, n in sorted(pairs, key=lambda pair: abs(pair[0]) + pair[1]):
        frequency = m * orbital + n * spin
        if frequency > 0 and all(abs(frequency - other) > RESOLVED * resolution for other in taken):
            taken.append(frequency)
            parts = (
                f"{abs(count)} {name}".removeprefix("1 ") for count, name in ((n, "f_spin"), (m, "f_orb")) if count
            )
            lines[(" − " if m < 0 else " + ").join(parts)] = frequency
    return lines


def listed_events(findings: Findings, stuck: Spans, fs: float, offset: float) -> tuple[Event, ...]:
    def events() -> Iterator[Event]:
        for kind, found in (("leap", findings.leaps), ("glitch", findings.glitches)):
            for one in found:
                relaxations = tuple(sorted(c / fs for c in one.relaxations)) if isinstance(one, Leap) else ()
                yield Event(
                    "leap" if kind == "leap" else "glitch",
                    offset + one.start / fs,
                    (one.stop - one.start) / fs,
                    float(f"{one.size:.4g}"),
                    round(one.significance, 1),
                    one.given,
                    relaxations,
                )
        for place, size in zip(findings.flips.places, findings.flips.sizes, strict=True):
            yield Event("leap", offset + place / fs, 0.0, float(f"{size:.4g}"))
        for decay in findings.decays:
            yield Event("drift", offset, decay.constant / fs, float(f"{decay.size:.4g}"), round(decay.significance, 1))
        for start, stop in stuck:
            yield Event("frozen", offset + start / fs, (stop - start) / fs, 0.0)
        for stretch in (
            stretch for stretch in findings.stretches if max(stretch.level, 1 / stretch.level) > _WORTH_LISTING
        ):
            yield Event(
                "noise", offset + stretch.start / fs, (stretch.stop - stretch.start) / fs, round(stretch.level, 3)
            )

    return tuple(sorted(events(), key=lambda event: event.time))


def listed_lines(findings: Findings) -> tuple[FittedLine, ...]:
    """What repeats each orbit is one of them, with the amplitude of a sinusoid of the same power."""
    lines = [
        FittedLine(
            one.label + ", changing" * bool(one.degree), one.frequency, one.amplitude, round(one.significance, 1)
        )
        for one in findings.lines
    ]
    if repeating := findings.repeating:
        label = f"{np.count_nonzero(repeating.amplitudes)} multiples of f_orb"
        lines.append(FittedLine(label, repeating.frequency, float(np.linalg.norm(repeating.amplitudes)), 0.0))
    return tuple(lines)
