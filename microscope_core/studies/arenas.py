"""The data that a study's methods meet: a case, a simulated campaign, or a real one."""

import hashlib
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from pathlib import Path
from typing import Protocol

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.progress import silent
from microscope_core.data.result import Estimate, Result
from microscope_core.data.session import Session
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.errors import AnalysisError
from microscope_core.io.archives import stamp_of
from microscope_core.io.campaign import read_campaign
from microscope_core.pipeline.analysis import Analysis
from microscope_core.pipeline.bad_sessions import refusal
from microscope_core.pipeline.driver import Driver
from microscope_core.pipeline.executors import here
from microscope_core.pipeline.fitting import fit_problem
from microscope_core.pipeline.methods import one_thread
from microscope_core.pipeline.run import open_campaign
from microscope_core.pipeline.screening import screen
from microscope_core.pipeline.summary import summarise
from microscope_core.pipeline.tasks import Task
from microscope_core.simulation.flight import FS
from microscope_core.simulation.mission import Mission
from microscope_core.simulation.scenario import Scenario
from microscope_core.simulation.sensors import build_sensors, measurable_truth
from microscope_core.studies.cases import TRUTH, Case
from microscope_core.studies.contenders import Contender
from microscope_core.studies.records import PASS_LABEL, Measure

# Gives a contender's measures on one seed's data, by the suffix of the label to record them under.
Trial = Callable[[Contender], Mapping[str, Mapping[str, Measure]]]

_MOST_KEPT_SAMPLES = 4_000_000


class Arena(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def identity(self) -> str:
        """Changes when the data would."""
        ...

    def trial(self, seed: int) -> Trial:
        """Make the seed's data once, for every contender."""
        ...


@frozen
class CaseArena:
    name: str
    case: Case
    orbits: float

    @property
    def identity(self) -> str:
        return repr(self)

    def trial(self, seed: int) -> Trial:
        with one_thread():
            problem = self.case.draw(self.orbits, seed)
            bounds = self.case.bounds(problem)

        def measure(contender: Contender) -> dict[str, dict[str, Measure]]:
            # The seed's own stream made the noise; a method that drew from it would draw that very noise.
            fit = fit_problem(problem, contender.fitter, np.random.default_rng([seed, 1]))
            if not fit.converged:
                raise AnalysisError(fit.notes[0])
            found = zip(fit.names, fit.values.tolist(), fit.sigmas.tolist(), strict=True)
            return {"": {name: Measure(value, sigma, TRUTH[name], bounds[name]) for name, value, sigma in found}}

        return measure


@frozen
class SimulatedArena:
    name: str
    scenario: Scenario

    @property
    def identity(self) -> str:
        files = [Path(name) for name in (self.scenario.orbit, self.scenario.disturbances.noise) if name]
        return repr([self, *(hashlib.sha256(path.read_bytes()).hexdigest() for path in files if path.is_file())])

    def trial(self, seed: int) -> Trial:
        mission, truth = _mission(self.scenario), measurable_truth(*build_sensors(self.scenario.instrument))
        count = len(self.scenario.sessions)
        with one_thread():
            sessions = [mission.session(index, seed) for index in range(count)]

        def measure(contender: Contender) -> dict[str, dict[str, Measure]]:
            analysis, tasks = _opened(sessions, None, contender, seed)
            route = None if contender.route is None else partial(contender.route, fitter=contender.fitter)
            result = _solved(analysis, tasks, route)
            passes = {f"{PASS_LABEL}{n}": one.parameters for n, one in enumerate(result.passes, start=1)}
            return _measures({**(passes if contender.passes else {}), "": _final(result)}, truth)

        return measure


@lru_cache(maxsize=1)
def _mission(scenario: Scenario) -> Mission:
    """Each worker flies the scenario once, and then only draws its noise."""
    mission = Mission.of(scenario)
    samples = sum(manoeuvre.orbits for manoeuvre in mission.manoeuvres) / ORBITAL_FREQUENCY * FS
    return evolve(mission, flights={}) if samples < _MOST_KEPT_SAMPLES else mission


@frozen
class RealArena:
    """A campaign on disk. With `inject`, the measure is the change in δ when that much is added to the data."""

    name: str
    path: Path
    unit: str | None
    inject: float | None

    @property
    def identity(self) -> str:
        campaign = read_campaign(self.path, self.unit)
        files = [path for listed in campaign.sessions for path in listed.where.files()]
        return repr([self, campaign, [*map(stamp_of, files)]])

    def trial(self, seed: int) -> Trial:
        def measure(contender: Contender) -> dict[str, dict[str, Measure]]:
            analysis, tasks = _opened(self.path, self.unit, contender, seed)
            result = _solved(analysis, tasks, None)
            measures = _measures({"": _final(result)}, {})
            if self.inject is not None and (name := result.headline):
                after = _final(_solved(analysis, tasks, partial(_injected, delta=self.inject)))[name]
                change = after.value - result.parameters[name].value
                measures[""][f"injected {name}"] = Measure(change, after.sigma, self.inject)
            return measures

        return measure


def _injected(session: Session, delta: float) -> Session:
    half_difference = session["half_difference"] + delta * session["gravity"][0] / 2
    return evolve(session, channels={**session.channels, "half_difference": half_difference})


def _opened(
    data: Path | list[Session], unit: str | None, contender: Contender, seed: int
) -> tuple[Analysis, list[Task]]:
    methods = {"estimator": contender.fitter.estimator, "gapfill": contender.fitter.filler}
    analysis, tasks, left_out = open_campaign(data, unit, {"seed": seed, **contender.settings}, methods)
    bad = [session for session in left_out if session.cause == "bad"]
    if isinstance(data, Path):
        bad += screen(tasks, analysis.settings, here, silent).bad
    tasks = [task for task in tasks if task.name not in {session.name for session in bad}]
    if bad and not (analysis.settings.skip_bad and tasks):
        raise refusal(bad, nothing_left=not tasks)
    return analysis.for_tasks(tasks), tasks


def _solved(analysis: Analysis, tasks: list[Task], alter: Callable[[Session], Session] | None) -> Result:
    tasks = [evolve(task, alter=alter) for task in tasks]
    return summarise(Driver(analysis, tasks, here, silent, diagnose=False).solve(), tasks, {})


def _final(result: Result) -> Mapping[str, Estimate]:
    # A study may stop after one pass on purpose.
    stopped = result.settings.max_passes == 1 and all(session.quality.converged for session in result.sessions)
    if not (result.converged or stopped):
        raise AnalysisError("The run did not converge.")
    return result.parameters


def _measures(
    groups: Mapping[str, Mapping[str, Estimate]], truth: Mapping[str, float]
) -> dict[str, dict[str, Measure]]:
    return {
        suffix: {
            name: Measure(e.value, e.sigma, truth.get(name), required=e.required)
            for name, e in estimates.items()
            if e.status == "estimated"
        }
        for suffix, estimates in groups.items()
    }
