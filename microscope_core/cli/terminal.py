"""What the commands share: common options, and the printing of tables, messages and progress.

Answers go to standard output. Status messages, warnings and progress go to standard error. Text from the user's
files, such as a column's name, is never interpreted as rich's markup or as a terminal's control sequence.

Each type alias below declares one Typer option, with its help text.
"""

import re
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from microscope_core.cli.spelling import spell_for_stream
from microscope_core.data.markup import NOT_TRUSTED
from microscope_core.errors import AnalysisError, InputError, MicroscopeError

EstimatorName = Annotated[
    str | None,
    typer.Option(
        "--estimator",
        metavar="NAME",
        help="The method that makes the fit. The default, mecm, is generalised least squares with a noise "
        "spectrum that it estimates from the data. `microscope plugins` lists the others.",
    ),
]
FillerName = Annotated[
    str | None,
    typer.Option(
        "--gapfill",
        metavar="NAME",
        help="The method that fills the gaps before the fit. By default, mecm fills them if the estimator needs "
        "complete data, as adam does, and otherwise they are not filled.",
    ),
]
FillRoute = Annotated[
    str | None,
    typer.Option(
        "--fill",
        metavar="residual|data",
        help="What the gap filler is applied to. The default, 'residual', fills the gaps in the residual of the "
        "fit. The choice 'data' fills the data themselves and fits them as if they were complete, as the "
        "mission's paper does (arXiv:2012.06484).",
    ),
]
MethodOptions = Annotated[
    list[str] | None,
    typer.Option(
        "--option",
        metavar="KEY=VALUE",
        help="Set an option of a method, as in max_iterations=50. Write METHOD.KEY=VALUE to set it for one "
        "method only. `microscope plugins` lists the options and their defaults. This flag may be repeated.",
    ),
]
AsJson = Annotated[
    bool, typer.Option("--json", help="Print the answer as JSON, for a program to read, instead of as a table.")
]
Unit = Annotated[
    str | None,
    typer.Option(
        "--unit",
        metavar="SUEP|SUREF",
        help="Which of the satellite's instruments to use: SUEP, which compares platinum with titanium, or "
        "SUREF, the reference with two platinum masses. To analyse a campaign that holds both, you must "
        "choose one.",
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        "--scheduler",
        metavar="ADDRESS",
        help="Do the fits on the Dask cluster whose scheduler has this address, such as tcp://HOST:8786. By "
        "default they are done on this machine.",
    ),
]
Workers = Annotated[
    int | None,
    typer.Option(
        "--workers",
        min=1,
        help="The number of processes that fit the sessions in parallel. The default is as many as the cores and "
        "the free memory allow.",
    ),
]
Fresh = Annotated[
    bool,
    typer.Option(
        "--fresh",
        help="Fit every session again. By default, the fits that are cached in the --out folder are reused if "
        "they still apply.",
    ),
]
Exact = Annotated[
    bool,
    typer.Option(
        "--exact",
        help="Use no approximation in the solvers, and lift the limit on their computing effort. This can be "
        "much slower. By default a value may differ from the exact solution by 0.05 of its standard error.",
    ),
]
Noise = Annotated[
    str | None,
    typer.Option(
        "--noise",
        metavar="MODEL",
        help="Describe the noise yourself, instead of having its spectrum estimated freely. Give a sum of white, "
        "flicker, walk (a random walk), powerlaw and ar1 (first-order autoregressive), such as walk+white, "
        "whose parameters are then fitted. Or give a file with two columns, the frequency and the one-sided "
        "power spectral density. The fit is then generalised least squares in that noise, and --estimator "
        "and --gapfill are not used.",
    ),
]
Strict = Annotated[
    bool,
    typer.Option(
        "--strict",
        help="Exit with status 1 if the answer is not trusted, that is, if it fails one of the pipeline's "
        "checks. By default such an answer is marked, but does not change the exit status.",
    ),
]
Seed = Annotated[
    int, typer.Option("--seed", min=0, help="The seed of the random numbers. The same seed gives the same result.")
]

