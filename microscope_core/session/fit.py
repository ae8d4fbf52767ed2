"""Fitting one segment at given parameter values: one Gauss–Newton step on the measurement equation.

A segment is a session (one uninterrupted measurement) or a part of one. Its data are Γ1x − Γ2x, the difference of the
two test masses' accelerations. The order of the steps follows Bergé et al. (arXiv:2012.06484):

1. Correct: subtract the measurement equation, evaluated at the starting values, from the difference.
2. Mask the glitches by σ-clipping, and the samples at which the telemetry is stuck.
3. Build the design matrix. Its columns are the equation's derivatives with respect to the fitted parameters, then the
   nuisance regressors that the segment's calibrations ask for, then the drift.
4. Clean and fit: search for steps, faint glitches and lines, allow for them, and run the chosen estimator.

The fitted values are therefore corrections to the starting values. `session/reduction.py` calls `fit_session`. The
frequency scan in `session/scan.py` takes only the first three steps, through `build_problem`.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Band, Flags, Floats
from microscope_core.data.calibration import Combination, Plan
from microscope_core.data.codes import Code
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.session import Session
from microscope_core.errors import AnalysisError, InputError
from microscope_core.numerics.flags import interval_edges
from microscope_core.numerics.interpolation import interpolate_gaps
from microscope_core.numerics.noise import without_solver
from microscope_core.series.cleaning.clean_fit import CleanFit
from microscope_core.series.cleaning.targets import Targets
from microscope_core.series.estimation import fit_problem
from microscope_core.series.noise.user_spectrum import KnownNoise
from microscope_core.series.pipeline import Steps, fit_regression
from microscope_core.session.analysis import Analysis, StartingPoint
from microscope_core.session.cleaning.clipping import glitch_mask
from microscope_core.session.cleaning.session_cleaning import SessionCleaning
from microscope_core.session.cleaning.stuck import stuck_samples
from microscope_core.session.cleaning.targets import Spans, search_targets
from microscope_core.session.column_selection import select_further_parameters
from microscope_core.session.equation import term_partials, validate_series
from microscope_core.session.frequencies import measured_frequencies
from microscope_core.session.segments import LoadedSegment, Segment

# The drift is only a nuisance here, so it is not refitted under other noise models. No error bar is widened to match
# the segment's own scatter, because the campaign's null tests judge that scatter over all the segments.
_STEPS = Steps(refit=False, widen=False, bias=False)
# If the mask leaves less than this fraction of the samples, its settings are taken to be wrong. The mission's own
# masks left well over half.
_MIN_VALID_FRACTION = 0.02


@frozen(eq=False)
class SessionFit:
    """The fit of one segment of n samples.

    session: the segment's channels, as they were loaded.
    plan: the signals' frequencies and the derived quantities that the segment's calibrations ask for.
    parameter_names: the equation's parameters that were fitted. They are the first columns of the design matrix.
    partials: the equation's derivative with respect to each of its P parameters, fitted or not, shape (P, n).
    clean: the regression problem after cleaning, its fit, and what the cleaning found.
    offset: the seconds from the whole session's first sample to the segment's.
    frequencies: the measured orbital, spin and gravity frequencies (f_orb, f_spin and f_EP), in Hz.
    measured: the half difference without the hidden δ of a blind analysis, shape (n,).
    stuck: the spans (start, stop) of samples in which the difference was frozen or saturated.
    """

    session: Session
    plan: Plan
    parameter_names: tuple[str, ...]
    partials: Floats
    clean: CleanFit
    offset: float
    frequencies: Mapping[str, float]
    measured: Floats
    stuck: Spans = ()

    @property
    def problem(self) -> Problem:
        """Return the regression that was fitted, with the masks and columns that cleaning added."""
        return self.clean.problem

    @property
    def fit(self) -> Fit:
        """Return the estimator's fit of `problem`."""
        return self.clean.fit


