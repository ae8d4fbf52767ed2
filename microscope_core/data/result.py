"""The result of a run, as result.json stores it."""

from collections.abc import Mapping
from typing import Literal

from attrs import evolve, field, frozen

from microscope_core.data.codes import Code
from microscope_core.data.conventions import ConventionCheck
from microscope_core.data.diagnostics import (
    Diagnostic,
    doubt,
    has_doubt,
    previous_diagnostics_field,
)
from microscope_core.data.markup import NOT_TRUSTED, html_table
from microscope_core.data.runs import Agreement
from microscope_core.data.settings import Settings
from microscope_core.data.source import Source

HEADER = ("parameter", "value", "σ", "unit", "source", "required σ")
TRUTH_HEADER = ("truth", "pull")
_SET_BY_CALLER = "The program that made this result marked it as not trusted."


@frozen
class Estimate:
    """A value and its standard error, in the SI `unit`.

    status: estimated from sessions; left at its prior; or derived from other parameters.
    required, meets_required: the precision that its calibration asks for, and whether sigma is within it.
    systematic: δ's systematic error, 1σ. `sigma` is the statistical one, and the two share nothing.
    """

    value: float
    sigma: float
    unit: str = ""
    status: Literal["estimated", "prior", "derived"] = "estimated"
    required: float | None = None
    meets_required: bool | None = None
    systematic: float | None = None


@frozen
class Covariance:
    names: tuple[str, ...]
    matrix: tuple[tuple[float, ...], ...]


@frozen
class Curve:
    x: tuple[float, ...]
    y: tuple[float, ...]


@frozen
class SessionCurves:
    """A session's curves by label, reduced for plotting with their peaks kept. Times are seconds into the segment.

    spectra, terms: amplitude spectra in m/s²/√Hz, of the data and of each term. mask: the mask's own, in 1/√Hz.
    drift, glitch: accelerations in m/s². whitened: the envelope of the whitened residual. histogram: its density.
    noise_level: its amplitude over the usual one, against seconds since the whole session's first sample.
    """

    spectra: Mapping[str, Curve]
    terms: Mapping[str, Curve]
    mask: Curve
    drift: Mapping[str, Curve]
    glitch: Mapping[str, Curve]
    whitened: Mapping[str, Curve]
    histogram: Curve
    noise_level: Mapping[str, Curve] = field(factory=dict)


@frozen(kw_only=True)
class Quality:
    """How well the model fits a session.

    doubts: those of the notes after which the fit is not to be trusted.
    outliers: whitened residuals beyond 6σ. unmodelled_line: the frequency (Hz) of a line left beside a signal.
    mask_line: the amplitude of the mask's modulation at f_EP, as a share of the samples, if it is significant.
    cost: δ's error over the one that the quiet stretches would give. loud: the others, from and to in seconds.
    """

    chi2: float
    dof: float
    converged: bool
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    outliers: int = 0
    unmodelled_line: float | None = None
    mask_line: float | None = None
    cost: float | None = None
    loud: tuple[tuple[float, float], ...] = ()


@frozen
class Event:
    """A leap, a glitch, a stretch of other noise or of frozen values, or a drift that dies away.

    time: in seconds since the session's first sample.
    duration: in seconds, of the mask or the stretch; a drift's time constant.
    size: in m/s²; for noise, its amplitude over the usual one.
    significance: in σ. given: the user added it. relaxations: the time constants (s) fitted after a leap.
    """

    kind: Literal["leap", "glitch", "noise", "frozen", "drift"]
    time: float
    duration: float
    size: float
    significance: float = 0.0
    given: bool = False
    relaxations: tuple[float, ...] = ()


@frozen
class FittedLine:
    """A line that no term explains, fitted as a nuisance: Hz, m/s², and σ."""

    label: str
    frequency: float
    amplitude: float
    significance: float


@frozen(kw_only=True)
class SessionResult:
    """One session or segment. `masked` is the share of its samples; `frequencies` are measured, in Hz.

    parameters: its own estimates, with every other parameter at its final value.
    start: the date of its first sample, in seconds on the files' clock.
    events, lines: what the search found beyond the clipping; `glitch_threshold` is the lowest that it used, in σ.
    calibration: the values that it took of the parameters that move between epochs.
    diagnostics: the curves for its figures. Findings about the session are among the result's own `diagnostics`.
    """

    name: str
    purposes: tuple[str, ...]
    science: bool
    samples: int
    orbits: float
    masked: float
    frequencies: Mapping[str, float]
    quality: Quality
    parameters: Mapping[str, Estimate] = field(factory=dict)
    start: float | None = None
    events: tuple[Event, ...] = field(default=(), repr=False)
    lines: tuple[FittedLine, ...] = ()
    glitch_threshold: float | None = None
    calibration: Mapping[str, Estimate] = field(factory=dict)
    diagnostics: SessionCurves | None = field(default=None, repr=False)


