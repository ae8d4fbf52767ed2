"""Assembles the simulated sessions of a scenario, one at a time. `Simulation` and the Monte Carlo studies call it.

A session is one uninterrupted measurement, and a scenario lists the sessions and describes the instrument. The inner
sensor reads the acceleration Γ1 and the outer reads Γ2, with x the sensitive axis. A session is made in five steps:

1. Compute its dynamics: the attitude, the gravity, and the acceleration that holds each test mass in place.
2. Add the residual drag and the glitches (short kicks to the satellite), which both masses feel.
3. Read each mass through its imperfect sensor, with a bias that varies in time, and add the sensor's noise.
4. Form the half difference (Γ1 − Γ2)/2 and the common mode (Γ1 + Γ2)/2, and flag the lost and saturated samples.
5. Add any further channels, and any terms of a plugin's own.
6. Spoil the model channels, such as gravity, with the errors of their reconstruction on the ground.

An EP session is one that tests the equivalence principle. Every other session calibrates the instrument.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.calibration import Manoeuvre
from microscope_core.data.session import Session
from microscope_core.environment.frames import DAY, seconds_since_2000
from microscope_core.environment.instrument_noise import PsdFunction
from microscope_core.environment.orbit import ORBITAL_FREQUENCY, Orbit, SunSynchronous
from microscope_core.errors import InputError
from microscope_core.io.mission.orbit_files import read_orbit
from microscope_core.registry.methods import resolve
from microscope_core.simulation.disturbances import (
    THERMAL_SENSITIVITY,
    Glitches,
    draw_residual_drag,
    draw_telemetry_losses,
    draw_thermal_drift,
    periodic_warming,
)
from microscope_core.simulation.dynamics import FS, Dynamics, compute_dynamics, sample_count
from microscope_core.simulation.knowledge_errors import with_knowledge_errors
from microscope_core.simulation.noise import NoiseSource, load_noise_psd
from microscope_core.simulation.own_terms import OwnTerms, further_channels
from microscope_core.simulation.scenario import Scenario, SessionSpec, Waveform
from microscope_core.simulation.sensors import Sensor, build_sensors, measurable_truth
from microscope_core.simulation.signals import differential_signal
from microscope_core.simulation.slow_troubles import freeze_telemetry
from microscope_core.simulation.troubles import draw_troubles
from microscope_core.simulation.units import flown_instrument, single_unit_scenarios

# The pause after each session, in s, before any further wait that the scenario asks for. The value is arbitrary.
_PAUSE_BETWEEN_SESSIONS = 600.0
# How the name of an EP session begins, by its spin rate in turns per orbit: inertial, or rotating at one of the
# mission's two rates, V2 and V3.
_EP_PREFIXES = {0.0: "EPI_0", 4.5: "EPR_V2", 17.5: "EPR_V3"}


@frozen(eq=False)
class Mission:
    """A checked scenario of one instrument, with its sessions placed in time.

    scenario: what to simulate.
    manoeuvres: for each session, its length and how the satellite and the test masses move.
    starts: for each session, the date of its first sample, in seconds since 2000.
    orbit: the satellite's orbit.
    dynamics_cache: if it is a dict, each session's dynamics are stored there by the session's index. They are the same
        for every seed, so a Monte Carlo study then computes them only once.
    own_terms: the plugins' terms to which the scenario gives parameter values.
    """

    scenario: Scenario
    manoeuvres: tuple[Manoeuvre, ...]
    starts: tuple[float, ...]
    orbit: Orbit
    dynamics_cache: dict[int, Dynamics] | None = None
    own_terms: OwnTerms = field(factory=OwnTerms)

    @classmethod
    def of(cls, scenario: Scenario, calibrations: Sequence[object] = (), terms: Sequence[object] = ()) -> "Mission":
        """Return the mission of a scenario. Raise InputError if the scenario cannot be simulated.

        calibrations: the user's own `Calibration` objects, which a session may name as its purpose.
        terms: the user's own `SystematicsModel` objects, whose parameters the scenario may give values.
        """
        if scenario.unit == "both":
            raise InputError('The scenario has unit = "both", but only one instrument can be used here. Choose one.')
        (scenario,) = single_unit_scenarios(scenario)
        methods = [resolve("calibration", given) for given in calibrations]
        user_calibrations = {method.name: method for method in methods}
        manoeuvres = tuple(_manoeuvre_for(spec, user_calibrations) for spec in scenario.sessions)
        durations = [sample_count(manoeuvre) / FS + _PAUSE_BETWEEN_SESSIONS for manoeuvre in manoeuvres]
        # These are the start of each session, and then the end of the last session's pause.
        edges = seconds_since_2000(scenario.start) + np.cumsum([0, *durations])
        waits = DAY * np.cumsum([spec.wait for spec in scenario.sessions])
        edges += np.r_[waits, waits[-1]]
        orbit: Orbit = read_orbit(Path(scenario.orbit)) if scenario.orbit else SunSynchronous()
        # These two calls raise now if the orbit does not cover the dates, or if the noise table is bad. Otherwise
        # such a fault would stop the simulation half way.
        orbit.position(np.array([edges[0], edges[-1] - _PAUSE_BETWEEN_SESSIONS]))
        load_noise_psd(scenario.disturbances.noise)
        return cls(scenario, manoeuvres, tuple(edges[:-1].tolist()), orbit).with_own_terms(terms)

    def with_own_terms(self, terms: Sequence[object]) -> "Mission":
        """Return the mission with the terms that the scenario's `parameters` call for. `terms` is as in `of`."""
        physical = {*self.truth, *self.scenario.changing_parameters}
        own_terms = OwnTerms.of(self.scenario, terms, physical)
        own_terms.require_channels(self.waveforms)
        return evolve(self, own_terms=own_terms)

    @property
    def waveforms(self) -> dict[str, Waveform]:
        """Return the waveform of each further channel. One that is only driven by some manoeuvre is otherwise zero."""
        driven = {name: Waveform() for manoeuvre in self.manoeuvres for name in manoeuvre.drive}
        return driven | dict(self.scenario.channels)

    @property
    def truth(self) -> dict[str, float]:
        """Return the true value of each parameter that the analysis can estimate, by name, in SI units.

        Parameters that drift over the campaign are left out. The coupling to the first temperature probe is
        included only if some session heats that probe.
        """
        truth = measurable_truth(*build_sensors(flown_instrument(self.scenario)))
        truth |= self._thermal_truth(truth["a_d11"])
        changing = self.scenario.changing_parameters
        return {name: value for name, value in truth.items() if name not in changing} | dict(self.own_terms.truth)

    def session(self, index: int, seed: int) -> Session:
        """Simulate and return the session at `index` in the scenario, with the random disturbances of `seed`."""
        settings = self.scenario.disturbances
        troubles = self.scenario.troubles
        spec = self.scenario.sessions[index]
        manoeuvre = self.manoeuvres[index]
        dynamics = self._dynamics(index)
        samples = sample_count(manoeuvre)
        # Each disturbance has its own random stream, so that turning one off leaves the others as they were.
        *streams, knowledge_rng, _ = self._random_streams(index, seed)
        drag_rng, thermal_rng, glitch_rng, loss_rng, noise_rng, trouble_rng, probe_rng, freeze_rng = streams

        drag = draw_residual_drag(samples, manoeuvre.spin, settings, drag_rng)
        glitch_rate = settings.glitches if spec.glitches is None else spec.glitches
        glitches = Glitches.draw(samples, glitch_rate, manoeuvre.spin, settings, glitch_rng)
        lost = draw_telemetry_losses(samples, settings.losses, loss_rng)
        psd = load_noise_psd(settings.noise)
        # The PSD is that of the difference Γ1 − Γ2, to which each sensor contributes half.
        noise_source = None if psd is None else NoiseSource(lambda f: psd(f) / 2, samples, FS)
        temperatures, biases = self._draw_temperatures_and_biases(index, dynamics, psd, thermal_rng, trouble_rng)
        if troubles.probe_noise:
            _add_probe_noise(temperatures, troubles.probe_noise, probe_rng)

        coupling_changes = self._coupling_changes(index, seed, samples)
        readings = []
        for number, sensor in enumerate(self.sensors(index)):
            applied = dynamics.applied[number] + drag
            glitches.add_to(applied, number)
            if coupling_changes is not None:  # the couplings are differential, so the outer sensor's sign is opposite
                applied[0] += (-1) ** number * np.sum(coupling_changes * applied[1:], axis=0)
            reading = sensor.read(applied, dynamics.channels["omega_dot"], biases[number])
            if noise_source:
                for axis in reading:
                    axis += noise_source.draw(noise_rng)
            reading[:, lost] = 0
            readings.append(reading)

        half_difference = (readings[0] - readings[1]) / 2
        common = readings[1] + half_difference
        freeze_telemetry(half_difference[0], troubles.freezes, freeze_rng)
        measured = {
            "half_difference": half_difference[0],
            "half_difference_yz": half_difference[1:],
            "common": common,
            "temperatures": temperatures,
        }
        valid = ~(lost | glitches.saturation_flags(samples, settings.saturation))
        further = further_channels(self.waveforms, manoeuvre, dynamics.channels["gravity"], FS)
        session = Session(
            self.session_name(index), FS, self.starts[index], valid, dynamics.channels | measured | further
        )
        if self.own_terms.terms:
            # Each sensor gets half of the terms, with opposite signs, so that none of them is in the common mode.
            values = self.values_at(index)
            half_difference[0] += np.where(lost, 0.0, self.own_terms.acceleration(session, values) / 2)
        f_ep = (1 + manoeuvre.spin) * ORBITAL_FREQUENCY
        believed = with_knowledge_errors(session.channels, FS, f_ep, self.scenario.errors, knowledge_rng)
        return evolve(session, channels=believed)

    def values_at(self, index: int) -> dict[str, float]:
        """Return the true value of every parameter, drifting or not, at the start of the session at `index`."""
        values = measurable_truth(*self.sensors(index))
        return values | self._thermal_truth(values["a_d11"]) | dict(self.own_terms.truth)

    def _thermal_truth(self, a_d11: float) -> dict[str, float]:
        """Return the coupling to the first temperature probe, by its name, if some session heats that probe."""
        if not any(manoeuvre.heater for manoeuvre in self.manoeuvres):
            return {}
        # What a sensor adds along x is in the common mode too. The analysis subtracts 2 a_d11 times the common mode
        # from Γ1x − Γ2x, so the two sensors' additions remain with these weights.
        weights = np.array([1 - a_d11, -1 - a_d11])
        return {"thermal_coupling_1": float(weights @ THERMAL_SENSITIVITY[:, 0])}

    def session_name(self, index: int) -> str:
        """Return the name of the session at `index`, in the mission's style."""
        return f"Session_{2 * index + 2}_{self.manoeuvres[index].session}_{self.scenario.unit}"

    def _random_streams(self, index: int, seed: int) -> list[np.random.Generator]:
        """Return a session's independent generators. New ones go at the end, which keeps every seed's data the same."""
        entropy = [seed, index, 1] if self.scenario.unit == "SUREF" else [seed, index]
        return np.random.default_rng(entropy).spawn(10)

    def _coupling_changes(self, index: int, seed: int, samples: int) -> Floats | None:
        """Return how far a_d12 and a_d13 have drifted at each sample, in rad, shape (2, n). None means no drift."""
        if not self.scenario.errors.coupling_drift:
            return None
        # The rates hold for the whole campaign, so every session takes them from the first session's last stream.
        rates = self.scenario.errors.coupling_drift * self._random_streams(0, seed)[-1].standard_normal(2)
        days = (self.starts[index] - self.starts[0] + np.arange(samples) / FS) / DAY
        return np.outer(rates, days)

    def _draw_temperatures_and_biases(
        self,
        index: int,
        dynamics: Dynamics,
        psd: PsdFunction | None,
        thermal_rng: np.random.Generator,
        trouble_rng: np.random.Generator,
    ) -> tuple[Floats, Floats]:
        """Return the two probes' true temperatures in K, and the varying part of each sensor's bias along x in m/s².

        Both have shape (2, n). Beside the response to temperature, the biases carry the scenario's `Troubles` (steps,
        faint glitches, lines and so on) and its injected signals. `psd` is that of the noise of Γ1x − Γ2x, if any.
        """
        manoeuvre = self.manoeuvres[index]
        gravity_x = dynamics.channels["gravity"][0]
        samples = len(gravity_x)
        troubles = self.scenario.troubles
        step_rate = self.scenario.sessions[index].leaps
        if step_rate is not None:
            troubles = evolve(troubles, leaps=step_rate)

        temperatures, biases = draw_thermal_drift(samples, self.scenario.disturbances.thermal_drift, thermal_rng)
        # The troubles are defined by their effect on Γ1x − Γ2x, and all of it is put in the inner sensor.
        biases[0] += draw_troubles(gravity_x, manoeuvre.spin, troubles, psd, trouble_rng)
        if manoeuvre.heater or troubles.thermal_line:
            line_amplitude = troubles.thermal_line if manoeuvre.spin > 0 else 0.0
            warming = periodic_warming(gravity_x, manoeuvre.heater, line_amplitude)
            temperatures[0] += warming
            biases += THERMAL_SENSITIVITY[:, :1] * warming
        if self.scenario.signals:
            times = self.starts[index] - self._signal_time_origin + np.arange(samples) / FS
            # Each sensor gets half of the signal, with opposite signs, so that none of it is in the common mode.
            biases += np.array([[0.5], [-0.5]]) * differential_signal(self.scenario.signals, dynamics.channels, times)
        return temperatures, biases

    @property
    def _signal_time_origin(self) -> float:
        """Return the date from which the injected signals' phases count, in seconds since 2000.

        It is the start of the first EP session, or of the first session if none is an EP session.
        """
        for start, manoeuvre in zip(self.starts, self.manoeuvres, strict=True):
            if manoeuvre.session.startswith("EP"):
                return start
        return self.starts[0]

    def sensors(self, index: int) -> tuple[Sensor, Sensor]:
        """Return the inner and the outer sensor, aged to the start of the session at `index`."""
        years = (self.starts[index] - self.starts[0]) / (365.25 * DAY)
        return build_sensors(self.scenario.ageing.apply(flown_instrument(self.scenario), years))

    def _dynamics(self, index: int) -> Dynamics:
        """Return the dynamics of the session at `index`, from the cache if they are there."""
        if self.dynamics_cache is not None and index in self.dynamics_cache:
            return self.dynamics_cache[index]
        # The attitude jitter is seeded by the index alone, so that the dynamics are the same for every seed.
        jitter_rng = np.random.default_rng(index)
        dynamics = compute_dynamics(
            self.manoeuvres[index],
            self.orbit,
            self.starts[index],
            self.sensors(index),
            self.scenario.disturbances,
            jitter_rng,
            self.scenario.with_attitude,
        )
        if self.dynamics_cache is not None:
            self.dynamics_cache[index] = dynamics
        return dynamics


