"""Simulating a plugin's own terms of the measurement equation, and the further channels that they need.

A scenario gives the true value of each such term's parameters, and a waveform for each channel. The term's own method
`value` then gives what it adds to the difference Γ1x − Γ2x. So a simulation tests the term's calibration and its effect
on δ, but not the term's formula. The mission's own terms are simulated from mechanics instead.
"""

from collections.abc import Collection, Container, Mapping, Sequence

import numpy as np
from attrs import field, frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.calibration import Manoeuvre
from microscope_core.data.session import STANDARD_CHANNELS, Session, require_further_channel_name
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.errors import InputError
from microscope_core.interfaces import SystematicsModel
from microscope_core.registry.methods import Method, load_all, resolve
from microscope_core.simulation.scenario import ChannelLine, Scenario, Waveform


@frozen(eq=False)
class OwnTerms:
    """The terms to which a scenario gives parameter values.

    terms: each term that has one of those parameters.
    truth: the value of each of those terms' own parameters. One that the scenario does not give has its default.
    """

    terms: tuple[Method[SystematicsModel], ...] = ()
    truth: Mapping[str, float] = field(factory=dict)

    @classmethod
    def of(cls, scenario: Scenario, given: Sequence[object], physical: Container[str]) -> "OwnTerms":
        """Return the terms that the scenario's `parameters` call for. Raise InputError if one cannot be simulated.

        given: the user's own term objects, which are searched as well as the installed ones.
        physical: the names of the parameters that follow from the scenario's `instrument`.
        """
        if not scenario.parameters:
            return cls()
        candidates = {
            term.name: term for term in [*load_all("systematic")[0], *(resolve("systematic", one) for one in given)]
        }
        known = {parameter.name for term in candidates.values() for parameter in term.instance.parameters}
        for name in scenario.parameters:
            if name in physical:
                raise InputError(f"parameters.{name} follows from the scenario's `instrument`. Set it there.")
            if name not in known:
                others = ", ".join(sorted(one for one in known if one not in physical))
                raise InputError(f"No term has a parameter {name!r}. Install its plugin, or choose from {others}.")
        terms = [
            term
            for term in candidates.values()
            if any(parameter.name in scenario.parameters for parameter in term.instance.parameters)
        ]
        defaults = {
            parameter.name: parameter.value
            for term in terms
            for parameter in term.instance.parameters
            if not (parameter.optional or parameter.name in physical)
        }
        return cls(tuple(terms), {**defaults, **scenario.parameters})

    def require_channels(self, further: Collection[str]) -> None:
        """Raise InputError if a `further` channel's name is unusable, or a term's channel is not simulated."""
        for name in further:
            require_further_channel_name(name)
        for term in self.terms:
            for channel in term.instance.channels:
                if channel not in STANDARD_CHANNELS and channel not in further:
                    raise InputError(f"The term {term.name} needs the channel {channel}. Give it under `channels`.")

    def acceleration(self, session: Session, values: Mapping[str, float]) -> Floats:
        """Return what the terms add to Γ1x − Γ2x, in m/s², shape (n,). `values` holds every parameter's true value."""
        total = np.zeros(len(session))
        for term in self.terms:
            with term.reporting_faults():
                total += term.instance.value(session, values)
        return total


def further_channels(
    waveforms: Mapping[str, Waveform], manoeuvre: Manoeuvre, gravity: Floats, fs: float
) -> dict[str, Floats]:
    """Return a session's further channels: each one's waveform, plus the oscillation that the manoeuvre drives it with.

    gravity: the Earth's gravity in the instrument's frame, shape (3, n), sampled at `fs` Hz.
    """
    times = np.arange(gravity.shape[1]) / fs
    channels = {}
    for name, waveform in waveforms.items():
        components = np.zeros((waveform.components, len(times))) + np.array(waveform.offset)[:, None]
        for line in waveform.lines:
            components += np.outer(line.amplitude, np.cos(_phase_of(line, manoeuvre.spin, gravity, times) - line.phase))
        if name in manoeuvre.drive:
            drive = manoeuvre.drive[name]
            direction = drive.axis if waveform.components == len(drive.axis) else 1.0
            components += np.outer(direction, drive.amplitude * np.sin(2 * np.pi * drive.frequency * times))
        channels[name] = components[0] if waveform.components == 1 else components
    return channels


def _phase_of(line: ChannelLine, spin: float, gravity: Floats, times: Floats) -> Floats:
    """Return the phase in rad, shape (n,), of a line at a given or a named frequency. `spin` is f_spin/f_orb."""
    if line.frequency == "f_EP":
        return np.asarray(np.arctan2(gravity[2], gravity[0]))  # its cosine follows g_x
    named = {"f_orb": ORBITAL_FREQUENCY, "f_spin": spin * ORBITAL_FREQUENCY}
    frequency = named[line.frequency] if isinstance(line.frequency, str) else line.frequency
    return np.asarray(2 * np.pi * frequency * times)