@frozen
class Pass:
    """The estimates after one pass, and the largest step that led to them, in σ."""

    parameters: Mapping[str, Estimate]
    largest_move: float


@frozen
class Alert:
    """A diagnostic as `Result.warnings` shows it. `doubt` is true if it makes the result not trusted."""

    code: str
    message: str
    doubt: bool = False


@frozen
class BudgetLine:
    """One source of δ's systematic error: its 1σ `size`, or None if the budget has to leave it out.

    method: how it was found. common: it does not average down. level: the disturbance itself, if it was measured.
    """

    name: str
    size: float | None
    method: str
    common: bool
    level: float | None = None
    level_sigma: float | None = None
    level_unit: str = ""


@frozen
class NullTest:
    """Something that should be nothing: what was found, in words, and the chance of as much if all is well.

    known: false if some segment could not make the test; it may still fail on the others.
    label, x, y, errors: its figure. y is a change of δ, but for the density of `neighbours`.
    """

    name: str
    finding: str
    p_value: float
    passed: bool
    label: str
    x: tuple[float, ...] = field(repr=False)
    y: tuple[float, ...] = field(repr=False)
    errors: tuple[float, ...] = field(repr=False)
    known: bool = True


@frozen
class Injection:
    """A fake δ that was `added` to the raw data; δ `without` it; and the difference that was `recovered`."""

    added: float
    without: float
    recovered: float


@frozen
class LeftOut:
    """A session that was not fitted, and why.

    cause: it is "bad"; the user "excluded" it; it is "unrecognised" by any calibration; it is of a kind that only
        sometimes serves one, and is "unsuitable"; it is too "short"; or it is a "duplicate" of another's samples.
    """

    name: str
    cause: Literal["bad", "excluded", "unrecognised", "unsuitable", "short", "duplicate"]
    reason: str


