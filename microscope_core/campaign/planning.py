"""Planning a run: loading its plugins, and deciding which sessions are fitted for which parameters.

A session is one uninterrupted measurement, and a segment is the part of it that is fitted in one piece. A purpose is a
calibration plugin, which recognises sessions by their names and says which parameters they estimate. The purpose "ep"
(`SCIENCE`) is the test of the equivalence principle itself. A term is a plugin that adds to the measurement equation.

Every name is resolved and the headers of the files are opened here, but no samples are read. So a mistake shows before
any long work begins. `campaign/opening.py` is the caller.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, cast

from attrs import evolve

from microscope_core.builtin import SCIENCE
from microscope_core.data.result import LeftOut
from microscope_core.data.session import Session
from microscope_core.data.settings import SessionEntry, Settings
from microscope_core.errors import InputError
from microscope_core.io.mission.campaign_file import matches_session
from microscope_core.io.mission.listed_session import ListedSession
from microscope_core.registry.methods import Method, load_all, resolve
from microscope_core.series.methods import GivenNoise, choose_methods, log
from microscope_core.session.analysis import Analysis
from microscope_core.session.equation import Equation, Term, instrument_terms, require_channels
from microscope_core.session.segments import Purpose, Segment, are_optional, parameters_of


def plan_run(
    sessions: Sequence[ListedSession | Session], settings: Settings, methods: Mapping[str, object]
) -> tuple[Analysis, list[Segment], list[LeftOut]]:
    """Return the run's loaded methods and settings, the segments to fit, and the sessions that cannot be used.

    methods: the names or the user's own objects that override the settings, under the keys "estimator", "gapfill",
        "drift", "signals" and "noise". Those under "calibrations" are added to the installed ones.
    """
    signals = methods.get("signals", settings.signals)
    calibrations = methods.get("calibrations", ())
    assert isinstance(signals, Sequence) and isinstance(calibrations, Sequence)
    drift = _load_term(methods.get("drift", settings.drift), "drift")
    added_terms = [_load_term(signal, "signal", "instrument") for signal in signals]
    # A term that the user adds replaces an installed one of the same name.
    terms = list({term.name: term for term in [*instrument_terms(), *added_terms]}.values())
    purposes = known_purposes(calibrations)

    # This loads the estimator and the gap filler, and shares the options among them and all the other plugins. It
    # returns those other plugins in the same order, with their options set.
    fitter, configured = choose_methods(
        methods.get("estimator", settings.estimator),
        methods.get("gapfill", settings.gapfill),
        settings.options,
        [drift, *terms, *purposes],
        cast(GivenNoise | None, methods.get("noise", settings.noise)),
        settings.fill,
    )
    drift = configured[0]
    whole_equation = Equation.of(configured[1 : 1 + len(terms)])
    purposes = configured[1 + len(terms) :]

    # The settings may still name the parameters of a term that is left out, so that `without` needs no other change.
    settings = _with_canonical_parameter_names(settings, whole_equation)
    settings = evolve(settings, without=_canonical_plugin_names(settings.without, [*whole_equation.terms, *purposes]))
    equation = evolve(whole_equation.without_terms(settings.without), fixed=frozenset(settings.fixed))
    free = _free_parameters(settings, equation, purposes)
    planned, left_out = _plan_segments(sessions, purposes, free, settings)
    segments, lacking_channels = _check_against_equation(planned, whole_equation, [*equation.terms, drift], drift)
    if segments:
        _check_per_session(settings, planned)

    # The result stores these settings, so they name the methods that were really chosen.
    settings = evolve(
        settings,
        estimator=None if settings.noise else fitter.estimator.name,
        gapfill=fitter.filler.name if fitter.filler else None,
        drift=drift.name,
        signals=tuple(term.name for term in added_terms),
    )
    analysis = Analysis(settings, fitter, equation, drift, free=()).for_segments(segments)
    return analysis, segments, [*left_out, *lacking_channels]


def _load_term(name_or_object: object, *allowed_roles: str) -> Term:
    """Return the term with that name, or the user's object as a term. Raises InputError if it has another role."""
    term = resolve("systematic", name_or_object)
    role = term.instance.role
    if role not in allowed_roles:
        raise InputError(f"The term {term.name} has the role {role!r}; here it must be {allowed_roles[0]!r}.")
    return term


