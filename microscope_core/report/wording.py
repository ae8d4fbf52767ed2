"""The sentences and tables that the terminal and the page share."""

from collections import Counter

from microscope_core.data.markup import NOT_TRUSTED
from microscope_core.data.result import NullTest, Result, SessionResult, incomplete, shown

_NEVER_ESTIMATED = "whatever is not declared, such as magnetism and the satellite's own gravity"
_DONE: dict[str, str] = {"frozen": "frozen, masked", "drift": "warm-up, fitted"}
_MOST_ROWS = 12
_USUAL_CONVENTIONS = {
    "scale": "1",
    "difference": "half",
    "sign": "1",
    "axes": "xyz",
    "gravity_sign": "1",
    "clock_offset": "0",
}


def symbol(name: str) -> str:
    return "δ" if name == "delta_x" else name


def headline(result: Result) -> str:
    if result.headline is None:
        return "δ was not measured."
    estimate = result.parameters[result.headline]
    exponent = int(f"{max(abs(estimate.value), estimate.sigma):e}".partition("e")[2])
    decimals = max(exponent - int(f"{estimate.sigma:e}".partition("e")[2]) + 1, 1)
    value, sigma = (f"{number / 10**exponent:.{decimals}f}" for number in (estimate.value, estimate.sigma))
    if estimate.systematic is not None:
        sigma += f" stat ± {estimate.systematic / 10**exponent:.{decimals}f} syst"
    return f"{symbol(result.headline)} = ({value} ± {sigma})e{exponent}{incomplete(result)}"


def trust(result: Result) -> str:
    if result.trusted:
        return "Trusted: no check gives a reason to doubt these errors."
    return f"{NOT_TRUSTED}, for the reasons above."


def summary(result: Result) -> list[str]:
    settings = result.settings
    method = "+".join(filter(None, (settings.estimator, settings.gapfill))) or f"GLS with {settings.noise} noise"
    scheme = "one joint fit" if settings.joint else f"{len(result.passes)} passes"
    state = "converged" if result.converged else "NOT converged"
    count = f"{len(result.sessions)} session{'s' * (len(result.sessions) > 1)}"
    lines = [f"{method} on {count}; {scheme}, {state}; error propagation: {settings.propagate}."]
    if result.left_out:
        causes = Counter(session.cause for session in result.left_out)
        lines.append(f"Sessions left out: {', '.join(f'{count} {cause}' for cause, count in causes.items())}.")
    lines += _cleaning(result)
    if agreed := result.agreement.get(result.headline or ""):
        lines.append(
            f"Agreement of the segments: χ² = {agreed.chi2:.1f}, dof = {agreed.dof}, p = {agreed.p_value:.2g}."
        )
    if result.budget:
        shares = ", ".join(f"{name} {share:.1e}" for name, share in list(result.budget.items())[:4])
        lines.append(f"Statistical error: {shares}{', …' if len(result.budget) > 4 else '.'}")
    if result.systematics:
        unknown = [line.name for line in result.systematics if line.size is None]
        lines.append(
            f"The systematic error leaves out {'; '.join([*unknown, 'and ' * bool(unknown) + _NEVER_ESTIMATED])}."
        )
    if result.null_tests:
        chances = ", ".join(f"{test.name} {verdict(test)}" for test in result.null_tests)
        lines.append(f"Null tests, as p-values: {chances}.")
    if (fake := result.injection) and result.headline:
        miss = (fake.recovered - fake.added) / result.parameters[result.headline].sigma
        lines.append(
            f"Injected δ = {fake.added:.4g}; {fake.recovered:.4g} came back ({miss:+z.2f}σ off). "
            f"Without it, δ = {fake.without:.4g}."
        )
    return lines


def verdict(test: NullTest) -> str:
    if not test.passed:
        return f"{test.p_value:.2g} FAILED"
    return f"{test.p_value:.2g}" if test.known else "unknown"


def null_test_table(result: Result) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    return ("test", "p", "finding"), [(test.name, verdict(test), test.finding) for test in result.null_tests]


