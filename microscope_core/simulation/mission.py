"""A scenario's sessions, made one at a time."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.calibration import Manoeuvre
from microscope_core.data.session import Session
from microscope_core.environment.frames import DAY, seconds_since_2000
from microscope_core.environment.orbit import Orbit, SunSynchronous
from microscope_core.io.mission.orbit_files import read_orbit
from microscope_core.registry.methods import resolve
from microscope_core.simulation.disturbances import (
    THERMAL_SENSITIVITY,
    Glitches,
    drag_free_residual,
    telemetry_losses,
    thermal_drift,
    warming,
)
from microscope_core.simulation.flight import FS, Flight, fly, sample_count
from microscope_core.simulation.noise import NoiseSource, noise_density
from microscope_core.simulation.scenario import Flown, Scenario
from microscope_core.simulation.sensors import Sensor, build_sensors, measurable_truth
from microscope_core.simulation.signals import differential_signal
from microscope_core.simulation.slow_troubles import freeze
from microscope_core.simulation.troubles import trouble_signal

_BETWEEN_SESSIONS = 600.0


@frozen(eq=False)
class Mission:
    """A checked scenario. With `flights`, it keeps there what no seed changes, so that a study computes it once."""

    scenario: Scenario
    manoeuvres: tuple[Manoeuvre, ...]
    starts: tuple[float, ...]
    orbit: Orbit
    flights: dict[int, Flight] | None = None

    @classmethod
    def of(cls, scenario: Scenario, calibrations: Sequence[object] = ()) -> "Mission":
        own = {method.name: method for method in (resolve("calibration", given) for given in calibrations)}
        manoeuvres = tuple(_manoeuvre(flown, own) for flown in scenario.sessions)
        spans = [sample_count(manoeuvre) / FS + _BETWEEN_SESSIONS for manoeuvre in manoeuvres]
        edges = seconds_since_2000(scenario.start) + np.cumsum([0, *spans])
        waits = DAY * np.cumsum([flown.wait for flown in scenario.sessions])
        edges += np.r_[waits, waits[-1]]
        orbit: Orbit = read_orbit(Path(scenario.orbit)) if scenario.orbit else SunSynchronous()
        # Both raise now what would otherwise stop the simulation half way.
        orbit.position(np.array([edges[0], edges[-1] - _BETWEEN_SESSIONS]))
        noise_density(scenario.disturbances.noise)
        return cls(scenario, manoeuvres, tuple(edges[:-1].tolist()), orbit)

    @property
    def truth(self) -> dict[str, float]:
        """Of the parameters that keep one value; of the first probe's coupling too, if a session heats it."""
        truth = measurable_truth(*build_sensors(self.scenario.instrument))
        if any(manoeuvre.heater for manoeuvre in self.manoeuvres):
            # What a sensor adds along x is in the common mode too, and a_d11 takes part of it out again.
            shares = np.array([1 - truth["a_d11"], -1 - truth["a_d11"]])
            truth["thermal_coupling_1"] = float(shares @ THERMAL_SENSITIVITY[:, 0])
        return {name: value for name, value in truth.items() if name not in self.scenario.ageing.moving}

    def session(self, index: int, seed: int) -> Session:
        settings, manoeuvre = self.scenario.disturbances, self.manoeuvres[index]
        flight, samples = self._flight(index), sample_count(manoeuvre)
        # A stream for each disturbance, so that turning one off leaves the others as they were.
        drag, heat, cracks, losses, noise, rough, probes, freezes = np.random.default_rng([seed, index]).spawn(8)
        shared = drag_free_residual(samples, manoeuvre.spin, settings, drag)
        temperatures, drifts = thermal_drift(samples, settings.thermal_drift, heat)
        rate = self.scenario.sessions[index].glitches
        glitches = Glitches.draw(samples, settings.glitches if rate is None else rate, manoeuvre.spin, settings, cracks)
        density = noise_density(settings.noise)
        source = None if density is None else NoiseSource(lambda f: density(f) / 2, samples, FS)
        lost = telemetry_losses(samples, settings.losses, losses)
        troubles, own_leaps = self.scenario.troubles, self.scenario.sessions[index].leaps
        troubles = troubles if own_leaps is None else evolve(troubles, leaps=own_leaps)
        # They are all put in the inner sensor.
        drifts[0] += trouble_signal(flight.channels["gravity"][0], manoeuvre.spin, troubles, density, rough)
        if manoeuvre.heater or troubles.thermal_line:
            warmer = warming(
                flight.channels["gravity"][0], manoeuvre.heater, troubles.thermal_line * (manoeuvre.spin > 0)
            )
            temperatures[0] += warmer
            drifts += THERMAL_SENSITIVITY[:, :1] * warmer
        if signals := self.scenario.signals:
            times = self.starts[index] - self._first_ep_sample + np.arange(samples) / FS
            drifts += np.array([[0.5], [-0.5]]) * differential_signal(signals, flight.channels, times)
        if troubles.probe_noise:  # each reading is held for a second
            readings_noise = probes.standard_normal((len(temperatures), samples // int(FS) + 1))
            temperatures += troubles.probe_noise * np.repeat(readings_noise, int(FS), axis=1)[:, :samples]

        readings = []
        for number, sensor in enumerate(self._sensors(index)):
            applied = flight.applied[number] + shared
            glitches.add_to(applied, number)
            reading = sensor.read(applied, flight.channels["omega_dot"], drifts[number])
            if source:
                for axis in reading:
                    axis += source.draw(noise)
            reading[:, lost] = 0
            readings.append(reading)
        half_difference = (readings[0] - readings[1]) / 2
        common = readings[1] + half_difference
        freeze(half_difference[0], troubles.freezes, freezes)
        measured = {
            "half_difference": half_difference[0],
            "half_difference_yz": half_difference[1:],
            "common": common,
            "temperatures": temperatures,
        }
        name = f"Session_{2 * index + 2}_{manoeuvre.session}_{self.scenario.unit}"
        valid = ~(lost | glitches.saturated(samples, settings.saturation))
        return Session(name, FS, self.starts[index], valid, flight.channels | measured)

    @property
    def _first_ep_sample(self) -> float:
        dated = zip(self.starts, self.manoeuvres, strict=True)
        return next((start for start, manoeuvre in dated if manoeuvre.session.startswith("EP")), self.starts[0])

    def _sensors(self, index: int) -> tuple[Sensor, Sensor]:
        years = (self.starts[index] - self.starts[0]) / (365.25 * DAY)
        return build_sensors(self.scenario.ageing.applied(self.scenario.instrument, years))

    def _flight(self, index: int) -> Flight:
        if self.flights is not None and index in self.flights:
            return self.flights[index]
        sensors, rng = self._sensors(index), np.random.default_rng(index)
        scenario, start = self.scenario, self.starts[index]
        flight = fly(
            self.manoeuvres[index], self.orbit, start, sensors, scenario.disturbances, rng, scenario.with_attitude
        )
        if self.flights is not None:
            self.flights[index] = flight
        return flight


def _manoeuvre(flown: Flown, own: Mapping[str, Any]) -> Manoeuvre:
    calibration = own.get(flown.purpose) or resolve("calibration", flown.purpose.strip())
    with calibration.guarded():
        manoeuvre = calibration.instance.manoeuvre
    if not isinstance(manoeuvre, Manoeuvre) or set(manoeuvre.session) & set("/\\"):
        raise calibration.fault("has a manoeuvre that is not a Manoeuvre with a plain session name")
    if flown.spin is not None and manoeuvre.session.startswith("EPR_V3"):
        mode = {0.0: "EPI_0", 4.5: "EPR_V2", 17.5: "EPR_V3"}.get(flown.spin, "EPR_V")
        manoeuvre = evolve(manoeuvre, session=manoeuvre.session.replace("EPR_V3", mode))
    spin = manoeuvre.spin if flown.spin is None else flown.spin
    return evolve(manoeuvre, orbits=flown.orbits or manoeuvre.orbits, spin=spin)
