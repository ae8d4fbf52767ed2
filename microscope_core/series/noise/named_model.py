"""A fit under a named noise model, whose parameters maximise the restricted likelihood (REML).

That is the likelihood of the residual alone, so the regressors do not bias it towards quiet noise.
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
from microscope_core.data.diagnostics import (
    Diagnostic,
    doubt,
    note,
)
from microscope_core.data.noise import NoiseEstimate
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError
from microscope_core.numerics.continuous import ContinuousSolver
from microscope_core.numerics.gls import solve_normal
from microscope_core.numerics.noise import Noise
from microscope_core.numerics.regression import Regression
from microscope_core.numerics.state_space import KalmanSolver, blocks_of
from microscope_core.series.noise.components import STEEPEST, WHITE, Component, in_continuous_time
from microscope_core.series.noise.whiteness import is_level, starts_level

# The deviance is −2 ln likelihood. Its maximum is found to this slope, in at most so many steps.
_FLAT, _MOST_STEPS = 0.05, 40
# Or to within so many σ: in a long series the slope's own error exceeds that figure.
_NEAR_THE_TOP = 0.05
# With less curvature than this, a free number is uncertain by over two.
_HARDLY_CURVED = 0.5
# The step of the finite differences. The deviance is smooth to about 1e-7.
_STEP = 0.01
# The logarithms of amplitude ratios that are tried for a start, and the largest that is allowed.
_START_RATIOS, _LARGEST_RATIO = (-1.5, 1.5), 14.0
# An amplitude with a larger relative error than this may as well be zero, or several times as large.
_WEAK = 0.4
# Such an amplitude is followed upwards in steps of this factor, until the deviance has risen by so much: 3σ.
_WEAK_STEP, _RULED_OUT = 1.6, 9.0
# An average over a free number goes at most so many steps to each side, of at most this length: a factor of 3 in a
# correlation time, or 0.5 in an index.
_STEPS_ASIDE, _LONGEST_STEP = 5, 0.55
_SPECTRUM_POINTS = 400
# A power law's index this near the end of its range has been stopped there.
_AT_THE_END = 0.02
_SLOW_REGRESSORS = 3
_NOT_TRUSTED = "the errors are not to be trusted. Try another model, or none: on a grid the spectrum is then learnt."


@frozen(eq=False)
class Trial:
    """GLS under one choice of the noise's parameters, at the overall level that fits best."""

    deviance: float
    coefficients: Floats
    covariance: Floats
    amplitudes: Floats
    shapes: tuple[float, ...]


Likelihood = Callable[[Floats], Trial]


@frozen
class NamedNoise:
    """Exact GLS in a sum of named kinds of noise. With stated errors, the white noise is a factor times those.

    marginal: the covariance is averaged over the model's parameters, as far as the data leave them open.
    """

    written: str
    components: tuple[Component, ...]
    marginal: bool = False

    handles_gaps: ClassVar = True
    knows_noise: ClassVar = True
    takes_errors: ClassVar = True

    @property
    def name(self) -> str:
        return f"GLS with {self.written} noise"

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        regression, components = Regression.of(problem, free_offset=True), self.components
        if regression.noise_free:
            return regression.white_fit()
        if problem.errors is not None and WHITE not in components:
            components = (WHITE, *components)
        try:
            return regression.to_fit(_fitted(_Model.of(regression, components, problem), marginal=self.marginal))
        except linalg.LinAlgError as error:
            raise AnalysisError("This noise model is singular on these data. Add white to it.") from error


