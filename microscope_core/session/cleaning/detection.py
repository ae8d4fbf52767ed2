"""The cleaning of a session: a search for everything that its `Targets` name, and a fit that allows for all of it."""

from attrs import evolve, frozen

from microscope_core.data.problem import Problem
from microscope_core.errors import AnalysisError, PluginError
from microscope_core.numerics.noise import bare
from microscope_core.series.cleaning.clean_fit import CleanFit, Detections, Estimate, fit_with_findings
from microscope_core.series.cleaning.findings import Findings
from microscope_core.series.cleaning.search import search
from microscope_core.series.cleaning.targets import Targets
from microscope_core.series.cleaning.warm_up import first_decays


@frozen(eq=False)
class SessionCleaning:
    """A `Cleaning` for a session. With `known` findings, from an earlier pass, there is no new search."""

    targets: Targets
    known: Findings | None = None

    def detect(self, problem: Problem, estimate: Estimate) -> Detections:
        """Return the known findings, or else search the residual of a first fit."""
        targets, known = self.targets, self.known
        # A fit with no spectrum to start from is the first of these data: no search has yet turned a warm-up down.
        if targets.drift and (known is None or problem.noise is None) and (decays := first_decays(problem)):
            targets = evolve(targets, given=evolve(targets.given, decays=decays))
            known = known and evolve(known, decays=known.decays or decays)
        if known is not None:
            return Detections(known, noise=problem.noise)
        return _search(problem, estimate, targets)

    def estimate(self, problem: Problem, detections: Detections, estimate: Estimate) -> CleanFit:
        """Return the first fit if nothing was found, or else fit again."""
        if detections.fit is not None:
            return CleanFit(problem, detections.fit, detections.findings)
        return fit_with_findings(evolve(problem, noise=detections.noise), estimate, self.targets, detections.findings)


def _search(problem: Problem, estimate: Estimate, targets: Targets) -> Detections:
    fit = None
    failure = None
    try:
        fit = None if targets.given.decays else estimate(problem)
    except PluginError:
        raise
    except AnalysisError as error:  # what is yet to be found may be the cause
        failure = error
    findings, residual = search(problem, fit, targets)
    if failure and findings.is_empty:
        raise failure
    still_valid = bare(fit) if fit and findings.is_empty else None
    return Detections(findings, still_valid, noise=residual.noise.spectrum if residual else None)
