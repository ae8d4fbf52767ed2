"""The cache of finished jobs: which file holds a job's result, and when a cached fit may be reused.

A campaign is a set of measurement sessions, and a segment is the part of a session that is fitted in one piece. Two
kinds of job on a segment are cached: its screening (the check that it can be read and fitted) and its fit. An entry's
file name is a hash of the segment, its data, the settings that affect it, the job's own arguments and the code.

A fit linearises the measurement equation at some values of the campaign's parameters, its starting point. It returns a
`SegmentSystem`: a few linear equations in those parameters, which also hold near that point. The starting point depends
on the other sessions, so it moves a little whenever one is added or removed. It is therefore usually left out of the
key, and a cached fit is accepted if its starting point is near enough to the one that is now requested.
"""

import logging
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import TypeVar

import numpy as np
from attrs import asdict, define, evolve, field

from microscope_core.campaign.cache import changes
from microscope_core.campaign.cache.code_digest import Uncacheable
from microscope_core.campaign.cache.entries import read_entry, write_entry
from microscope_core.campaign.cache.fingerprint import Fingerprinter
from microscope_core.data.session import Session
from microscope_core.data.settings import Settings, is_spectrum_file
from microscope_core.io.mission.campaign_file import matches_session
from microscope_core.io.mission.names import level_of
from microscope_core.io.mission.reader import StoredFiles
from microscope_core.session.reduction import FitRequest, SegmentSystem
from microscope_core.session.segments import Segment

T = TypeVar("T")
log = logging.getLogger(__name__)

# The name of the cache's folder, under the output folder.
CACHE_FOLDER = "kept"
# The hexadecimal digits of a key that name its file. Their 160 bits make a collision negligible.
_KEY_DIGITS = 40
# The digits of an ingredient's digest in the record of the last run. It only chooses the words of a notice.
_RECORD_DIGITS = 12
# The settings that only choose which sessions and terms are used, or how the fits are combined. All others are
# part of a key.
_SETTINGS_NOT_IN_KEY = (
    "exclude", "skip_bad", "systematics", "inject", "per_session", "propagate", "draws", "min_passes", "max_passes",
    "without",
)  # fmt: skip
# A cached fit is reused if its starting point is within this many σ of the requested one, in every parameter. That is
# well inside the 10σ over which the campaign's solver takes the instrument's equation to be linear.
_MAX_START_DISTANCE = 3.0
# In a joint fit (all parameters solved for at once), their errors decide which of them a segment fits. So the errors at
# the two starting points must also agree, to this fraction. A smaller value would refit more often.
_MAX_SIGMA_CHANGE = 0.2


