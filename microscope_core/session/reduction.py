"""A session's fit, reduced to a few weighted linear equations in the campaign's parameters."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
from attrs import evolve, frozen
from scipy import linalg

from microscope_core.data.arrays import Floats
from microscope_core.data.calibration import Combination
from microscope_core.data.result import SessionResult
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError
from microscope_core.io.stored.products import Product, write_product
from microscope_core.series.methods import one_thread
from microscope_core.series.noise.weights import completed, normalised, weights_of
from microscope_core.session.analysis import Analysis, StartingPoint
from microscope_core.session.checks import SegmentChecks, check_segment
from microscope_core.session.cleaning.targets import listed_events, listed_lines
from microscope_core.session.curves import diagnose
from microscope_core.session.fit import SessionFit, estimate_segment, fit_session
from microscope_core.session.frequencies import count_cycles, samples_per_orbit
from microscope_core.session.known_signals import KnownSignals, measure_known_signals
from microscope_core.session.quality import quality_of
from microscope_core.session.segments import Segment, headline_of


@frozen(eq=False)
class SegmentSystem:
    """target = matrix @ (parameters − start.values) + unit white noise, with the session's nuisance terms marginalised.

    target: shape (k,). matrix: shape (k, P). own: the parameters that the session is meant to estimate.
    middle: the date of its middle, in seconds.
    cycles: how many of its slowest signal it holds. widened: the factor by which its errors have been enlarged.
    shifts: on request, shape (draws, k): what each of the drawn parameter sets adds to the right-hand side.
    """

    target: Floats
    matrix: Floats
    start: StartingPoint
    own: tuple[str, ...]
    noise: Spectrum
    derived: Mapping[str, Combination]
    summary: SessionResult
    middle: float
    cycles: float
    shifts: Floats | None = None
    checks: SegmentChecks | None = None
    known_signals: KnownSignals | None = None
    widened: float = 1.0


@frozen(eq=False)
class FitRequest:
    """A segment to fit, and what is wanted from the fit beside its SegmentSystem.

    draws: deviations from the starting values, shape (D, P). export: the folder for its product.
    doubts: those about the whole run, which its product must carry.
    """

    segment: Segment
    analysis: Analysis
    start: StartingPoint
    diagnose: bool = False
    draws: Floats | None = None
    export: Path | None = None
    doubts: tuple[str, ...] = ()


def reduce_session(request: FitRequest) -> SegmentSystem:
    """The only place where a session is in memory."""
    with one_thread():
        done = fit_session(request.segment, request.analysis, request.start)
        if request.diagnose or request.export is not None:
            done = evolve(done, clean=evolve(done.clean, fit=completed(done.fit, done.problem)))
        count = len(done.columns)
        whiten = _whitener(done.fit.covariance[:count, :count], request.segment.name)
        response = _Response.of(done)
        matrix = whiten @ np.column_stack([response(signal)[:count] for signal in done.partials])
        done = evolve(done, partials=np.empty(0))
        shifts = None
        if request.draws is not None:
            equation, named = request.analysis.equation, request.analysis.named
            centre = equation.value(done.session, named(request.start.values))
            drawn = request.start.values + request.draws
            moved = [response(equation.value(done.session, named(draw)) - centre)[:count] for draw in drawn]
            shifts = np.array(moved) @ whiten.T
        del response
        if request.export is not None:
            write_product(_product(done, request), request.export)
        return SegmentSystem(
            whiten @ done.fit.values[:count],
            matrix,
            evolve(request.start, findings=done.clean.findings),
            request.segment.own,
            done.fit.noise,
            done.plan.derived,
            _summary(done, request),
            done.session.start + len(done.session) / done.session.fs / 2,
            count_cycles(done.session, done.plan.lines),
            shifts,
            _checks(done, request),
            _known_signals(done, request),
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


def _checks(done: SessionFit, request: FitRequest) -> SegmentChecks | None:
    if not (request.diagnose and request.segment.science):
        return None
    analysis, headline = request.analysis, headline_of([request.segment])
    assert headline is not None
    values = analysis.named(request.start.values)
    return check_segment(done, headline, done.plan.lines["f_EP"], analysis.equation, values)


def _known_signals(done: SessionFit, request: FitRequest) -> KnownSignals | None:
    if not request.diagnose:
        return None
    analysis, segment = request.analysis, request.segment
    estimate = partial(estimate_segment, analysis, segment.name)
    return measure_known_signals(done, analysis.named(request.start.values), estimate, science=segment.science)


def _whitener(covariance: Floats, name: str) -> Floats:
    sigmas = np.sqrt(np.diag(covariance))
    try:
        with np.errstate(invalid="ignore"):
            lower = linalg.cholesky(covariance / np.outer(sigmas, sigmas), lower=True)
    except (linalg.LinAlgError, ValueError) as error:
        raise AnalysisError(f"{name}: the fit's covariance is singular. Check that the data hold noise.") from error
    whitener: Floats = linalg.solve_triangular(lower, np.diag(1 / sigmas), lower=True)
    return whitener


def _summary(done: SessionFit, request: FitRequest) -> SessionResult:
    frequencies = done.frequencies
    lines = {**frequencies, **done.plan.lines}
    if request.segment.science and "f_EP" in lines:
        lines.setdefault("2 f_EP", 2 * lines["f_EP"])
    residuals = done.fit.residuals if request.diagnose else None
    quality, whitened = quality_of(done, residuals, lines["f_EP"] if request.segment.science else None)
    diagnostics = None
    if residuals is not None and whitened is not None:
        terms = request.analysis.equation.each(done.session, request.analysis.named(request.start.values))
        diagnostics = diagnose(done, residuals, whitened, terms)
    return SessionResult(
        name=request.segment.name,
        purposes=tuple(purpose.name for purpose in request.segment.purposes),
        science=request.segment.science,
        samples=len(done.session),
        orbits=len(done.session) / samples_per_orbit(done.session, frequencies),
        masked=float(1 - done.problem.valid.mean()),
        frequencies=lines,
        quality=quality,
        start=done.session.start,
        events=listed_events(done.clean.findings, done.stuck, done.session.fs, done.offset),
        lines=listed_lines(done.clean.findings),
        glitch_threshold=done.clean.findings.threshold,
        diagnostics=diagnostics,
    )


def _product(done: SessionFit, request: FitRequest) -> Product:
    """The calibrated acceleration keeps the signals that the session is there to measure, and its drift.

    What cleaning subtracted has no regressor, so it is taken off.
    """
    analysis, problem = request.analysis, done.problem
    values = analysis.named(request.start.values)
    restored = {*done.columns, *analysis.equation.signals}
    subtracted = {name: 0.0 if name in restored else value for name, value in values.items()}
    calibrated = 2 * done.session["half_difference"] - analysis.equation.value(done.session, subtracted)
    residuals = done.fit.residuals
    assert residuals is not None
    kept = np.array([values.get(name, 0.0) if name in done.columns else 0.0 for name in problem.names])
    calibrated -= done.clean.findings.subtracted(len(calibrated), problem.fs)
    filled = np.where(problem.valid, calibrated, residuals + problem.design @ (done.fit.values + kept))
    units = {name: parameter.unit for name, parameter in analysis.equation.parameters.items()}
    return Product(
        name=request.segment.name,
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
        noise_scale=np.ones(len(residuals)) if done.clean.noise_scale is None else done.clean.noise_scale,
        events=listed_events(done.clean.findings, done.stuck, problem.fs, done.offset),
        doubts=request.doubts,
    )
