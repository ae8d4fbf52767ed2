"""Restricted maximum likelihood (REML; Patterson and Thompson 1971) for a noise model such as "walk+white".

This is the estimator for `fit(noise="walk+white")`, and for series at uneven times. The noise is a sum of the
components in `components.py`. Each has an amplitude, and some have a shape parameter, such as a power law's index. The
restricted likelihood is that of the residual alone, so fitting the regressors does not bias it towards quiet noise.

1. For a given noise covariance C, a Kalman filter gives the generalised least-squares (GLS) fit and ln det C. With A
   the design matrix and ν the residual's degrees of freedom, the deviance, or −2 ln likelihood, is
   ν (ln(2π χ²/ν) + 1) + ln det C + ln det(Aᵀ C⁻¹ A). The noise's overall level has been maximised out of it.
2. A trust-region Newton method minimises the deviance over the remaining noise parameters.
3. The coefficients' covariance is widened for any component that the data hardly constrain.
4. The whitened residual is tested for whiteness, to show whether the model fits.

The optimiser works on unconstrained parameters, called `free` throughout. They are the logarithm of each component's
amplitude over the first component's, for all but the first, followed by one number for each fitted shape.

A `Problem` is the regression y = A θ + noise. A `Regression` is that problem rewritten with an orthonormal basis for A
and a residual of unit rms. Coefficients and amplitudes are in those normalised units until they are reported.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import combinations
from typing import ClassVar

import numpy as np
from attrs import evolve, frozen
from scipy import fft, linalg, optimize, special

from microscope_core.data.arrays import Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, doubt, note
from microscope_core.data.noise import NoiseEstimate
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError
from microscope_core.numerics.continuous_kalman import ContinuousSolver
from microscope_core.numerics.gls import solve_normal
from microscope_core.numerics.lorentzian_mixture import sampling_intervals
from microscope_core.numerics.noise import Noise
from microscope_core.numerics.regression import Regression
from microscope_core.numerics.state_space import KalmanSolver, split_into_blocks
from microscope_core.series.noise.components import MIN_INDEX, WHITE, Component, in_continuous_time
from microscope_core.series.noise.whiteness import is_white, is_white_at_lowest_frequencies

# A change of the deviance that is negligible; a change of 1 is 1σ. The optimiser stops at a gradient of this size.
_DEVIANCE_TOLERANCE = 0.05
# The optimiser also stops within this many σ of the optimum, because in a long series the gradient's own numerical
# error exceeds the tolerance above.
_DISTANCE_TOLERANCE = 0.05
# The most iterations of the optimiser, which bounds the cost.
_MAX_ITERATIONS = 40
# If the deviance's second derivative is below this, an unconstrained parameter is uncertain by more than 2.
_WEAK_CURVATURE = 0.5
# The step of the finite differences in the unconstrained parameters. The deviance is smooth to about 1e-7, so second
# differences are good to about 1e-3.
_DIFFERENCE_STEP = 0.01
# The logarithms of an amplitude ratio that are tried as starting values: equal, and a factor of 4.5 either way.
_START_LOG_RATIOS = (0.0, -1.5, 1.5)
# The largest absolute logarithm of an amplitude ratio. It is a factor of 1.2 million, or twelve decades in power.
_MAX_LOG_RATIO = 14.0
# A component is "weak" if its amplitude has this relative error or more. The amplitude might then as well be zero, or
# several times as large.
_WEAK_RELATIVE_ERROR = 0.4
# A weak amplitude is raised in steps of this factor to trace out its likelihood. Finer steps would cost more fits.
_AMPLITUDE_STEP = 1.6
# The rise of the deviance at which a weak amplitude is ruled out, and the steps end. It corresponds to 3σ.
_EXCLUDED_DEVIANCE = 9.0
# An average along one axis of the unconstrained parameters takes at most this many steps each way, to bound the cost.
_MAX_AXIS_STEPS = 5
# The longest such step. It is a factor of 3 in a correlation time, or about 0.5 in a power law's index.
_MAX_AXIS_STEP = 0.55
# The rise of the deviance at which those steps end. The likelihood has then fallen to 5 % of its maximum.
_AXIS_END_DEVIANCE = 6.0
# The number of logarithmically spaced frequencies at which the fitted spectrum is tabulated for interpolation.
_SPECTRUM_POINTS = 400
# A power law's index that is this near to its lower limit is taken to have been stopped by that limit.
_INDEX_LIMIT_MARGIN = 0.02
# The whiteness test skips up to this many of the lowest frequencies, which an offset, a trend and a step would absorb.
_ABSORBED_FREQUENCIES = 3
# The end of each message that says that the model does not fit.
_NOT_TRUSTED = (
    "the errors are not to be trusted. Try another model. If the times are evenly spaced, you can also name no model, "
    "and the spectrum is then estimated from the data."
)


@frozen(eq=False)
class _Trial:
    """The GLS fit for one choice of the noise parameters, at the overall noise level that fits best.

    deviance: −2 ln of the restricted likelihood.
    coefficients: shape (k,), the coefficients of the regression's k basis vectors.
    covariance: shape (k, k), their covariance.
    amplitudes: each component's amplitude.
    shapes: each component's shape parameter, whether fitted or fixed.
    """

    deviance: float
    coefficients: Floats
    covariance: Floats
    amplitudes: Floats
    shapes: tuple[float, ...]


# Returns the trial for a vector of unconstrained parameters.
_Likelihood = Callable[[Floats], _Trial]


@frozen
class NamedNoise:
    """An `Estimator`: exact GLS in a sum of named kinds of noise, whose parameters are fitted by REML.

    If the problem has measurement uncertainties, the white component is a fitted factor times those uncertainties.

    written: the model as the user wrote it, such as "walk+white".
    components: the kinds of noise in that sum.
    marginal: also average the covariance over the noise parameters, as far as the data leave them uncertain.
    """

    written: str
    components: tuple[Component, ...]
    marginal: bool = False

    handles_gaps: ClassVar = True
    knows_noise: ClassVar = True
    takes_errors: ClassVar = True
    takes_times: ClassVar = True

    @property
    def name(self) -> str:
        """Return the estimator's name for results and messages."""
        return f"GLS with {self.written} noise"

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        """Return the fit of `problem`, with the noise parameters in `Fit.noise_model`. `rng` is not used."""
        regression = Regression.of(problem, free_offset=True)
        if regression.noise_free:
            return regression.white_fit()
        components = self.components
        if problem.errors is not None and WHITE not in components:
            components = (WHITE, *components)
        try:
            model = _Model.of(regression, components, problem)
            return regression.to_fit(_fit_model(model, marginal=self.marginal))
        except linalg.LinAlgError as error:
            raise AnalysisError("This noise model is singular on these data. Add white to it.") from error