@define(eq=False)
class JobCache:
    """The cache, as one run of the analysis uses it.

    folder: where the entries are stored. None turns the cache off.
    fresh: write entries, but read none, so that every job is run again.
    earlier_folder: another run's cache, in which an entry is looked for too. With it, `finish` gives no account of what
        has changed, since the caller means to change things.
    file_hashes: by session, the SHA-256 of each of its files. The caller fills this in before it asks for an entry's
        path.
    _fingerprint: hashes objects together with the code that defines them.
    _source_digests: by session, the digest of its data.
    _writing_stopped: whether jobs may have run other code than their keys describe, so that no result may be written.
    _reused_segments: the segment's name for each fit that was found in the cache.
    _fitted_segments: the segment's name for each fit that was not.
    _deferred_writes: the path and the content of each entry that is to be written when the fits begin.
    _reasons_not_cached: why some results were not cached, as clauses for the closing notice.
    _ingredients: by segment, a separate digest of each thing that goes into its keys.
    """

    folder: Path | None = None
    fresh: bool = False
    earlier_folder: Path | None = None
    file_hashes: dict[str, Mapping[str, str]] = field(init=False, factory=dict)
    _fingerprint: Fingerprinter = field(init=False, factory=Fingerprinter)
    _source_digests: dict[str, str] = field(init=False, factory=dict)
    _writing_stopped: bool = field(init=False, default=False)
    _reused_segments: list[str] = field(init=False, factory=list)
    _fitted_segments: list[str] = field(init=False, factory=list)
    _deferred_writes: list[tuple[Path | None, object]] = field(init=False, factory=list)
    _reasons_not_cached: set[str] = field(init=False, factory=set)
    _ingredients: dict[str, changes.Ingredients] = field(init=False, factory=dict)

    def entry_path(self, segment: Segment, settings: Settings, *job: object) -> Path | None:
        """Return the path of the entry for a job on a segment, or None if the job cannot be cached.

        job: the job's name, and anything else that its result depends on.
        """
        if self.folder is None:
            return None
        try:
            segment_fields = asdict(segment, recurse=False)
            segment_fields["source"] = self._source_digest(segment.source)
            key = self._fingerprint(segment_fields, _settings_affecting(segment, settings), job)
        except Uncacheable as reason:
            self._reasons_not_cached.add(str(reason))
            return None
        return self.folder / f"{key[:_KEY_DIGITS]}.jsonl"

    def _source_digest(self, source: StoredFiles | Session) -> str:
        """Return the digest of a session's data, whether in files or in memory. It is computed only once.

        It leaves out where the files lie and when they were written, so a project can be moved or copied.
        """
        if source.name in self._source_digests:
            return self._source_digests[source.name]
        if isinstance(source, Session):
            digest = self._fingerprint(source)
        else:
            hashes = self.file_hashes.get(source.name, {})
            hash_of_path = {path: hashes.get(key, key) for key, path in source.paths_in_use().items()}

            def describe(path: PurePath) -> str:
                """Return a file's checksum and its processing level, which may be the name of a folder above it."""
                checksum = hash_of_path.get(Path(path).absolute()) or hash_of_path.get(Path(path))
                return f"{checksum} {level_of(Path(path))}" if checksum else ""

            digest = evolve(self._fingerprint, describe_path=describe)(evolve(source, stamps={}))
        self._source_digests[source.name] = digest
        return digest

    def _note_ingredients(self, request: FitRequest, methods: object) -> None:
        """Record a separate digest of each thing that goes into the keys of a segment's fits."""
        segment = request.segment
        settings = asdict(_settings_affecting(segment, request.analysis.settings), recurse=False)
        choices = (segment.own_parameters, segment.bands, segment.duplicate_spans, segment.masked_spans)
        parts = {
            changes.SOFTWARE: (),
            "a session's data": self._source_digest(segment.source),
            "what a session is fitted for, or its mask": choices,
            "a plugin or the model's terms": (methods, segment.purposes),
            **{f"the setting {name}": value for name, value in settings.items()},
        }
        self._ingredients[segment.name] = {
            what: self._fingerprint(part)[:_RECORD_DIGITS] for what, part in parts.items()
        }

    @property
    def package_digests(self) -> dict[str, str]:
        """The digest of each package that the keys computed so far depend on, by the package's name."""
        return dict(self._fingerprint.code.digests)

    def stop_writing(self, reason: str) -> None:
        """Write no more entries, because the jobs may be running other code than their keys describe."""
        self._reasons_not_cached.add(reason)
        self._writing_stopped = True

    def entry_path_of_fit(self, request: FitRequest) -> Path | None:
        """Return the path of the entry for a segment's fit, or None if the fit cannot be cached."""
        if request.export is not None:  # such a fit is run for the file that it writes
            return None
        analysis = request.analysis
        start = request.start
        equation = (analysis.equation.terms, analysis.equation.parameters, analysis.equation.fixed)
        free_parameters = analysis.free if analysis.settings.joint else ()
        # A stored result names its estimator. Repeating it must find the fits that the same one made as the default.
        fitter = evolve(analysis.fitter, by_default=False)
        methods = (fitter, analysis.drift, equation, free_parameters)
        # Without errors, there is no scale on which to judge two starting points as near. Monte Carlo draws are
        # deviations from the starting point. In both cases only the very same point will do, so it joins the key.
        needs_same_start = start.sigmas is None or request.draws is not None
        start_values = start.values if needs_same_start else None
        arguments = (start_values, start.noise, start.detections, request.diagnose, request.draws)
        path = self.entry_path(request.segment, analysis.settings, "fit", methods, arguments)
        if path is not None:
            self._note_ingredients(request, methods)
        return path

    def read(self, path: Path | None, cls: type[T]) -> T | None:
        """Return the cached object of class `cls`, or None if the job has to be run."""
        if path is None or self.fresh:
            return None
        entry = read_entry(path, cls)
        if entry is None and self.earlier_folder is not None:
            return read_entry(self.earlier_folder / path.name, cls)
        return entry

    def write(self, path: Path | None, content: T) -> T:
        """Write a job's result to its entry, if it can be cached, and return the result that the caller should use.

        That is the result as it will be read back from the entry, or `content` itself if nothing was written.
        """
        if path is None or self._writing_stopped:
            return content
        # The code is checked again after every job: a module may be imported only in the middle of a job, or by a
        # worker process that starts late.
        changed_file = self._fingerprint.code.find_changed_file()
        if changed_file is not None:
            self.stop_writing(f"{changed_file} changed during the run")
            return content
        return write_entry(path, content)

    def write_later(self, path: Path | None, content: object) -> None:
        """Write a result only when the first fit is looked up, so that a campaign which is refused leaves no files."""
        self._deferred_writes.append((path, content))

    def read_fit(self, path: Path | None, request: FitRequest) -> SegmentSystem | None:
        """Return the cached fit at `path` if it can stand in for the requested one, and otherwise None.

        This also writes any deferred entries, and counts the hit or the miss for the closing notice.
        """
        while self._deferred_writes:
            self.write(*self._deferred_writes.pop())
        system = self.read(path, SegmentSystem)
        if system is not None and not _start_is_near_enough(system, request):
            system = None
        if request.export is None:
            if system is None:
                self._fitted_segments.append(request.segment.name)
            else:
                self._reused_segments.append(request.segment.name)
        return system

    def finish(self) -> None:
        """Record this run's ingredients. Log why results were not cached, how many were reused, and what changed."""
        if self._reasons_not_cached:
            log.warning(f"Not all work is cached for the next run: {'; '.join(sorted(self._reasons_not_cached))}.")
        if self.folder is None or self.earlier_folder is not None:
            return
        before = changes.read_record(self.folder)
        if self._ingredients and not self._writing_stopped:
            changes.write_record(self.folder, before | self._ingredients)
        if self.fresh or not (self._reused_segments or (before and self._ingredients)):
            return
        reused = len(self._reused_segments)
        total = reused + len(self._fitted_segments)
        fitted_names = dict.fromkeys(self._fitted_segments)
        listed = ", ".join(fitted_names) or "none"
        notice = f"Reused {reused} of {total} fits from {self.folder}. Sessions fitted anew: {listed}."
        if fitted_names and before:
            notice += f" The cause: {changes.describe_changes(fitted_names, before, self._ingredients)}."
        log.warning(f"{notice} To fit them all again, give --fresh." if reused else notice)