@frozen(eq=False)
class _Model:
    """white: its shape over the observed samples, about one. usual: the stated error that this stands for.

    span: the record's length in steps.
    """

    regression: Regression
    components: Sequence[Component]
    white: KalmanSolver
    usual: float
    span: int

    @classmethod
    def of(cls, regression: Regression, components: Sequence[Component], problem: Problem) -> "_Model":
        places = np.flatnonzero(regression.valid)
        stated = np.ones(len(places)) if problem.errors is None else problem.errors[places]
        usual = float(np.median(stated))
        valid, white = regression.valid, (stated / usual) ** 2
        if problem.times is None:
            return cls(regression, components, KalmanSolver(valid, blocks_of(places), [], white), usual, len(valid))
        waits = np.diff((problem.times[places] - problem.times[0]) * problem.fs, prepend=-1.0)
        solver = ContinuousSolver(valid, (), [], white, waits)
        return cls(regression, [in_continuous_time(one) for one in components], solver, usual, int(waits.sum()) + 1)

    @property
    def spare(self) -> int:
        return len(self.white.white) - len(self.regression.basis)

    def solver(self, amplitudes: Floats, shapes: Sequence[float]) -> KalmanSolver:
        sources, white = [], np.zeros(len(self.white.white))
        for component, shape, amplitude in zip(self.components, shapes, amplitudes, strict=True):
            if component.source is None:
                white = amplitude**2 * self.white.white
            else:
                source = component.source(shape, self.span)
                sources.append(evolve(source, weights=amplitude * source.weights))
        return evolve(self.white, sources=sources, white=white)

    def likelihood(self) -> Likelihood:
        """Of the free numbers: ln amplitude over the first component's, for each other one, and then the shapes.

        The amplitudes are compared at a middle frequency, so that a change of shape leaves them much as they are.
        """
        regression, components = self.regression, self.components
        rows, middle = np.vstack([regression.basis, regression.residual]), np.array([0.5 / self.white.size**0.5])

        @cache
        def trial(free: tuple[float, ...]) -> Trial:
            own = iter(free[len(components) - 1 :])
            shapes = tuple(one.shape.of(next(own)) if one.shape else one.fixed for one in components)
            gains = np.concatenate([one.gain(shape, middle) for one, shape in zip(components, shapes, strict=True)])
            ratios = np.clip(free[: len(components) - 1], -_LARGEST_RATIO, _LARGEST_RATIO)
            amplitudes = np.exp(np.r_[0, ratios]) / np.sqrt(gains)
            solver = self.solver(amplitudes, shapes)
            solution = solve_normal(solver.products(rows, 0, 0)[0])
            level = max(solution.chi2, np.finfo(float).tiny) / self.spare
            deviance = self.spare * (np.log(2 * np.pi * level * regression.scale**2) + 1) + solver.log_determinant
            deviance -= np.linalg.slogdet(solution.covariance)[1]
            return Trial(
                float(deviance), solution.coefficients, level * solution.covariance, amplitudes * level**0.5, shapes
            )

        return lambda free: trial(tuple(map(float, free)))


def _fitted(model: _Model, *, marginal: bool) -> Fit:
    regression, components, spare = model.regression, model.components, model.spare
    count = len(components) + sum(one.shape is not None for one in components)
    if spare <= 2 * count:
        raise AnalysisError(f"{spare} valid samples beyond the regressors cannot fix this noise model. Give more data.")
    trial = model.likelihood()
    free, converged = _maximised(trial, components)
    best = trial(free)
    covariance, errors, notes = _with_weak_components(trial, free, components, _errors(trial, free, spare))
    if marginal and not notes:
        covariance = covariance + sum(_beyond_the_best(trial, free, step) for step in _principal_steps(trial, free))
    units = np.array([regression.scale / (model.usual if one is WHITE else 1.0) for one in components])
    values = dict(zip((one.name for one in components), (best.amplitudes * units).tolist(), strict=True))
    sigmas = dict(zip(values, (errors[: len(units)] * units).tolist(), strict=True))
    for one, shape, sigma in zip(components, best.shapes, errors[len(units) :].tolist(), strict=True):
        if one.shape:
            values[one.shape.name], sigmas[one.shape.name] = shape, sigma
    name = "+".join(one.name for one in reversed(components))
    estimate = NoiseEstimate(name, values, sigmas, -best.deviance / 2, best.deviance + count * float(np.log(spare)))
    spectrum = _spectrum(best, components, model.span, regression.fs).times(regression.scale**2)
    solver = model.solver(best.amplitudes, best.shapes)
    fit = Noise(spectrum, solver, regression.fs, regression.scale, regression.accuracy, converged).fit(regression)
    misfits = []
    if values.get("powerlaw_index", 0.0) < STEEPEST + _AT_THE_END:
        misfits = [f"The noise is steeper than f^{STEEPEST:g}, the end of powerlaw, so {_NOT_TRUSTED}"]
    elif not _whitens(solver.innovations(fit.rows[-1:])[0], regression):
        misfits = [
            f"The model {name} does not fit this noise: whitened by it, the residual is not white. So {_NOT_TRUSTED}"
        ]
    diagnostics = (*(doubt(Code.NOISE_MISFIT, message) for message in misfits), *notes)
    # The level was fitted to make χ² what it should be, so that is no test.
    return evolve(fit, covariance=covariance, chi2=0.0, dof=0.0, diagnostics=diagnostics, noise_model=estimate)


