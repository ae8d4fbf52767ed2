"""The callback through which a long computation reports its progress."""

from collections.abc import Callable

# It is called with the name of the present stage, the number of its items that are done, and their total.
Progress = Callable[[str, int, int], None]


def ignore_progress(stage: str, done: int, total: int) -> None:
    """Ignore a report of progress. This is the default callback."""
