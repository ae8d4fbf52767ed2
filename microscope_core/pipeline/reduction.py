"""A session's fit, reduced to a few weighted linear equations in the campaign's parameters."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from attrs import evolve, frozen
from scipy import linalg

from microscope_core.data.arrays import Floats
from microscope_core.data.calibration import Combination
from microscope_core.data.result import SessionResult
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError
from microscope_core.io.products import Product, write_product
from microscope_core.pipeline.analysis import Analysis
from microscope_core.pipeline.diagnostics import diagnose
from microscope_core.pipeline.fitting import filled_residuals, normalised, weights_of
from microscope_core.pipeline.frequencies import measured_frequencies, samples_per_orbit
from microscope_core.pipeline.methods import one_thread
from microscope_core.pipeline.quality import quality_of
from microscope_core.pipeline.session_fit import SessionFit, Start, fit_session
from microscope_core.pipeline.tasks import Task


@frozen(eq=False)
class System:
    """target = matrix @ (parameters − start.values) + unit white noise, with the session's nuisance terms marginalised.

    target: shape (k,). matrix: shape (k, P). own: the parameters that the session is meant to estimate.
    shifts: on request, shape (draws, k): what each of the drawn parameter sets adds to the right-hand side.
    """

    target: Floats
    matrix: Floats
    start: Start
    own: tuple[str, ...]
    noise: Spectrum
    derived: Mapping[str, Combination]
    summary: SessionResult
    shifts: Floats | None = None


@frozen(eq=False)
class Visit:
    """One reading of a session, and what is wanted from it beside its System.

    draws: deviations from the starting values, shape (D, P). export: the folder for its product.
    """

    task: Task
    analysis: Analysis
    start: Start
    diagnose: bool = False
    draws: Floats | None = None
    export: Path | None = None


def reduce_session(visit: Visit) -> System:
    """The only place where a session is in memory."""
    with one_thread():
        done = fit_session(visit.task, visit.analysis, visit.start)
        count = len(done.columns)
        whiten = _whitener(done.fit.covariance[:count, :count], visit.task.name)
        response = _Response.of(done)
        matrix = whiten @ np.column_stack([response(partial)[:count] for partial in done.partials])
        done = evolve(done, partials=np.empty(0))
        shifts = None
        if visit.draws is not None:
            equation, named = visit.analysis.equation, visit.analysis.named
            centre = equation.value(done.session, named(visit.start.values))
            drawn = visit.start.values + visit.draws
            moved = [response(equation.value(done.session, named(draw)) - centre)[:count] for draw in drawn]
            shifts = np.array(moved) @ whiten.T
        del response
        if visit.export is not None:
            write_product(_product(done, visit), visit.export)
        return System(
            whiten @ done.fit.values[:count],
            matrix,
            visit.start,
            visit.task.own,
            done.fit.noise,
            done.plan.derived,
            _summary(done, visit),
            shifts,
        )


@frozen(eq=False)
class _Response:
    """What the estimator would make of a signal added to the valid samples."""

    weights: Floats
    plain: Floats
    columns: Floats

    @classmethod
    def of(cls, done: SessionFit) -> "_Response":
        columns, valid = done.problem.design.T, done.problem.valid
        weights = normalised(weights_of(done.fit, done.problem) * valid, columns)
        return cls(weights, normalised(columns * valid, columns), columns)

    def __call__(self, signal: Floats) -> Floats:
        # What the design itself can fit, a large offset above all, is taken exactly, not through the weights.
        fitted = self.plain @ signal
        return fitted + self.weights @ (signal - fitted @ self.columns)


def _whitener(covariance: Floats, name: str) -> Floats:
    sigmas = np.sqrt(np.diag(covariance))
    try:
        with np.errstate(invalid="ignore"):
            lower = linalg.cholesky(covariance / np.outer(sigmas, sigmas), lower=True)
    except (linalg.LinAlgError, ValueError) as error:
        raise AnalysisError(f"{name}: the fit's covariance is singular. Check that the data hold noise.") from error
    whitener: Floats = linalg.solve_triangular(lower, np.diag(1 / sigmas), lower=True)
    return whitener


def _summary(done: SessionFit, visit: Visit) -> SessionResult:
    frequencies = measured_frequencies(done.session) if visit.diagnose else {}
    lines = {**frequencies, **done.plan.lines}
    if visit.task.science and "f_EP" in lines:
        lines.setdefault("2 f_EP", 2 * lines["f_EP"])
    residuals = filled_residuals(done.problem, done.fit) if visit.diagnose else None
    quality, whitened = quality_of(done, residuals, lines["f_EP"] if visit.task.science else None)
    diagnostics = None
    if residuals is not None and whitened is not None:
        terms = visit.analysis.equation.each(done.session, visit.analysis.named(visit.start.values))
        diagnostics = diagnose(done, residuals, whitened, terms)
    return SessionResult(
        name=visit.task.name,
        purposes=tuple(purpose.name for purpose in visit.task.purposes),
        science=visit.task.science,
        samples=len(done.session),
        orbits=len(done.session) / samples_per_orbit(done.session, frequencies),
        masked=float(1 - done.problem.valid.mean()),
        frequencies=lines,
        quality=quality,
        diagnostics=diagnostics,
    )


def _product(done: SessionFit, visit: Visit) -> Product:
    """The calibrated acceleration keeps the signals that the session is there to measure, and its drift."""
    analysis, problem = visit.analysis, done.problem
    values = analysis.named(visit.start.values)
    restored = {*done.columns, *analysis.equation.signals}
    subtracted = {name: 0.0 if name in restored else value for name, value in values.items()}
    calibrated = 2 * done.session["half_difference"] - analysis.equation.value(done.session, subtracted)
    residuals = filled_residuals(problem, done.fit)
    kept = np.array([values.get(name, 0.0) if name in done.columns else 0.0 for name in problem.names])
    filled = np.where(problem.valid, calibrated, residuals + problem.design @ (done.fit.values + kept))
    units = {name: parameter.unit for name, parameter in analysis.equation.parameters.items()}
    return Product(
        name=visit.task.name,
        fs=problem.fs,
        start=done.session.start,
        calibrated=np.where(done.session.valid, calibrated, np.nan),
        valid=problem.valid,
        filled=filled,
        residuals=np.where(problem.valid, residuals, np.nan),
        noise=done.fit.noise,
        design=problem.design,
        parameter_units={name: units.get(name, "nuisance") for name in problem.names},
        bands=problem.bands,
        subtracted=subtracted,
    )