@frozen(kw_only=True, repr=False)
class Result:
    """What a run found, and what it needs to be repeated; docs/formats.md describes each field.

    diagnostics: the findings of every check, each with a `code`, a `severity` and a `message`. The doubts come first.
    warnings: the same findings, each with a `code`, a `message` and the flag `doubt`.
    trusted: false if any diagnostic is a doubt. The values may then be wrong by more than their errors say.
    budget: the standard error of the `headline` parameter from noise, and from each parameter's uncertainty.
    systematics: the lines of its systematic error. injection: with one, δ here includes the fake violation.
    conventions: for the scale, difference, sign, axes, gravity_sign and clock_offset of the files, a `status` of
        "confirmed", "contradicted" or "assumed", and the `finding` behind it.
    source: where the sessions were, and their own settings. `run` repeats a result from it and from `settings`.
    moving: the parameters that differ between epochs; `parameters` has their weighted means.
    truth: a simulation's input, attached after the analysis.

    Values are in SI units; δ is dimensionless. One orbit, with the instrument's other defects given as priors:

    >>> import microscope_core as mc
    >>> simulation = mc.simulate("paper", sessions=[{"purpose": "ep", "orbits": 1}])
    >>> result = mc.run(simulation.sessions, priors={name: {"value": x} for name, x in simulation.truth.items()})
    >>> result.headline, result.converged
    ('delta_x', True)
    >>> offcentring = result.parameters["offcentring_x"]
    >>> print(f"{offcentring.value:.1e} {offcentring.unit}, {offcentring.status}")
    3.3e-05 m, estimated
    """

    parameters: Mapping[str, Estimate]
    headline: str | None = None
    covariance: Covariance
    warnings: tuple[Alert, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()
    trusted: bool = True
    converged: bool
    budget: Mapping[str, float]
    agreement: Mapping[str, Agreement]
    passes: tuple[Pass, ...]
    settings: Settings
    seed: int
    plugins: Mapping[str, str]
    inputs: Mapping[str, str]
    truth: Mapping[str, float] | None = None
    sessions: tuple[SessionResult, ...]
    left_out: tuple[LeftOut, ...] = ()
    moving: tuple[str, ...] = ()
    systematics: tuple[BudgetLine, ...] = ()
    null_tests: tuple[NullTest, ...] = ()
    injection: Injection | None = None
    conventions: Mapping[str, ConventionCheck] = field(factory=dict)
    source: Source | None = None
    _previous: tuple[Diagnostic, ...] = previous_diagnostics_field()

    def __attrs_post_init__(self) -> None:
        diagnostics = _reconcile(self)
        object.__setattr__(self, "diagnostics", diagnostics)
        object.__setattr__(self, "_previous", diagnostics)
        object.__setattr__(self, "warnings", tuple(map(_as_alert, diagnostics)))
        object.__setattr__(self, "trusted", not has_doubt(diagnostics))

    def __repr__(self) -> str:
        lines = [
            f"{name} = {e.value:.6g} ± {e.sigma:.2g} {e.unit}".rstrip()
            + (f" ± {e.systematic:.2g} syst" if e.systematic else "")
            + (incomplete(self) if name == self.headline else "")
            for name, e in self.parameters.items()
        ]
        return "\n".join(
            [
                "Result:" if self.trusted else f"Result, {NOT_TRUSTED}:",
                *lines,
                *(f"Warning: {alert.message}" for alert in self.warnings),
            ]
        )

    def _repr_html_(self) -> str:
        warnings = [f"Warning: {alert.message}" for alert in self.warnings]
        return html_table(*parameter_table(self), warnings, trusted=self.trusted)


def incomplete(result: Result) -> str:
    """What must follow δ's errors, if its systematic budget leaves anything out."""
    unknown = sum(line.size is None for line in result.systematics)
    return f", syst INCOMPLETE: {unknown} of {len(result.systematics)} lines unknown" if unknown else ""


def _as_alert(diagnostic: Diagnostic) -> Alert:
    return Alert(diagnostic.code, diagnostic.message, diagnostic.doubt)


def _as_diagnostic(alert: Alert) -> Diagnostic:
    return Diagnostic(alert.code, "doubt" if alert.doubt else "warning", alert.message)


def _reconcile(result: Result) -> tuple[Diagnostic, ...]:
    """Return the diagnostics of a newly built result, whose caller may have changed `warnings` or `trusted` instead."""
    diagnostics = tuple(result.diagnostics)
    known = {_as_alert(one): one for one in (*result._previous, *diagnostics)}
    if diagnostics == result._previous:
        diagnostics = tuple(known.get(alert) or _as_diagnostic(alert) for alert in result.warnings)
    else:
        diagnostics += tuple(_as_diagnostic(alert) for alert in result.warnings if alert not in known)
    was_trusted = not has_doubt(result._previous)
    if result.trusted == was_trusted:
        return diagnostics
    if result.trusted:
        return tuple(evolve(one, severity="warning") if one.doubt else one for one in diagnostics)
    return diagnostics if has_doubt(diagnostics) else (doubt(Code.METHOD, _SET_BY_CALLER), *diagnostics)


def parameter_table(result: Result) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    """The header and rows that the terminal, the report and a notebook all show."""
    rows, has_systematic = [], any(estimate.systematic is not None for estimate in result.parameters.values())
    for name, estimate in result.parameters.items():
        required = ""
        if estimate.required is not None:
            required = f"{estimate.required:.1e} ({'met' if estimate.meets_required else 'NOT met'})"
        row: tuple[str, ...] = (
            name,
            shown(estimate.value, estimate.sigma),
            f"{estimate.sigma:.1e}" if estimate.sigma else "0",
            *[f"{estimate.systematic:.1e}" if estimate.systematic is not None else ""] * has_systematic,
            estimate.unit,
            estimate.status,
            required,
        )
        if result.truth is not None:
            truth = result.truth.get(name)
            pull = f"{(estimate.value - truth) / estimate.sigma:+.2f}" if truth is not None and estimate.sigma else ""
            row += ("" if truth is None else shown(truth, estimate.sigma), pull)
        rows.append(row)
    header = (*HEADER[:3], *["syst"] * has_systematic, *HEADER[3:])
    return header + (() if result.truth is None else TRUTH_HEADER), rows


def shown(value: float, sigma: float) -> str:
    """The value down to the second digit of its error."""
    if not (value and sigma):
        return f"{value:.6g}"
    value_exponent, sigma_exponent = (int(f"{number:e}".partition("e")[2]) for number in (value, sigma))
    return f"{value:.{min(max(value_exponent - sigma_exponent + 1, 1), 15)}e}"
