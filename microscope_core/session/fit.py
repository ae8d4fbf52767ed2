"""One session at one set of parameter values: correct the raw data, then mask, then fill and fit."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Band, Flags, Floats
from microscope_core.data.calibration import Combination, Plan
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.session import Session
from microscope_core.errors import AnalysisError, InputError
from microscope_core.numerics.flags import run_edges
from microscope_core.numerics.interpolation import bridged
from microscope_core.numerics.noise import bare
from microscope_core.series.cleaning.clean_fit import CleanFit
from microscope_core.series.cleaning.targets import Targets
from microscope_core.series.estimation import fit_problem
from microscope_core.series.noise.own_model import KnownNoise
from microscope_core.series.pipeline import Steps, fit_regression
from microscope_core.session.analysis import Analysis, StartingPoint
from microscope_core.session.cleaning.clipping import glitch_mask
from microscope_core.session.cleaning.detection import SessionCleaning
from microscope_core.session.cleaning.stuck import stuck_samples
from microscope_core.session.cleaning.targets import Spans, search_targets
from microscope_core.session.columns import further_columns
from microscope_core.session.equation import checked_signal, term_partials
from microscope_core.session.frequencies import measured_frequencies
from microscope_core.session.segments import LoadedSegment, Segment

# `series/pipeline.py` says why a session takes these steps.
_STEPS = Steps(refit=False, widen=False)


@frozen(eq=False)
class SessionFit:
    """The fit of the corrected difference `problem.y`. Its first columns are the campaign's parameters `columns`.

    partials: ∂model/∂parameter for all the parameters, shape (P, n).
    offset: seconds from the whole session's first sample to the segment's. frequencies: the measured ones, in Hz.
    stuck: the samples at which the difference was frozen or saturated.
    """

    session: Session
    plan: Plan
    columns: tuple[str, ...]
    partials: Floats
    clean: CleanFit
    offset: float
    frequencies: Mapping[str, float]
    stuck: Spans = ()

    @property
    def problem(self) -> Problem:
        return self.clean.problem

    @property
    def fit(self) -> Fit:
        return self.clean.fit


@frozen(eq=False)
class PosedProblem:
    """A session corrected and clipped, with what cleaning is to look for. The rest is as in `SessionFit`."""

    loaded: LoadedSegment
    plan: Plan
    columns: tuple[str, ...]
    partials: Floats
    problem: Problem
    targets: Targets
    frequencies: Mapping[str, float]
    stuck: Spans


def fit_session(segment: Segment, analysis: Analysis, start: StartingPoint) -> SessionFit:
    posed = pose_problem(segment, analysis, start)
    try:
        fitted = fit_regression(
            posed.problem,
            analysis.fitter,
            _STEPS,
            analysis.generator_for(segment.name),
            cleaning=SessionCleaning(posed.targets, start.findings),
            estimate=partial(estimate_segment, analysis, segment.name),
        )
    except AnalysisError as error:
        raise type(error)(f"{segment.name}: {error}") from error
    loaded = posed.loaded
    clean = evolve(fitted.cleaned, fit=fitted.fit)
    return SessionFit(
        loaded.session, posed.plan, posed.columns, posed.partials, clean, loaded.offset, posed.frequencies, posed.stuck
    )


def pose_problem(segment: Segment, analysis: Analysis, start: StartingPoint) -> PosedProblem:
    loaded, values, settings = segment.load(), analysis.named(start.values), analysis.settings
    session, follow_noise = loaded.session, settings.clean.enabled and settings.clean.noise
    stuck = np.zeros(len(session), bool)
    if settings.clean.enabled and settings.mask.enabled:
        stuck = stuck_samples(session["half_difference"], session.valid)
        session = evolve(session, valid=session.valid & ~stuck)
    model = analysis.equation.value(session, values)
    corrected = 2 * session["half_difference"] - model
    kept = glitch_mask(
        corrected, session.channels.get("common"), session.valid, session.fs, settings.mask, follow_noise
    )
    if kept.mean() < 0.02:
        raise AnalysisError(
            f"{segment.name}: the mask leaves {kept.mean():.1%} of the samples. Loosen the mask settings."
        )
    deglitched = _without_glitches(session, kept, model + np.median(corrected[kept][::16]))
    del model
    plan = joined_plan(segment, deglitched)
    partials = analysis.equation.partials(deglitched, values)
    drift = term_partials(analysis.drift, deglitched, {})
    local = {**plan.nuisance, **drift}
    del deglitched
    extra = further_columns(segment, analysis, start, partials, list(local.values()), session.fs)
    columns = (*segment.own, *extra)
    design = np.array([*(partials[place] for place in analysis.places(columns)), *local.values()]).T
    problem = Problem(
        corrected,
        design,
        kept,
        session.fs,
        # The bands were laid out for the session's own parameters only.
        bands=segment.bands or (() if extra else _bands(plan, session, settings.band_bins)),
        drift=tuple(range(design.shape[1] - len(drift), design.shape[1])),
        noise=start.noise,
        names=(*columns, *local),
        accuracy=Accuracy.of(design.shape, exact=settings.exact, rough=start.is_first_of_several),
    )
    del local, drift
    frequencies = measured_frequencies(session)
    targets = search_targets(segment.source.name, session, loaded.offset, kept, frequencies, plan.lines, settings)
    frozen_spans = tuple(map(tuple, run_edges(stuck).tolist()))
    return PosedProblem(
        loaded, evolve(plan, nuisance={}), columns, partials, problem, targets, frequencies, frozen_spans
    )


def estimate_segment(analysis: Analysis, name: str, problem: Problem) -> Fit:
    """Fit the regression of the segment `name` with the run's estimator."""
    rng = analysis.generator_for(name)
    fit = fit_problem(problem, analysis.fitter, rng)
    if analysis.settings.combine != "time":
        return fit
    # GLS in the time domain with the fit's spectrum: every frequency, the valid samples only, and no bands.
    refit = KnownNoise(fit.noise).fit(problem, rng)
    solved = {part: getattr(refit, part) for part in ("values", "covariance", "weights", "residuals")}
    return evolve(bare(fit), converged=fit.converged and refit.converged, **solved)


