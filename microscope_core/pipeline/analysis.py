"""Everything that stays fixed through a run."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.result import LeftOut
from microscope_core.data.session import Session
from microscope_core.data.settings import Settings
from microscope_core.errors import InputError
from microscope_core.io.campaign import ListedSession
from microscope_core.io.mission.files import SessionFiles
from microscope_core.pipeline.equation import Equation, Term, instrument_terms, require_channels
from microscope_core.pipeline.methods import Fitter, choose
from microscope_core.pipeline.tasks import Task, known_purposes, parameters_of, plan_tasks
from microscope_core.registry.methods import resolve


@frozen(eq=False)
class Analysis:
    """The methods and settings of a run. Every vector of parameters follows the order of `names`."""

    settings: Settings
    fitter: Fitter
    equation: Equation
    drift: Term
    free: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        return list(self.equation.parameters)

    @property
    def priors(self) -> tuple[Floats, Floats]:
        """Values and sigmas."""
        priors = [self.settings.priors.get(name, default) for name, default in self.equation.parameters.items()]
        return np.array([prior.value for prior in priors], float), np.array([prior.sigma for prior in priors], float)

    def named(self, vector: Floats) -> dict[str, float]:
        return dict(zip(self.names, map(float, vector), strict=True))

    def places(self, names: Iterable[str]) -> list[int]:
        return [self.names.index(name) for name in names]

    def for_tasks(self, tasks: Sequence[Task]) -> "Analysis":
        """With `free` set to the parameters that these sessions measure."""
        measured = {name for task in tasks for name in task.own}
        if any(task.science for task in tasks):
            measured |= set(self.equation.signals)
        if self.settings.joint:
            measured |= set(self.settings.estimate or ())
        return evolve(self, free=tuple(name for name in self.names if name in measured))


def prepare(
    sessions: Sequence[ListedSession | Session], settings: Settings, objects: Mapping[str, object]
) -> tuple[Analysis, list[Task], list[LeftOut]]:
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
    )
    equation, known = Equation.of(others[: len(terms)]), others[len(terms) :]
    settings = _with_known_names(settings, equation)
    free = set(equation.parameters if settings.estimate is None else (*settings.estimate, *equation.signals))
    planned, left_out = plan_tasks(sessions, known, free, settings.calibrate)
    tasks = []
    for task in planned:
        for purpose in task.purposes:
            if strangers := parameters_of([purpose]).keys() - equation.parameters.keys():
                raise purpose.fault(f"estimates {', '.join(strangers)}, which no term has")
        try:
            if isinstance(task.source, SessionFiles):
                require_channels([*equation.terms, drift], task.name, task.source.lacking())
            tasks.append(task)
        except InputError as error:
            left_out.append(LeftOut(task.name, "bad", str(error)))
    if tasks and (strangers := set(settings.per_session) - {n for task in planned if task.science for n in task.own}):
        raise InputError(f"per_session holds {', '.join(strangers)}, which the EP sessions do not estimate. Remove it.")
    settings = evolve(
        settings,
        estimator=fitter.estimator.name,
        gapfill=fitter.filler.name if fitter.filler else None,
        drift=drift.name,
        signals=tuple(term.name for term in asked),
    )
    return Analysis(settings, fitter, equation, drift, ()).for_tasks(tasks), tasks, left_out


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
