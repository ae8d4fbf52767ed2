"""The sentences and tables that the terminal and the page share."""

from collections import Counter

from microscope_core.data.result import Result, shown


def symbol(name: str) -> str:
    return "δ" if name == "delta_x" else name


def headline(result: Result) -> str:
    if result.headline is None:
        return "δ was not measured."
    estimate = result.parameters[result.headline]
    exponent = int(f"{max(abs(estimate.value), estimate.sigma):e}".partition("e")[2])
    decimals = max(exponent - int(f"{estimate.sigma:e}".partition("e")[2]) + 1, 1)
    value, sigma = (f"{number / 10**exponent:.{decimals}f}" for number in (estimate.value, estimate.sigma))
    return f"{symbol(result.headline)} = ({value} ± {sigma})e{exponent}"


def summary(result: Result) -> list[str]:
    settings = result.settings
    method = settings.estimator + (f"+{settings.gapfill}" if settings.gapfill else "") if settings.estimator else ""
    scheme = "one joint fit" if settings.joint else f"{len(result.passes)} passes"
    state = "converged" if result.converged else "NOT converged"
    count = f"{len(result.sessions)} session{'s' * (len(result.sessions) > 1)}"
    lines = [f"{method} on {count}; {scheme}, {state}; error propagation: {settings.propagate}."]
    if result.left_out:
        causes = Counter(session.cause for session in result.left_out)
        lines.append(f"Sessions left out: {', '.join(f'{count} {cause}' for cause, count in causes.items())}.")
    if agreed := result.agreement.get(result.headline or ""):
        lines.append(
            f"Agreement of the segments: χ² = {agreed.chi2:.1f}, dof = {agreed.dof}, p = {agreed.p_value:.2g}."
        )
    if result.budget:
        shares = ", ".join(f"{name} {share:.1e}" for name, share in list(result.budget.items())[:4])
        lines.append(f"Error budget: {shares}{', …' if len(result.budget) > 4 else '.'}")
    return lines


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