def _with_canonical_parameter_names(settings: Settings, equation: Equation) -> Settings:
    """Return the settings with each parameter's name spelt as the equation spells it, whatever the user's case."""
    by_lower_case = {name.lower(): name for name in equation.parameters}

    def canonical_name(written: str) -> str:
        """Return the equation's spelling of a name, or raise InputError if it has no such parameter."""
        key = written.strip().lower()
        if key not in by_lower_case:
            raise InputError(f"No parameter is named {written!r}. Known: {', '.join(equation.parameters)}.")
        return by_lower_case[key]

    return evolve(
        settings,
        priors={canonical_name(name): prior for name, prior in settings.priors.items()},
        estimate=None if settings.estimate is None else tuple(map(canonical_name, settings.estimate)),
        per_session=tuple(map(canonical_name, settings.per_session)),
        fixed={canonical_name(name): value for name, value in settings.fixed.items()},
    )


def _canonical_plugin_names(written_names: Sequence[str], plugins: Sequence[Method[Any]]) -> tuple[str, ...]:
    """Return the names under `without` as the plugins spell them. Raises InputError for one that is not in the run."""
    by_lower_case = {plugin.name.lower(): plugin.name for plugin in plugins}
    for written in written_names:
        if written.strip().lower() not in by_lower_case:
            raise InputError(
                f"without holds {written!r}, which is no term or calibration of this run. "
                f"Choose from {', '.join(by_lower_case.values())}."
            )
    return tuple(dict.fromkeys(by_lower_case[written.strip().lower()] for written in written_names))


def _free_parameters(settings: Settings, equation: Equation, purposes: Sequence[Purpose]) -> set[str]:
    """Return the names of the parameters that may be estimated. Raises InputError if the settings conflict."""
    delta = next(iter(parameters_of(purpose for purpose in purposes if purpose.name == SCIENCE)))
    if delta in settings.fixed or delta not in equation.parameters or SCIENCE in settings.without:
        raise InputError(f"{delta} is what a run measures, so it can be neither fixed nor left out. Mend the settings.")
    both = settings.fixed.keys() & {*(settings.estimate or ()), *settings.per_session}
    if both:
        raise InputError(f"{', '.join(sorted(both))} cannot be both fixed and estimated. Remove it from one list.")
    wanted = equation.parameters if settings.estimate is None else (*settings.estimate, *equation.signal_parameters)
    return set(wanted) & equation.parameters.keys() - settings.fixed.keys()


def _check_against_equation(
    planned: Sequence[Segment], equation: Equation, terms_in_use: Sequence[Term], drift: Term
) -> tuple[list[Segment], list[LeftOut]]:
    """Return the segments whose files hold every channel that the required terms need, and a record of each other one.

    Raises an error if a calibration estimates a parameter that the equation does not have.
    """
    required = [term for term in terms_in_use if term is drift or term.declares("required")]
    usable = []
    left_out = []
    for segment in planned:
        for purpose in segment.purposes:
            unknown = parameters_of([purpose]).keys() - equation.parameters.keys()
            if unknown:
                raise purpose.fault(f"estimates {', '.join(unknown)}, which no term has")
        try:
            if not isinstance(segment.source, Session):
                require_channels(required, segment.name, segment.source.missing_files())
            usable.append(segment)
        except InputError as error:
            left_out.append(LeftOut(segment.name, "unsuitable" if segment.is_optional else "bad", str(error)))
    return usable, left_out


def _check_per_session(settings: Settings, segments: Sequence[Segment]) -> None:
    """Raise InputError if a parameter is to have a value in each EP segment, but those segments do not estimate it."""
    estimated = {name for segment in segments if segment.science for name in segment.own_parameters}
    unknown = set(settings.per_session) - estimated
    if unknown:
        raise InputError(f"per_session holds {', '.join(unknown)}, which the EP sessions do not estimate. Remove it.")


def known_purposes(own_calibrations: Iterable[object] = ()) -> list[Purpose]:
    """Return the installed calibrations and the user's own, which replace any installed ones of the same name."""
    installed, problems = load_all("calibration")
    for problem in problems:
        log.warning(f"{problem} It is left out.")
    own = [resolve("calibration", calibration) for calibration in own_calibrations]
    by_name = {purpose.name: purpose for purpose in [*installed, *own]}
    return list(by_name.values())


