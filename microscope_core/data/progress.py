"""Reports of progress."""

from collections.abc import Callable

# Called with a stage's name, the items done and their total.
Progress = Callable[[str, int, int], None]


def silent(stage: str, done: int, total: int) -> None:
    """A Progress that shows nothing."""