@frozen(eq=False)
class _Model:
    """A regression together with the form of its noise.

    regression: the data and the regressors.
    components: the kinds of noise, in their continuous-time form if the times are uneven.
    white_solver: the Kalman filter for white noise alone. Its `white` holds each observed sample's relative variance.
    median_uncertainty: the measurement uncertainty for which that relative variance is 1. It is 1 if there are none.
    span: the record's length in sampling steps.
    """

    regression: Regression
    components: Sequence[Component]
    white_solver: KalmanSolver
    median_uncertainty: float
    span: int

    @classmethod
    def of(cls, regression: Regression, components: Sequence[Component], problem: Problem) -> "_Model":
        """Return the model for `regression`, with the times and the measurement uncertainties of its `problem`."""
        valid = regression.valid
        observed = np.flatnonzero(valid)
        uncertainties = np.ones(len(observed)) if problem.errors is None else problem.errors[observed]
        median = float(np.median(uncertainties))
        variances = (uncertainties / median) ** 2
        if problem.times is None:
            solver = KalmanSolver(valid, split_into_blocks(observed), [], variances)
            return cls(regression, components, solver, median, len(valid))
        intervals = sampling_intervals(problem.times, valid, problem.fs)
        solver = ContinuousSolver(valid, (), [], variances, intervals)
        continuous = [in_continuous_time(component) for component in components]
        return cls(regression, continuous, solver, median, int(intervals.sum()) + 1)

    @property
    def dof(self) -> int:
        """Return the residual's degrees of freedom: the number of observed samples less the number of regressors."""
        return len(self.white_solver.white) - len(self.regression.basis)

    @property
    def parameter_count(self) -> int:
        """Return the number of fitted noise parameters: all the amplitudes, and the shapes that are not fixed."""
        return len(self.components) + sum(component.shape is not None for component in self.components)

    def solver(self, amplitudes: Floats, shapes: Sequence[float]) -> KalmanSolver:
        """Return the Kalman filter for the noise that has these amplitudes and shapes, one of each per component."""
        sources = []
        white_variances = np.zeros(len(self.white_solver.white))
        for component, shape, amplitude in zip(self.components, shapes, amplitudes, strict=True):
            if component.source is None:
                white_variances = amplitude**2 * self.white_solver.white
            else:
                source = component.source(shape, self.span)
                sources.append(evolve(source, weights=amplitude * source.weights))
        return evolve(self.white_solver, sources=sources, white=white_variances)

    def likelihood(self) -> _Likelihood:
        """Return the function from unconstrained parameters to their `_Trial`. It caches its results.

        The amplitude ratios are defined at a frequency in the logarithmic middle of the record's range, so that a
        change of shape hardly changes their best values.
        """
        regression = self.regression
        components = self.components
        ratio_count = len(components) - 1
        rows = np.vstack([regression.basis, regression.residual])
        pivot_frequency = np.array([0.5 / self.white_solver.size**0.5])  # in cycles per step

        @cache
        def evaluate(free: tuple[float, ...]) -> _Trial:
            """Run the Kalman filter for these unconstrained parameters, and return the trial."""
            free_shapes = iter(free[ratio_count:])
            shapes = tuple(
                component.shape.from_unconstrained(next(free_shapes)) if component.shape else component.fixed_shape
                for component in components
            )
            gains = np.concatenate(
                [component.gain(shape, pivot_frequency) for component, shape in zip(components, shapes, strict=True)]
            )
            log_ratios = np.clip(free[:ratio_count], -_MAX_LOG_RATIO, _MAX_LOG_RATIO)
            amplitudes = np.exp(np.r_[0, log_ratios]) / np.sqrt(gains)
            solver = self.solver(amplitudes, shapes)
            gram = solver.products(rows, 0, 0)[0]  # rows C⁻¹ rowsᵀ
            solution = solve_normal(gram)
            level = max(solution.chi2, np.finfo(float).tiny) / self.dof  # the likeliest factor on C
            deviance = self.dof * (np.log(2 * np.pi * level * regression.scale**2) + 1) + solver.log_determinant
            deviance -= np.linalg.slogdet(solution.covariance)[1]
            return _Trial(
                float(deviance), solution.coefficients, level * solution.covariance, amplitudes * level**0.5, shapes
            )

        return lambda free: evaluate(tuple(map(float, free)))


