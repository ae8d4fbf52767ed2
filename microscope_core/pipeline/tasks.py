"""What is to be fitted: each session or segment, with its calibrations."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from attrs import evolve, frozen

from microscope_core.builtin import SCIENCE
from microscope_core.data.arrays import Band
from microscope_core.data.result import LeftOut
from microscope_core.data.session import Session
from microscope_core.data.settings import SessionEntry
from microscope_core.errors import InputError
from microscope_core.interfaces import Calibration
from microscope_core.io.campaign import ListedSession
from microscope_core.io.mission.files import SessionFiles
from microscope_core.io.mission.reader import read_with_notes
from microscope_core.pipeline.frequencies import measured_frequencies, samples_per_orbit
from microscope_core.pipeline.methods import log
from microscope_core.registry.methods import Method, load_all, resolve

Purpose = Method[Calibration]

_FEWEST_SAMPLES = 64


@frozen(eq=False)
class Task:
    """One fit. `segment` is in orbits since the session's first sample; `own` lists the parameters it estimates.

    alter: what a study does to the session before the analysis sees it. most_samples: keep only so many valid ones.
    """

    source: SessionFiles | Session
    purposes: tuple[Purpose, ...]
    own: tuple[str, ...]
    segment: Band | None = None
    bands: tuple[Band, ...] = ()
    alter: Callable[[Session], Session] | None = None
    most_samples: int | None = None

    @property
    def name(self) -> str:
        return self.source.name + (f" orbits {self.segment[0]:g}-{self.segment[1]:g}" if self.segment else "")

    @property
    def science(self) -> bool:
        return any(purpose.name == SCIENCE for purpose in self.purposes)

    def load(self) -> Session:
        return self.load_with_notes()[0]

    def load_with_notes(self) -> tuple[Session, tuple[str, ...]]:
        """The segment, from its first valid sample to its last; and what the reader has to say of its files."""
        session, notes = (self.source, ()) if isinstance(self.source, Session) else read_with_notes(self.source)
        if self.segment:
            orbit = samples_per_orbit(session, measured_frequencies(session))
            if self.segment[1] > len(session) / orbit + 0.1:
                raise InputError(
                    f"{self.name}: the session has only {len(session) / orbit:.2f} orbits. Mend `segments`."
                )
            session = session.cut(*(round(end * orbit) for end in self.segment))
        observed = np.flatnonzero(session.valid)[: self.most_samples]
        if len(observed) < _FEWEST_SAMPLES:
            raise InputError(f"{self.name} has only {len(observed)} valid samples. Leave it out in a campaign file.")
        session = evolve(session.cut(observed[0], observed[-1] + 1), name=self.name)
        return self.alter(session) if self.alter else session, notes


def known_purposes(extra: Iterable[object] = ()) -> list[Purpose]:
    """The installed calibrations, and the user's own objects, which replace any of the same name."""
    purposes, problems = load_all("calibration")
    for problem in problems:
        log.warning(f"{problem} It is left out.")
    return list(
        {purpose.name: purpose for purpose in [*purposes, *(resolve("calibration", e) for e in extra)]}.values()
    )


def purposes_of(name: str, entry: SessionEntry, known: Sequence[Purpose]) -> tuple[Purpose, ...]:
    if entry.purposes:
        by_name = {purpose.name.lower(): purpose for purpose in known}
        wanted = dict.fromkeys(written.strip().lower() for written in entry.purposes)
        return tuple(by_name.get(name) or resolve("calibration", name) for name in wanted)
    recognising = []
    for purpose in known:
        with purpose.guarded():
            if purpose.instance.recognises(name):
                recognising.append(purpose)
    return tuple(recognising)


def parameters_of(purposes: Iterable[Method[Any]]) -> dict[str, float | None]:
    """What these calibrations estimate, with the required precision of each."""
    parameters: dict[str, float | None] = {}
    for purpose in purposes:
        with purpose.guarded():
            parameters |= {
                name: None if need is None else float(need) for name, need in purpose.instance.parameters.items()
            }
    return parameters


def plan_tasks(
    sessions: Sequence[ListedSession | Session], known: Sequence[Purpose], free: set[str], calibrate: bool
) -> tuple[list[Task], list[LeftOut]]:
    """Open the headers of every session that has something to estimate. Also list those that cannot be used."""
    tasks, bad, unknown = [], [], []
    for session in sessions:
        entry = session.entry if isinstance(session, ListedSession) else SessionEntry(path=session.name)
        purposes = purposes_of(session.name, entry, known)
        if not purposes:
            unknown.append(session.name)
        used = tuple(p for p in purposes if free & parameters_of([p]).keys() and (calibrate or p.name == SCIENCE))
        if not used:
            continue
        if any(earlier[1] > later[0] for earlier, later in pairwise(sorted(entry.segments))):
            raise InputError(f"The segments of {session.name} overlap, and would count data twice. Mend `segments`.")
        try:
            source = session.open() if isinstance(session, ListedSession) else session
        except InputError as error:
            bad.append(LeftOut(session.name, "bad", str(error)))
            continue
        own = tuple(name for name in parameters_of(used) if name in free)
        tasks += [Task(source, used, own, segment, entry.bands) for segment in entry.segments or [None]]
    if unknown:
        mend = "Give them `purposes` in a campaign file"
        if len(known) == 1:
            mend = (
                "No calibration plugin is installed: run `pip install ./plugins/calibrations` in the project's folder"
            )
        message = f"No calibration recognises {', '.join(unknown)}. {mend}."
        if not (tasks or bad):
            raise InputError(message)
        log.warning(f"{message} They are left out.")
    if not (tasks or bad):
        raise InputError("No session estimates any of the parameters asked for. Check `estimate` and the sessions.")
    return tasks, bad + [LeftOut(name, "unrecognised", "No calibration recognises its name.") for name in unknown]
