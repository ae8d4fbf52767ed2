"""What the commands share: tables, progress and option parsing. Users' text is never read as markup."""

import re
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from microscope_core.cli.spelling import as_shown
from microscope_core.data.markup import NOT_TRUSTED
from microscope_core.errors import AnalysisError, InputError, MicroscopeError

EstimatorName = Annotated[str | None, typer.Option("--estimator", metavar="NAME", help="Estimator; mecm by default.")]
FillerName = Annotated[
    str | None, typer.Option("--gapfill", metavar="NAME", help="Gap filler, for an estimator that needs complete data.")
]
MethodOptions = Annotated[
    list[str] | None,
    typer.Option("--option", metavar="KEY=VALUE", help="A method's option; `microscope plugins` lists them."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]
Unit = Annotated[str | None, typer.Option("--unit", metavar="SUEP|SUREF", help="The instrument, if both are there.")]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
]
Workers = Annotated[
    int | None,
    typer.Option("--workers", min=1, help="Processes to use; by default as many as cores and free memory allow."),
]
Fresh = Annotated[bool, typer.Option("--fresh", help="Fit every session again, whatever --out has kept.")]
Exact = Annotated[bool, typer.Option("--exact", help="Take no short cut, and set no limit on the work.")]
Noise = Annotated[
    str | None,
    typer.Option(
        "--noise",
        metavar="MODEL",
        help="A sum of white, flicker, walk, powerlaw and ar1; or a file of the PSD.",
    ),
]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with 1 if the answer is not trusted.")]
Seed = Annotated[int, typer.Option("--seed", min=0, help="Seed of every random draw.")]


_COLUMNS = 100


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: ascii(found[0])[1:-1], text)


def parse_options(written: Iterable[str] | None) -> dict[str, str]:
    options = {}
    for item in written or ():
        key, equals, value = item.partition("=")
        if not equals:
            raise InputError(f"--option {item} has no value; write --option {item}=VALUE.")
        options[key.strip()] = value
    return options


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], *, prose: bool = False) -> None:
    """Print to standard output; no cell is cut short. prose: its sentences may be wrapped, even in a file."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    def cell(text: str) -> Text:
        # Spelt before the columns are measured, since "sigma" is wider than "σ".
        return Text(as_shown(printable(text), sys.stdout))

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for name in header:
        table.add_column(cell(name), overflow="fold")
    for row in rows:
        table.add_row(*map(cell, row))
    console = Console()
    if prose or not console.is_terminal:
        console = Console(width=min(console.width, _COLUMNS) if console.is_terminal else _COLUMNS if prose else 400)
    with console.capture() as drawn:
        console.print(table)
    console.file.write(re.sub(" +\n", "\n", drawn.get()) + "\n")


def print_paragraph(text: str) -> None:
    shown = as_shown(printable(text), sys.stdout)
    typer.echo(textwrap.fill(shown, _COLUMNS, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False))


def print_data(text: str) -> None:
    """Print a file's content: as UTF-8 into a file or a pipe, whatever the console's encoding."""
    typer.echo(text if sys.stdout.isatty() else text.encode(), nl=False)


def tell(message: str) -> None:
    typer.echo(printable(message), err=True)


@contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Put a file's name before errors that were raised about its arrays."""
    try:
        yield
    except MicroscopeError as error:
        raise type(error)(f"{path}: {error}") from error


def print_doubts(doubts: Iterable[str]) -> None:
    """Above the numbers, and in the same stream, so that nobody keeps the one without the other."""
    if lines := [printable(f"{NOT_TRUSTED}: {doubt}") for doubt in doubts]:
        typer.echo("\n".join(lines) + "\n")


def require_trust(trusted: bool, what: object) -> None:
    if not trusted:
        raise AnalysisError(f"{what}: the answer is not trusted, and --strict was given.")


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        tell(f"Warning: {message}")


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Yield report(stage, done, total), drawn on standard error when that is a terminal."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("", total=None)
        yield lambda stage, done, total: bar.update(task, description=printable(stage), completed=done, total=total)