def _fit_model(model: _Model, *, marginal: bool) -> Fit:
    """Return the fit of the regression's basis in the likeliest noise. `marginal` is as in `NamedNoise`."""
    regression = model.regression
    components = model.components
    if model.dof <= 2 * model.parameter_count:
        raise AnalysisError(
            f"{model.dof} valid samples beyond the regressors cannot fix this noise model. Give more data."
        )
    likelihood = model.likelihood()
    free, converged = _minimise_deviance(likelihood, components)
    best = likelihood(free)

    errors = _noise_parameter_errors(likelihood, free, model.dof)
    covariance, errors, weak_notes = _average_over_weak_components(likelihood, free, components, errors)
    if marginal and not weak_notes:
        steps = _principal_axis_steps(likelihood, free)
        covariance = covariance + sum(_extra_covariance_along(likelihood, free, step) for step in steps)
    estimate = _noise_estimate(model, best, errors)

    spectrum = _model_spectrum(best, components, model.span, regression.fs).times(regression.scale**2)
    solver = model.solver(best.amplitudes, best.shapes)
    fit = Noise(spectrum, solver, regression.fs, regression.scale, regression.accuracy, converged).fit(regression)

    misfits = []
    residual = fit.rows[-1:]
    if estimate.values.get("powerlaw_index", 0.0) < MIN_INDEX + _INDEX_LIMIT_MARGIN:
        misfits.append(f"The noise is steeper than f^{MIN_INDEX:g}, the end of powerlaw, so {_NOT_TRUSTED}")
    elif not _innovations_are_white(solver.innovations(residual)[0], regression):
        misfits.append(
            f"The model {estimate.model} does not fit this noise: whitened by it, the residual is not white. "
            f"So {_NOT_TRUSTED}"
        )
    diagnostics = (*(doubt(Code.NOISE_MISFIT, message) for message in misfits), *weak_notes)
    if regression.errors is not None:
        # The spectrum holds the white noise of a sample that has the median uncertainty.
        extra_variances = np.zeros(len(regression.valid))
        extra_variances[regression.valid] = solver.white - best.amplitudes[components.index(WHITE)] ** 2
        fit = evolve(fit, white_variances=extra_variances)
    # The noise level was fitted to make χ² equal its expected value, so χ² tests nothing. dof = 0 says so.
    return evolve(fit, covariance=covariance, chi2=0.0, dof=0.0, diagnostics=diagnostics, noise_model=estimate)


