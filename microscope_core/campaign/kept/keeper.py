"""Which of a run's jobs an earlier run has done."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np
from attrs import asdict, define, evolve, field

from microscope_core.campaign.kept.code import Unknowable
from microscope_core.campaign.kept.entries import read_entry, write_entry
from microscope_core.campaign.kept.fingerprint import Fingerprinter
from microscope_core.data.session import Session
from microscope_core.data.settings import Settings
from microscope_core.io.mission.campaign_file import names_session
from microscope_core.io.mission.files import SessionFiles
from microscope_core.session.reduction import FitRequest, SegmentSystem
from microscope_core.session.segments import Segment

T = TypeVar("T")
log = logging.getLogger(__name__)

KEPT = "kept"
# These decide which sessions are fitted, or how their fits are combined. Every other setting is part of a fit's key.
_BESIDE_THE_FITS = (
    "exclude", "skip_bad", "systematics", "inject", "per_session", "propagate", "draws", "min_passes", "max_passes",
)  # fmt: skip
# In σ. A fit serves if it was linearised this near to where it is now wanted; the driver itself accepts ten.
_NEAR = 3.0
# In a joint fit the errors choose the columns, so they must be within this share too.
_SIMILAR_ERRORS = 0.2


@define(eq=False)
class Keeper:
    """folder: None keeps nothing. fresh: write, but do not read. inputs: by session, its files' SHA-256."""

    folder: Path | None = None
    fresh: bool = False
    inputs: dict[str, Mapping[str, str]] = field(init=False, factory=dict)
    _fingerprint: Fingerprinter = field(init=False, factory=Fingerprinter)
    _sources: dict[str, str] = field(init=False, factory=dict)
    _other_code_ran: bool = field(init=False, default=False)
    _reused: list[str] = field(init=False, factory=list)
    _fitted: list[str] = field(init=False, factory=list)
    _waiting: list[tuple[Path | None, object]] = field(init=False, factory=list)
    _obstacles: set[str] = field(init=False, factory=set)

    def place(self, segment: Segment, settings: Settings, *job: object) -> Path | None:
        """The file for that job on the segment; None if it cannot be kept."""
        if self.folder is None:
            return None
        try:
            part = asdict(segment, recurse=False) | {"source": self._digest_of(segment.source)}
            key = self._fingerprint(part, _seen_by(segment, settings), job)
        except Unknowable as obstacle:
            self._obstacles.add(str(obstacle))
            return None
        return self.folder / f"{key[:40]}.jsonl"

    def _digest_of(self, source: SessionFiles | Session) -> str:
        """Once for each session. A file that was only touched is the same file, so the stamps are no part of it."""
        if source.name not in self._sources:
            bare = evolve(source, stamps={}) if isinstance(source, SessionFiles) else source
            self._sources[source.name] = self._fingerprint(bare, self.inputs.get(source.name))
        return self._sources[source.name]

    @property
    def packages(self) -> dict[str, str]:
        """The digest of each package that a key so far depends on."""
        return dict(self._fingerprint.code.digests)

    def distrust(self, obstacle: str) -> None:
        """Keep nothing more: the jobs may be run by other code than the keys describe."""
        self._obstacles.add(obstacle)
        self._other_code_ran = True

    def place_of_fit(self, request: FitRequest) -> Path | None:
        if request.export is not None:
            return None
        analysis, start = request.analysis, request.start
        equation = analysis.equation.terms, analysis.equation.parameters
        methods = analysis.fitter, analysis.drift, equation, analysis.free if analysis.settings.joint else ()
        exact = start.values if start.sigmas is None or request.draws is not None else None
        wanted = exact, start.noise, start.findings, request.diagnose, request.draws
        return self.place(request.segment, analysis.settings, "fit", methods, wanted)

    def read(self, place: Path | None, cls: type[T]) -> T | None:
        return None if place is None or self.fresh else read_entry(place, cls)

    def keep(self, place: Path | None, content: T) -> T:
        if place is None:
            return content
        # A module may be imported only in the middle of a job, or by a worker that starts late.
        if not self._other_code_ran and (changed := self._fingerprint.code.changed_file()):
            self.distrust(f"{changed} changed during the run")
        return content if self._other_code_ran else write_entry(place, content)

    def keep_later(self, place: Path | None, content: object) -> None:
        """Once the fits begin, so that a campaign which is refused leaves nothing behind."""
        self._waiting.append((place, content))

    def earlier_fit(self, place: Path | None, request: FitRequest) -> SegmentSystem | None:
        while self._waiting:
            self.keep(*self._waiting.pop())
        system = self.read(place, SegmentSystem)
        system = system if system is not None and _serves(system, request) else None
        if request.export is None:
            (self._fitted if system is None else self._reused).append(request.segment.name)
        return system

    def tell(self) -> None:
        if self._obstacles:
            log.warning(f"Not all work is kept for the next run: {'; '.join(sorted(self._obstacles))}.")
        if self._reused:
            fitted = ", ".join(dict.fromkeys(self._fitted)) or "none"
            log.warning(
                f"Reused {len(self._reused)} of {len(self._reused) + len(self._fitted)} fits from {self.folder}. "
                f"Sessions fitted anew: {fitted}. To fit them all again, give --fresh."
            )


def _seen_by(segment: Segment, settings: Settings) -> Settings:
    clean, name = settings.clean, segment.source.name
    added = tuple(event for event in clean.add if names_session(event.session, name))
    vetoed = tuple(span for span in clean.veto if names_session(span.session, name))
    defaults = {key: getattr(Settings(), key) for key in _BESIDE_THE_FITS}
    return evolve(settings, clean=evolve(clean, add=added, veto=vetoed), **defaults)


def _serves(system: SegmentSystem, request: FitRequest) -> bool:
    """A system says how its estimates change with the parameters, so it holds near its own starting point too."""
    then, now = system.start, request.start
    if then.sigmas is None or now.sigmas is None:
        return bool(np.array_equal(then.values, now.values))
    if request.analysis.settings.joint and not np.allclose(then.sigmas, now.sigmas, _SIMILAR_ERRORS, 0):
        return False
    distances, sigmas = np.abs(now.values - then.values), np.maximum(then.sigmas, now.sigmas)
    # A parameter with no session of its own, such as a signal, is measured by what it does to this one.
    in_own_sigmas = distances * np.linalg.norm(system.matrix, axis=0)
    return bool(np.all(np.where(np.isinf(sigmas), in_own_sigmas <= 1, distances <= _NEAR * sigmas)))
