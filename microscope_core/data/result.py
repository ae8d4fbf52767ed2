"""The result of analysing a campaign, as `run` returns it and as result.json stores it.

The fields' names are the keys of that file. These terms are used below:

- A campaign is a set of sessions, or stretches of measurement. A segment is a part of one that is fitted on its own.
- EP sessions measure δ, the violation of the equivalence principle, whose signal lies at the frequency f_EP. The other
  sessions calibrate the instrument.
- A pass solves each calibration in turn, with the latest values of the others. Passes are repeated until they converge.
- An epoch is the time of one calibration, with the sessions nearest to it. An ageing parameter has a value in each.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from attrs import evolve, field, frozen

from microscope_core.data.blinding import Blinding
from microscope_core.data.codes import Code
from microscope_core.data.conventions import ConventionCheck
from microscope_core.data.diagnostics import (
    Diagnostic,
    doubt,
    has_doubt,
    previous_diagnostics_field,
)
from microscope_core.data.estimate import Estimate, format_value
from microscope_core.data.markup import html_table, marks_of
from microscope_core.data.runs import Agreement
from microscope_core.data.session_result import SessionResult
from microscope_core.data.settings import Settings
from microscope_core.data.source import Source

# The message of the doubt that is added when a program builds a result with `trusted=False` and gives no reason.
_SET_BY_CALLER = "The program that made this result marked it as not trusted."
# In σ. An estimate that lies this far from a simulation's truth is wrong, however small its σ. Chance does that to one
# parameter in 370.
_WRONG_PULL = 3.0


@frozen
class Covariance:
    """The covariance of all the parameters but the derived ones.

    names: the parameters, in the order of the rows and the columns.
    matrix: the rows of the matrix, in SI units.
    """

    names: tuple[str, ...]
    matrix: tuple[tuple[float, ...], ...]


@frozen
class Pass:
    """The state of the calibration after one pass.

    parameters: the estimates, by name.
    largest_move: the largest change of any parameter in this pass, in units of its σ.
    """

    parameters: Mapping[str, Estimate]
    largest_move: float


@frozen
class Alert:
    """A diagnostic, in the form in which `Result.warnings` shows it.

    code: a stable word for programs, which docs/diagnostics.md explains.
    message: the cause and the remedy, in plain sentences.
    doubt: whether it makes the result not trusted.
    """

    code: str
    message: str
    doubt: bool = False


@frozen
class BudgetLine:
    """One source in the budget of δ's systematic error.

    name: the source's name.
    size: its 1σ effect on δ, or None if that is unknown and the budget has to leave it out.
    method: how the size was found, in words.
    common: the error is the same in every session, and so does not average down.
    level: the size of the disturbance itself, if that was measured, such as a temperature's amplitude at f_EP.
    level_sigma: the standard error of `level`.
    level_unit: the unit of `level`.
    upper_bound: if the source was looked for and not seen, the largest effect on δ that the test allows, at about 95 %
        confidence. It is not counted in the systematic error.
    remedy: if `size` is unknown, what would settle it, in words.
    """

    name: str
    size: float | None
    method: str
    common: bool
    level: float | None = None
    level_sigma: float | None = None
    level_unit: str = ""
    upper_bound: float | None = None
    remedy: str = ""


@frozen
class NullTest:
    """A test of a quantity that must be zero if the analysis is sound.

    name: the test's name, which docs/budget.md explains.
    finding: what was measured, in words.
    p_value: the probability of so large a deviation if the analysis is sound.
    passed: whether that probability is high enough.
    label: the label of the x axis in the test's figure.
    x, y: the figure's points. y is a change of δ, except in the test "neighbours", where it is a probability density.
    errors: the standard errors of y.
    known: false if some segment did not allow the test. The test may still fail on the other segments.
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
    """The outcome of adding a fake violation to the raw data, and analysing them with it and without it.

    added: the δ that was added.
    without: the estimate of δ without the fake violation.
    recovered: the estimate with it, minus the estimate without it. This should equal `added`.
    """

    added: float
    without: float
    recovered: float


@frozen
class LeftOut:
    """A session that was not fitted.

    name: the session's name.
    cause: one of these words.
        "bad": it could not be read or fitted.
        "excluded": the user excluded it.
        "unrecognised": no calibration recognises its name.
        "unsuitable": it is of a kind that only sometimes serves a calibration, and this one does not.
        "short": it holds too few cycles of its signal.
        "duplicate": another session holds the same samples.
    reason: the explanation, in plain sentences.
    """

    name: str
    cause: Literal["bad", "excluded", "unrecognised", "unsuitable", "short", "duplicate"]
    reason: str


