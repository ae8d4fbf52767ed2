"""`microscope forecast`: print the errors that a planned campaign is expected to give."""

import json
from typing import TYPE_CHECKING, Annotated

import typer

from microscope_core.cli import terminal

if TYPE_CHECKING:
    from microscope_core.data.forecast import Forecast

EXAMPLE = "microscope forecast flight --target 1e-15"


def command(
    scenario: Annotated[
        str,
        typer.Argument(
            help="The name of a ready-made scenario (demo, paper, worst-case, flight or rough), or a scenario file "
            "(.toml) of your own. docs/simulation.md describes both."
        ),
    ],
    target: Annotated[
        float | None,
        typer.Option(
            metavar="SIGMA",
            help="The standard error of δ that you want to reach, such as 1e-15. The forecast then also says how "
            "many orbits that takes, and how precise each calibration must be.",
        ),
    ] = None,
    signal: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Allow for this further signal being fitted together with δ. It is the name of an installed term of "
            "the model, which `microscope plugins` lists under the kind 'systematic'. This flag may be "
            "repeated.",
        ),
    ] = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Predict the errors that a planned campaign will give.

    A campaign is a set of the satellite's recordings (sessions), and is described here by a scenario, as for
    `microscope simulate`. The command computes the statistical errors from the scenario's noise spectrum. It simulates
    no noise and makes no fit, so it needs no data. Systematic errors are not included.

    It prints the expected standard error σ of each parameter, and what each calibration adds to the error of the Eötvös
    parameter δ. It then shows how δ's error changes with the spin rate and with the number of orbits. It writes no
    file. docs/forecast.md explains the tables.
    """
    from microscope_core.forecasting.run import forecast
    from microscope_core.io.stored.documents import FORMAT, unstructure

    expected = forecast(scenario, target, signals=signal or ())
    if as_json:
        typer.echo(json.dumps({"format": FORMAT, **unstructure(expected)}, indent=2))
        return
    _print_parameters(expected)
    for name, reason in expected.undetermined.items():
        terminal.print_paragraph(f"{name} is not determined. {reason}")
    if expected.headline is not None:
        _print_delta(expected, expected.parameters[expected.headline].sigma)
    for note in expected.notes:
        terminal.print_paragraph(note)


def _print_parameters(expected: "Forecast") -> None:
    """Print each parameter's expected error, its part in δ's error, and what is required of it."""

    def cell(number: float | None) -> str:
        return "" if number is None else f"{number:.1e}"

    header = ["parameter", "expected σ", "unit", "adds to σ(δ)", "stated requirement", "needed for the target"]
    rows = [
        [name, cell(error.sigma), error.unit, cell(expected.budget.get(name)), cell(error.required)]
        for name, error in expected.parameters.items()
    ]
    rows += [[name, "not determined", "", "", ""] for name in expected.undetermined]
    if expected.precision_needed:
        rows = [[*row, cell(expected.precision_needed.get(row[0]))] for row in rows]
    terminal.print_table(header[: len(rows[0])], rows)


def _print_delta(expected: "Forecast", sigma: float) -> None:
    """Print how δ's error `sigma` changes with the spin rate and the duration, and what the target needs."""
    typer.echo()
    terminal.print_table(
        ["spin, in turns per orbit", "σ(δ)"], [[f"{row.value:g}", f"{row.sigma:.2e}"] for row in expected.by_spin]
    )
    terminal.print_table(
        ["orbits of EP sessions", "σ(δ)"], [[f"{row.value:g}", f"{row.sigma:.2e}"] for row in expected.by_duration]
    )
    terminal.print_paragraph(
        f"Expected σ(δ) = {sigma:.2e} from {expected.orbits:g} orbits. The noise alone gives "
        f"{expected.budget['noise']:.2e}."
    )
    if expected.orbits_needed is not None:
        orbits = f"{expected.orbits_needed:,.0f}" if expected.orbits_needed > 10 else f"{expected.orbits_needed:.2g}"
        terminal.print_paragraph(f"σ(δ) = {expected.target:g} needs {orbits} orbits of EP sessions like these.")
