"""One session at one set of parameter values: correct the raw data, then mask, then fill and fit."""

import zlib
from collections.abc import Mapping

import numpy as np
from attrs import evolve, frozen
from scipy import fft

from microscope_core.data.arrays import Band, Flags, Floats
from microscope_core.data.calibration import Combination, Plan
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.session import Session
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError, InputError
from microscope_core.numerics.bands import end_taper
from microscope_core.numerics.interpolation import bridged
from microscope_core.numerics.precision import Circulant
from microscope_core.pipeline.analysis import Analysis
from microscope_core.pipeline.equation import checked_signal, term_partials
from microscope_core.pipeline.fitting import fit_problem, refit_in_time
from microscope_core.pipeline.masking import glitch_mask
from microscope_core.pipeline.tasks import Task

# A further parameter gets a column if this much of its signal is unlike the columns already there...
_DISTINCT = 1e-4
# ...and, in a joint fit, if the session adds this share to what is known of it.
_WORTHWHILE = 1e-3


@frozen(eq=False)
class Start:
    """What a fit starts from: the parameters' `values`; their `sigmas` and the session's `noise`, once known."""

    values: Floats
    sigmas: Floats | None = None
    noise: Spectrum | None = None


@frozen(eq=False)
class SessionFit:
    """The fit of the corrected difference `problem.y`. Its first columns are the campaign's parameters `columns`.

    partials: ∂model/∂parameter for all the parameters, shape (P, n).
    """

    session: Session
    plan: Plan
    columns: tuple[str, ...]
    partials: Floats
    problem: Problem
    fit: Fit


def fit_session(task: Task, analysis: Analysis, start: Start) -> SessionFit:
    session, values, settings = task.load(), analysis.named(start.values), analysis.settings
    model = analysis.equation.value(session, values)
    corrected = 2 * session["half_difference"] - model
    kept = glitch_mask(corrected, session.channels.get("common"), session.valid, session.fs, settings.mask)
    if kept.mean() < 0.02:
        raise AnalysisError(f"{task.name}: the mask leaves {kept.mean():.1%} of the samples. Loosen the mask settings.")
    quiet = _quiet(session, kept, model + np.median(corrected[kept][::16]))
    del model
    plan = joined_plan(task, quiet)
    partials = analysis.equation.partials(quiet, values)
    drift = term_partials(analysis.drift, quiet, {})
    local = {**plan.nuisance, **drift}
    del quiet
    extra = _further_columns(task, analysis, start, partials, list(local.values()), session.fs)
    columns = (*task.own, *extra)
    design = np.array([*(partials[place] for place in analysis.places(columns)), *local.values()]).T
    problem = Problem(
        corrected,
        design,
        kept,
        session.fs,
        # The bands were laid out for the session's own parameters only.
        bands=task.bands or (() if extra else _bands(plan, session, settings.band_bins)),
        drift=tuple(range(design.shape[1] - len(drift), design.shape[1])),
        noise=start.noise,
        names=(*columns, *local),
    )
    del local, drift
    rng = np.random.default_rng([settings.seed, zlib.crc32(task.name.encode(errors="replace"))])
    try:
        fit = fit_problem(problem, analysis.fitter, rng)
        if settings.combine == "time":
            fit = refit_in_time(problem, fit)
    except AnalysisError as error:
        raise type(error)(f"{task.name}: {error}") from error
    return SessionFit(session, evolve(plan, nuisance={}), columns, partials, problem, fit)


def _quiet(session: Session, kept: Flags, predicted: Floats) -> Session:
    """The session as the regressors should see it: no glitches, and the difference as predicted, not as measured.

    A regressor made from the measured difference would hold the very noise that is being fitted, and bias the fit.
    """
    channels = {**session.channels, "half_difference": predicted / 2}
    if "common" in session:
        channels["common"] = bridged(session["common"], kept)
    return evolve(session, valid=kept, channels=channels)


def joined_plan(task: Task, session: Session) -> Plan:
    lines: dict[str, float] = {}
    nuisance: dict[str, Floats] = {}
    derived: dict[str, Combination] = {}
    for purpose in task.purposes:
        with purpose.guarded():
            plan = purpose.instance.plan(session)
            if not (isinstance(plan, Plan) and isinstance(plan.lines, Mapping)):
                raise purpose.fault(f"returned {type(plan).__name__} from plan, not a Plan with a mapping of lines")
            if not all(0 < frequency < session.fs / 2 for frequency in plan.lines.values()):
                raise purpose.fault("gave a line that is not between zero and the Nyquist frequency")
            lines |= {label: float(frequency) for label, frequency in plan.lines.items()}
            nuisance |= {name: checked_signal(purpose, name, signal, session) for name, signal in plan.nuisance.items()}
            derived |= plan.derived
    for low, _ in task.bands:
        if low >= session.fs / 2:
            raise InputError(f"{task.name}: a band starts at {low} Hz, above the Nyquist frequency. Mend `bands`.")
    return Plan(lines, nuisance=nuisance, derived=derived)


def _bands(plan: Plan, session: Session, bins: float) -> tuple[Band, ...]:
    width = bins * session.fs / len(session)
    # The lowest frequencies are left to the drift.
    return tuple((max(line - width, 0.6 * line), line + width) for line in plan.lines.values())


def _further_columns(
    task: Task, analysis: Analysis, start: Start, partials: Floats, local: list[Floats], fs: float
) -> list[str]:
    """The signals, and in a joint fit any parameter, that this session can tell from its own.

    The others still count, through what they do to the session's own estimates. Leaving out those that it barely
    sees also keeps the noise of a measured regressor, summed over millions of samples, from biasing them.
    """
    joint = analysis.settings.joint and start.sigmas is not None
    wanted = analysis.free if joint else analysis.equation.signals if task.science else []
    candidates = [name for name in wanted if name not in task.own]
    if not candidates:
        return []
    fixed = [*local, *(partials[place] for place in analysis.places(task.own))]
    gram = _whitened_gram([*fixed, *(partials[place] for place in analysis.places(candidates))], start.noise, fs)
    total = np.diag(gram).copy()
    needed = _DISTINCT * total
    if joint and start.sigmas is not None:
        with np.errstate(divide="ignore"):
            worthwhile = _WORTHWHILE / start.sigmas[analysis.places(candidates)] ** 2
        needed[len(fixed) :] = np.maximum(needed[len(fixed) :], worthwhile)
    chosen = []
    for index in range(len(gram)):
        if gram[index, index] > (1e-12 * total[index] if index < len(fixed) else needed[index]):
            gram = gram - np.outer(gram[index], gram[index]) / gram[index, index]
            chosen.append(index - len(fixed))
    return [candidates[index] for index in chosen if index >= 0]


def _whitened_gram(rows: list[Floats], noise: Spectrum | None, fs: float) -> Floats:
    samples = len(rows[0])
    size, taper = fft.next_fast_len(samples, real=True), end_taper(samples, 0.05)
    gain = np.sqrt(2 / size * (Circulant.of(noise, fs, size).weight if noise else 1.0))
    modes = np.empty((len(rows), size // 2 + 1), complex)
    for target, row in zip(modes, rows, strict=True):
        target[:] = fft.rfft((row - row.mean()) * taper, size) * gain
    gram: Floats = modes.view(float) @ modes.view(float).T
    return gram
