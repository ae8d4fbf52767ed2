"""What `run`, `scan_campaign` and a study share: an open campaign, with its workers and its kept work."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from attrs import evolve, frozen

from microscope_core.campaign.bad_sessions import SessionsFailed, described, refusal
from microscope_core.campaign.driver import CampaignSolution, Driver
from microscope_core.campaign.kept.inputs import FileReplaced, require_unchanged, watching
from microscope_core.campaign.kept.keeper import KEPT, Keeper
from microscope_core.campaign.kept.remote import vouched
from microscope_core.campaign.opening import PathLike
from microscope_core.campaign.scheduling import suitable_workers
from microscope_core.campaign.screening import Screening, screen
from microscope_core.data.progress import Progress, silent
from microscope_core.data.result import LeftOut
from microscope_core.data.session import Session
from microscope_core.errors import InputError, MicroscopeError
from microscope_core.io.files.atomic import require_writable
from microscope_core.session.analysis import Analysis
from microscope_core.session.segments import Segment
from microscope_core.workers.mapping import Mapper, mapper

T = TypeVar("T")
log = logging.getLogger(__name__)

# A sync writes a file and then sets its dates. One that changes more often than that is still being made.
_MOST_CHANGES = 2

Opener = Callable[[], tuple[Analysis, list[Segment], list[LeftOut]]]


@frozen(eq=False)
class OpenCampaign:
    """`map` gives a job's result only while the campaign's files are still those that were opened."""

    analysis: Analysis
    segments: Sequence[Segment]
    left_out: Sequence[LeftOut]
    map: Mapper
    keeper: Keeper
    progress: Progress

    def solved(
        self, *, diagnose: bool = True, alter: Callable[[Session], Session] | None = None
    ) -> tuple[Screening, Driver, CampaignSolution, list[LeftOut]]:
        """Screen the segments and solve the campaign. Also return the driver and the sessions that were left out.

        diagnose: make the tests and the curves of each segment. alter: what a study does to each screened session.
        """
        screening = screen(self.segments, self.analysis.settings, self.map, self.progress, self.keeper)
        screening = evolve(screening, segments=tuple(evolve(one, alter=alter) for one in screening.segments))
        driver = Driver(self.analysis, self.segments, self.map, self.progress, diagnose, self.keeper)
        return screening, *_solve_screened(driver, screening, self.left_out)


@frozen(kw_only=True)
class Context:
    """Where a campaign's jobs run and where they are kept; `run` explains each field."""

    out: PathLike | None
    fresh: bool
    workers: int | None
    scheduler: str | None
    progress: Progress = silent

    def work_on(self, opener: Opener, work: Callable[[OpenCampaign], T]) -> T:
        """If a file is replaced meanwhile, start again: no answer mixes two versions of it, or names the wrong one."""
        changes: Counter[str] = Counter()
        while True:
            try:
                return self._attempt(opener, work)
            except FileReplaced as replaced:
                file = str(replaced)
            changes[file] += 1
            if changes[file] > _MOST_CHANGES:
                raise InputError(f"{file} keeps changing during the run. Run again once nothing writes to it.")
            log.warning(f"{file} changed during the run. Nothing read since is kept, and the run starts again.")

    def _attempt(self, opener: Opener, work: Callable[[OpenCampaign], T]) -> T:
        analysis, segments, left_out = opener()
        if self.out is not None:
            require_writable(Path(self.out))
        keeper = Keeper(None if self.out is None else Path(self.out) / KEPT, self.fresh)
        with self._workers(analysis, segments, keeper) as map_:
            answer = work(OpenCampaign(analysis, segments, left_out, map_, keeper, self.progress))
        keeper.tell()
        return answer

    @contextmanager
    def _workers(self, analysis: Analysis, segments: Sequence[Segment], keeper: Keeper) -> Iterator[Mapper]:
        count = suitable_workers(analysis, segments) if self.workers is None else self.workers
        with mapper(count, self.scheduler) as map_:
            try:
                yield watching(map_ if self.scheduler is None else vouched(map_, keeper), segments)
            except MicroscopeError:
                require_unchanged(segments)  # a file that was half written is the cause, whatever the symptom
                raise


def _solve_screened(
    driver: Driver, screening: Screening, left_out: Sequence[LeftOut]
) -> tuple[Driver, CampaignSolution, list[LeftOut]]:
    """Without the bad sessions, if the settings allow it; those that fail in the fit join them."""
    left_out, bad_input = [*left_out, *screening.left_out], True
    had_science, driver = (
        any(segment.science for segment in driver.segments),
        evolve(driver, segments=screening.segments),
    )
    for session in (session for session in left_out if session.cause == "unsuitable"):
        log.warning(f"{described(session)} It is left out.")
    if not (driver.segments or any(session.cause == "bad" for session in left_out)):
        raise InputError(" ".join(["No session can be fitted.", *map(described, left_out)]))
    while True:
        bad = [session for session in left_out if session.cause == "bad"]
        segments = [segment for segment in driver.segments if segment.name not in {session.name for session in bad}]
        nothing_left = not any(segment.science or not had_science for segment in segments)
        if bad and (nothing_left or not driver.analysis.settings.skip_bad):
            raise refusal(bad, bad_input=bad_input, nothing_left=nothing_left)
        driver = evolve(driver, analysis=driver.analysis.for_segments(segments), segments=segments)
        try:
            return driver, driver.solve(), left_out
        except SessionsFailed as failed:
            left_out += failed.bad
            bad_input = failed.bad_input