@frozen(eq=False)
class SessionProblem:
    """A segment that is corrected and σ-clipped, but not yet cleaned or fitted.

    loaded: the segment's channels, and its place in its session.
    problem: the regression: the corrected difference, the design matrix and the mask.
    targets: what the cleaning is to search for.
    plan, parameter_names, partials, frequencies, stuck: these are passed on to `SessionFit`, which describes them.
    """

    loaded: LoadedSegment
    problem: Problem
    targets: Targets
    plan: Plan
    parameter_names: tuple[str, ...]
    partials: Floats
    frequencies: Mapping[str, float]
    stuck: Spans


def fit_session(segment: Segment, analysis: Analysis, start: StartingPoint) -> SessionFit:
    """Load, correct, mask, clean and fit a segment, and return the fit."""
    built = build_problem(segment, analysis, start)
    try:
        regression = fit_regression(
            built.problem,
            analysis.fitter,
            _STEPS,
            analysis.rng_for(segment.name),
            cleaning=SessionCleaning(built.targets, start.detections),
            estimate=partial(estimate_segment, analysis, segment.name),
        )
    except AnalysisError as error:
        raise type(error)(f"{segment.name}: {error}") from error
    return SessionFit(
        session=built.loaded.session,
        plan=built.plan,
        parameter_names=built.parameter_names,
        partials=built.partials,
        clean=evolve(regression.cleaned, fit=regression.fit),
        offset=built.loaded.offset,
        frequencies=built.frequencies,
        measured=built.loaded.measured,
        stuck=built.stuck,
    )


def build_problem(segment: Segment, analysis: Analysis, start: StartingPoint) -> SessionProblem:
    """Load, correct and mask a segment, and return its regression problem."""
    settings = analysis.settings
    values = analysis.values_by_name(start.values)
    loaded = segment.load()
    session = loaded.session
    stuck = np.zeros(len(session), bool)
    if settings.clean.enabled and settings.mask.enabled:
        stuck = stuck_samples(loaded.measured, session.valid)
        session = evolve(session, valid=session.valid & ~stuck)

    # The quadratic term depends on the measured difference. If it saw the hidden δ of a blind analysis, it would
    # subtract up to a per cent of it, and unblinding would then take off too much.
    as_measured = evolve(session, channels={**session.channels, "half_difference": loaded.measured})
    model = analysis.equation.value(as_measured, values)
    corrected = 2 * session["half_difference"] - model
    # With this, the clipping threshold follows the level of the noise, so that a loud stretch is not masked whole.
    follow_noise = settings.clean.enabled and settings.clean.noise
    common_mode = session.channels.get("common")
    valid = glitch_mask(corrected, common_mode, session.valid, session.fs, settings.mask, follow_noise)
    if valid.mean() < _MIN_VALID_FRACTION:
        raise AnalysisError(
            f"{segment.name}: the mask leaves {valid.mean():.1%} of the samples. Loosen the mask settings."
        )

    # Each array here can have millions of samples, so each is deleted as soon as it has served.
    bias = np.median(corrected[valid][::16])  # one sample in 16 is enough, and is quicker
    deglitched = _session_for_regressors(session, valid, model + bias)
    del model
    plan = merge_plans(segment, deglitched)
    partials = analysis.equation.partials(deglitched, values)
    drift = term_partials(analysis.drift, deglitched, {})
    nuisance = {**plan.nuisance, **drift}
    del deglitched

    further_names = select_further_parameters(segment, analysis, start, partials, list(nuisance.values()), session.fs)
    parameter_names = (*segment.own_parameters, *further_names)
    design = np.array([*(partials[index] for index in analysis.indices_of(parameter_names)), *nuisance.values()]).T
    bands = segment.bands
    # The default bands surround only the lines of the segment's own parameters, and would miss any further signal.
    if not bands and not further_names:
        bands = _bands_around_lines(plan, session, settings.band_bins)
    problem = Problem(
        corrected,
        design,
        valid,
        session.fs,
        bands=bands,
        drift=tuple(range(design.shape[1] - len(drift), design.shape[1])),
        # The fit that searches for disturbances estimates its spectrum afresh. The preliminary one was estimated at the
        # priors, and would leave a trace of those starting values in the errors.
        noise=None if start.detections is None else start.noise,
        names=(*parameter_names, *nuisance),
        accuracy=Accuracy.of(design.shape, exact=settings.exact, rough=start.is_preliminary),
    )
    del nuisance, drift

    frequencies = measured_frequencies(session)
    return SessionProblem(
        loaded=loaded,
        problem=problem,
        targets=search_targets(segment.source.name, session, loaded.offset, valid, frequencies, plan.lines, settings),
        plan=evolve(plan, nuisance={}),  # the design matrix holds those arrays now
        parameter_names=parameter_names,
        partials=partials,
        frequencies=frequencies,
        stuck=tuple(map(tuple, interval_edges(stuck).tolist())),
    )