@frozen(kw_only=True, repr=False)
class Result:
    """What the analysis of a campaign found, and what is needed to repeat it. docs/formats.md gives its stored form.

    parameters: each parameter's `value`, `sigma`, `unit` and `status`, by name.
    headline: the name of the parameter that is δ, or None if the campaign has no EP session.
    covariance: the `names` and the `matrix` of all the parameters but the derived ones.
    diagnostics: the findings of every check, each with a `code`, a `severity` and a `message`. The doubts come first.
    warnings: the same findings, each with a `code`, a `message` and the flag `doubt`.
    trusted: false if any diagnostic is a doubt. The values may then be wrong by more than their errors say.
    converged: whether the calibration's iterations met their tolerance.
    budget: the parts of δ's statistical error that come from the noise, and from each parameter's uncertainty.
    agreement: by parameter, the `chi2`, `dof` and `p_value` of the test that the segments agree.
    passes: the estimates after each pass of the calibration.
    settings: the settings of the analysis.
    seed: the seed of its random numbers.
    plugins: the versions of the software that it used, by name.
    inputs: the SHA-256 of each input file, by name.
    truth: for a simulation, the parameters' true values. They are attached after the analysis, and only for display.
    sessions: the outcome of each segment's fit.
    left_out: the sessions that were not fitted, each with the `reason`.
    moving: the parameters whose values differ between epochs. `parameters` has their weighted means.
    systematics: the sources of δ's systematic error, each with its `size`.
    null_tests: the tests of quantities that must be zero.
    injection: the outcome of adding a fake violation, if the user asked for one. δ here then includes that violation.
    conventions: for the scale, difference, sign, axes, gravity_sign and clock_offset of the files, a `status` of
        "confirmed", "contradicted" or "assumed", and the `finding` behind it.
    source: where the sessions were, and their own settings. `run` repeats a result from this and from `settings`.
    corrections: how far the subtraction of each term of the measurement equation has moved δ, by the term's name.
    blinding: for a blind analysis, the fingerprint of its `key`, and once it has been `unblinded`, the record of that.

    Values are in SI units, and δ is dimensionless. Here one orbit is fitted, with the instrument's other defects given
    as priors:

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
    corrections: Mapping[str, float] = field(factory=dict)
    blinding: Blinding | None = None
    _previous: tuple[Diagnostic, ...] = previous_diagnostics_field()

    def __attrs_post_init__(self) -> None:
        """Make `diagnostics`, `warnings` and `trusted` agree, whichever of them the caller gave or changed."""
        diagnostics = _reconcile_diagnostics(self)
        object.__setattr__(self, "diagnostics", diagnostics)
        object.__setattr__(self, "_previous", diagnostics)
        object.__setattr__(self, "warnings", tuple(map(_as_alert, diagnostics)))
        object.__setattr__(self, "trusted", not has_doubt(diagnostics))

    @property
    def blind(self) -> bool:
        """Whether δ includes the hidden offset of a blind analysis."""
        return self.blinding is not None and self.blinding.unblinded is None

    def to_frame(self, table: str = "parameters") -> Any:
        """Return one of the result's tables as a pandas DataFrame. Raises InputError if pandas is not installed.

        table: "parameters" and "segments" are indexed by name. "budget" has a row for each source of δ's statistical
            and systematic error, and "diagnostics" one for each note, warning and doubt.
        """
        from microscope_core.notebook.results import frame_of

        return frame_of(self, table)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write result.json to `folder`, from which `load_result` reads it again, and return the file's path."""
        from microscope_core.notebook.results import save

        return save(self, Path(folder))

    def write_report(self, path: str | os.PathLike[str]) -> Path:
        """Write the HTML report to `path`, or to report.html in it if that is a folder, and return the page's path."""
        from microscope_core.notebook.results import write_report

        return write_report(self, Path(path))

    def __repr__(self) -> str:
        """Return the verdict, a line for each parameter, and the warnings."""
        lines = [", ".join(["Result", *marks_of(blind=self.blind, trusted=self.trusted)]) + ":"]
        for name, estimate in _results_first(self).items():
            line = f"{name} = {estimate.value:.6g} ± {estimate.sigma:.2g} {estimate.unit}".rstrip()
            if estimate.systematic:
                line += f" ± {estimate.systematic:.2g} syst"
            if name == self.headline:
                line += incomplete_budget_note(self)
            if estimate.correlation is not None:
                line += f" ({describe_signal(estimate)})"
            lines.append(line)
        lines += [f"Warning: {alert.message}" for alert in self.warnings]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        """Return the table of parameters, with the warnings under it, that a notebook displays."""
        header, rows = parameter_table(self)
        signals = [f"The signal {name} is {describe_signal(one)}." for name, one in signals_of(self).items()]
        warnings = [f"Warning: {alert.message}" for alert in self.warnings]
        return html_table(header, rows, [*signals, *warnings], trusted=self.trusted, blind=self.blind)


def incomplete_budget_note(result: Result) -> str:
    """Return the text that must follow δ's errors if a source of systematic error has an unknown size, or else ""."""
    unknown = sum(line.size is None for line in result.systematics)
    return f", syst INCOMPLETE: {unknown} of {len(result.systematics)} lines unknown" if unknown else ""


