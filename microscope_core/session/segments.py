"""What is to be fitted: each session or segment, with its calibrations."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from microscope_core.builtin import SCIENCE
from microscope_core.data.arrays import Band
from microscope_core.data.conventions import Conventions
from microscope_core.data.diagnostics import Diagnostic
from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.interfaces import Calibration
from microscope_core.io.mission.files import SessionFiles
from microscope_core.io.mission.reader import Reading, read_files
from microscope_core.io.mission.stated_conventions import convert_session
from microscope_core.registry.methods import Method
from microscope_core.session.frequencies import measured_frequencies, samples_per_orbit

Purpose = Method[Calibration]

_FEWEST_SAMPLES = 64


class TooFewSamples(InputError):
    """A segment has too few valid samples for any fit."""


@frozen(eq=False)
class LoadedSegment:
    """offset: seconds from the whole session's first sample to this one's. The rest is as in the reader's `Reading`."""

    session: Session
    offset: float
    diagnostics: tuple[Diagnostic, ...]
    sensor_ratio: float | None


@frozen(eq=False)
class Segment:
    """A session, or the part of it that is fitted in one piece.

    orbits: from and to, since the session's first sample. `own` lists the parameters it estimates.

    alter: what a study does to the session before the analysis sees it. most_samples: keep only so many valid ones.
    conventions: those that the user states for the source.
    omitted: stretches that another session holds too, from and to in seconds since the session's first sample.
    """

    source: SessionFiles | Session
    purposes: tuple[Purpose, ...]
    own: tuple[str, ...]
    orbits: Band | None = None
    bands: tuple[Band, ...] = ()
    alter: Callable[[Session], Session] | None = None
    most_samples: int | None = None
    conventions: Conventions = field(factory=Conventions)
    omitted: tuple[Band, ...] = ()

    @property
    def name(self) -> str:
        return self.source.name + (f" orbits {self.orbits[0]:g}-{self.orbits[1]:g}" if self.orbits else "")

    @property
    def science(self) -> bool:
        return any(purpose.name == SCIENCE for purpose in self.purposes)

    @property
    def optional(self) -> bool:
        return are_optional(self.purposes)

    def load(self) -> LoadedSegment:
        """The segment, from its first valid sample to its last."""
        reading = self._read()
        session = _without_spans(reading.session, self.omitted)
        origin = session.start
        if self.orbits:
            orbit = samples_per_orbit(session, measured_frequencies(session))
            if self.orbits[1] > len(session) / orbit + 0.1:
                raise InputError(
                    f"{self.name}: the session has only {len(session) / orbit:.2f} orbits. Mend `segments`."
                )
            session = session.cut(*(round(end * orbit) for end in self.orbits))
        observed = np.flatnonzero(session.valid)[: self.most_samples]
        if len(observed) < _FEWEST_SAMPLES:
            raise TooFewSamples(f"{self.name} has only {len(observed)} valid samples. Leave it out in a campaign file.")
        session = evolve(session.cut(observed[0], observed[-1] + 1), name=self.name)
        offset = float(session.start - origin)
        return LoadedSegment(
            self.alter(session) if self.alter else session, offset, reading.diagnostics, reading.sensor_ratio
        )

    def _read(self) -> Reading:
        if isinstance(self.source, Session):
            return Reading(convert_session(self.source, self.conventions))
        return read_files(self.source, self.conventions)


def _without_spans(session: Session, spans: Sequence[Band]) -> Session:
    if not spans:
        return session
    valid = session.valid.copy()
    for start, stop in spans:
        valid[round(start * session.fs) : round(stop * session.fs)] = False
    return evolve(session, valid=valid)


def parameters_of(purposes: Iterable[Method[Any]]) -> dict[str, float | None]:
    """What these calibrations estimate, with the required precision of each."""
    parameters: dict[str, float | None] = {}
    for purpose in purposes:
        with purpose.guarded():
            parameters |= {
                name: None if need is None else float(need) for name, need in purpose.instance.parameters.items()
            }
    return parameters


def are_optional(purposes: Iterable[Purpose]) -> bool:
    """Whether a session that cannot serve them is merely left out, as most technical sessions are."""
    return all(getattr(purpose.instance, "optional", False) for purpose in purposes)


def headline_of(segments: Iterable[Segment]) -> str | None:
    """The parameter that is δ; None without an EP session."""
    return next((segment.own[0] for segment in segments if segment.science), None)
