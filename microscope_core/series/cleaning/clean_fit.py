"""Any estimator's fit, with what the search finds allowed for."""

from collections.abc import Callable

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError, PluginError
from microscope_core.numerics.noise import bare
from microscope_core.series.cleaning.findings import Findings, cleaned, levelled
from microscope_core.series.cleaning.missed import missed_glitches
from microscope_core.series.cleaning.repeating import hidden_multiples, hidden_scatter
from microscope_core.series.cleaning.search import search
from microscope_core.series.cleaning.targets import Targets
from microscope_core.series.cleaning.warm_up import first_decays
from microscope_core.series.noise.weights import completed


@frozen(eq=False)
class CleanFit:
    """`problem` has the further masks and columns. It and `fit` are in the series' own units.

    noise_scale: the noise's amplitude at each sample over that of `fit.noise`; None if it is steady.
    missed: what has been taken off each value for the glitches just under the threshold.
    """

    problem: Problem
    fit: Fit
    findings: Findings
    noise_scale: Floats | None
    missed: Floats

    def steady(self) -> tuple[Problem, Fit]:
        """The problem and its fit over the noise's amplitude."""
        if (scale := self.noise_scale) is None:
            return self.problem, self.fit
        assert self.fit.weights is not None and self.fit.residuals is not None
        fit = evolve(self.fit, weights=self.fit.weights * scale, residuals=self.fit.residuals / scale)
        return levelled(self.problem, scale), fit


def clean_fit(
    problem: Problem, estimate: Callable[[Problem], Fit], targets: Targets, known: Findings | None = None
) -> CleanFit:
    """Fit, search the residual, and fit again if anything is found. With `known` findings, there is no search."""
    findings, searched = known, problem.valid
    # A fit with no spectrum to start from is the first of these data: no search has yet turned a warm-up down.
    if targets.drift and (known is None or problem.noise is None) and (decays := first_decays(problem)):
        targets = evolve(targets, given=evolve(targets.given, decays=decays))
        findings = known and evolve(known, decays=known.decays or decays)
    if findings is None:
        first, findings, noise = _searched(problem, estimate, targets)
        if first is not None:
            return CleanFit(problem, first, findings, None, np.zeros(len(first.values)))
        problem = evolve(problem, noise=noise)
    problem, scale = (
        cleaned(problem, findings, targets.clipped, targets.band_width),
        findings.noise_scale(len(problem.y)),
    )
    steady = levelled(problem, scale)
    fit = bare(estimate(steady))
    missed, scatter = missed_glitches(findings, steady.design, searched, scale)
    if findings.repeating:
        hidden = hidden_multiples(findings.repeating, targets.signals, len(problem.y) / problem.fs)
        scatter = scatter + hidden_scatter(hidden, fit, steady, scale)
    fit = evolve(fit, values=fit.values - missed, covariance=fit.covariance / findings.noise_left**2 + scatter)
    if scale is not None:
        fit = completed(fit, steady)
        assert fit.weights is not None and fit.residuals is not None
        fit = evolve(fit, weights=fit.weights / scale, residuals=fit.residuals * scale)
    return CleanFit(problem, fit, findings, scale, missed)


def _searched(
    problem: Problem, estimate: Callable[[Problem], Fit], targets: Targets
) -> tuple[Fit | None, Findings, Spectrum | None]:
    """The fit as it is, if that was made and nothing is found; the findings; and the spectrum that they leave."""
    fit, failure = None, None
    try:
        fit = None if targets.given.decays else estimate(problem)
    except PluginError:
        raise
    except AnalysisError as error:  # what is yet to be found may be the cause
        failure = error
    findings, residual = search(problem, fit, targets)
    if failure and findings.is_empty:
        raise failure
    return bare(fit) if fit and findings.is_empty else None, findings, residual.noise.spectrum if residual else None
