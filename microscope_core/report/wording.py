"""The sentences and tables that describe a campaign's result, on the terminal and in the HTML report.

δ is the Eötvös parameter, which measures a violation of the equivalence principle (EP). A session is one continuous
recording of the satellite, and a segment is a part of a session that is fitted by itself. `result.headline` names the
parameter that the analysis is about, which is normally δ. A null test measures something that should be zero if the
analysis is right.
"""

from collections import Counter
from collections.abc import Sequence

from microscope_core.data.estimate import decimal_exponent, format_value
from microscope_core.data.markup import BLIND, NOT_TRUSTED
from microscope_core.data.result import (
    BudgetLine,
    NullTest,
    Result,
    describe_signal,
    incomplete_budget_note,
    signals_of,
)
from microscope_core.data.session_result import Event, SessionResult

# The header of a table, and its rows of formatted cells.
Table = tuple[tuple[str, ...], list[tuple[str, ...]]]

# The last item in the list of what the systematic error leaves out. It holds for every result.
_NEVER_ESTIMATED = (
    "whatever is neither modelled nor declared, such as magnetism, the satellite's own gravity and errors of Ω"
)
# The labels of those kinds of event whose stored name does not say what was found and what was done about it.
_EVENT_LABELS: dict[str, str] = {"frozen": "frozen, masked", "drift": "warm-up, fitted"}
# The most events of one kind that get a row each in a session's table. More share one row, to keep the table short.
_MAX_EVENT_ROWS = 12
# How many contributions to the statistical error the summary names. The report's figure shows them all.
_MAX_CONTRIBUTIONS = 4
# The value that is shown for each convention of the data files, if the user's settings do not state one.
_USUAL_CONVENTIONS = {
    "scale": "1",
    "difference": "half",
    "sign": "1",
    "axes": "xyz",
    "gravity_sign": "1",
    "clock_offset": "0",
}


def parameter_symbol(name: str) -> str:
    """Return "δ" for the Eötvös parameter's stored name, and any other name unchanged."""
    return "δ" if name == "delta_x" else name


def headline(result: Result) -> str:
    """Return the main result as one line, such as "δ = (1.02 ± 0.13 stat ± 0.05 syst)e-14".

    The numbers share one exponent, and are given to the second digit of the statistical error. A note follows if the
    systematic error has contributions of unknown size.
    """
    if result.headline is None:
        return "δ was not measured."
    estimate = result.parameters[result.headline]
    exponent = decimal_exponent(max(abs(estimate.value), estimate.sigma))
    decimals = max(exponent - decimal_exponent(estimate.sigma) + 1, 1)

    def format_mantissa(number: float) -> str:
        return f"{number / 10**exponent:.{decimals}f}"

    value = format_mantissa(estimate.value)
    errors = format_mantissa(estimate.sigma)
    if estimate.systematic is not None:
        errors += f" stat ± {format_mantissa(estimate.systematic)} syst"
    symbol = f"{BLIND} {parameter_symbol(result.headline)}" if result.blind else parameter_symbol(result.headline)
    return f"{symbol} = ({value} ± {errors})e{exponent}{incomplete_budget_note(result)}"


def signal_lines(result: Result) -> list[str]:
    """Return a line for each parameter of a signal that was fitted beside δ, with its significance and correlation."""
    lines = []
    for name, estimate in signals_of(result).items():
        with_error = f"{format_value(estimate.value, estimate.sigma)} ± {estimate.sigma:.1e} {estimate.unit}".rstrip()
        lines.append(f"{name} = {with_error}: {describe_signal(estimate)}")
    return lines


def trust_sentence(result: Result) -> str:
    """Return the sentence that says whether the result passed its own checks."""
    if result.trusted:
        return "Trusted: no check gives a reason to doubt these errors."
    return f"{NOT_TRUSTED}, for the reasons above."