def _without_glitches(session: Session, kept: Flags, predicted: Floats) -> Session:
    """The session as the regressors should see it: no glitches, and the difference as predicted, not as measured.

    A regressor made from the measured difference would hold the very noise that is being fitted, and bias the fit.
    """
    channels = {**session.channels, "half_difference": predicted / 2}
    if "common" in session:
        channels["common"] = bridged(session["common"], kept)
    return evolve(session, valid=kept, channels=channels)


def joined_plan(segment: Segment, session: Session) -> Plan:
    lines: dict[str, float] = {}
    nuisance: dict[str, Floats] = {}
    derived: dict[str, Combination] = {}
    measured: list[str] = []
    for purpose in segment.purposes:
        with purpose.guarded():
            plan = purpose.instance.plan(session)
            if not (isinstance(plan, Plan) and isinstance(plan.lines, Mapping)):
                raise purpose.fault(f"returned {type(plan).__name__} from plan, not a Plan with a mapping of lines")
            if not all(0 < frequency < session.fs / 2 for frequency in plan.lines.values()):
                raise purpose.fault("gave a line that is not between zero and the Nyquist frequency")
            lines |= {label: float(frequency) for label, frequency in plan.lines.items()}
            nuisance |= {name: checked_signal(purpose, name, signal, session) for name, signal in plan.nuisance.items()}
            derived |= plan.derived
            measured += purpose.instance.parameters if plan.parameters is None else plan.parameters
    for low, _ in segment.bands:
        if low >= session.fs / 2:
            raise InputError(f"{segment.name}: a band starts at {low} Hz, above the Nyquist frequency. Mend `bands`.")
    return Plan(
        lines, nuisance=nuisance, derived=derived, parameters=tuple(name for name in segment.own if name in measured)
    )


def _bands(plan: Plan, session: Session, bins: float) -> tuple[Band, ...]:
    width = bins * session.fs / len(session)
    # The lowest frequencies are left to the drift.
    return tuple((max(line - width, 0.6 * line), line + width) for line in plan.lines.values())
