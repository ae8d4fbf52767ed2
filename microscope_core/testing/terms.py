"""Checks of systematics models."""

from functools import cache
from typing import Any

import numpy as np
from attrs import evolve

from microscope_core.data.calibration import Manoeuvre, Oscillation
from microscope_core.data.session import Session
from microscope_core.registry.methods import Method
from microscope_core.session.equation import Equation, term_partials
from microscope_core.testing.expectations import expect
from microscope_core.testing.flights import flown


@cache
def _restless() -> Session:
    """A session in which everything moves, so that no part of a term is idle."""
    askew = (0.6, 0.48, 0.64)
    push, rock, move = (Oscillation(askew, *size) for size in ((5e-8, 1.2e-3), (0.05, 1.3e-3), (1e-5, 1e-2)))
    return flown(Manoeuvre("CHECK", 0.3, spin=4.5, push=push, rock=rock, outer=move))


def _session() -> Session:
    session = _restless()
    return evolve(session, valid=session.valid.copy(), channels={k: v.copy() for k, v in session.channels.items()})


def _values(term: Method[Any], session: Session) -> dict[str, float]:
    """Away from zero, where products of parameters would hide a wrong derivative."""
    if term.instance.role == "drift":
        return {name: 1e-3 * (2 + index) for index, name in enumerate(term_partials(term, session, {}))}
    return {p.name: p.value or 1e-3 * (2 + index) for index, p in enumerate(term.instance.parameters)}


def well_formed(term: Method[Any]) -> None:
    expect(term.instance.role in ("instrument", "signal", "drift"), "its role is not instrument, signal or drift")
    session = _session()
    values = _values(term, session)
    Equation.of([term]).value(session, values)
    term_partials(term, session, values, values)


def input_unchanged(term: Method[Any]) -> None:
    session = _session()
    term.instance.value(session, _values(term, session))
    term.instance.partials(session, _values(term, session))
    for name, channel in _restless().channels.items():
        expect(np.array_equal(session[name], channel), f"it wrote to the channel {name}")


def declared_channels(term: Method[Any]) -> None:
    session = _session()
    session = evolve(session, channels={name: session[name] for name in ("half_difference", *term.instance.channels)})
    term.instance.value(session, _values(term, session))
    term.instance.partials(session, _values(term, session))


def derivatives(term: Method[Any]) -> None:
    session = _session()
    values = _values(term, session)
    partials = term.instance.partials(session, values)
    for name, value in values.items():
        step = 1e-5 * value
        up, down = (term.instance.value(session, values | {name: value + sign * step}) for sign in (1, -1))
        measured = (up - down) / (2 * step)
        error = np.abs(partials.get(name, 0.0) - measured).max()
        rounding = 1e-14 * np.abs(up).max() / abs(step)
        expect(error <= 1e-4 * np.abs(measured).max() + rounding, f"the derivative for {name} is not that of value")


CHECKS = (well_formed, input_unchanged, declared_channels, derivatives)
