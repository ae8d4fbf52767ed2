"""Segments: the pieces of data that are fitted, each with what it is fitted for.

A session is one uninterrupted measurement of the satellite in one configuration. A segment is the part of a session
that is fitted in one piece, and by default it is the whole session. A `Segment` only describes its data, so it is cheap
to send to another process, which then loads the samples.

A purpose is a calibration plugin, which names the parameters that a session estimates and says how to fit them. The
purpose "ep" is the test of the equivalence principle itself. Its first parameter is the violation δ, and its segments
are called EP segments, or science segments.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from microscope_core.builtin import SCIENCE
from microscope_core.data.arrays import Band, Floats
from microscope_core.data.conventions import Conventions
from microscope_core.data.diagnostics import Diagnostic
from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.interfaces import Calibration
from microscope_core.io.mission.reader import Reading, StoredFiles, read_files
from microscope_core.io.mission.stated_conventions import convert_session
from microscope_core.registry.methods import Method
from microscope_core.session.frequencies import measured_frequencies, samples_per_orbit
from microscope_core.session.violation import inject_violation

# A loaded calibration plugin. The plugin's own object is its `instance`.
Purpose = Method[Calibration]

# A segment with fewer valid samples is refused at once. This is 16 s of the mission's data, far too little for any fit;
# longer segments are judged later, by the cycles of their signal.
_MIN_SAMPLES = 64
# In orbits. A segment may be asked to end this far beyond its session's end, since users round a session's length.
_END_TOLERANCE = 0.1


class TooFewSamples(InputError):
    """A segment has too few valid samples for any fit."""


class BadSpan(InputError):
    """The user masks a stretch outside its session. The settings are at fault, so no session is skipped."""


@frozen(eq=False)
class LoadedSegment:
    """A segment's samples, in memory.

    session: the channels, cut to the segment.
    offset: the seconds from the whole session's first sample to the segment's.
    diagnostics: the warnings from reading the session's files.
    sensor_ratio: the stored half difference over half the difference of the two sensors' own accelerations, which
        should be 1. It is None unless the files hold both.
    measured: the half difference without the hidden δ of a blind analysis, which `session` includes. Checks of the
        readout need it, since the hidden δ makes frozen or saturated values unequal.
    """

    session: Session
    offset: float
    diagnostics: tuple[Diagnostic, ...]
    sensor_ratio: float | None
    measured: Floats


@frozen(eq=False)
class Segment:
    """A session, or the part of it that is fitted in one piece.

    source: the session's files, or the session itself if it is in memory.
    purposes: the calibrations that the segment serves.
    own_parameters: the names of the parameters that it estimates for those calibrations.
    orbits: its start and end, in orbits since the session's first sample, or None for the whole session.
    bands: the frequency bands (low, high) in Hz that the user wants fitted, in place of the default ones.
    alter: a function that changes the loaded data before the analysis sees them, such as by injecting a signal.
    max_samples: if given, the segment ends after this many valid samples.
    conventions: the units, signs, axes and clock offset that the user states for the source.
    duplicate_spans: the stretches to mask because another session holds them too. Each is (start, stop), in seconds
        since the session's first sample.
    masked_spans: the stretches that the user masks, in the same form.
    omitted_terms: each term that is left out of the segment, with the channels that the segment lacks for it.
    hidden_delta: the violation that is added to the loaded data in a blind analysis.
    """

    source: StoredFiles | Session
    purposes: tuple[Purpose, ...]
    own_parameters: tuple[str, ...]
    orbits: Band | None = None
    bands: tuple[Band, ...] = ()
    alter: Callable[[Session], Session] | None = None
    max_samples: int | None = None
    conventions: Conventions = field(factory=Conventions)
    duplicate_spans: tuple[Band, ...] = ()
    masked_spans: tuple[Band, ...] = ()
    omitted_terms: Mapping[str, tuple[str, ...]] = field(factory=dict)
    hidden_delta: float = field(default=0.0, repr=False)

    @property
    def name(self) -> str:
        """Return the session's name, followed by the range of orbits if the segment has one."""
        if not self.orbits:
            return self.source.name
        return f"{self.source.name} orbits {self.orbits[0]:g}-{self.orbits[1]:g}"

    @property
    def science(self) -> bool:
        """Return whether this is an EP segment, which measures δ."""
        return any(purpose.name == SCIENCE for purpose in self.purposes)

    @property
    def is_optional(self) -> bool:
        """Return whether the run goes on without this segment if it cannot be fitted."""
        return are_optional(self.purposes)

    def load(self) -> LoadedSegment:
        """Read the session, and return the segment from its first valid sample to its last."""
        reading = self._read()
        duration = len(reading.session) / reading.session.fs
        for start, _ in self.masked_spans:
            if start >= duration:
                raise BadSpan(
                    f"mask.spans names a time of {start:g} s in {self.source.name}, which ends at {duration:.0f} s. "
                    "Give seconds since the session's first sample."
                )
        session = _mask_spans(reading.session, (*self.duplicate_spans, *self.masked_spans))
        session_start = session.start
        if self.orbits:
            orbit_samples = samples_per_orbit(session, measured_frequencies(session))
            session_orbits = len(session) / orbit_samples
            first_orbit, last_orbit = self.orbits
            if last_orbit > session_orbits + _END_TOLERANCE:
                raise InputError(f"{self.name}: the session has only {session_orbits:.2f} orbits. Mend `segments`.")
            session = session.cut(round(first_orbit * orbit_samples), round(last_orbit * orbit_samples))
        valid_indices = np.flatnonzero(session.valid)[: self.max_samples]
        if len(valid_indices) < _MIN_SAMPLES:
            raise TooFewSamples(
                f"{self.name} has only {len(valid_indices)} valid samples. Leave it out in a campaign file."
            )
        session = evolve(session.cut(valid_indices[0], valid_indices[-1] + 1), name=self.name)
        offset = float(session.start - session_start)
        if self.alter:
            session = self.alter(session)
        blinded = inject_violation(session, self.hidden_delta)
        return LoadedSegment(blinded, offset, reading.diagnostics, reading.sensor_ratio, session["half_difference"])

    def _read(self) -> Reading:
        """Return the whole session, converted from the stated conventions to ours, with the reader's warnings."""
        if isinstance(self.source, Session):
            return Reading(convert_session(self.source, self.conventions))
        return read_files(self.source, self.conventions)


