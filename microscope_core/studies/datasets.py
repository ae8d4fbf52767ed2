"""The data that a study's methods meet: a case, a simulated campaign, or a real one."""

import hashlib
import zlib
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from pathlib import Path
from typing import Protocol

import numpy as np
from attrs import evolve, frozen

from microscope_core.campaign.context import Context, OpenCampaign
from microscope_core.campaign.injection import injected
from microscope_core.campaign.opening import open_campaign
from microscope_core.campaign.summary import summarise
from microscope_core.data.accuracy import Accuracy
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.result import Estimate, Result
from microscope_core.data.session import Session
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.errors import AnalysisError
from microscope_core.io.files.archives import stamp_of
from microscope_core.io.mission.campaign_file import read_campaign
from microscope_core.numerics.regression import Regression
from microscope_core.series.methods import one_thread
from microscope_core.series.pipeline import Steps, fit_regression
from microscope_core.simulation.flight import FS
from microscope_core.simulation.mission import Mission
from microscope_core.simulation.scenario import Scenario
from microscope_core.studies.cases import TRUTH, Case
from microscope_core.studies.methods import ComparedMethod
from microscope_core.studies.random_series import random_series
from microscope_core.studies.records import PASS_LABEL, Measure

# Gives a compared's measures on one seed's data, by the suffix of the label to record them under.
Trial = Callable[[ComparedMethod], Mapping[str, Mapping[str, Measure]]]

RANDOM = "random"
_MOST_KEPT_SAMPLES = 4_000_000
# A study compares the methods themselves, so it takes none of the steps that would mend their answers.
_ESTIMATOR_ALONE = Steps(detect=False, refit=False, check=False)


class Dataset(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def identity(self) -> str:
        """Changes when the data would."""
        ...

    def trial(self, seed: int) -> Trial:
        """Make the seed's data once, for every compared."""
        ...


@frozen
class CaseDataset:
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

        def measure(compared: ComparedMethod) -> dict[str, dict[str, Measure]]:
            fit = _converged_fit(problem, compared, seed)
            found = zip(fit.names, fit.values.tolist(), fit.sigmas.tolist(), strict=True)
            return {"": {name: Measure(value, sigma, TRUTH[name], bounds[name]) for name, value, sigma in found}}

        return measure


@frozen
class RandomSeries:
    """The estimator's own fit, before any check. Values are in units of plain least squares' error."""

    trait: str

    @property
    def name(self) -> str:
        return f"{RANDOM}:{self.trait}"

    @property
    def identity(self) -> str:
        return repr(self)

    def trial(self, seed: int) -> Trial:
        problem = random_series(self.trait, np.random.default_rng([seed, zlib.crc32(self.trait.encode())]))
        problem = evolve(problem, y=problem.y / Regression.of(problem).white_fit().sigmas[0])

        def measure(compared: ComparedMethod) -> dict[str, dict[str, Measure]]:
            fit = _converged_fit(problem, compared, seed)
            found = zip(fit.names, fit.values.tolist(), fit.sigmas.tolist(), strict=True)
            return {"": {name: Measure(value, sigma, 0.0) for name, value, sigma in found}}

        return measure


def _converged_fit(problem: Problem, compared: ComparedMethod, seed: int) -> Fit:
    problem = evolve(problem, accuracy=Accuracy.of(problem.design.shape, exact=False))
    # The seed's own stream made the noise; a method that drew from it would draw that very noise.
    fit = fit_regression(problem, compared.fitter, _ESTIMATOR_ALONE, np.random.default_rng([seed, 1])).fit
    if not fit.converged:
        raise AnalysisError(fit.notes[0])
    return fit


@frozen
class SimulatedCampaign:
    name: str
    scenario: Scenario

    @property
    def identity(self) -> str:
        files = [Path(name) for name in (self.scenario.orbit, self.scenario.disturbances.noise) if name]
        return repr([self, *(hashlib.sha256(path.read_bytes()).hexdigest() for path in files if path.is_file())])

    def trial(self, seed: int) -> Trial:
        mission = _mission(self.scenario)
        count = len(self.scenario.sessions)
        with one_thread():
            sessions = [mission.session(index, seed) for index in range(count)]

        def measure(compared: ComparedMethod) -> dict[str, dict[str, Measure]]:
            preprocess = None if compared.preprocess is None else partial(compared.preprocess, fitter=compared.fitter)
            result = _run_campaign(sessions, None, compared, seed, preprocess)
            passes = {f"{PASS_LABEL}{n}": one.parameters for n, one in enumerate(result.passes, start=1)}
            return _measures({**(passes if compared.passes else {}), "": _final(result)}, mission.truth)

        return measure


@lru_cache(maxsize=1)
def _mission(scenario: Scenario) -> Mission:
    """Each worker flies the scenario once, and then only draws its noise."""
    mission = Mission.of(scenario)
    samples = sum(manoeuvre.orbits for manoeuvre in mission.manoeuvres) / ORBITAL_FREQUENCY * FS
    return evolve(mission, flights={}) if samples < _MOST_KEPT_SAMPLES else mission


@frozen
class RealCampaign:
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
        def measure(compared: ComparedMethod) -> dict[str, dict[str, Measure]]:
            result = _run_campaign(self.path, self.unit, compared, seed)
            measures = _measures({"": _final(result)}, {})
            if self.inject is not None and (name := result.headline):
                inject = partial(injected, delta=self.inject)
                after = _final(_run_campaign(self.path, self.unit, compared, seed, inject))[name]
                change = after.value - result.parameters[name].value
                measures[""][f"injected {name}"] = Measure(change, after.sigma, self.inject)
            return measures

        return measure


def _run_campaign(
    data: Path | list[Session],
    unit: str | None,
    compared: ComparedMethod,
    seed: int,
    alter: Callable[[Session], Session] | None = None,
) -> Result:
    """Analyse a campaign as `run` does, but without the tests and curves of each segment, which no study reads."""

    def solve(campaign: OpenCampaign) -> Result:
        screening, driver, solution, left_out = campaign.solved(diagnose=False, alter=alter)
        return summarise(solution, driver.segments, screening, left_out)

    methods = {"estimator": compared.fitter.estimator, "gapfill": compared.fitter.filler}
    opener = partial(open_campaign, data, unit, {"seed": seed, **compared.settings}, methods)
    return Context(out=None, fresh=False, workers=1, scheduler=None).work_on(opener, solve)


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
