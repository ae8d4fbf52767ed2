"""The sensitivity of the difference to each temperature probe, from sessions with a heater."""

import re
from collections.abc import Iterator, Mapping
from typing import ClassVar

import numpy as np
from attrs import evolve, frozen
from numpy.typing import NDArray

from microscope_calibrations.excitation import NamedSessions, Precisions
from microscope_calibrations.probes import NAMES, Floats, SlowProbe, heater_frequency, parameter_of, probes_of
from microscope_core import Combination, InputError, Manoeuvre, Parameter, Plan, Session, Systematic
from microscope_core.numerics import Line, strongest_line

# A heater that is switched on and off has many harmonics, but the probe's lag leaves little beyond these.
_HARMONICS = np.arange(1.0, 5.0)
# A probe gets a sensitivity of its own if the heating that it does not share with the others is this many times its
# noise, and this share of its whole heating.
_DISTINCT_SNR, _DISTINCT_SHARE = 20.0, 0.05
# Probes that are heated at least this share as much as the most heated are tried first, in order of their names.
_STRONG = 0.3
# A probe's own noise is taken from between these multiples of f_EP, where the true wander has died away.
_NOISE_BAND = (3, 8)
# K: no probe resolves a line finer than this, whatever its noise seems to be.
_FINEST = 1e-7


@frozen
class Thermal:
    """The response to temperature of the difference, once corrected for the common mode: Σ thermal_coupling_k T_k.

    Only the probes' lines at f_EP and 2 f_EP are subtracted: sample by sample, their noise would be added to the
    data. In a heated session the whole reading is subtracted, so that the error bar allows for that noise; but the
    regressor is the heater's lines alone, since a regressor that holds noise biases its coefficient towards zero.
    """

    role: ClassVar = "instrument"
    parameters: ClassVar = tuple(Parameter(parameter_of(name), "m/s²/K", optional=True) for name in NAMES)
    channels: ClassVar = ()

    def value(self, session: Session, values: Mapping[str, float]) -> Floats:
        used = {name: row for name, row in probes_of(session).items() if values.get(parameter_of(name))}
        total = sum(
            (values[parameter_of(name)] * (row - row.mean()) for name, row in used.items()), np.zeros(len(session))
        )
        if not used:
            return total
        frequencies, heated = _lines_of(session)
        return total if heated else _only_lines(session, [total], frequencies)[0]

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        used = {name: row for name, row in probes_of(session).items() if parameter_of(name) in values}
        rows = _only_lines(session, list(used.values()), _lines_of(session)[0]) if used else []
        return dict(zip(map(parameter_of, used), rows, strict=True))

    def systematics(self, session: Session, values: Mapping[str, float]) -> Iterator[Systematic]:
        """The sensitivities' own errors are not here: like any calibration's, they are in δ's σ."""
        if not (probes := probes_of(session)):
            yield Systematic("temperature", method="the session has no probes")
            return
        f_ep = np.array([_gravity_line(session).frequency])
        gravity = SlowProbe.of(session["gravity"][0], session.fs).amplitudes(f_ep)[0]
        for name, temperature in probes.items():
            slow = SlowProbe.of(temperature, session.fs)
            in_step = float((slow.amplitudes(f_ep)[0] * abs(gravity) / gravity).real)
            error = max(slow.line_error(f_ep[0] / 1.5, 1.5 * f_ep[0]), _FINEST)
            line = Systematic(f"temperature {name}", level=in_step, level_sigma=error, level_unit="K")
            if (sensitivity := values.get(parameter_of(name))) is None:
                yield evolve(line, method="no sensitivity is known, so the effect of its line is unknown")
                continue
            # The true wander is noise in the data too, and so is in σ already.
            noise = min(error, slow.line_error(*(f_ep[0] * multiple for multiple in _NOISE_BAND)))
            method = "the probe's noise times its sensitivity, after correcting for its line"
            yield evolve(line, acceleration=abs(sensitivity) * noise, common=False, method=method)


def _gravity_line(session: Session) -> Line:
    return strongest_line(session["gravity"][0], np.ones(len(session), bool), session.fs)


def _slow_probes(session: Session) -> dict[str, SlowProbe]:
    return {name: SlowProbe.of(row, session.fs) for name, row in probes_of(session).items()}


def _lines_of(session: Session) -> tuple[Floats, bool]:
    """The frequencies (Hz) at which the probes count, and whether they are a heater's."""
    is_science = bool(re.search("(^|_)EP[RI]_", session.name, re.IGNORECASE))  # there, the spin warms the probes
    if not is_science and (heater := heater_frequency(_slow_probes(session))):
        return heater * _HARMONICS, True
    line = _gravity_line(session) if "gravity" in session else Line(0.0, 0.0, 0.0)
    return line.frequency * _HARMONICS[: 2 if line.share > 0.5 else 0], False