def _whitens(innovations: Floats, regression: Regression) -> bool:
    # An offset, a trend and a step have taken the slowest modes.
    squares = fft.dct(innovations, norm="ortho")[min(len(regression.basis), _SLOW_REGRESSORS) :] ** 2
    return is_level(squares) and (regression.cycles > 0 or starts_level(squares))


def _derivatives(function: Callable[[Floats], float], at: Floats) -> tuple[Floats, Floats]:
    steps, centre = _STEP * np.eye(len(at)), function(at)
    up, down = (np.array([function(at + sign * step) for step in steps]) for sign in (1, -1))
    curvature = np.diag(up + down - 2 * centre)
    for i, j in combinations(range(len(at)), 2):
        curvature[i, j] = curvature[j, i] = function(at + steps[i] + steps[j]) - up[i] - up[j] + centre
    return (up - down) / (2 * _STEP), curvature / _STEP**2


def _maximised(trial: Likelihood, components: Sequence[Component]) -> tuple[Floats, bool]:
    def deviance(free: Floats) -> float:
        return trial(free).deviance

    shapes = [one.shape for one in components if one.shape]
    choices = [(0.0, *_START_RATIOS)] * (len(components) - 1) + [shape.starts for shape in shapes]
    free = np.array([values[0] for values in choices])
    if not len(free):
        return free, True
    for index, values in reversed(list(enumerate(choices))):
        free = min((np.r_[free[:index], value, free[index + 1 :]] for value in values), key=deviance)

    def left_to_gain(at: Floats) -> float:
        """Of the deviance, by Newton's step. It is the square of the distance in σ."""
        slope, curvature = _derivatives(deviance, at)
        return float(abs(slope @ np.linalg.pinv(curvature) @ slope)) / 2

    def stop_there(at: Floats) -> None:
        """An amplitude that tends to zero would otherwise be followed for many steps that gain nothing."""
        least = np.linalg.eigvalsh(_derivatives(deviance, at)[1])[0]
        if least > 0 and left_to_gain(at) < (_FLAT / 2 if least < _HARDLY_CURVED else _NEAR_THE_TOP**2):
            raise StopIteration

    found = optimize.minimize(  # type: ignore[call-overload]
        deviance,
        free,
        method="trust-exact",
        callback=stop_there,
        jac=lambda at: _derivatives(deviance, at)[0],
        hess=lambda at: _derivatives(deviance, at)[1],
        options={"gtol": _FLAT, "maxiter": _MOST_STEPS, "max_trust_radius": 2.0},
    )
    return found.x, bool(found.success or left_to_gain(found.x) < _FLAT / 2)


def _errors(trial: Likelihood, free: Floats, spare: int) -> Floats:
    """Of the amplitudes, and then of each component's shape."""

    def quoted(at: Floats) -> Floats:
        found = trial(at)
        return np.concatenate([found.amplitudes, found.shapes])

    best = trial(free)
    variances = np.r_[best.amplitudes**2 / (2 * spare), np.zeros(len(best.shapes))]
    if len(free):
        strengths, directions = np.linalg.eigh(_derivatives(lambda at: trial(at).deviance, free)[1])
        slopes = np.array([quoted(free + step) - quoted(free - step) for step in _STEP * np.eye(len(free))]) / (
            2 * _STEP
        )
        # No free number is taken to be less certain than its whole range.
        variances += 2 / np.maximum(strengths, 2 / _LARGEST_RATIO**2) @ (directions.T @ slopes) ** 2
    return np.asarray(np.sqrt(variances))