def _noise_estimate(model: _Model, best: _Trial, errors: Floats) -> NoiseEstimate:
    """Return the noise parameters by name, in the user's units, with the Bayesian information criterion (BIC).

    The white amplitude is a factor on the measurement uncertainties, if there are any.

    errors: the standard errors of the amplitudes, followed by those of the shapes.
    """
    components = model.components
    names = [component.name for component in components]
    divisors = [model.median_uncertainty if component is WHITE else 1.0 for component in components]
    units = np.array([model.regression.scale / divisor for divisor in divisors])
    values = dict(zip(names, (best.amplitudes * units).tolist(), strict=True))
    sigmas = dict(zip(names, (errors[: len(names)] * units).tolist(), strict=True))
    for component, shape, sigma in zip(components, best.shapes, errors[len(names) :].tolist(), strict=True):
        if component.shape:
            values[component.shape.name] = shape
            sigmas[component.shape.name] = sigma
    bic = best.deviance + model.parameter_count * float(np.log(model.dof))
    return NoiseEstimate("+".join(reversed(names)), values, sigmas, -best.deviance / 2, bic)


def _innovations_are_white(innovations: Floats, regression: Regression) -> bool:
    """Return whether the Kalman filter's innovations, which are the whitened residual, have a flat spectrum."""
    skipped = min(len(regression.basis), _ABSORBED_FREQUENCIES)
    powers = fft.dct(innovations, norm="ortho")[skipped:] ** 2
    # The lowest frequencies get a test of their own if a wanted regressor reaches zero frequency, as an offset does.
    return is_white(powers) and (regression.cycles > 0 or is_white_at_lowest_frequencies(powers))


def _deviance_derivatives(likelihood: _Likelihood, free: Floats) -> tuple[Floats, Floats]:
    """Return the deviance's gradient and its Hessian matrix at `free`, by finite differences."""
    steps = _DIFFERENCE_STEP * np.eye(len(free))
    centre = likelihood(free).deviance
    up = np.array([likelihood(free + step).deviance for step in steps])
    down = np.array([likelihood(free - step).deviance for step in steps])
    differences = np.diag(up + down - 2 * centre)
    for i, j in combinations(range(len(free)), 2):
        corner = likelihood(free + steps[i] + steps[j]).deviance
        differences[i, j] = differences[j, i] = corner - up[i] - up[j] + centre
    return (up - down) / (2 * _DIFFERENCE_STEP), differences / _DIFFERENCE_STEP**2