def summary_lines(result: Result) -> list[str]:
    """Return a line on the method, and then a line on each of these that the result has.

    They are the sessions left out, the cleaning, the segments' agreement, the statistical and the systematic error,
    the null tests, and a fake signal that was injected to test the analysis.
    """
    lines = [_method_line(result)]
    if result.left_out:
        causes = Counter(session.cause for session in result.left_out)
        lines.append(f"Sessions left out: {', '.join(f'{count} {cause}' for cause, count in causes.items())}.")
    lines += _cleaning_lines(result)
    agreement = result.agreement.get(result.headline or "")
    if agreement:
        lines.append(
            f"Agreement of the segments: χ² = {agreement.chi2:.1f}, dof = {agreement.dof}, p = {agreement.p_value:.2g}."
        )
    if result.budget:
        first_contributions = list(result.budget.items())[:_MAX_CONTRIBUTIONS]
        listed = ", ".join(f"{name} {sigma:.1e}" for name, sigma in first_contributions)
        ending = ", …" if len(result.budget) > _MAX_CONTRIBUTIONS else "."
        lines.append(f"Statistical error: {listed}{ending}")
    if result.systematics:
        omissions = [line.name for line in result.systematics if line.size is None]
        omissions.append(f"and {_NEVER_ESTIMATED}" if omissions else _NEVER_ESTIMATED)
        lines.append(f"The systematic error leaves out {'; '.join(omissions)}.")
    if result.null_tests:
        outcomes = ", ".join(f"{test.name} {_format_outcome(test)}" for test in result.null_tests)
        lines.append(f"Null tests, as p-values: {outcomes}.")
    injection = result.injection
    if injection and result.headline:
        error_in_sigmas = (injection.recovered - injection.added) / result.parameters[result.headline].sigma
        lines.append(
            f"Injected δ = {injection.added:.4g}; {injection.recovered:.4g} came back ({error_in_sigmas:+z.2f}σ off). "
            f"Without it, δ = {injection.without:.4g}."
        )
    return lines


def _method_line(result: Result) -> str:
    """Return the line that says which method was used, on how many sessions, and whether the iteration converged."""
    settings = result.settings
    plugin_names = [name for name in (settings.estimator, settings.gapfill) if name]
    method = "+".join(plugin_names) or f"GLS with {settings.noise} noise"
    if settings.fill == "data":
        method += " fill=data"
    scheme = "one joint fit" if settings.joint else f"{len(result.passes)} passes"
    state = "converged" if result.converged else "NOT converged"
    count = len(result.sessions)
    noun = "sessions" if count > 1 else "session"
    return f"{method} on {count} {noun}; {scheme}, {state}; error propagation: {settings.propagate}."


def _format_outcome(test: NullTest) -> str:
    """Return a null test's p-value, marked if the test failed; or "unknown" if it passed on only part of the data."""
    if not test.passed:
        return f"{test.p_value:.2g} FAILED"
    return f"{test.p_value:.2g}" if test.known else "unknown"


def null_test_table(result: Result) -> Table:
    """Return the header and rows that show each null test's p-value and finding."""
    rows: list[tuple[str, ...]] = [(test.name, _format_outcome(test), test.finding) for test in result.null_tests]
    return ("test", "p-value", "what was measured"), rows


def convention_table(result: Result) -> Table:
    """Return the header and rows that show each convention's value, and whether the data confirm it.

    A convention is an assumption about the data files, such as the sign or the scale of the accelerations.
    """
    rows: list[tuple[str, ...]] = []
    for name, check in result.conventions.items():
        stated = getattr(result.settings.conventions, name, None)
        value = _USUAL_CONVENTIONS.get(name, "") if stated is None else stated
        rows.append((name, value if isinstance(value, str) else f"{value:g}", check.status, check.finding))
    return ("convention", "value", "status", "evidence"), rows


def systematics_table(result: Result) -> Table:
    """Return the header and rows that show each source of δ's systematic error.

    The column "in step with g_x" holds the measured part of the disturbance that follows the Earth's gravity along the
    sensitive axis, as a violation of the EP would.
    """
    rows: list[tuple[str, ...]] = []
    for line in result.systematics:
        averages_down = ""
        if line.size:
            averages_down = "no" if line.common else "yes"
        level = "" if line.level is None else f"{line.level:.2g} ± {line.level_sigma:.1g} {line.level_unit}"
        rows.append((line.name, _format_size(line), averages_down, level, explain_line(line)))
    return ("systematic", "1σ in δ", "averages down", "in step with g_x", "how it was found"), rows


def _format_size(line: BudgetLine) -> str:
    """Return the size of one source of systematic error, or the upper bound on it if it was not seen."""
    if line.size is None:
        return "unknown"
    if line.upper_bound is not None:
        return f"< {line.upper_bound:.1e}"
    return f"{line.size:.1e}" if line.size else "not counted"


def explain_line(line: BudgetLine) -> str:
    """Return how the size of a source of systematic error was found, or if it is unknown, what would settle it."""
    if line.remedy:
        return f"{line.method}. To settle it, {line.remedy}"
    return line.method if line.upper_bound is None else f"{line.method}; the bound is at 95 %, and is not counted"


