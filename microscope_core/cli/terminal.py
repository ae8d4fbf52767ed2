"""What the commands share: tables, progress and option parsing. Users' text is never read as markup."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated

import typer

from microscope_core.errors import InputError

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
Seed = Annotated[int, typer.Option("--seed", min=0, help="Seed of every random draw.")]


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


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], title: str = "") -> None:
    """Print to standard output; no cell is cut short."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for name in header:
        table.add_column(Text(printable(name)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console()
    if not console.is_terminal:
        console = Console(width=400)
    if title:
        console.print(Text(printable(title), style="bold"))
    console.print(table)
    console.print()


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        typer.echo(f"Warning: {printable(message)}", err=True)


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