def purposes_of(session_name: str, entry: SessionEntry, known: Sequence[Purpose]) -> tuple[Purpose, ...]:
    """Return the purposes that the session's `entry` in the campaign file lists, or else those that know its name."""
    if entry.purposes:
        by_name = {purpose.name.lower(): purpose for purpose in known}
        distinct_names = dict.fromkeys(written.strip().lower() for written in entry.purposes)
        return tuple(by_name.get(name) or resolve("calibration", name) for name in distinct_names)
    recognising = []
    for purpose in known:
        with purpose.reporting_faults():  # an exception in here is reported as a fault of the plugin
            if purpose.instance.recognises(session_name):
                recognising.append(purpose)
    return tuple(recognising)


def _plan_segments(
    sessions: Sequence[ListedSession | Session], known: Sequence[Purpose], free: set[str], settings: Settings
) -> tuple[list[Segment], list[LeftOut]]:
    """Return the segments of every session that has something to estimate, and the sessions that cannot be used.

    A session cannot be used if its headers cannot be opened, or if no calibration recognises it.

    known: the calibrations that are available.
    free: the names of the parameters that may be estimated.
    """
    segments = []
    unreadable = []
    declined = []
    unrecognised_names = []
    for session in sessions:
        entry = session.entry if isinstance(session, ListedSession) else SessionEntry(path=session.name)
        purposes = purposes_of(session.name, entry, known)
        if not purposes:
            unrecognised_names.append(session.name)
        active_purposes = tuple(purpose for purpose in purposes if _is_wanted(purpose, free, settings))
        if not active_purposes:
            if any(purpose.name in settings.without for purpose in purposes):
                declined.append(LeftOut(session.name, "excluded", "Its calibration is listed under `without`."))
            continue
        # Each entry of `segments` is (from, to), in orbits.
        if any(earlier[1] > later[0] for earlier, later in pairwise(sorted(entry.segments))):
            raise InputError(f"The segments of {session.name} overlap, and would count data twice. Mend `segments`.")
        try:
            source = session.open() if isinstance(session, ListedSession) else session
        except InputError as error:
            unreadable.append(
                LeftOut(session.name, "unsuitable" if are_optional(active_purposes) else "bad", str(error))
            )
            continue
        own_parameters = tuple(name for name in parameters_of(active_purposes) if name in free)
        spans = [span for span in settings.mask.spans if matches_session(span.session, session.name)]
        masked = tuple((span.time, span.time + span.duration) for span in spans)
        whole = Segment(source, active_purposes, own_parameters, bands=entry.bands, conventions=settings.conventions)
        segments += [
            evolve(whole, orbits=orbits, masked_spans=masked)
            for orbits in entry.segments or [None]  # None stands for the whole session
        ]

    is_empty = not (segments or unreadable)
    if unrecognised_names:
        message = _describe_unrecognised(unrecognised_names, known)
        if is_empty:
            raise InputError(message)
        log.warning(f"{message} They are left out.")
    if is_empty:
        raise InputError("No session estimates any of the parameters asked for. Check `estimate` and the sessions.")
    unrecognised = [LeftOut(name, "unrecognised", "No calibration recognises its name.") for name in unrecognised_names]
    return segments, unreadable + declined + unrecognised


def _is_wanted(purpose: Purpose, free: set[str], settings: Settings) -> bool:
    """Return whether the run uses a purpose. It must estimate a free parameter, and be "ep" if calibration is off."""
    estimates_something = purpose.name not in settings.without and bool(free & parameters_of([purpose]).keys())
    return estimates_something and (settings.calibrate or purpose.name == SCIENCE)


def _describe_unrecognised(session_names: Sequence[str], known: Sequence[Purpose]) -> str:
    """Return the message that lists the sessions that no calibration recognises, with the likely remedy."""
    remedy = "Give them `purposes` in a campaign file"
    if len(known) == 1:  # only the built-in purpose "ep" is there
        remedy = "No calibration plugin is installed: run `pip install ./plugins/calibrations` in the project's folder"
    return f"No calibration recognises {', '.join(session_names)}. {remedy}."
