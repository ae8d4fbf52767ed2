"""The interface of a cleaning, and the fit of any estimator that allows for what a cleaning has detected.

A cleaning looks for disturbances in a `Problem`, which is the regression y = design @ θ + noise with its mask of valid
samples. Glitches (short transients) are then masked, steps and spectral lines become further columns of the design,
and stretches of louder noise are weighted down. `fit_regression` calls the two methods of `Cleaning` in turn.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from attrs import Factory, evolve, frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.noise import without_solver
from microscope_core.series.cleaning.detections import Detections, apply_detections, normalise_variance
from microscope_core.series.cleaning.missed_glitches import missed_glitch_bias
from microscope_core.series.cleaning.orbit_harmonics import unresolved_harmonic_covariance, unresolved_harmonics
from microscope_core.series.cleaning.residual import Residual
from microscope_core.series.cleaning.targets import Targets
from microscope_core.series.noise.weights import with_weights_and_residuals

# A function that fits one regression with the chosen estimator and gap filler.
Estimate = Callable[[Problem], Fit]


@frozen(eq=False)
class SearchOutcome:
    """What a search detected, together with the parts of its work that the final fit can use again.

    detections: the disturbances that were detected.
    fit: the fit of the uncleaned series, if one was made and is still of use.
    residual: the residual that was left at the end of the search, if the final fit needs it.
    noise: a noise spectrum from which the next fit can start, usually that of the search's last residual.
    """

    detections: Detections
    fit: Fit | None = None
    residual: Residual | None = None
    noise: Spectrum | None = None


@frozen(eq=False)
class CleanFit:
    """A regression after cleaning, and its fit. Both are in the series' own units, not divided by `noise_scale`.

    problem: the regression, with any masks and columns that the cleaning added.
    fit: the estimator's fit of `problem`.
    detections: the disturbances that were detected.
    noise_scale: shape (n,), the noise amplitude at each sample relative to the spectrum `fit.noise`. It is None if the
        noise is stationary.
    missed_glitch_bias: the bias that was subtracted from each of `fit.values` for glitches just under the detection
        threshold.
    slow_scale: shape (n,), the relative amplitude of the noise at the lowest frequencies, or None. Offsets and trends
        are weighted by its inverse when they are refitted later.
    """

    problem: Problem
    fit: Fit
    detections: Detections
    noise_scale: Floats | None = None
    missed_glitch_bias: Floats = Factory(lambda self: np.zeros(len(self.fit.values)), takes_self=True)
    slow_scale: Floats | None = None

    def variance_normalised(self) -> tuple[Problem, Fit]:
        """Return the problem and its fit with each sample divided by `noise_scale`, so that the noise is stationary."""
        scale = self.noise_scale
        if scale is None:
            return self.problem, self.fit
        assert self.fit.weights is not None and self.fit.residuals is not None
        fit = evolve(self.fit, weights=self.fit.weights * scale, residuals=self.fit.residuals / scale)
        return normalise_variance(self.problem, scale), fit


class Cleaning(Protocol):
    """A way to detect what does not belong in a series, and to allow for it."""

    def detect(self, problem: Problem, estimate: Estimate, /) -> SearchOutcome:
        """Search the series and return the outcome. `estimate` makes the first fit that a search usually needs."""

    def estimate(self, problem: Problem, outcome: SearchOutcome, estimate: Estimate, /) -> CleanFit:
        """Return the final fit. It allows for what `detect` found, unless this cleaning is only meant to report."""


@frozen
class NoCleaning:
    """A `Cleaning` that leaves the series as it is."""

    def detect(self, problem: Problem, estimate: Estimate) -> SearchOutcome:
        """Return an empty outcome, without searching."""
        return SearchOutcome(Detections())

    def estimate(self, problem: Problem, outcome: SearchOutcome, estimate: Estimate) -> CleanFit:
        """Return the estimator's fit of the unchanged series."""
        return CleanFit(problem, estimate(problem), outcome.detections)


def fit_with_detections(problem: Problem, estimate: Estimate, targets: Targets, detections: Detections) -> CleanFit:
    """Return the fit that allows for `detections`, corrected for what the search must have missed.

    The values are corrected for glitches just under the detection threshold. The covariance grows by the uncertainty
    of that correction, by the effect of orbital harmonics that cannot be told from a signal, and to make up for the
    noise that the cleaning removed along with the disturbances.
    """
    searched_samples = problem.valid
    scale = detections.noise_scale(len(problem.y))
    problem = apply_detections(problem, detections, targets.clipped, targets.band_width)
    stationary = normalise_variance(problem, scale)
    # The estimator's solver is several times the size of the data, so it is dropped from the fit.
    fit = without_solver(estimate(stationary))

    bias, added_covariance = missed_glitch_bias(detections, stationary.design, searched_samples, scale)
    if detections.harmonics:
        duration = len(problem.y) / problem.fs
        unresolved = unresolved_harmonics(detections.harmonics, targets.signals, duration)
        added_covariance = added_covariance + unresolved_harmonic_covariance(unresolved, fit, stationary, scale)
    covariance = fit.covariance / detections.remaining_noise_fraction**2 + added_covariance
    fit = evolve(fit, values=fit.values - bias, covariance=covariance)

    if scale is not None:
        # Compute the fit's weights (∂θ/∂y) and residuals if it has none, and convert them to the series' own units.
        fit = with_weights_and_residuals(fit, stationary)
        assert fit.weights is not None and fit.residuals is not None
        fit = evolve(fit, weights=fit.weights / scale, residuals=fit.residuals * scale)
    return CleanFit(problem, fit, detections, scale, bias)
