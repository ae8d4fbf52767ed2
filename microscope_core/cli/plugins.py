"""`microscope plugins` and its subcommands `check` and `new`.

A plugin is an installed method of one of five kinds: a gap filler, an estimator, a term of the measurement equation
(a systematic), a calibration, or a reader of sessions. The bare command lists the plugins. `check` tests whether one
keeps the contract of its kind, and `new` writes a package to start from.
`microscope_core.testing` does the work of both.
"""

import json
from pathlib import Path
from typing import Annotated

import typer

from microscope_core.cli import terminal
from microscope_core.errors import AnalysisError

# The values of --kind, as the help shows them.
KINDS = "gapfill|estimator|systematic|calibration|reader"

app = typer.Typer(rich_markup_mode=None)


@app.callback(invoke_without_command=True, epilog="Example: microscope plugins --json")
def list_plugins(context: typer.Context, as_json: terminal.AsJson = False) -> None:
    """List the installed methods, check one, or start a new one.

    A plugin is an installed method of one of five kinds. A 'gapfill' fills the gaps of a series, and an 'estimator'
    makes a fit. A 'systematic' is a term in the model of the measured acceleration, a 'calibration' measures parameters
    of the instrument, and a 'reader' reads the satellite's recordings from files.

    With no subcommand, this lists every plugin with its kind, its package, a summary, and its options with their
    defaults. docs/plugins.md says how to write one.
    """
    # Typer also calls this function before `check` and `new`.
    if context.invoked_subcommand:
        return
    from microscope_core.hookspecs import PLUGIN_API
    from microscope_core.registry.discovery import HOOKS, installed_plugins
    from microscope_core.registry.methods import load_all
    from microscope_core.registry.options import options_of

    methods = []
    problems = []  # a sentence about each plugin that fails to load
    for kind in HOOKS:
        methods_of_kind, problems_of_kind = load_all(kind)
        methods += methods_of_kind
        problems += problems_of_kind
    header = ("name", "kind", "distribution", "version", "summary")
    rows = [(method.name, method.kind, method.distribution, method.version, method.summary) for method in methods]
    all_options = [options_of(method) for method in methods]
    if as_json:
        plugins = [
            {**dict(zip(header, row, strict=True)), "options": options}
            for row, options in zip(rows, all_options, strict=True)
        ]
        document = {
            "format": 1,
            "api": PLUGIN_API,
            "plugins": plugins,
            "problems": [*installed_plugins().problems, *problems],
        }
        typer.echo(json.dumps(document, indent=2, default=str))
    else:
        option_cells = (" ".join(f"{key}={value}" for key, value in options.items()) for options in all_options)
        full_rows = [(*row, cell) for row, cell in zip(rows, option_cells, strict=True)]
        terminal.print_table((*header, "options"), full_rows)
    terminal.warn(problems)


@app.command(epilog="Example: microscope plugins check mecm --kind estimator")
def check(
    name: Annotated[str, typer.Argument(help="The name of an installed plugin, as `microscope plugins` lists it.")],
    kind: Annotated[
        str | None,
        typer.Option(
            metavar=KINDS,
            help="Check only the plugin of this kind. By default every plugin with this name is checked; mecm, for "
            "example, is both an estimator and a gap filler.",
        ),
    ] = None,
    option: terminal.MethodOptions = None,
) -> None:
    """Test whether a plugin does what its kind requires.

    This runs the standard checks for the plugin's kind, and needs no data of yours. It prints the outcome of each
    check, with the reason for any failure.

    The exit status is 0 if every check passed, apart from failures that the plugin itself declares as known. It is 1 if
    any other check failed, and 2 if the name or a flag is not valid.
    """
    from microscope_core.testing.runner import checks

    plugin_checks = checks(name, kind, options=terminal.parse_options(option))
    rows = []
    failed = []
    with terminal.progress_bar() as progress:
        for index, plugin_check in enumerate(plugin_checks):
            progress(str(plugin_check), index, len(plugin_checks))
            outcome, detail = plugin_check.verdict()
            rows.append((plugin_check.kind, plugin_check.name, outcome, detail))
            if outcome == "FAILED":
                failed.append(plugin_check.name)
    terminal.print_table(("kind", "check", "result", "detail"), rows)
    if failed:
        raise AnalysisError(f"{name} fails {', '.join(failed)}.")


@app.command(epilog="Example: microscope plugins new spline --kind gapfill --out my-plugin")
def new(
    name: Annotated[
        str,
        typer.Argument(
            help="The name of the new method. It must start with a letter, and may hold lower-case letters, digits "
            "and underscores."
        ),
    ],
    kind: Annotated[
        str,
        typer.Option(
            metavar=KINDS, help="The kind of plugin to write. `microscope plugins --help` explains the five kinds."
        ),
    ],
    out: Annotated[
        Path,
        typer.Option(
            metavar="DIR", help="The folder in which to write the package. No existing file is ever overwritten."
        ),
    ],
) -> None:
    """Write a Python package from which to start a new plugin.

    The package holds a small working method for you to edit, a test and a README. The command then prints how to
    install the package and how to check it.
    """
    import shlex

    from microscope_core.testing.scaffold import write_package

    method_file = write_package(name, kind, out)
    folder = shlex.quote(str(out.absolute()))
    terminal.print_status(f"Wrote {out}; the method is in {method_file}. Next:\n  pip install -e {folder}")
    terminal.print_status(f"  microscope plugins check {name}")