def _only_lines(session: Session, rows: list[Floats], frequencies: Floats) -> list[Floats]:
    amplitudes = [SlowProbe.of(row, session.fs).amplitudes(frequencies) for row in rows]
    kept: list[Floats] = [np.zeros(len(session)) for _ in rows]
    for index, frequency in enumerate(frequencies):
        phase = 2 * np.pi * frequency * session.times
        cosine, sine = np.cos(phase), np.sin(phase)
        for row, lines in zip(kept, amplitudes, strict=True):
            row += lines[index].real * cosine - lines[index].imag * sine
    return kept


@frozen
class ThermalSensitivity(NamedSessions):
    """Each heated probe's sensitivity, from a technical session with a periodic heater.

    Probes that warm alike cannot be told apart. The first of them then stands for all.
    Heat reaches the common mode too, so the correction for a_d11 takes about 1 % of its effect out of the difference.
    What is left is `thermal_coupling`, which is fitted; `thermal_sensitivity` is derived, and is the raw difference's.
    """

    pattern: ClassVar = "TSPF_"
    optional: ClassVar = True
    parameters: ClassVar[Precisions] = dict.fromkeys(map(parameter_of, NAMES))
    manoeuvre: ClassVar = Manoeuvre("TSPF_MNOF_01", 2.4, heater=321.0)

    def plan(self, session: Session) -> Plan:
        slow = _slow_probes(session)
        heater = heater_frequency(slow)
        if heater is None or not (distinct := _distinct(slow, heater)):
            raise InputError(f"{session.name} has no probe that shows periodic heating, so it gives no sensitivity.")
        lines = {"f_heater" if n == 1 else f"{n:.0f} f_heater": n * heater for n in _HARMONICS}
        derived = _raw_sensitivities(session, {name: slow[name] for name in distinct}, heater)
        return Plan(lines, derived=derived, parameters=tuple(map(parameter_of, distinct)))


def _raw_sensitivities(session: Session, probes: Mapping[str, SlowProbe], heater: float) -> dict[str, Combination]:
    """The coupling, plus the derivative by temperature of the terms 2 a_d11 Γcx + (k2c ± k2d) Γx²."""
    frequencies, valid = heater * _HARMONICS, session.valid
    unmixing = np.linalg.pinv(np.array([probe.amplitudes(frequencies).view(float) for probe in probes.values()]).T)
    observed = np.flatnonzero(valid)
    channels = [
        np.interp(np.arange(len(valid)), observed, row[valid])
        for row in (session["common"][0], session["half_difference"])
    ]
    common, half = (SlowProbe.of(row, session.fs) for row in channels)
    mean_common, mean_half = (float(row.mean()) for row in channels)
    of_common, of_half = (unmixing @ one.amplitudes(frequencies).view(float) for one in (common, half))
    errors = common.line_error(heater / 2, 2 * heater) * np.linalg.norm(unmixing, axis=1)
    return {
        f"thermal_sensitivity_{name}": Combination(
            {
                parameter_of(name): 1.0,
                "a_d11": 2 * c,
                "k2d": 4 * (mean_common * c + mean_half * h),
                "k2c": 4 * (mean_common * h + mean_half * c),
            },
            "m/s²/K",
            sigmas={"a_d11": 2 * error},
        )
        for name, c, h, error in zip(probes, of_common, of_half, errors, strict=True)
    }


def _distinct(slow: Mapping[str, SlowProbe], heater: float) -> list[str]:
    heating: dict[str, NDArray[np.floating]] = {
        name: probe.amplitudes(heater * _HARMONICS).view(float) for name, probe in slow.items()
    }
    sizes = {name: float(np.linalg.norm(lines)) for name, lines in heating.items()}
    chosen, directions = [], np.empty((0, 2 * len(_HARMONICS)))
    for name in sorted(heating, key=lambda name: sizes[name] < _STRONG * max(sizes.values())):
        own = heating[name] - directions.T @ (directions @ heating[name])
        least = max(
            _DISTINCT_SNR * max(slow[name].line_error(heater / 2, 2 * heater), _FINEST), _DISTINCT_SHARE * sizes[name]
        )
        if np.linalg.norm(own) > least:
            chosen.append(name)
            directions = np.vstack([directions, own / np.linalg.norm(own)])
    return chosen