def _minimise_deviance(likelihood: _Likelihood, components: Sequence[Component]) -> tuple[Floats, bool]:
    """Return the unconstrained parameters at the deviance's minimum, and whether the optimiser converged."""

    def deviance(free: Floats) -> float:
        """Return the function that is minimised."""
        return likelihood(free).deviance

    def predicted_decrease(free: Floats) -> float:
        """Return by how much a Newton step would lower the deviance: the squared distance to the minimum, in σ."""
        gradient, hessian = _deviance_derivatives(likelihood, free)
        return float(abs(gradient @ np.linalg.pinv(hessian) @ gradient)) / 2

    def stop_if_close(free: Floats) -> None:
        """End the optimisation early. An amplitude that tends to zero would be followed for many useless steps."""
        least_curvature = np.linalg.eigvalsh(_deviance_derivatives(likelihood, free)[1])[0]
        tolerance = _DEVIANCE_TOLERANCE / 2 if least_curvature < _WEAK_CURVATURE else _DISTANCE_TOLERANCE**2
        if least_curvature > 0 and predicted_decrease(free) < tolerance:
            raise StopIteration

    candidates: list[tuple[float, ...]] = [_START_LOG_RATIOS] * (len(components) - 1)
    candidates += [component.shape.starts for component in components if component.shape]
    start = np.array([values[0] for values in candidates])
    if not len(start):  # a single component of fixed shape has only its level to fit
        return start, True
    # Choose the best starting value for one parameter at a time, the shapes first.
    for index in reversed(range(len(candidates))):
        alternatives = [np.r_[start[:index], value, start[index + 1 :]] for value in candidates[index]]
        start = min(alternatives, key=deviance)

    result = optimize.minimize(  # type: ignore[call-overload]
        deviance,
        start,
        method="trust-exact",
        callback=stop_if_close,
        jac=lambda free: _deviance_derivatives(likelihood, free)[0],
        hess=lambda free: _deviance_derivatives(likelihood, free)[1],
        options={"gtol": _DEVIANCE_TOLERANCE, "maxiter": _MAX_ITERATIONS, "max_trust_radius": 2.0},
    )
    return result.x, bool(result.success or predicted_decrease(result.x) < _DEVIANCE_TOLERANCE / 2)


def _noise_parameter_errors(likelihood: _Likelihood, free: Floats, dof: int) -> Floats:
    """Return the standard errors of every component's amplitude, followed by those of every component's shape.

    They are propagated linearly from the unconstrained parameters, whose covariance is twice the inverse Hessian.
    """

    def amplitudes_and_shapes(point: Floats) -> Floats:
        """Return the reported parameters for the unconstrained parameters `point`."""
        trial = likelihood(point)
        return np.concatenate([trial.amplitudes, trial.shapes])

    best = likelihood(free)
    # The overall level adds a relative variance of 1/(2 dof) to each amplitude.
    variances = np.r_[best.amplitudes**2 / (2 * dof), np.zeros(len(best.shapes))]
    if len(free):
        curvatures, axes = np.linalg.eigh(_deviance_derivatives(likelihood, free)[1])
        steps = _DIFFERENCE_STEP * np.eye(len(free))
        differences = [amplitudes_and_shapes(free + step) - amplitudes_and_shapes(free - step) for step in steps]
        jacobian = np.array(differences) / (2 * _DIFFERENCE_STEP)
        # No unconstrained parameter is taken to be less certain than its whole range.
        axis_variances = 2 / np.maximum(curvatures, 2 / _MAX_LOG_RATIO**2)
        variances += axis_variances @ (axes.T @ jacobian) ** 2
    return np.asarray(np.sqrt(variances))


def _average_over_weak_components(
    likelihood: _Likelihood, free: Floats, components: Sequence[Component], errors: Floats
) -> tuple[Floats, Floats, tuple[Diagnostic, ...]]:
    """Allow for each coloured component whose amplitude the data hardly constrain.

    The fit is averaged over larger values of that amplitude, weighted by their likelihood with a uniform prior.

    Return the coefficients' widened covariance, a copy of the noise parameters' `errors` in which a weak amplitude's
    error is the increase that raises the deviance by 1, and a note for each weak component.
    """
    best = likelihood(free)
    errors = errors.copy()
    covariance = best.covariance.copy()
    notes = []
    for index, component in enumerate(components):
        well_measured = errors[index] < _WEAK_RELATIVE_ERROR * best.amplitudes[index]
        if len(components) == 1 or well_measured or component is WHITE:
            continue
        trials = [best, *_trials_with_larger_amplitude(likelihood, free, index, len(components))]
        amplitudes, rises = np.array([(trial.amplitudes[index], trial.deviance - best.deviance) for trial in trials]).T
        # Each trial stands for the amplitudes up to half-way to its neighbours, and the first for all down to zero.
        edges = np.r_[0, (amplitudes[1:] + amplitudes[:-1]) / 2, amplitudes[-1]]
        probabilities = np.diff(edges).clip(1e-300) * np.exp(-rises.clip(0) / 2)
        probabilities /= probabilities.sum()
        covariance += _extra_covariance(trials, probabilities)
        errors[index] = np.interp(1.0, np.maximum.accumulate(rises), amplitudes) - amplitudes[0]
        message = f"The data hardly show any {component.name} noise. The error bars allow for what they could hide."
        notes.append(note(Code.NOISE_MODEL, message))
    return covariance, errors, tuple(notes)