# The width, in characters, at which sentences are wrapped. Longer lines are hard to read.
_PROSE_WIDTH = 100
# The width, in characters, that a table of numbers may take in a file or a pipe. It is large so that rows stay whole.
_REDIRECTED_WIDTH = 400
# Matches every control character but the newline, and Python's stand-ins for undecodable bytes in a file's name.
_UNPRINTABLE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def printable(text: str) -> str:
    """Return `text` with its control characters as backslash escapes, so that a name cannot steer the terminal."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def parse_options(items: Iterable[str] | None) -> dict[str, str]:
    """Return the KEY=VALUE items of --option as a dictionary. The values stay strings."""
    options = {}
    for item in items or ():
        key, equals, value = item.partition("=")
        if not equals:
            raise InputError(f"--option {item} has no value; write --option {item}=VALUE.")
        options[key.strip()] = value
    return options


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], *, prose: bool = False) -> None:
    """Print a table on standard output. A cell that is too wide is wrapped, and never cut short.

    prose: the cells hold sentences, so wrap the table at a readable width, even in a file or a wide terminal.
    """
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    def make_cell(text: str) -> Text:
        # Spell out the symbols before rich measures the columns, since "sigma" is wider than "σ".
        return Text(spell_for_stream(printable(text), sys.stdout))

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for name in header:
        table.add_column(make_cell(name), overflow="fold")
    for row in rows:
        table.add_row(*map(make_cell, row))
    console = Console()
    if prose and console.is_terminal:
        console = Console(width=min(console.width, _PROSE_WIDTH))
    elif prose:
        console = Console(width=_PROSE_WIDTH)
    elif not console.is_terminal:
        console = Console(width=_REDIRECTED_WIDTH)
    with console.capture() as capture:
        console.print(table)
    without_trailing_spaces = re.sub(" +\n", "\n", capture.get())
    console.file.write(without_trailing_spaces + "\n")


def print_paragraph(text: str) -> None:
    """Print `text` on standard output, wrapped at spaces, with every line but the first indented."""
    text = spell_for_stream(printable(text), sys.stdout)
    typer.echo(
        textwrap.fill(text, _PROSE_WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
    )


def print_data(text: str) -> None:
    """Print the content of a data file on standard output. A file or a pipe gets UTF-8, whatever the console uses."""
    typer.echo(text if sys.stdout.isatty() else text.encode(), nl=False)


def print_status(message: str) -> None:
    """Print a message on standard error, where it does not mix with the answer."""
    typer.echo(printable(message), err=True)


@contextmanager
def prefix_errors(path: Path | str) -> Iterator[None]:
    """Put `path` before the message of any MicroscopeError from the block, whose code sees arrays and not files."""
    try:
        yield
    except MicroscopeError as error:
        raise type(error)(f"{path}: {error}") from error


def print_doubts(doubts: Iterable[str]) -> None:
    """Print each doubt, which is a reason not to trust the answer. Call this before printing the answer.

    Doubts go to standard output, unlike warnings, so that nobody can save the numbers without them.
    """
    lines = [printable(f"{NOT_TRUSTED}: {doubt}") for doubt in doubts]
    if lines:
        typer.echo("\n".join(lines) + "\n")


def require_trust(trusted: bool, source: object) -> None:
    """Enforce --strict: raise AnalysisError, naming the input `source`, unless the answer is trusted."""
    if not trusted:
        raise AnalysisError(f"{source}: the answer is not trusted, and --strict was given.")


def warn(messages: Iterable[str]) -> None:
    """Print each message on standard error, as a warning."""
    for message in messages:
        print_status(f"Warning: {message}")


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a function of (stage, done, total) that updates a progress bar on standard error.

    The bar is drawn only if standard error is a terminal, and is erased when the block ends.
    """
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("", total=None)
        yield lambda stage, done, total: bar.update(task, description=printable(stage), completed=done, total=total)