def _mask_spans(session: Session, spans: Sequence[Band]) -> Session:
    """Return the session with each span (start, stop), in seconds since its first sample, marked as not valid."""
    if not spans:
        return session
    valid = session.valid.copy()
    for start, stop in spans:
        valid[round(start * session.fs) : round(stop * session.fs)] = False
    return evolve(session, valid=valid)


def parameters_of(purposes: Iterable[Method[Any]]) -> dict[str, float | None]:
    """Return the parameters that the calibrations estimate. Each name maps to its required standard error, or None."""
    parameters: dict[str, float | None] = {}
    for purpose in purposes:
        with purpose.reporting_faults():  # an exception in here is reported as a fault of the plugin
            for name, required in purpose.instance.parameters.items():
                parameters[name] = None if required is None else float(required)
    return parameters


def are_optional(purposes: Iterable[Purpose]) -> bool:
    """Return whether all the calibrations are optional.

    A session that cannot serve an optional calibration is left out, and does not stop the run. That suits the
    mission's technical sessions, most of which lack the excitation that a calibration needs.
    """
    return all(getattr(purpose.instance, "optional", False) for purpose in purposes)


def delta_parameter_name(segments: Iterable[Segment]) -> str | None:
    """Return the name of the parameter that is δ, which a result calls its `headline`, or None with no EP segment."""
    return next((segment.own_parameters[0] for segment in segments if segment.science), None)
