"""The conformance checks of a systematics model, which is one term of the measurement equation.

A term computes an acceleration, and its derivatives with respect to the term's parameters, from the channels of a
session: the quantities, such as gravity and temperature, in one continuous recording of the satellite.

Each check takes the loaded plugin, and raises an exception if the plugin fails. The function's name is the check's
public name.
"""

from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from attrs import evolve

from microscope_core.data.calibration import Manoeuvre, Oscillation
from microscope_core.data.session import STANDARD_CHANNELS, Session
from microscope_core.errors import MicroscopeError
from microscope_core.registry.methods import Method
from microscope_core.session.equation import Equation, lacking_channels, term_partials
from microscope_core.simulation.own_terms import further_channels
from microscope_core.simulation.scenario import ChannelLine, Waveform
from microscope_core.testing.expectations import expect
from microscope_core.testing.simulated_sessions import simulate_session


@cache
def reference_session() -> Session:
    """Return a short simulated session in which everything moves, so that no part of a term is zero.

    The satellite spins, is pushed and rocks, and the outer test mass oscillates. The session is shared between calls,
    so a plugin must be given a copy.
    """
    oblique_axis = (0.6, 0.48, 0.64)  # a unit vector with a part along each of the instrument's axes
    push = Oscillation(oblique_axis, amplitude=5e-8, frequency=1.2e-3)  # m/s², Hz
    rock = Oscillation(oblique_axis, amplitude=0.05, frequency=1.3e-3)  # rad, Hz
    displacement = Oscillation(oblique_axis, amplitude=1e-5, frequency=1e-2)  # m, Hz
    return simulate_session(Manoeuvre("CHECK", orbits=0.3, spin=4.5, push=push, rock=rock, outer=displacement))


def _copy_session(term: Method[Any]) -> Session:
    """Return a copy of the reference session with its own arrays, and with any further channels that the term needs."""
    return _session_with(further_waveforms(term))


def _session_with(waveforms: Mapping[str, Waveform]) -> Session:
    """Return a copy of the reference session, which a faulty plugin cannot spoil, with these further channels."""
    session = reference_session()
    channels = {name: channel.copy() for name, channel in session.channels.items()}
    channels |= further_channels(waveforms, Manoeuvre("CHECK", orbits=0.3), session["gravity"], session.fs)
    return evolve(session, valid=session.valid.copy(), channels=channels)


def further_waveforms(term: Method[Any]) -> dict[str, Waveform]:
    """Return a test waveform for each channel that the term needs beyond the mission's own.

    A term does not declare how many components those have. So each combination of one, three and six is tried, and the
    first for which the term gives a well-formed value is returned. If there is none, every channel has one component.
    """
    names = lacking_channels(term, STANDARD_CHANNELS)
    candidates = []
    for counts in product((1, 3, 6), repeat=len(names)):
        waveforms = {}
        for index, (name, count) in enumerate(zip(names, counts, strict=True)):
            # Each channel has its own frequency, in Hz, and each component its own amplitude.
            line = ChannelLine(amplitude=tuple(1.0 + row for row in range(count)), frequency=2e-3 * (1 + index))
            waveforms[name] = Waveform(offset=(0.5,), lines=(line,))
        candidates.append(waveforms)
        with suppress(MicroscopeError):
            session = _session_with(waveforms)
            Equation.of([term]).value(session, _trial_values(term, session))
            return waveforms
    return candidates[0]


def _trial_values(term: Method[Any], session: Session) -> dict[str, float]:
    """Return a value for each of the term's parameters, by name: its default, or a small number if that is zero.

    No value is zero, because a product of parameters would then hide a wrong derivative.
    """
    if term.instance.role == "drift":  # a drift's parameters have no defaults, and are the keys of its derivatives
        return {name: 1e-3 * (2 + index) for index, name in enumerate(term_partials(term, session, {}))}
    return {
        parameter.name: parameter.value or 1e-3 * (2 + index)
        for index, parameter in enumerate(term.instance.parameters)
    }


def well_formed(term: Method[Any]) -> None:
    """Check that the term has a known role, and that the analysis accepts its value and its derivatives."""
    expect(term.instance.role in ("instrument", "signal", "drift"), "its role is not instrument, signal or drift")
    session = _copy_session(term)
    values = _trial_values(term, session)
    # These two calls raise if an array is malformed, or if a derivative is for a parameter that is not declared.
    Equation.of([term]).value(session, values)
    term_partials(term, session, values, values)


def input_unchanged(term: Method[Any]) -> None:
    """Check that the term does not write to the session's channels."""
    session = _copy_session(term)
    term.instance.value(session, _trial_values(term, session))
    term.instance.partials(session, _trial_values(term, session))
    for name, channel in _copy_session(term).channels.items():
        expect(np.array_equal(session[name], channel), f"it wrote to the channel {name}")


def declared_channels(term: Method[Any]) -> None:
    """Check that the term works with only the channels that it declares, and the measured acceleration itself."""
    session = _copy_session(term)
    session = evolve(session, channels={name: session[name] for name in ("half_difference", *term.instance.channels)})
    term.instance.value(session, _trial_values(term, session))
    term.instance.partials(session, _trial_values(term, session))


def derivatives(term: Method[Any]) -> None:
    """Check that each derivative agrees with a central difference of the term's value, to 1e-4 of its largest size."""
    session = _copy_session(term)
    values = _trial_values(term, session)
    partials = term.instance.partials(session, values)
    for name, value in values.items():
        step = 1e-5 * value
        above = term.instance.value(session, values | {name: value + step})
        below = term.instance.value(session, values | {name: value - step})
        numerical = (above - below) / (2 * step)
        error = np.abs(partials.get(name, 0.0) - numerical).max()
        # The difference of two nearly equal values magnifies their rounding errors, so allow for that too.
        rounding = 1e-14 * np.abs(above).max() / abs(step)
        expect(
            error <= 1e-4 * np.abs(numerical).max() + rounding,
            f"the derivative for {name} from partials() disagrees with a finite difference of value()",
        )


# The checks of a systematics model, in the order in which they run.
CHECKS = (well_formed, input_unchanged, declared_channels, derivatives)
