"""The `microscope` command. Each command's module imports heavy libraries only when it runs."""

import logging
import sys

import typer

from microscope_core.errors import InputError, MicroscopeError

app = typer.Typer(
    help="Analyse MICROSCOPE sessions, or any series with coloured noise and gaps.",
    epilog="Example: microscope demo",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


@app.callback()
def _start() -> None:
    logging.basicConfig(format="Notice: %(message)s")


def main() -> None:
    """Exit with 0 when done, 1 when the analysis failed, and 2 on bad input or usage."""
    from microscope_core.cli.terminal import printable

    try:
        app(prog_name="microscope")
    except MicroscopeError as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        print("Error: out of memory. Cut the data into shorter segments, or use fewer workers.", file=sys.stderr)
        sys.exit(1)
