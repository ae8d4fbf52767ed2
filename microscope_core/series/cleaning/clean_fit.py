"""The contract of a cleaning, and the fit of any estimator with the cleaning's findings allowed for.

Glitches are masked, steps and lines become further columns, and louder stretches are weighted down.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from attrs import Factory, evolve, frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.noise import bare
from microscope_core.series.cleaning.findings import Findings, cleaned, levelled
from microscope_core.series.cleaning.missed import missed_glitches
from microscope_core.series.cleaning.repeating import hidden_multiples, hidden_scatter
from microscope_core.series.cleaning.residual import Residual
from microscope_core.series.cleaning.targets import Targets
from microscope_core.series.noise.weights import completed

# Fits one regression with the chosen estimator and gap filler.
Estimate = Callable[[Problem], Fit]


@frozen(eq=False)
class Detections:
    """What a search found, and whatever of its work the estimate can use again.

    fit: the fit of the uncleaned series, if one was made and may still serve.
    residual: the residual that the search left. noise: its spectrum, from which the next fit can start.
    """

    findings: Findings
    fit: Fit | None = None
    residual: Residual | None = None
    noise: Spectrum | None = None


@frozen(eq=False)
class CleanFit:
    """The `fit` of `problem`, which has the masks and columns of the `findings`. Both are in the series' own units.

    noise_scale: the noise's amplitude at each sample over that of `fit.noise`; None if it is stationary.
    missed: what has been taken off each value for the glitches just under the detection threshold.
    slow_scale: the same as `noise_scale` for the slowest noise, by which the slow terms are weighted in their refit.
    """

    problem: Problem
    fit: Fit
    findings: Findings
    noise_scale: Floats | None = None
    missed: Floats = Factory(lambda self: np.zeros(len(self.fit.values)), takes_self=True)
    slow_scale: Floats | None = None

    def steady(self) -> tuple[Problem, Fit]:
        """Return the problem and its fit, each divided by the noise's amplitude."""
        if (scale := self.noise_scale) is None:
            return self.problem, self.fit
        assert self.fit.weights is not None and self.fit.residuals is not None
        fit = evolve(self.fit, weights=self.fit.weights * scale, residuals=self.fit.residuals / scale)
        return levelled(self.problem, scale), fit


class Cleaning(Protocol):
    """A way to find what does not belong in a series, and to allow for it."""

    def detect(self, problem: Problem, estimate: Estimate) -> Detections:
        """Search the series, which usually takes a first fit."""

    def estimate(self, problem: Problem, detections: Detections, estimate: Estimate) -> CleanFit:
        """Fit the series with the detections allowed for, if this cleaning is meant to act on them."""


@frozen
class NoCleaning:
    """The estimator's fit of the series as it is."""

    def detect(self, problem: Problem, estimate: Estimate) -> Detections:
        return Detections(Findings())

    def estimate(self, problem: Problem, detections: Detections, estimate: Estimate) -> CleanFit:
        return CleanFit(problem, estimate(problem), detections.findings)


def fit_with_findings(problem: Problem, estimate: Estimate, targets: Targets, findings: Findings) -> CleanFit:
    """Fit the series with the findings allowed for, and correct it for what the search must have missed."""
    searched = problem.valid
    scale = findings.noise_scale(len(problem.y))
    problem = cleaned(problem, findings, targets.clipped, targets.band_width)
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