def correction_table(result: Result) -> Table:
    """Return the header and rows that show how far the subtraction of each term has moved δ."""
    sigma = result.parameters[result.headline].sigma if result.headline else 1.0
    rows: list[tuple[str, ...]] = [
        (name, f"{size:+.2e}", f"{size / sigma:+z.2f}") for name, size in result.corrections.items()
    ]
    return ("correction", "change of δ", "in σ"), rows


def format_dates(session: SessionResult) -> str:
    """Return the dates of a segment's first and last samples, to the minute, or "" if the result lacks them."""
    return " to ".join(date[:16].replace("T", " ") for date in session.dates)


def _cleaning_lines(result: Result) -> list[str]:
    """Return one line that counts the disturbances found in all sessions, or no line if there were none.

    Outliers that plain σ-clipping masked are not counted. A "leap" is a step.
    """
    kinds = Counter(event.kind for session in result.sessions for event in session.events)
    counts = (
        (kinds["leap"], "leap", "leaps"),
        (kinds["glitch"], "glitch", "glitches"),
        (sum(len(session.lines) for session in result.sessions), "spectral line", "spectral lines"),
        (kinds["noise"], "stretch of other noise", "stretches of other noise"),
        (kinds["frozen"], "frozen stretch", "frozen stretches"),
        (kinds["drift"], "decay of a warm-up", "decays of a warm-up"),
    )
    found = [f"{count} {singular if count == 1 else plural}" for count, singular, plural in counts if count]
    return [f"Besides the outliers, the cleaning dealt with {', '.join(found)}."] if found else []


def event_table(session: SessionResult) -> Table:
    """Return the header and rows that show the disturbances and the spectral lines that were found in one session.

    Each event has its own row, except that all glitches share one, and so do the events of any kind that is too
    frequent to list.
    """
    glitches = [event for event in session.events if event.kind == "glitch"]
    others = [event for event in session.events if event.kind != "glitch"]
    counts = Counter(event.kind for event in others)
    frequent_kinds = [kind for kind, count in counts.items() if count > _MAX_EVENT_ROWS]

    rows = []
    for kind in frequent_kinds:
        events = [event for event in others if event.kind == kind]
        rows.append(_event_group_row(f"{_EVENT_LABELS.get(kind, kind)}: {len(events)}", events))
    rows += [_event_row(event) for event in others if event.kind not in frequent_kinds]
    if glitches:
        threshold = f", down to {session.glitch_threshold:.1f}σ" if session.glitch_threshold else ""
        rows.append(_event_group_row(f"glitches: {len(glitches)}{threshold}", glitches))
    for line in session.lines:
        rows.append((f"line at {line.label}", f"{line.frequency:.5g} Hz", "", f"{line.amplitude:.2e}"))
    return ("disturbance", "time or frequency", "duration (s)", "size (m/s²)"), rows


def _event_row(event: Event) -> tuple[str, ...]:
    """Return one event's cells: its label, its time, its duration in seconds and its size."""
    label = _EVENT_LABELS.get(event.kind, event.kind)
    if event.relaxations:
        label += " that relaxes"
    if event.given:  # listed by the user, and not detected
        label += " (given)"
    if event.kind == "noise":
        size = f"× {event.size:.2f}"  # a ratio to the usual noise amplitude
    elif event.kind == "frozen":
        size = ""
    else:
        size = f"{event.size:.2e}"
    return label, f"{event.time:.0f} s", f"{event.duration:.0f}", size


def _event_group_row(label: str, events: Sequence[Event]) -> tuple[str, ...]:
    """Return the cells that sum up several events: `label`, no time, their total duration and their largest size."""
    seconds = sum(event.duration for event in events)
    largest = max((event.size for event in events), key=abs)
    return label, "", f"{seconds:.0f}", f"up to {largest:.2e}"


def segment_table(result: Result) -> Table:
    """Return the header and rows that show each EP segment's start, length, masked fraction and own estimates.

    The estimates are of δ, and of any parameter that the settings let differ between the segments.
    """
    candidates = (result.headline, *result.settings.per_session)
    names = list(dict.fromkeys(name for name in candidates if name))
    header = ["segment", "start (UTC)", "orbits", "masked"]
    for name in names:
        header += [name, "σ"]
    rows = []
    for session in result.sessions:
        if not session.science:  # a calibration
            continue
        row = [
            session.name,
            format_dates(session).partition(" to ")[0],
            f"{session.orbits:.1f}",
            f"{session.masked:.1%}",
        ]
        for name in names:
            estimate = session.parameters.get(name)
            row += [format_value(estimate.value, estimate.sigma), f"{estimate.sigma:.1e}"] if estimate else ["", ""]
        rows.append(tuple(row))
    return tuple(header), rows
