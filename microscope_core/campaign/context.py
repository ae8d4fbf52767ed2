"""The setting in which a campaign is analysed: its worker processes, its cache, and a watch on its input files.

A campaign is a set of measurement sessions, and a segment is a session or a part of one that is fitted in one piece.
`run`, `scan_campaign` and the Monte Carlo studies all call `Context.work_on`, with a function that opens the campaign
and a function that does their own work on the resulting `OpenCampaign`.
"""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from attrs import evolve, frozen

from microscope_core.campaign.bad_sessions import SessionsFailed, bad_sessions_error, describe_left_out
from microscope_core.campaign.cache.input_files import FileReplaced, require_unchanged, with_file_checks
from microscope_core.campaign.cache.job_cache import CACHE_FOLDER, JobCache
from microscope_core.campaign.cache.worker_code import with_code_checks
from microscope_core.campaign.driver import CampaignSolution, Driver
from microscope_core.campaign.opening import PathLike
from microscope_core.campaign.scheduling import choose_worker_count
from microscope_core.campaign.screening import Screening, screen_segments
from microscope_core.data.progress import Progress, ignore_progress
from microscope_core.data.result import LeftOut
from microscope_core.data.session import Session
from microscope_core.errors import InputError, MicroscopeError
from microscope_core.io.files.atomic import require_writable
from microscope_core.session.analysis import Analysis
from microscope_core.session.segments import Segment
from microscope_core.workers.mapping import Mapper, open_mapper

T = TypeVar("T")
log = logging.getLogger(__name__)

# The work starts again at most this many times for any one file. A program that synchronises folders writes a file
# and then sets its dates, which is two changes. A file that changes more often than that is still being made.
_MAX_RESTARTS_PER_FILE = 2

# Opens a campaign. It returns the run's methods and settings, the segments to fit, and the sessions that are left out.
Opener = Callable[[], tuple[Analysis, list[Segment], list[LeftOut]]]


@frozen(eq=False)
class OpenCampaign:
    """A campaign whose sessions are listed and whose workers are ready.

    analysis: the methods and settings of the run.
    segments: the segments that are planned. Their samples have not been read yet.
    left_out: the sessions that are already known not to be fitted, each with the reason.
    map: runs a function on many jobs in the workers. It raises FileReplaced once an input file has changed.
    cache: the results of the jobs that earlier runs did.
    progress: is called with a stage's name, the jobs done and their total.
    """

    analysis: Analysis
    segments: Sequence[Segment]
    left_out: Sequence[LeftOut]
    map: Mapper
    cache: JobCache
    progress: Progress

    def screen_and_solve(
        self, *, diagnose: bool = True, alter: Callable[[Session], Session] | None = None
    ) -> tuple[Screening, Driver, CampaignSolution, list[LeftOut]]:
        """Check every segment, fit the usable ones, and solve for the parameters.

        Return four things: what the checks found; the driver, which holds the segments that were fitted and can fit
        them again; the solution; and all the sessions that were left out.

        diagnose: whether to test each segment's fit and to compute its curves for the report.
        alter: a function that changes each segment's data after the checks, as a study does to inject a signal.
        """
        screening = self.screen()
        return screening, *self.solve(screening, diagnose=diagnose, alter=alter)

    def screen(self) -> Screening:
        """Read and check every segment, which is the first half of `screen_and_solve`."""
        return screen_segments(self.segments, self.analysis, self.map, self.progress, self.cache)

    def solve(
        self, screening: Screening, *, diagnose: bool = True, alter: Callable[[Session], Session] | None = None
    ) -> tuple[Driver, CampaignSolution, list[LeftOut]]:
        """Fit the segments that passed the `screening` and solve them, which is the second half."""
        screening = evolve(screening, segments=tuple(evolve(segment, alter=alter) for segment in screening.segments))
        driver = Driver(self.analysis, self.segments, self.map, self.progress, diagnose, self.cache)
        return _solve_without_bad_sessions(driver, screening, self.left_out)


