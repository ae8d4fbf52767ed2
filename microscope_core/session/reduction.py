"""Reducing a segment's fit to a few whitened linear equations in all the parameters of the campaign.

A segment is a session (one uninterrupted measurement) or a part of one, and a campaign is the set of sessions that
are analysed together. The segment's data are corrected with starting values θ₀ of all P parameters. Its fit then
estimates corrections β to k of them, with the covariance L Lᵀ.

The estimator is linear in the data. So its response R, shape (k, P), to the measurement equation's derivative with
respect to each parameter tells how β depends on the true values θ of all of them:

    L⁻¹β = L⁻¹R (θ − θ₀) + unit white noise.

These k equations are the segment's `SegmentSystem`, in square-root information form. Its drift and its other nuisance
terms are marginalised, because the covariance is that of the full fit. `campaign/driver.py` solves the equations of
all the segments together, and so never needs their millions of samples.

δ is the parameter that measures a violation of the equivalence principle. An EP segment is one that estimates it, from
a signal at the frequency f_EP.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np
from attrs import evolve, field, frozen
from scipy import linalg

from microscope_core.builtin import DELTA_Z
from microscope_core.data.arrays import Floats
from microscope_core.data.calibration import Combination
from microscope_core.data.session import Session
from microscope_core.data.session_result import SessionResult
from microscope_core.data.spectrum import Spectrum
from microscope_core.environment.frames import format_date
from microscope_core.errors import AnalysisError
from microscope_core.io.mission.files import SessionFiles
from microscope_core.io.stored.products import Product, write_product
from microscope_core.series.methods import one_thread
from microscope_core.series.noise.weights import unbiased_weights, weights_of, with_weights_and_residuals
from microscope_core.session.analysis import Analysis, StartingPoint
from microscope_core.session.cleaning.targets import listed_events, listed_lines
from microscope_core.session.curves import compute_curves, compute_zoom
from microscope_core.session.fit import SessionFit, estimate_segment, fit_session
from microscope_core.session.frequencies import count_cycles, samples_per_orbit
from microscope_core.session.known_signals import KnownSignals, measure_known_signals
from microscope_core.session.neighbours import neighbouring_errors
from microscope_core.session.null_statistics import SegmentChecks, check_segment
from microscope_core.session.quality import assess_quality
from microscope_core.session.segments import Segment, delta_parameter_name


@frozen(eq=False)
class SegmentSystem:
    """The equations target = matrix @ (parameters − start.values) + unit white noise, and what else the fit found.

    target: the whitened estimates L⁻¹β, shape (k,).
    matrix: the whitened response L⁻¹R, shape (k, P).
    start: the point at which the segment was fitted, with the glitches, steps and lines that its cleaning found.
    own_parameters: the names of the parameters that the segment is meant to estimate.
    noise: the estimated noise PSD.
    derived: the linear combinations of parameters that the segment's calibrations want reported, by name.
    summary: the segment's entry in the result, as yet without its final estimates.
    middle_date: the date of the segment's middle, in seconds.
    cycles: how many cycles of its slowest signal the segment holds.
    draw_shifts: if the request had D draws, what each adds to the equations' right-hand side, shape (D, k).
    checks: the statistics for the null tests, if this is an EP segment and the request had `diagnose`.
    known_signals: the measurements that test the files' conventions, if the request had `diagnose`.
    error_inflation: the factor by which the errors were enlarged after the fit, as they may be in a short segment.
    neighbours: draws of the equations' noise from neighbouring frequencies, shape (k, draws), if the request had
        `diagnose`.
    term_responses: what each of the instrument's terms would add to `target` if it were not subtracted, by the term's
        name, each of shape (k,). They are given for an EP segment whose request had `diagnose`.
    """

    target: Floats
    matrix: Floats
    start: StartingPoint
    own_parameters: tuple[str, ...]
    noise: Spectrum
    derived: Mapping[str, Combination]
    summary: SessionResult
    middle_date: float
    cycles: float
    draw_shifts: Floats | None = None
    checks: SegmentChecks | None = None
    known_signals: KnownSignals | None = None
    error_inflation: float = 1.0
    neighbours: Floats | None = None
    term_responses: Mapping[str, Floats] = field(factory=dict)


@frozen(eq=False)
class FitRequest:
    """One job for a worker: a segment to fit, and what is wanted from the fit beside its equations.

    segment: the data to load.
    analysis: the methods and settings of the run.
    start: the parameter values at which to fit, and what earlier fits found.
    diagnose: whether to test the fit and to compute the report's curves.
    draws: for Monte Carlo propagation of errors, D random deviations from the starting values, shape (D, P).
    export: the folder to write the segment's calibrated data to, if any.
    doubts: the reasons, if any, why the whole run is not trusted. An exported file must carry them.
    blind: whether the segment's data include a hidden δ. An exported file must say so.
    """

    segment: Segment
    analysis: Analysis
    start: StartingPoint
    diagnose: bool = False
    draws: Floats | None = None
    export: Path | None = None
    doubts: tuple[str, ...] = ()
    blind: bool = False


def reduce_session(request: FitRequest) -> SegmentSystem:
    """Fit the requested segment and return its equations. Write its calibrated data too, if that is asked for.

    The segment's samples are in memory only during this call.
    """
    with one_thread():
        fitted = fit_session(request.segment, request.analysis, request.start)
        if request.diagnose or request.export is not None:
            fitted = _with_weights_and_residuals(fitted)
        count = len(fitted.parameter_names)
        whitening = _whitening_matrix(fitted.fit.covariance[:count, :count], request.segment.name)
        response = _EstimatorResponse.of(fitted)
        matrix = whitening @ np.column_stack([response(derivative)[:count] for derivative in fitted.partials])
        fitted = evolve(fitted, partials=np.empty(0))  # this frees P arrays of the segment's length
        draw_shifts = None
        if request.draws is not None:
            draw_shifts = _responses_to_draws(fitted, request, response) @ whitening.T
        term_responses = {}
        if request.diagnose and request.segment.science:
            term_responses = {name: whitening @ response(term)[:count] for name, term in _corrections(fitted, request)}
        del response
        cycles = count_cycles(fitted.session, fitted.plan.lines)
        neighbours = None
        if request.diagnose:
            assert fitted.fit.weights is not None and fitted.fit.residuals is not None
            neighbours = whitening @ neighbouring_errors(fitted.fit.weights[:count], fitted.fit.residuals, cycles)
        if request.export is not None:
            write_product(_build_product(fitted, request), request.export)
        return SegmentSystem(
            target=whitening @ fitted.fit.values[:count],
            matrix=matrix,
            start=evolve(request.start, detections=fitted.clean.detections),
            own_parameters=request.segment.own_parameters,
            noise=fitted.fit.noise,
            derived=fitted.plan.derived,
            summary=_summarise_segment(fitted, request),
            middle_date=fitted.session.start + len(fitted.session) / fitted.session.fs / 2,
            cycles=cycles,
            draw_shifts=draw_shifts,
            checks=_checks_if_requested(fitted, request),
            known_signals=_known_signals_if_requested(fitted, request),
            neighbours=neighbours,
            term_responses=term_responses,
        )


def _signal_terms(request: FitRequest) -> tuple[str, ...]:
    """Return the names of the terms that are signals: δ's own, and any that the user fits beside it."""
    return tuple(
        term.name
        for term in request.analysis.equation.terms
        if term.instance.role == "signal" or any(parameter.name == DELTA_Z for parameter in term.instance.parameters)
    )