def _settings_affecting(segment: Segment, settings: Settings) -> Settings:
    """Return the settings with all that cannot affect this segment's jobs reset, so that it does not alter their keys.

    That includes the events which the user added to, or vetoed in, the cleaning of other sessions.
    """
    session = segment.source.name
    added = tuple(event for event in settings.clean.add if matches_session(event.session, session))
    vetoed = tuple(span for span in settings.clean.veto if matches_session(span.session, session))
    clean = evolve(settings.clean, add=added, veto=vetoed)
    defaults = {name: getattr(Settings(), name) for name in _SETTINGS_NOT_IN_KEY}
    # The segment holds its own masked spans, and the estimator holds the spectrum from a file, wherever that lies.
    mask = evolve(settings.mask, spans=())
    noise = "a file" if is_spectrum_file(settings.noise) else settings.noise
    return evolve(settings, clean=clean, mask=mask, noise=noise, **defaults)


def _start_is_near_enough(system: SegmentSystem, request: FitRequest) -> bool:
    """Return whether a cached fit was linearised near enough to the requested starting point to be reused."""
    cached = system.start
    requested = request.start
    if cached.sigmas is None or requested.sigmas is None:
        return bool(np.array_equal(cached.values, requested.values))
    is_joint = request.analysis.settings.joint
    if is_joint and not np.allclose(cached.sigmas, requested.sigmas, rtol=_MAX_SIGMA_CHANGE, atol=0):
        return False
    distances = np.abs(requested.values - cached.values)
    sigmas = np.maximum(cached.sigmas, requested.sigmas)
    # A parameter that has no session of its own, such as a user's signal, has σ = ∞ here. Its distance is judged by
    # its effect on this segment's equations, which have unit noise.
    effects = distances * np.linalg.norm(system.matrix, axis=0)
    is_near = np.where(np.isinf(sigmas), effects <= 1, distances <= _MAX_START_DISTANCE * sigmas)
    return bool(np.all(is_near))
