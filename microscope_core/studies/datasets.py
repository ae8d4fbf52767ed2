"""The built-in kinds of data on which a Monte Carlo study compares its methods. `user_series.py` has the user's own.

`CaseDataset` and `RandomSeries` give one series for each seed, which a method fits directly. `SimulatedCampaign` and
`RealCampaign` give a campaign: a set of MICROSCOPE sessions (uninterrupted measurements), which goes through the whole
pipeline of calibration and estimates the Eötvös parameter δ. The pipeline repeats its calibrations in rounds, which are
called passes. `compare` uses all four kinds through the protocol `Dataset`.
"""

import hashlib
import zlib
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from attrs import evolve, frozen

from microscope_core.campaign.context import Context, OpenCampaign
from microscope_core.campaign.opening import open_campaign
from microscope_core.campaign.summary import build_result
from microscope_core.data.calibration import Manoeuvre
from microscope_core.data.estimate import Estimate
from microscope_core.data.result import Result
from microscope_core.data.session import Session
from microscope_core.data.spectrum import Spectrum
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.errors import AnalysisError
from microscope_core.io.files.archives import stamp_of
from microscope_core.io.mission.campaign_file import read_campaign
from microscope_core.numerics.regression import Regression
from microscope_core.series.methods import one_thread
from microscope_core.session.violation import inject_violation
from microscope_core.simulation.dynamics import FS, sample_count
from microscope_core.simulation.mission import Mission
from microscope_core.simulation.scenario import Errors, Scenario
from microscope_core.simulation.units import flown_instrument
from microscope_core.studies.cases import TRUTH, Case
from microscope_core.studies.methods import ComparedMethod
from microscope_core.studies.random_series import PARAMETERS, draw_random_series
from microscope_core.studies.records import PASS_LABEL, Measure
from microscope_core.studies.series_trial import DrawnSeries, recorded_spectrum, trial_on
from microscope_core.studies.trials import Outcome, Trial

# The name, in a study's list of scenarios, of the random series.
RANDOM = "random"
# A simulated campaign's dynamics are cached only if it has fewer samples than this. That trades memory, at about 170
# bytes a sample or more, against the time to compute them again for each seed.
_MOST_CACHED_SAMPLES = 4_000_000


@frozen
class CaseDataset:
    """A `Dataset` of one standard regression case, whose best possible error bars are known.

    name: the case's name.
    case: the recipe for its noise and gaps.
    orbits: the length of each series, in orbits.
    """

    name: str
    case: Case
    orbits: float

    parameters = tuple(TRUTH)

    @property
    def cache_key(self) -> str:
        return repr(self)

    @property
    def true_spectrum(self) -> Spectrum:
        return recorded_spectrum(self.case.spectrum(self.orbits), sample_count(Manoeuvre("", self.orbits)), FS)

    def prepare_trial(self, seed: int) -> Trial:
        """Draw the seed's series, and return a function that runs a method on it."""
        with one_thread():
            problem = self.case.draw(self.orbits, seed)
        spectrum = self.case.spectrum(self.orbits)
        return trial_on(DrawnSeries(problem, TRUTH, self.case.frequencies, spectrum, is_exact=True), seed)


@frozen
class RandomSeries:
    """A `Dataset` of random series in which every true coefficient is zero.

    Each series is divided by the error that ordinary least squares quotes for its first coefficient, so that the
    estimates from different seeds have comparable sizes.

    trait: the property that all the series share, such as "red" for red noise. Their other properties are random.
    """

    trait: str

    parameters = PARAMETERS
    true_spectrum = None

    @property
    def name(self) -> str:
        return f"{RANDOM}:{self.trait}"

    @property
    def cache_key(self) -> str:
        return repr(self)

    def prepare_trial(self, seed: int) -> Trial:
        """Draw the seed's series, and return a function that gives a method's own fit of it, before any check."""
        # The checksum gives each trait its own random stream.
        rng = np.random.default_rng([seed, zlib.crc32(self.trait.encode())])
        problem = draw_random_series(self.trait, rng)
        ols_sigma = Regression.of(problem).white_fit().sigmas[0]
        problem = evolve(problem, y=problem.y / ols_sigma)
        return trial_on(DrawnSeries(problem, dict.fromkeys(problem.names, 0.0)), seed)