def _corrections(fitted: SessionFit, request: FitRequest) -> Iterator[tuple[str, Floats]]:
    """Yield the name and the value, in m/s², of each term that was subtracted as a defect of the instrument."""
    signals = _signal_terms(request)
    values = request.analysis.values_by_name(request.start.values)
    for name, term in request.analysis.equation.term_values(fitted.session, values):
        if name not in signals and term.any():
            yield name, term


@frozen(eq=False)
class SegmentSeries:
    """A fitted segment's series at each step of the analysis. Each has shape (n,), and is in m/s².

    product: what a run exports for the segment.
    raw: the measured difference Γ1x − Γ2x, with NaN where the files hold no valid sample.
    terms: the contribution of each term of the measurement equation, by name.
    filled_residuals: the fit's residuals, with their gaps filled.
    summary: the segment's entry in a result, with the curves that the report draws.
    """

    product: Product
    raw: Floats
    terms: Mapping[str, Floats]
    filled_residuals: Floats
    summary: SessionResult


def series_of_segment(request: FitRequest) -> SegmentSeries:
    """Fit the requested segment as `reduce_session` does for an export, and return its series."""
    with one_thread():
        fitted = _with_weights_and_residuals(fit_session(request.segment, request.analysis, request.start))
        session = fitted.session
        values = request.analysis.values_by_name(request.start.values)
        assert fitted.fit.residuals is not None
        return SegmentSeries(
            product=_build_product(fitted, request),
            raw=np.where(session.valid, 2 * session["half_difference"], np.nan),
            terms=dict(request.analysis.equation.term_values(session, values)),
            filled_residuals=fitted.fit.residuals,
            summary=_summarise_segment(fitted, evolve(request, diagnose=True)),
        )