def convention_table(result: Result) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    """Return the header and rows that show each convention's value, and whether the data confirm it."""
    rows: list[tuple[str, ...]] = []
    for name, check in result.conventions.items():
        stated = getattr(result.settings.conventions, name, None)
        value = _USUAL_CONVENTIONS.get(name, "") if stated is None else stated
        rows.append((name, value if isinstance(value, str) else f"{value:g}", check.status, check.finding))
    return ("convention", "value", "status", "evidence"), rows


def systematics_table(result: Result) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    rows: list[tuple[str, ...]] = []
    for line in result.systematics:
        level = "" if line.level is None else f"{line.level:.2g} ± {line.level_sigma:.1g} {line.level_unit}"
        averages = "" if not line.size else "no" if line.common else "yes"
        rows.append((line.name, "unknown" if line.size is None else f"{line.size:.1e}", averages, level, line.method))
    return ("systematic", "1σ in δ", "averages down", "in step with g_x", "how it was found"), rows


def _cleaning(result: Result) -> list[str]:
    kinds = Counter(event.kind for session in result.sessions for event in session.events)
    counts = (
        (kinds["leap"], "leap", "leaps"),
        (kinds["glitch"], "glitch", "glitches"),
        (sum(len(session.lines) for session in result.sessions), "line", "lines"),
        (kinds["noise"], "stretch of other noise", "stretches of other noise"),
        (kinds["frozen"], "frozen stretch", "frozen stretches"),
        (kinds["drift"], "decay of a warm-up", "decays of a warm-up"),
    )
    found = [f"{count} {one if count == 1 else several}" for count, one, several in counts if count]
    return [f"Dealt with beyond the clipping: {', '.join(found)}."] if found else []


def event_table(session: SessionResult) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    """What the search found in one session. The glitches share a row, and so does any crowd."""
    rows: list[tuple[str, ...]] = []
    counts = Counter(event.kind for event in session.events)
    crowds = [kind for kind, count in counts.items() if kind != "glitch" and count > _MOST_ROWS]
    for kind in crowds:
        crowd = [event for event in session.events if event.kind == kind]
        seconds, largest = sum(event.duration for event in crowd), max((event.size for event in crowd), key=abs)
        rows.append((f"{_DONE.get(kind, kind)}: {len(crowd)}", "", f"{seconds:.0f}", f"up to {largest:.2e}"))
    for event in (event for event in session.events if event.kind not in ("glitch", *crowds)):
        size = {"noise": f"× {event.size:.2f}", "frozen": ""}.get(event.kind, f"{event.size:.2e}")
        label = _DONE.get(event.kind, event.kind) + " that relaxes" * bool(event.relaxations) + " (given)" * event.given
        rows.append((label, f"{event.time:.0f} s", f"{event.duration:.0f}", size))
    if glitches := [event for event in session.events if event.kind == "glitch"]:
        lowest = f", down to {session.glitch_threshold:.1f}σ" if session.glitch_threshold else ""
        masked, largest = sum(event.duration for event in glitches), max((event.size for event in glitches), key=abs)
        rows.append((f"glitches: {len(glitches)}{lowest}", "", f"{masked:.0f}", f"up to {largest:.2e}"))
    rows += [
        (f"line at {line.label}", f"{line.frequency:.5g} Hz", "", f"{line.amplitude:.2e}") for line in session.lines
    ]
    return ("found", "at", "seconds", "size (m/s²)"), rows


def segment_table(result: Result) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    """The EP segments, each with δ and whatever else is free to differ between them."""
    names = [*dict.fromkeys(filter(None, (result.headline, *result.settings.per_session)))]
    rows = []
    for session in (session for session in result.sessions if session.science):
        row = [session.name, f"{session.orbits:.1f}", f"{session.masked:.1%}"]
        for estimate in map(session.parameters.get, names):
            row += [shown(estimate.value, estimate.sigma), f"{estimate.sigma:.1e}"] if estimate else ["", ""]
        rows.append(tuple(row))
    return ("segment", "orbits", "masked", *(cell for name in names for cell in (name, "σ"))), rows
