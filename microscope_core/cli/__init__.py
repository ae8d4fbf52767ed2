"""The `microscope` command: the Typer application and its entry point, `main`.

Each subcommand has a module of its own name, which defines the function `command` and an `EXAMPLE` for the end of its
help. The docstring of `command` is the help text. Heavy libraries are imported inside `command`, so that `--help`
answers at once. Other installed packages can add subcommands through entry points.
"""

import logging
import os
import sys
from typing import Annotated

import typer

from microscope_core.cli import (
    compare,
    demo,
    fill,
    fit,
    forecast,
    inspect,
    plugins,
    publish,
    report,
    robustness,
    run,
    scan,
    simulate,
    unblind,
)
from microscope_core.cli.spelling import with_spelling
from microscope_core.cli.terminal import print_status
from microscope_core.errors import InputError, MicroscopeError
from microscope_core.registry import installation

# The group of entry points through which other packages add subcommands.
_ENTRY_POINT_GROUP = "microscope.commands"

app = typer.Typer(
    help="Analyse the data of the MICROSCOPE satellite, or any series with coloured noise and gaps.\n\n"
    "MICROSCOPE tested the equivalence principle by measuring the Eötvös parameter δ, the relative difference "
    "of two masses' free-fall accelerations. Its data come in sessions, each one uninterrupted recording, and "
    "a campaign is a set of sessions that are analysed together. Start with `demo`, which needs no data. For "
    "a campaign, use `inspect` and then `run`. For a series of your own, use `fit`, `fill` or `scan`.\n\n"
    "`microscope COMMAND --help` explains each command. The pages that it names, such as docs/campaign.md, "
    "are in the project's source folder. The exit status is 0 on success, 1 if the analysis failed, and 2 if "
    "the input or a flag is not valid.",
    epilog="Example: microscope demo",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _print_version(wanted: bool) -> None:
    """Print the installed version and exit, if --version was given."""
    if wanted:
        typer.echo(f"microscope {installation.version_of('microscope-core')}")
        raise typer.Exit


# This callback only declares the options that come before a subcommand.
@app.callback()
def _global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


for _module in (demo, run, inspect, robustness, unblind, publish, fit, fill, scan, simulate, forecast, compare, report):
    _name = _module.__name__.rpartition(".")[2]
    # A line that holds only \b tells click not to re-wrap the paragraph after it.
    app.command(_name, epilog=f"\b\nExample:\n  {_module.EXAMPLE}")(_module.command)
app.add_typer(plugins.app, name="plugins")


class _NoticeHandler(logging.Handler):
    """A logging handler that prints each distinct message of the library once, on standard error.

    An analysis reads each data file several times, and would otherwise repeat every notice about that file.
    """

    def __init__(self) -> None:
        super().__init__()
        self._printed: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        """Print the record's message, unless the same message was printed before."""
        message = record.getMessage()
        if message not in self._printed:
            self._printed.add(message)
            print_status(f"Notice: {message}")


def _add_installed_commands() -> None:
    """Add the subcommands that other installed packages offer.

    Each entry point names a function for Typer. An entry point is skipped silently if its name is taken or its object
    is not callable, and with a notice if it fails to load.
    """
    taken = {command.name for command in app.registered_commands} | {"plugins"}
    for entry_point in installation.entry_points(_ENTRY_POINT_GROUP):
        if entry_point.name in taken:
            continue
        try:
            command = entry_point.load()
            if not callable(command):
                continue
            # A signature that Typer cannot take would stop every command, so try it in a scratch application first.
            trial_app = typer.Typer()
            trial_app.command()(command)
            typer.main.get_command(trial_app)
            app.command(entry_point.name)(command)
            taken.add(entry_point.name)
        except (Exception, SystemExit) as error:
            print_status(f"Notice: The command {entry_point.name} failed to load ({error!r}). Mend or uninstall it.")


_add_installed_commands()


def main() -> None:
    """Run the command line. Exit with 0 when done, 1 when the analysis failed, and 2 on bad input or usage."""
    logging.getLogger("microscope_core").addHandler(_NoticeHandler())
    # No command opens a window, and Matplotlib would fail on import if this named a backend that is not installed.
    os.environ.pop("MPLBACKEND", None)
    sys.stdout = with_spelling(sys.stdout)
    sys.stderr = with_spelling(sys.stderr)
    try:
        app(prog_name="microscope")
    except MicroscopeError as error:
        print_status(f"Error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        print_status("Error: out of memory. Cut the data into shorter segments, or use fewer workers.")
        sys.exit(1)