def _with_weak_components(
    trial: Likelihood, free: Floats, components: Sequence[Component], errors: Floats
) -> tuple[Floats, Floats, tuple[Diagnostic, ...]]:
    """The covariance, averaged over each amplitude that the data hardly fix, with every size of it as likely."""
    best, errors = trial(free), errors.copy()
    covariance, notes = best.covariance.copy(), []
    for index, component in enumerate(components):
        if len(components) == 1 or errors[index] < _WEAK * best.amplitudes[index] or component is WHITE:
            continue
        trials = [best, *_louder(trial, free, index, len(components))]
        sizes, rise = np.array([(one.amplitudes[index], one.deviance - best.deviance) for one in trials]).T
        chances = np.diff(np.r_[0, (sizes[1:] + sizes[:-1]) / 2, sizes[-1]]).clip(1e-300) * np.exp(-rise.clip(0) / 2)
        chances /= chances.sum()
        covariance += _excess(trials, chances)
        errors[index] = np.interp(1.0, np.maximum.accumulate(rise), sizes) - sizes[0]
        message = f"The data hardly show any {component.name} noise. The error bars allow for what they could hide."
        notes.append(note(Code.NOISE_MODEL, message))
    return covariance, errors, tuple(notes)


def _excess(trials: Sequence[Trial], chances: Floats) -> Floats:
    """What an average over these trials adds to the covariance of the first."""
    shifts = np.array([one.coefficients - trials[0].coefficients for one in trials])
    mean = np.tensordot(chances, [one.covariance for one in trials], 1) + shifts.T * chances @ shifts
    strengths, directions = np.linalg.eigh(mean - trials[0].covariance)
    return np.asarray(directions * strengths.clip(0) @ directions.T)


def _principal_steps(trial: Likelihood, free: Floats) -> Floats:
    """Along each axis of the free numbers' errors: 1.5σ, at which a sum does for a Gaussian's integral."""
    strengths, directions = np.linalg.eigh(_derivatives(lambda at: trial(at).deviance, free)[1])
    return np.asarray((directions * np.minimum(1.5 * np.sqrt(2 / strengths.clip(1e-9)), _LONGEST_STEP)).T)


def _beyond_the_best(trial: Likelihood, free: Floats, step: Floats) -> Floats:
    trials = [best := trial(free)]
    for sign in (1, -1):
        for count in range(1, _STEPS_ASIDE + 1):
            trials.append(trial(free + sign * count * step))
            if trials[-1].deviance - best.deviance > _RULED_OUT * 2 / 3:
                break
    return _excess(trials, special.softmax([-one.deviance / 2 for one in trials]))


def _louder(trial: Likelihood, free: Floats, index: int, count: int) -> Iterator[Trial]:
    direction = np.zeros(len(free))
    direction[: count - 1] = np.eye(count)[index, 1:] - (index == 0)
    lowest, rise, distance = trial(free).deviance, 0.0, 0.0
    while rise < _RULED_OUT and distance < 2 * _LARGEST_RATIO:
        distance += np.log(_WEAK_STEP) * (2 if rise < _FLAT else 1)
        yield (found := trial(free + distance * direction))
        rise = found.deviance - lowest


def _spectrum(best: Trial, components: Sequence[Component], samples: int, fs: float) -> Spectrum:
    cycles = np.geomspace(0.25 / samples, 0.5, _SPECTRUM_POINTS)
    parts = zip(components, best.shapes, best.amplitudes, strict=True)
    return Spectrum(
        cycles * fs, 2 / fs * np.sum([size**2 * one.gain(shape, cycles) for one, shape, size in parts], axis=0)
    )