def _with_weights_and_residuals(fitted: SessionFit) -> SessionFit:
    """Return the fit with its weights and its filled residuals, which not every estimator gives."""
    return evolve(fitted, clean=evolve(fitted.clean, fit=with_weights_and_residuals(fitted.fit, fitted.problem)))


@frozen(eq=False)
class _EstimatorResponse:
    """The estimator as a linear map, from a signal that is added to the data to the change of the fitted values.

    Each array has shape (m, n), for the m columns of the design matrix and the n samples.

    weights: the estimator's ∂values/∂data, zero in the gaps, and scaled to return each column with a gain of one.
    ols_weights: the corresponding weights of ordinary least squares on the valid samples.
    columns: the design matrix, transposed.
    """

    weights: Floats
    ols_weights: Floats
    columns: Floats

    @classmethod
    def of(cls, fitted: SessionFit) -> "_EstimatorResponse":
        """Return the response of the estimator that made this fit."""
        columns = fitted.problem.design.T
        valid = fitted.problem.valid
        weights = unbiased_weights(weights_of(fitted.fit, fitted.problem) * valid, columns)
        ols_weights = unbiased_weights(columns * valid, columns)
        return cls(weights, ols_weights, columns)

    def __call__(self, signal: Floats) -> Floats:
        """Return the change of each fitted value, shape (m,), if `signal`, shape (n,), is added to the data."""
        # The part that the columns can fit, a large offset above all, is taken exactly by ordinary least squares. Only
        # the remainder goes through the estimator's weights, whose small errors would otherwise be magnified.
        coefficients = self.ols_weights @ signal
        return coefficients + self.weights @ (signal - coefficients @ self.columns)


def _responses_to_draws(fitted: SessionFit, request: FitRequest, response: _EstimatorResponse) -> Floats:
    """Return how the k estimates would change if the true parameters were each of the D draws, shape (D, k).

    The measurement equation is evaluated in full at each draw, so this does not assume that it is linear.
    """
    assert request.draws is not None
    analysis = request.analysis
    count = len(fitted.parameter_names)
    model_at_start = analysis.equation.value(fitted.session, analysis.values_by_name(request.start.values))
    changes = []
    for draw in request.start.values + request.draws:
        values = analysis.values_by_name(draw)
        changes.append(response(analysis.equation.value(fitted.session, values) - model_at_start)[:count])
    return np.array(changes)


def _checks_if_requested(fitted: SessionFit, request: FitRequest) -> SegmentChecks | None:
    """Return the statistics for the null tests, or None unless this is an EP segment that is to be diagnosed."""
    if not (request.diagnose and request.segment.science):
        return None
    delta_name = delta_parameter_name([request.segment])
    assert delta_name is not None
    values = request.analysis.values_by_name(request.start.values)
    return check_segment(fitted, delta_name, fitted.plan.lines["f_EP"], request.analysis.equation, values)


def _known_signals_if_requested(fitted: SessionFit, request: FitRequest) -> KnownSignals | None:
    """Return the measurements that test the files' units, signs, axes and clock, or None without `diagnose`."""
    if not request.diagnose:
        return None
    estimate = partial(estimate_segment, request.analysis, request.segment.name)
    values = request.analysis.values_by_name(request.start.values)
    return measure_known_signals(fitted, values, estimate, science=request.segment.science)


def _whitening_matrix(covariance: Floats, segment_name: str) -> Floats:
    """Return L⁻¹, shape (k, k), where L is the lower Cholesky factor of `covariance`."""
    sigmas = np.sqrt(np.diag(covariance))
    try:
        # The parameters' units differ by many orders of magnitude, so it is the correlation matrix that is factorised.
        with np.errstate(invalid="ignore"):
            lower = linalg.cholesky(covariance / np.outer(sigmas, sigmas), lower=True)
    except (linalg.LinAlgError, ValueError) as error:
        message = f"{segment_name}: the fit's covariance is singular. Check that the data hold noise."
        raise AnalysisError(message) from error
    whitening: Floats = linalg.solve_triangular(lower, np.diag(1 / sigmas), lower=True)
    return whitening