@frozen
class SimulatedCampaign:
    """A `Dataset` of simulated campaigns.

    name: the name of the simulator's preset, or of the scenario file.
    scenario: what to simulate.
    """

    name: str
    scenario: Scenario

    parameters = ()
    true_spectrum = None

    @property
    def cache_key(self) -> str:
        """Return the scenario as text, with the checksums of any orbit file and noise table that it names."""
        paths = [Path(name) for name in (self.scenario.orbit, self.scenario.disturbances.noise) if name]
        checksums = [hashlib.sha256(path.read_bytes()).hexdigest() for path in paths if path.is_file()]
        own_terms = [dict(table) for table in (self.scenario.parameters, self.scenario.channels) if table]
        errors = [] if self.scenario.errors == Errors() else [self.scenario.errors]
        reference = [flown_instrument(self.scenario)] if self.scenario.unit == "SUREF" else []
        return repr([self, *checksums, *own_terms, *errors, *reference])

    def prepare_trial(self, seed: int) -> Trial:
        """Simulate the seed's sessions, and return a function that analyses them with a method."""
        mission = _cached_mission(self.scenario)
        count = len(self.scenario.sessions)
        with one_thread():
            sessions = [mission.session(index, seed) for index in range(count)]

        def trial(method: ComparedMethod) -> Outcome:
            preprocess = None if method.preprocess is None else partial(method.preprocess, fitter=method.fitter)
            result = _run_campaign(sessions, None, method, seed, preprocess)
            truth = mission.truth
            stages = {}
            if method.record_passes:
                for number, one_pass in enumerate(result.passes, start=1):
                    stages[f"{PASS_LABEL}{number}"] = _to_measures(one_pass.parameters, truth)
            stages[""] = _to_measures(_final_estimates(result), truth)
            return Outcome(stages)

        return trial


@lru_cache(maxsize=1)
def _cached_mission(scenario: Scenario) -> Mission:
    """Return the simulator of a scenario, which each worker process builds only once.

    Unless the campaign is long, the simulator also caches its dynamics (attitude, gravity and forces), which are the
    same for every seed. A further seed then only draws its noise.
    """
    mission = Mission.of(scenario)
    samples = sum(manoeuvre.orbits for manoeuvre in mission.manoeuvres) / ORBITAL_FREQUENCY * FS
    return evolve(mission, dynamics_cache={}) if samples < _MOST_CACHED_SAMPLES else mission


@frozen
class RealCampaign:
    """A `Dataset` of one campaign on disk, whose truth is not known.

    name: the name of its folder or file.
    path: the folder, or a campaign file.
    unit: which of the two instruments to analyse (SUEP or SUREF), if one must be chosen.
    inject: a fake violation δ, or None. If it is given, each method runs a second time with that δ added to the data.
        The change of the estimate is recorded as one more parameter, whose truth is `inject`.
    """

    name: str
    path: Path
    unit: str | None
    inject: float | None

    parameters = ()
    true_spectrum = None

    @property
    def cache_key(self) -> str:
        """Return the campaign's description as text, with a stamp of each data file that changes when the file does."""
        campaign = read_campaign(self.path, self.unit)
        stamps = [stamp_of(path) for session in campaign.sessions for path in session.where.files()]
        return repr([self, campaign, stamps])

    def prepare_trial(self, seed: int) -> Trial:
        """Return a function that analyses the campaign with a method. The seed serves only the method's own draws."""

        def trial(method: ComparedMethod) -> Outcome:
            result = _run_campaign(self.path, self.unit, method, seed)
            measures = _to_measures(_final_estimates(result), truth={})
            name = result.headline  # the name of δ among the parameters, or None if no session measures it
            if self.inject is not None and name:
                add_violation = partial(inject_violation, delta=self.inject)
                with_violation = _run_campaign(self.path, self.unit, method, seed, add_violation)
                after = _final_estimates(with_violation)[name]
                change = after.value - result.parameters[name].value
                measures[f"injected {name}"] = Measure(change, after.sigma, self.inject)
            return Outcome({"": measures})

        return trial


def _run_campaign(
    data: Path | list[Session],
    unit: str | None,
    method: ComparedMethod,
    seed: int,
    alter: Callable[[Session], Session] | None = None,
) -> Result:
    """Return the result that `microscope run` would give, less the diagnostic tests and curves, which no study reads.

    data: the campaign's path, or its sessions in memory.
    alter: a function that changes each session before it is fitted.
    """

    def solve(campaign: OpenCampaign) -> Result:
        screening, driver, solution, left_out = campaign.screen_and_solve(diagnose=False, alter=alter)
        return build_result(solution, driver.segments, screening, left_out)

    plugins = {"estimator": method.fitter.estimator, "gapfill": method.fitter.filler}
    settings = {"seed": seed, **method.settings, "fill": method.fitter.fill}
    opener = partial(open_campaign, data, unit, settings, plugins)
    # The study already spreads its jobs over the workers, so the campaign runs in this process and writes no files.
    context = Context(out=None, fresh=False, workers=1, scheduler=None)
    return context.work_on(opener, solve)


def _final_estimates(result: Result) -> Mapping[str, Estimate]:
    """Return the result's estimates by parameter. Raise AnalysisError if the analysis did not converge."""
    # A study may stop after one pass on purpose. It is then enough that each session's own fit converged.
    is_single_pass = result.settings.max_passes == 1
    sessions_converged = all(session.quality.converged for session in result.sessions)
    if not (result.converged or (is_single_pass and sessions_converged)):
        raise AnalysisError("The run did not converge.")
    return result.parameters


def _to_measures(estimates: Mapping[str, Estimate], truth: Mapping[str, float]) -> dict[str, Measure]:
    """Return a `Measure` for each parameter that was estimated from the data, with its true value if `truth` has it."""
    return {
        name: Measure(estimate.value, estimate.sigma, truth.get(name), required=estimate.required)
        for name, estimate in estimates.items()
        if estimate.status == "estimated"
    }
