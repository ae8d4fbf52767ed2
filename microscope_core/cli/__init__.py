"""The `microscope` command. Each command's module imports heavy libraries only when it runs."""

import logging
import sys
from importlib import metadata
from typing import Annotated

import typer

from microscope_core.cli import compare, demo, fill, fit, inspect, plugins, report, run, scan, simulate
from microscope_core.cli.spelling import readable
from microscope_core.cli.terminal import tell
from microscope_core.errors import InputError, MicroscopeError

_COMMANDS = "microscope.commands"

app = typer.Typer(
    help="Analyse MICROSCOPE sessions, or any series with coloured noise and gaps.",
    epilog="Example: microscope demo",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"microscope {metadata.version('microscope-core')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


for _module in (demo, run, inspect, fit, fill, scan, simulate, compare, report):
    app.command(_module.__name__.rpartition(".")[2], epilog=f"\b\nExample:\n  {_module.EXAMPLE}")(_module.command)
app.add_typer(plugins.app, name="plugins")


class _Notices(logging.Handler):
    """Each once, though a session is read several times."""

    def __init__(self) -> None:
        super().__init__()
        self._told: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._told:
            self._told.add(message)
            tell(f"Notice: {message}")


def _add_installed_commands() -> None:
    """Each entry point names a function for Typer. A broken one, or one whose name is taken, is left out."""
    taken = {command.name for command in app.registered_commands} | {"plugins"}
    for point in metadata.entry_points(group=_COMMANDS):
        try:
            if point.name not in taken and callable(command := point.load()):
                (trial := typer.Typer()).command()(command)
                typer.main.get_command(trial)  # a signature that Typer cannot take would stop every command
                app.command(point.name)(command)
                taken.add(point.name)
        except (Exception, SystemExit) as error:
            tell(f"Notice: The command {point.name} failed to load ({error!r}). Mend or uninstall it.")


_add_installed_commands()


def main() -> None:
    """Exit with 0 when done, 1 when the analysis failed, and 2 on bad input or usage."""
    logging.getLogger("microscope_core").addHandler(_Notices())
    sys.stdout, sys.stderr = readable(sys.stdout), readable(sys.stderr)
    try:
        app(prog_name="microscope")
    except MicroscopeError as error:
        tell(f"Error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        tell("Error: out of memory. Cut the data into shorter segments, or use fewer workers.")
        sys.exit(1)