def _summarise_segment(fitted: SessionFit, request: FitRequest) -> SessionResult:
    """Return the segment's entry in the result. Its estimates are added once the whole campaign is solved."""
    segment = request.segment
    detections = fitted.clean.detections
    frequencies = {**fitted.frequencies, **fitted.plan.lines}
    if segment.science and "f_EP" in frequencies:
        frequencies.setdefault("2 f_EP", 2 * frequencies["f_EP"])
    residuals = fitted.fit.residuals if request.diagnose else None
    quality, whitened = assess_quality(fitted, residuals, frequencies["f_EP"] if segment.science else None)
    curves = None
    if residuals is not None and whitened is not None:
        values = request.analysis.values_by_name(request.start.values)
        terms = request.analysis.equation.term_values(fitted.session, values)
        curves = evolve(compute_curves(fitted, residuals, whitened, terms), signal_terms=_signal_terms(request))
        delta_name = delta_parameter_name([segment])
        if delta_name is not None:
            curves = evolve(curves, zoom=compute_zoom(fitted, residuals, delta_name, frequencies["f_EP"]))
    return SessionResult(
        name=segment.name,
        purposes=tuple(purpose.name for purpose in segment.purposes),
        science=segment.science,
        samples=len(fitted.session),
        orbits=len(fitted.session) / samples_per_orbit(fitted.session, fitted.frequencies),
        masked=float(1 - fitted.problem.valid.mean()),
        frequencies=frequencies,
        quality=quality,
        start=fitted.session.start,
        events=listed_events(detections, fitted.stuck, fitted.session.fs, fitted.offset),
        lines=listed_lines(detections),
        glitch_threshold=detections.threshold,
        diagnostics=curves,
        dates=_dates_of(fitted.session, segment),
    )


def _dates_of(session: Session, segment: Segment) -> tuple[str, ...]:
    """Return the UTC dates of a loaded segment's first and last samples, or () if its clock gives no usable date."""
    first = session.start + (segment.source.epoch if isinstance(segment.source, SessionFiles) else 0.0)
    try:
        return tuple(format_date(seconds) for seconds in (first, first + (len(session) - 1) / session.fs))
    except (OverflowError, ValueError):
        return ()


def _build_product(fitted: SessionFit, request: FitRequest) -> Product:
    """Return the contents of the segment's exported file, from which a user can repeat its fit.

    The calibrated acceleration in it is the measured difference minus the instrument's terms. It still holds the
    signals that the segment is there to measure, and its drift.
    """
    analysis = request.analysis
    problem = fitted.problem
    values = analysis.values_by_name(request.start.values)
    left_in_data = {*fitted.parameter_names, *analysis.equation.signal_parameters}
    subtracted = {name: 0.0 if name in left_in_data else value for name, value in values.items()}
    calibrated = 2 * fitted.session["half_difference"] - analysis.equation.value(fitted.session, subtracted)
    # The disturbances that cleaning subtracted have no column in the design matrix, so they are subtracted here too.
    calibrated -= fitted.clean.detections.series_to_subtract(len(calibrated), problem.fs)

    # The fitted values are corrections. The gaps need the whole signal, so the starting values are added back.
    start_values = np.array(
        [values.get(name, 0.0) if name in fitted.parameter_names else 0.0 for name in problem.names]
    )
    residuals = fitted.fit.residuals
    assert residuals is not None
    filled = np.where(problem.valid, calibrated, residuals + problem.design @ (fitted.fit.values + start_values))
    units = {name: parameter.unit for name, parameter in analysis.equation.parameters.items()}
    return Product(
        name=request.segment.name,
        fs=problem.fs,
        start=fitted.session.start,
        calibrated=np.where(fitted.session.valid, calibrated, np.nan),
        valid=problem.valid,
        filled=filled,
        residuals=np.where(problem.valid, residuals, np.nan),
        noise=fitted.fit.noise,
        design=problem.design,
        parameter_units={name: units.get(name, "nuisance") for name in problem.names},
        bands=problem.bands,
        subtracted=subtracted,
        noise_scale=np.ones(len(residuals)) if fitted.clean.noise_scale is None else fitted.clean.noise_scale,
        events=listed_events(fitted.clean.detections, fitted.stuck, problem.fs, fitted.offset),
        doubts=request.doubts,
        blind=request.blind,
    )