def _add_probe_noise(temperatures: Floats, rms: float, rng: np.random.Generator) -> None:
    """Add white noise of this `rms`, in K, to `temperatures`, shape (probes, n), in place.

    A probe is read once a second, so each value of the noise is held for a second.
    """
    probes, samples = temperatures.shape
    samples_per_reading = int(FS)
    noise = rng.standard_normal((probes, samples // samples_per_reading + 1))
    temperatures += rms * np.repeat(noise, samples_per_reading, axis=1)[:, :samples]


def _manoeuvre_for(spec: SessionSpec, user_calibrations: Mapping[str, Any]) -> Manoeuvre:
    """Return the manoeuvre of the calibration that `spec.purpose` names, with any length and spin that `spec` gives.

    The name is sought first among `user_calibrations`, and then among the installed plugins.
    """
    calibration = user_calibrations.get(spec.purpose) or resolve("calibration", spec.purpose.strip())
    with calibration.reporting_faults():  # an exception in a plugin is reported under the plugin's name
        manoeuvre = calibration.instance.manoeuvre
    # The session's name becomes a folder's name, so it must not hold a path separator.
    if not isinstance(manoeuvre, Manoeuvre) or set(manoeuvre.session) & set("/\\"):
        raise calibration.fault("has a manoeuvre that is not a Manoeuvre with a plain session name")
    if spec.spin is not None and manoeuvre.session.startswith("EPR_V3"):
        prefix = _EP_PREFIXES.get(spec.spin, "EPR_V")
        manoeuvre = evolve(manoeuvre, session=manoeuvre.session.replace("EPR_V3", prefix))
    spin = manoeuvre.spin if spec.spin is None else spec.spin
    return evolve(manoeuvre, orbits=spec.orbits or manoeuvre.orbits, spin=spin)