def estimate_segment(analysis: Analysis, segment_name: str, problem: Problem) -> Fit:
    """Return the fit of a segment's regression by the run's estimator.

    With the setting combine = "time", the estimator supplies only the noise PSD. The values then come from generalised
    least squares in the time domain, which uses every frequency, the valid samples only, and no bands.
    """
    rng = analysis.rng_for(segment_name)
    fit = fit_problem(problem, analysis.fitter, rng)
    if analysis.settings.combine != "time":
        return fit
    refit = KnownNoise(fit.noise).fit(problem, rng)
    return evolve(
        without_solver(fit),
        converged=fit.converged and refit.converged,
        values=refit.values,
        covariance=refit.covariance,
        weights=refit.weights,
        residuals=refit.residuals,
        # These two judge the values that came through the filler, which are not used.
        diagnostics=tuple(one for one in fit.diagnostics if one.code not in (Code.FILLED_DATA, Code.LEAKAGE)),
    )


def _session_for_regressors(session: Session, valid: Flags, predicted_difference: Floats) -> Session:
    """Return the session from which the regressors are computed.

    Its difference is the predicted one. A regressor made from the measured difference would hold the very noise that
    is being fitted, and would bias the fit. Its common mode (the mean of the two masses' accelerations) is
    interpolated linearly across the masked samples, so that it holds no glitches.
    """
    channels = {**session.channels, "half_difference": predicted_difference / 2}
    if "common" in session:
        channels["common"] = interpolate_gaps(session["common"], valid)
    return evolve(session, valid=valid, channels=channels)


def merge_plans(segment: Segment, session: Session) -> Plan:
    """Ask each of the segment's calibrations how it wants `session` fitted, and return the union of their plans.

    The plan's `parameters` are those of the segment's own that these data can measure. A calibration raises
    InputError if the session lacks the excitation that it needs.
    """
    lines: dict[str, float] = {}
    nuisance: dict[str, Floats] = {}
    derived: dict[str, Combination] = {}
    measurable: list[str] = []
    for purpose in segment.purposes:
        with purpose.reporting_faults():
            plan = purpose.instance.plan(session)
            if not (isinstance(plan, Plan) and isinstance(plan.lines, Mapping)):
                raise purpose.fault(f"returned {type(plan).__name__} from plan, not a Plan with a mapping of lines")
            if not all(0 < frequency < session.fs / 2 for frequency in plan.lines.values()):
                raise purpose.fault("gave a line that is not between zero and the Nyquist frequency")
            lines |= {label: float(frequency) for label, frequency in plan.lines.items()}
            for name, regressor in plan.nuisance.items():
                nuisance[name] = validate_series(purpose, name, regressor, session)
            derived |= plan.derived
            measurable += purpose.instance.parameters if plan.parameters is None else plan.parameters
    for low, _ in segment.bands:
        if low >= session.fs / 2:
            raise InputError(f"{segment.name}: a band starts at {low} Hz, above the Nyquist frequency. Mend `bands`.")
    parameters = tuple(name for name in segment.own_parameters if name in measurable)
    return Plan(lines, nuisance=nuisance, derived=derived, parameters=parameters)


def _bands_around_lines(plan: Plan, session: Session, half_width_bins: float) -> tuple[Band, ...]:
    """Return a band (low, high) in Hz round each of the plan's lines, for the estimators that fit in bands."""
    half_width = half_width_bins * session.fs / len(session)
    # No band reaches below 0.6 times its line, because the lowest frequencies are left to the drift.
    return tuple((max(line - half_width, 0.6 * line), line + half_width) for line in plan.lines.values())