@frozen(kw_only=True)
class Context:
    """Where a campaign's jobs run, and where their results are cached.

    out: the output folder, whose subfolder "kept" is the cache. With None, nothing is cached.
    fresh: whether to ignore what the cache already holds.
    workers: the number of local processes. None takes as many as the cores and the free memory allow.
    scheduler: the address of a Dask cluster to use in place of local processes, if any.
    progress: is called with a stage's name, the jobs done and their total.
    earlier_out: the output folder of another run, whose cache is read too, and never written.
    """

    out: PathLike | None
    fresh: bool
    workers: int | None
    scheduler: str | None
    progress: Progress = ignore_progress
    earlier_out: Path | None = None

    def work_on(self, opener: Opener, work: Callable[[OpenCampaign], T]) -> T:
        """Open the campaign, call `work` on it, and return what `work` returns.

        If an input file is replaced meanwhile, start again. So no answer mixes two versions of a file, or records the
        checksum of a version that it did not read.
        """
        changes: Counter[str] = Counter()
        while True:
            try:
                return self._work_once(opener, work)
            except FileReplaced as replaced:
                file = str(replaced)
            changes[file] += 1
            if changes[file] > _MAX_RESTARTS_PER_FILE:
                raise InputError(f"{file} keeps changing during the run. Run again once nothing writes to it.")
            log.warning(f"{file} changed during the run. Nothing read since is kept, and the run starts again.")

    def _work_once(self, opener: Opener, work: Callable[[OpenCampaign], T]) -> T:
        """Open the campaign, start its workers, and return what `work` returns. A changed file raises FileReplaced."""
        analysis, segments, left_out = opener()
        if self.out is not None:
            require_writable(Path(self.out))
        folder = None if self.out is None else Path(self.out) / CACHE_FOLDER
        cache = JobCache(folder, self.fresh, None if self.earlier_out is None else self.earlier_out / CACHE_FOLDER)
        with self._start_workers(analysis, segments, cache) as map_:
            answer = work(OpenCampaign(analysis, segments, left_out, map_, cache, self.progress))
        cache.finish()  # logs what was reused, and what could not be cached
        return answer

    @contextmanager
    def _start_workers(self, analysis: Analysis, segments: Sequence[Segment], cache: JobCache) -> Iterator[Mapper]:
        """Yield a function that maps jobs over the workers, and that checks the input files after each job."""
        count = choose_worker_count(analysis, segments) if self.workers is None else self.workers
        with open_mapper(count, self.scheduler) as map_:
            try:
                # A cluster's workers may run other code than this process. If they do, their results are not cached.
                code_checked_map = with_code_checks(
                    map_, lambda: cache.package_digests, lambda why: cache.stop_writing(f"on a Dask worker, {why}")
                )
                yield with_file_checks(map_ if self.scheduler is None else code_checked_map, segments)
            except MicroscopeError:
                # If a file has changed, it was probably read half written, and that is the cause of the error.
                require_unchanged(segments)
                raise


def _solve_without_bad_sessions(
    driver: Driver, screening: Screening, left_out: Sequence[LeftOut]
) -> tuple[Driver, CampaignSolution, list[LeftOut]]:
    """Solve the campaign, and return the driver that succeeded, its solution, and all the sessions left out.

    A session is bad if it fails its checks or its fit. With the setting `skip_bad`, the campaign is solved again
    without it. Otherwise, or if nothing would be left to measure, one error lists all the bad sessions.

    driver: holds all the planned segments. Only those that passed the `screening` are fitted.
    left_out: the sessions that were left out before the screening.
    """
    left_out = [*left_out, *screening.left_out]
    planned_science = any(segment.science for segment in driver.segments)
    driver = evolve(driver, segments=screening.segments)
    for session in left_out:
        if session.cause == "unsuitable":
            log.warning(f"{describe_left_out(session)} It is left out.")
    if not (driver.segments or any(session.cause == "bad" for session in left_out)):
        raise InputError(" ".join(["No session can be fitted.", *map(describe_left_out, left_out)]))

    bad_input = True
    while True:
        bad = [session for session in left_out if session.cause == "bad"]
        bad_names = {session.name for session in bad}
        segments = [segment for segment in driver.segments if segment.name not in bad_names]
        # A campaign that was to test the equivalence principle needs such a segment. Any other needs just one segment.
        nothing_left = not any(segment.science for segment in segments) if planned_science else not segments
        if bad and (nothing_left or not driver.analysis.settings.skip_bad):
            raise bad_sessions_error(bad, bad_input=bad_input, nothing_left=nothing_left)
        _require_signal_channels(driver.analysis, segments)
        driver = evolve(driver, analysis=driver.analysis.for_segments(segments), segments=segments)
        try:
            return driver, driver.solve(), left_out
        except SessionsFailed as failed:
            left_out += failed.bad
            bad_input = failed.bad_input


def _require_signal_channels(analysis: Analysis, segments: Sequence[Segment]) -> None:
    """Raise InputError if the user asks for a signal whose channels no session that tests the principle has."""
    science = [segment for segment in segments if segment.science]
    for term in analysis.equation.terms:
        if term.instance.role == "signal" and science and all(term.name in one.omitted_terms for one in science):
            channels = ", ".join(science[0].omitted_terms[term.name])
            raise InputError(
                f"The signal {term.name} needs the channel {channels}, which no EP session has. Name its file under "
                "`channels` in a campaign file."
            )
