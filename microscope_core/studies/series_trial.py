"""Runs a method on one drawn series of a Monte Carlo study, and measures it against what is known of that series.

Where the noise spectrum is known, the best possible answer is that of generalised least squares (GLS) in it. Its error
is the Cramér–Rao bound. A method is judged on its own answer: the study neither cleans the series nor refits it. The
core's check of the error bars is recorded separately, because it can hide a poor one.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np
from attrs import evolve, field, frozen

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Floats
from microscope_core.data.codes import Code
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError
from microscope_core.numerics.noise import Noise
from microscope_core.numerics.regression import Regression
from microscope_core.series.estimation import fit_problem
from microscope_core.series.methods import Fitter, one_thread
from microscope_core.series.pipeline import Steps, fit_regression
from microscope_core.studies.methods import ComparedMethod
from microscope_core.studies.records import Measure
from microscope_core.studies.trials import Outcome, Trial

# The estimator's own fit, followed by the test of its error bars alone.
_STEPS = Steps(detect=False, refit=False, bias=False)
# The leakage compares two spectra at these multiples of the signal's frequency. The band is wide enough to average
# over the noise of an estimated spectrum, and narrow enough to say what the signal meets.
_NEAR_SIGNAL = np.geomspace(1 / 1.2, 1.2, 9)
# A recovered spectrum is recorded at this many frequencies, which is enough to draw it.
_SPECTRUM_POINTS = 48


@frozen(eq=False)
class DrawnSeries:
    """One seed's series, with what is known of it.

    problem: the regression, whose `names` are those of the parameters.
    truth: each parameter's true value.
    frequencies: each parameter's frequency, in Hz, if the leakage is to be measured.
    spectrum: the noise's power spectral density, if it is known.
    is_exact: the noise was drawn from `spectrum`, so the best possible fit can be made.
    span: the samples (start, stop) of a real series that served as the noise.
    """

    problem: Problem
    truth: Mapping[str, float]
    frequencies: Mapping[str, float] = field(factory=dict)
    spectrum: Spectrum | None = None
    is_exact: bool = False
    span: tuple[int, int] | None = None


def recorded_spectrum(spectrum: Spectrum, samples: int, fs: float) -> Spectrum:
    """Return a series' true `spectrum` at the frequencies at which each method's own is recorded."""
    frequencies = np.geomspace(max(2 * fs / samples, spectrum.frequencies[0]), 0.48 * fs, _SPECTRUM_POINTS)
    return Spectrum(frequencies, spectrum(frequencies))


def trial_on(series: DrawnSeries, seed: int) -> Trial:
    """Return a function that runs any method on the series. The best possible fit is made once, for all of them."""
    with one_thread():
        best = best_fit(series.problem, series.spectrum) if series.spectrum and series.is_exact else None
    return partial(_run_method, series, best, seed)


def best_fit(problem: Problem, spectrum: Spectrum) -> Fit | None:
    """Return the GLS fit of the valid samples in the true spectrum, or None if it cannot be made."""
    try:
        regression = Regression.of(evolve(problem, accuracy=Accuracy.of(problem.design.shape, exact=False)))
        noise = Noise.stationary(spectrum, regression, regression.scale, regression.padded_size())
        fit = regression.to_fit(noise.fit(regression))
    except AnalysisError:
        return None
    return Fit(fit.values, fit.covariance, spectrum) if fit.converged else None


def _run_method(series: DrawnSeries, best: Fit | None, seed: int, method: ComparedMethod) -> Outcome:
    """Return the method's estimates on one series. Raise AnalysisError if its fit does not converge."""
    # The method gets the tolerances and the compute budget that it would have in a user's fit.
    accuracy = Accuracy.of(series.problem.design.shape, exact=bool(method.settings.get("exact")))
    problem = evolve(series.problem, accuracy=accuracy)
    # The stream of `seed` itself made the noise. A method that drew from it would draw that very noise again.
    rng = np.random.default_rng([seed, 1])
    with one_thread():
        outcome = fit_regression(problem, method.fitter_of_series, _STEPS, rng)
    own, checked = outcome.cleaned.fit, outcome.fit
    if not own.converged:
        raise AnalysisError(next(one.message for one in own.diagnostics if one.code == Code.NO_CONVERGENCE))
    recovered = _recovered_spectrum(own, problem, method.fitter_of_series, rng)

    measures = {
        name: Measure(
            float(own.values[index]),
            float(own.sigmas[index]),
            series.truth[name],
            bound=None if best is None else float(best.sigmas[index]),
            best=None if best is None else float(best.values[index]),
            checked_sigma=float(checked.sigmas[index]),
            leakage=_leakage(recovered, series, name),
        )
        for index, name in enumerate(problem.names)
    }
    return Outcome({"": measures}, not checked.trusted, _recorded_density(recovered, series), series.span)


def _recovered_spectrum(fit: Fit, problem: Problem, fitter: Fitter, rng: np.random.Generator) -> Spectrum:
    """Return the noise spectrum that a method recovers. For a filler, it is that of the residual as it was filled.

    The fit's own spectrum would not do for a filler, because the core has corrected that for the filler's leakage.
    """
    if fitter.filler is None or problem.valid.all() or fit.residuals is None:
        return fit.noise
    filled = evolve(problem, y=fit.residuals, valid=np.ones(len(problem.y), bool))
    return fit_problem(filled, fitter, rng).noise


def _leakage(recovered: Spectrum, series: DrawnSeries, name: str) -> float | None:
    """Return the recovered spectrum over the true one near a parameter's frequency, or None if that is not known."""
    if series.spectrum is None or name not in series.frequencies:
        return None
    frequencies: Floats = np.minimum(series.frequencies[name] * _NEAR_SIGNAL, series.problem.fs / 2)
    if frequencies[0] < series.spectrum.frequencies[0]:
        return None
    return float(np.exp(np.mean(np.log(recovered(frequencies)) - np.log(series.spectrum(frequencies)))))


def _recorded_density(recovered: Spectrum, series: DrawnSeries) -> tuple[float, ...]:
    """Return a method's spectrum at the frequencies of `recorded_spectrum`, to the three digits that a figure needs."""
    if series.spectrum is None:
        return ()
    frequencies = recorded_spectrum(series.spectrum, len(series.problem.y), series.problem.fs).frequencies
    return tuple(float(f"{density:.3g}") for density in recovered(frequencies))