def signals_of(result: Result) -> dict[str, Estimate]:
    """Return the parameters of the signals that were fitted beside δ, by name."""
    return {name: estimate for name, estimate in result.parameters.items() if estimate.correlation is not None}


def describe_signal(estimate: Estimate) -> str:
    """Return the clause that gives a signal's significance and its correlation with δ."""
    return f"{abs(estimate.value) / estimate.sigma:.1f}σ from zero, correlation with δ {estimate.correlation:+z.2f}"


def _results_first(result: Result) -> dict[str, Estimate]:
    """Return the parameters in the order in which they are shown: δ, then any signals, and then the instrument's."""
    delta = {name: estimate for name, estimate in result.parameters.items() if name == result.headline}
    return {**delta, **signals_of(result), **result.parameters}


def _as_alert(diagnostic: Diagnostic) -> Alert:
    """Return a diagnostic as `Result.warnings` shows it, in which form a note cannot be told from a warning."""
    return Alert(diagnostic.code, diagnostic.message, diagnostic.doubt)


def _as_diagnostic(alert: Alert) -> Diagnostic:
    """Return an alert as a diagnostic, which is either a doubt or a warning."""
    return Diagnostic(alert.code, "doubt" if alert.doubt else "warning", alert.message)


def _reconcile_diagnostics(result: Result) -> tuple[Diagnostic, ...]:
    """Return the diagnostics of a newly built result, whose caller may have changed `warnings` or `trusted` instead.

    `attrs.evolve` passes all three to the constructor. The field `_previous` holds the diagnostics of the result that
    was copied, if any, and so tells which of the three were changed.
    """
    diagnostics = tuple(result.diagnostics)
    diagnostic_of_alert = {_as_alert(one): one for one in (*result._previous, *diagnostics)}
    if diagnostics == result._previous:
        # The diagnostics were not changed, so the warnings decide. A known one keeps its exact severity.
        diagnostics = tuple(diagnostic_of_alert.get(alert) or _as_diagnostic(alert) for alert in result.warnings)
    else:
        # The diagnostics were changed. Any warning that was added at the same time joins them.
        diagnostics += tuple(_as_diagnostic(alert) for alert in result.warnings if alert not in diagnostic_of_alert)
    was_trusted = not has_doubt(result._previous)
    if result.trusted == was_trusted:
        return diagnostics
    # The caller has set the verdict itself, so the diagnostics are made to imply it.
    if result.trusted:
        return tuple(evolve(one, severity="warning") if one.doubt else one for one in diagnostics)
    if has_doubt(diagnostics):
        return diagnostics
    return (doubt(Code.METHOD, _SET_BY_CALLER), *diagnostics)


def parameter_table(result: Result) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    """Return the header and the rows, as text, of the table that the terminal, the report and a notebook all show.

    There is a column for the systematic error if any parameter has one, and two for the truth if that is known.
    """
    has_systematic = any(estimate.systematic is not None for estimate in result.parameters.values())
    header = ["parameter", "value", "σ"]
    if has_systematic:
        header.append("syst")
    header += ["unit", "source", "required σ"]
    if result.truth is not None:
        header += ["truth", "pull"]
    rows = []
    for name, estimate in _results_first(result).items():
        row = [name, format_value(estimate.value, estimate.sigma), f"{estimate.sigma:.1e}" if estimate.sigma else "0"]
        if has_systematic:
            row.append("" if estimate.systematic is None else f"{estimate.systematic:.1e}")
        source = estimate.status if estimate.correlation is None else "signal"
        row += [estimate.unit, source, _requirement_cell(estimate, (result.truth or {}).get(name))]
        if result.truth is not None:
            row += _truth_cells(estimate, result.truth.get(name))
        rows.append(tuple(row))
    return tuple(header), rows


def _requirement_cell(estimate: Estimate, truth: float | None) -> str:
    """Return the required σ and whether it is met, as text, which is empty if there is no requirement."""
    return "" if estimate.required is None else f"{estimate.required:.1e} ({requirement_verdict(estimate, truth)})"


def requirement_verdict(estimate: Estimate, truth: float | None) -> str:
    """Return whether an estimate's σ meets its requirement, and how far off it is if a simulation shows it wrong."""
    verdict = "met" if estimate.meets_required else "NOT met"
    pull = abs(estimate.value - truth) / estimate.sigma if truth is not None and estimate.sigma else 0.0
    if pull < _WRONG_PULL:
        return verdict
    return f"σ met, but {pull:.0f}σ off" if estimate.meets_required else f"{verdict}, and {pull:.0f}σ off"


def _truth_cells(estimate: Estimate, truth: float | None) -> tuple[str, str]:
    """Return the true value and the pull, (estimate − truth)/σ, as text. Each is empty if it does not exist."""
    if truth is None:
        return "", ""
    pull = f"{(estimate.value - truth) / estimate.sigma:+.2f}" if estimate.sigma else ""
    return format_value(truth, estimate.sigma), pull
