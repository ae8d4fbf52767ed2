"""A limit on the solver's work. It counts operations, not time, so that the same input always gives the same answer."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from microscope_core.errors import AnalysisError

# In nanoseconds of a desktop's core, as measured: a filter for each sample, and a band's solve for each of its cells.
PER_SAMPLE, PER_CELL = 15.0, 0.6
# Factoring takes so many for each cell, and so many more for each cell and unit of the band's width.
_PER_FACTORED_CELL, _PER_FACTORED_PRODUCT = 4.0, 0.025

_left: ContextVar[float] = ContextVar("effort_left", default=float("inf"))


class TooMuchWork(AnalysisError):
    """The limit would be passed."""


@contextmanager
def limited_to(seconds: float) -> Iterator[None]:
    token = _left.set(seconds * 1e9)
    try:
        yield
    finally:
        _left.reset(token)


def spend(nanoseconds: float) -> None:
    _left.set(_left.get() - nanoseconds)
    if _left.get() < 0:
        raise TooMuchWork("The gaps would take too long to solve.")


def factoring(count: int, width: int) -> float:
    """In nanoseconds. A whole matrix takes a third of the products that so wide a band would."""
    return count * width * (_PER_FACTORED_CELL + _PER_FACTORED_PRODUCT * width / (3 if width >= count else 1))
