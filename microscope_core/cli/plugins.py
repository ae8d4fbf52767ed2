"""`microscope plugins`, with `check` and `new`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from microscope_core.cli import terminal
from microscope_core.errors import AnalysisError

KINDS = "gapfill|estimator|systematic|calibration"

app = typer.Typer(rich_markup_mode=None)


@app.callback(invoke_without_command=True, epilog="Example: microscope plugins --json")
def listing(context: typer.Context, as_json: terminal.AsJson = False) -> None:
    """List the installed methods and their options; check one; or start a new one."""
    if context.invoked_subcommand:
        return
    from microscope_core.hookspecs import PLUGIN_API
    from microscope_core.registry.discovery import HOOKS, installed
    from microscope_core.registry.methods import load_all
    from microscope_core.registry.options import options_of

    loaded = [load_all(kind) for kind in HOOKS]
    methods = [method for found, _ in loaded for method in found]
    problems = [problem for _, found in loaded for problem in found]
    header = ("name", "kind", "distribution", "version", "summary")
    rows = [(method.name, method.kind, method.distribution, method.version, method.summary) for method in methods]
    options = [options_of(method) for method in methods]
    if as_json:
        plugins = [
            {**dict(zip(header, row, strict=True)), "options": own} for row, own in zip(rows, options, strict=True)
        ]
        document = {"format": 1, "api": PLUGIN_API, "plugins": plugins, "problems": [*installed().problems, *problems]}
        typer.echo(json.dumps(document, indent=2, default=str))
    else:
        written = (" ".join(f"{key}={value}" for key, value in own.items()) for own in options)
        terminal.print_table((*header, "options"), [(*row, text) for row, text in zip(rows, written, strict=True)])
    terminal.warn(problems)


@app.command(epilog="Example: microscope plugins check mecm --kind estimator")
def check(
    name: Annotated[str, typer.Argument(help="An installed plugin.")],
    kind: Annotated[str | None, typer.Option(metavar=KINDS, help="Every kind of that name by default.")] = None,
    option: terminal.MethodOptions = None,
) -> None:
    """Run the conformance checks on a plugin."""
    from microscope_core.testing.runner import checks

    wanted = checks(name, kind, options=terminal.parse_options(option))
    with terminal.progress_bar() as progress:
        verdicts: list[tuple[str, str]] = []
        for one in wanted:
            progress(str(one), len(verdicts), len(wanted))
            verdicts.append(one.verdict())
    rows = [(one.kind, one.name, *verdict) for one, verdict in zip(wanted, verdicts, strict=True)]
    terminal.print_table(("kind", "check", "result", "detail"), rows)
    if failed := [one.name for one, (result, _) in zip(wanted, verdicts, strict=True) if result == "FAILED"]:
        raise AnalysisError(f"{name} fails {', '.join(failed)}.")


@app.command(epilog="Example: microscope plugins new spline --kind gapfill --out my-plugin")
def new(
    name: Annotated[str, typer.Argument(help="The method's name: lower-case letters, digits and _.")],
    kind: Annotated[str, typer.Option(metavar=KINDS, help="The contract that it will meet.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The package's folder. No file is ever overwritten.")],
) -> None:
    """Write an installable package with a small working method, a test and a README."""
    import shlex

    from microscope_core.testing.scaffold import write_package

    package = write_package(name, kind, out)
    folder = shlex.quote(str(out.absolute()))
    terminal.tell(f"Wrote {out}; the method is in {package}. Next:\n  pip install -e {folder}")
    terminal.tell(f"  microscope plugins check {name}")
