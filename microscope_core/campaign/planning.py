"""From settings and sessions to the methods of a run and the segments that it will fit."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import cast

from attrs import evolve

from microscope_core.builtin import SCIENCE
from microscope_core.data.result import LeftOut
from microscope_core.data.session import Session
from microscope_core.data.settings import SessionEntry, Settings
from microscope_core.errors import InputError
from microscope_core.io.mission.campaign_file import ListedSession
from microscope_core.io.mission.files import SessionFiles
from microscope_core.registry.methods import load_all, resolve
from microscope_core.series.methods import GivenNoise, choose, log
from microscope_core.session.analysis import Analysis
from microscope_core.session.equation import Equation, Term, instrument_terms, require_channels
from microscope_core.session.segments import Purpose, Segment, are_optional, parameters_of


def prepare(
    sessions: Sequence[ListedSession | Session], settings: Settings, objects: Mapping[str, object]
) -> tuple[Analysis, list[Segment], list[LeftOut]]:
    """Resolve every method and check every name and header, so that a mistake shows before any long work.

    objects: the user's own estimator, gapfill, drift, signals or calibrations, in place of the settings' names.
    """
    signals = objects.get("signals", settings.signals)
    calibrations = objects.get("calibrations", ())
    assert isinstance(signals, Sequence) and isinstance(calibrations, Sequence)
    drift = _with_role(objects.get("drift", settings.drift), "drift")
    asked = [_with_role(signal, "signal", "instrument") for signal in signals]
    terms = list({term.name: term for term in [*instrument_terms(), *asked]}.values())
    known = known_purposes(calibrations)
    fitter, (drift, *others) = choose(
        objects.get("estimator", settings.estimator),
        objects.get("gapfill", settings.gapfill),
        settings.options,
        [drift, *terms, *known],
        cast(GivenNoise | None, objects.get("noise", settings.noise)),
    )
    equation, known = Equation.of(others[: len(terms)]), others[len(terms) :]
    settings = _with_known_names(settings, equation)
    free = set(equation.parameters if settings.estimate is None else (*settings.estimate, *equation.signals))
    planned, left_out = plan_segments(sessions, known, free, settings)
    segments = []
    for segment in planned:
        for purpose in segment.purposes:
            if strangers := parameters_of([purpose]).keys() - equation.parameters.keys():
                raise purpose.fault(f"estimates {', '.join(strangers)}, which no term has")
        try:
            if isinstance(segment.source, SessionFiles):
                require_channels([*equation.terms, drift], segment.name, segment.source.lacking())
            segments.append(segment)
        except InputError as error:
            left_out.append(LeftOut(segment.name, "unsuitable" if segment.optional else "bad", str(error)))
    if segments and (
        strangers := set(settings.per_session) - {n for segment in planned if segment.science for n in segment.own}
    ):
        raise InputError(f"per_session holds {', '.join(strangers)}, which the EP sessions do not estimate. Remove it.")
    settings = evolve(
        settings,
        estimator=None if settings.noise else fitter.estimator.name,
        gapfill=fitter.filler.name if fitter.filler else None,
        drift=drift.name,
        signals=tuple(term.name for term in asked),
    )
    return Analysis(settings, fitter, equation, drift, ()).for_segments(segments), segments, left_out


def _with_role(wanted: object, *roles: str) -> Term:
    term = resolve("systematic", wanted)
    if term.instance.role not in roles:
        raise InputError(f"The term {term.name} has the role {term.instance.role!r}; here it must be {roles[0]!r}.")
    return term


def _with_known_names(settings: Settings, equation: Equation) -> Settings:
    known = {name.lower(): name for name in equation.parameters}

    def checked(written: str) -> str:
        if written.strip().lower() not in known:
            raise InputError(f"No parameter is named {written!r}. Known: {', '.join(equation.parameters)}.")
        return known[written.strip().lower()]

    return evolve(
        settings,
        priors={checked(name): prior for name, prior in settings.priors.items()},
        estimate=None if settings.estimate is None else tuple(map(checked, settings.estimate)),
        per_session=tuple(map(checked, settings.per_session)),
    )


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


def plan_segments(
    sessions: Sequence[ListedSession | Session], known: Sequence[Purpose], free: set[str], settings: Settings
) -> tuple[list[Segment], list[LeftOut]]:
    """Open the headers of every session that has something to estimate. Also list those that cannot be used."""
    segments, bad, unknown = [], [], []
    for session in sessions:
        entry = session.entry if isinstance(session, ListedSession) else SessionEntry(path=session.name)
        purposes = purposes_of(session.name, entry, known)
        if not purposes:
            unknown.append(session.name)
        used = tuple(
            p for p in purposes if free & parameters_of([p]).keys() and (settings.calibrate or p.name == SCIENCE)
        )
        if not used:
            continue
        if any(earlier[1] > later[0] for earlier, later in pairwise(sorted(entry.segments))):
            raise InputError(f"The segments of {session.name} overlap, and would count data twice. Mend `segments`.")
        try:
            source = session.open() if isinstance(session, ListedSession) else session
        except InputError as error:
            bad.append(LeftOut(session.name, "unsuitable" if are_optional(used) else "bad", str(error)))
            continue
        own = tuple(name for name in parameters_of(used) if name in free)
        segments += [
            Segment(source, used, own, orbits, entry.bands, conventions=settings.conventions)
            for orbits in entry.segments or [None]
        ]
    if unknown:
        mend = "Give them `purposes` in a campaign file"
        if len(known) == 1:
            mend = (
                "No calibration plugin is installed: run `pip install ./plugins/calibrations` in the project's folder"
            )
        message = f"No calibration recognises {', '.join(unknown)}. {mend}."
        if not (segments or bad):
            raise InputError(message)
        log.warning(f"{message} They are left out.")
    if not (segments or bad):
        raise InputError("No session estimates any of the parameters asked for. Check `estimate` and the sessions.")
    return segments, bad + [LeftOut(name, "unrecognised", "No calibration recognises its name.") for name in unknown]
