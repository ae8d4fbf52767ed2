"""The cleaning of a session: a search for steps, glitches and other disturbances, and a fit that allows for them all.

A session is one continuous measurement by the satellite. Its `Problem` is the regression y = design @ θ + noise, with
its mask of valid samples. The analysis fits every session in several passes, as the instrument's calibration improves,
and a pass can reuse the detections of an earlier one. `fit_session` hands this cleaning to `fit_regression`.
"""

from attrs import evolve, frozen

from microscope_core.data.problem import Problem
from microscope_core.errors import AnalysisError, PluginError
from microscope_core.numerics.noise import without_solver
from microscope_core.series.cleaning.clean_fit import CleanFit, Estimate, SearchOutcome, fit_with_detections
from microscope_core.series.cleaning.detections import Detections
from microscope_core.series.cleaning.search import search
from microscope_core.series.cleaning.targets import Targets
from microscope_core.series.cleaning.warm_up import initial_decays


@frozen(eq=False)
class SessionCleaning:
    """A `Cleaning` for a session.

    targets: what to look for.
    known: the detections to use, usually those of an earlier pass. If they are given, there is no new search.
    """

    targets: Targets
    known: Detections | None = None

    def detect(self, problem: Problem, estimate: Estimate) -> SearchOutcome:
        """Return the known detections, or else the outcome of a new search.

        A warm-up drift is looked for before any fit, because a large one would make that fit slow.
        """
        targets = self.targets
        known = self.known
        # A problem with no spectrum to start from has never been fitted, so no search has rejected a warm-up in it yet.
        is_first_fit = problem.noise is None
        if targets.warm_up and (known is None or is_first_fit):
            decays = initial_decays(problem)
            if decays:
                targets = evolve(targets, given=evolve(targets.given, decays=decays))
                if known is not None and not known.decays:
                    known = evolve(known, decays=decays)
        if known is not None:
            return SearchOutcome(known, noise=problem.noise)
        return _fit_and_search(problem, estimate, targets)

    def estimate(self, problem: Problem, outcome: SearchOutcome, estimate: Estimate) -> CleanFit:
        """Return the first fit if the search found nothing, and otherwise a new fit that allows for the detections."""
        if outcome.fit is not None:
            return CleanFit(problem, outcome.fit, outcome.detections)
        return fit_with_detections(evolve(problem, noise=outcome.noise), estimate, self.targets, outcome.detections)


def _fit_and_search(problem: Problem, estimate: Estimate, targets: Targets) -> SearchOutcome:
    """Fit the uncleaned series, search its residual, and return the outcome. That holds the fit if nothing was found.

    The first fit is skipped if a warm-up is already known. If the fit fails, a disturbance may be the cause, so the
    error is raised only if the search then finds nothing.
    """
    fit = None
    failure = None
    if not targets.given.decays:
        try:
            fit = estimate(problem)
        except PluginError:
            raise
        except AnalysisError as error:
            failure = error
    detections, residual = search(problem, fit, targets)
    if failure and detections.is_empty:
        raise failure
    # The estimator's solver is several times the size of the data, so it is dropped from the fit.
    reusable_fit = without_solver(fit) if fit and detections.is_empty else None
    spectrum = residual.noise.spectrum if residual else None
    return SearchOutcome(detections, reusable_fit, noise=spectrum)