def _trials_with_larger_amplitude(likelihood: _Likelihood, free: Floats, index: int, count: int) -> Iterator[_Trial]:
    """Yield trials in which component `index`, of `count` in all, grows against the others until it is ruled out."""
    direction = np.zeros(len(free))
    if index == 0:  # the first component is the reference of the ratios, so all the others shrink instead
        direction[: count - 1] = -1.0
    else:
        direction[index - 1] = 1.0
    best_deviance = likelihood(free).deviance
    rise = 0.0
    distance = 0.0
    while rise < _EXCLUDED_DEVIANCE and distance < 2 * _MAX_LOG_RATIO:
        # Take double steps for as long as the deviance stays flat.
        distance += np.log(_AMPLITUDE_STEP) * (2 if rise < _DEVIANCE_TOLERANCE else 1)
        trial = likelihood(free + distance * direction)
        yield trial
        rise = trial.deviance - best_deviance


def _extra_covariance(trials: Sequence[_Trial], probabilities: Floats) -> Floats:
    """Return what a weighted average over the `trials` adds to the first one's covariance, shape (k, k).

    The average includes the shifts of the coefficients. Directions in which it would narrow the covariance are dropped.
    """
    shifts = np.array([trial.coefficients - trials[0].coefficients for trial in trials])
    mean_covariance = np.tensordot(probabilities, [trial.covariance for trial in trials], 1)
    mean_square_error = mean_covariance + shifts.T * probabilities @ shifts
    eigenvalues, eigenvectors = np.linalg.eigh(mean_square_error - trials[0].covariance)
    return np.asarray(eigenvectors * eigenvalues.clip(0) @ eigenvectors.T)


def _principal_axis_steps(likelihood: _Likelihood, free: Floats) -> Floats:
    """Return one step, as a row, along each principal axis of the unconstrained parameters' error ellipsoid.

    A step is 1.5σ, up to `_MAX_AXIS_STEP`. At that spacing a sum is still a good approximation to a Gaussian integral.
    """
    curvatures, axes = np.linalg.eigh(_deviance_derivatives(likelihood, free)[1])
    sigmas = np.sqrt(2 / curvatures.clip(1e-9))
    return np.asarray((axes * np.minimum(1.5 * sigmas, _MAX_AXIS_STEP)).T)


def _extra_covariance_along(likelihood: _Likelihood, free: Floats, step: Floats) -> Floats:
    """Return what a likelihood-weighted average over the points free ± step, ± 2 step, … adds to the covariance."""
    best = likelihood(free)
    trials = [best]
    for sign in (1, -1):
        for multiple in range(1, _MAX_AXIS_STEPS + 1):
            trials.append(likelihood(free + sign * multiple * step))
            if trials[-1].deviance - best.deviance > _AXIS_END_DEVIANCE:
                break
    return _extra_covariance(trials, special.softmax([-trial.deviance / 2 for trial in trials]))


def _model_spectrum(best: _Trial, components: Sequence[Component], span: int, fs: float) -> Spectrum:
    """Return the noise's one-sided spectral density, from a quarter of a cycle in `span` steps up to fs/2."""
    normalised_frequencies = np.geomspace(0.25 / span, 0.5, _SPECTRUM_POINTS)
    powers = [
        amplitude**2 * component.gain(shape, normalised_frequencies)
        for component, shape, amplitude in zip(components, best.shapes, best.amplitudes, strict=True)
    ]
    return Spectrum(normalised_frequencies * fs, 2 / fs * np.sum(powers, axis=0))
