"""The response of the two accelerometers' difference to temperature: a term of the model, and its calibration.

The term is Σ_k thermal_coupling_k T_k, where T_k is the reading of temperature probe k. It matters because the
temperature can vary at f_EP, the frequency at which g_x, the Earth's gravity along the sensitive axis, oscillates. That
imitates a violation δ of the equivalence principle (EP), and an EP session alone cannot tell the two apart. (A session
is one uninterrupted measurement.) So `ThermalSensitivity` measures the couplings in a session with a periodic heater,
and `Thermal` subtracts their effect from every session.

A line is a sinusoid. The sensors read Γ1 and Γ2, and their mean Γc is the common mode. Throughout, `values` holds the
parameters' values by name. It has a probe's coupling only if some session measures it or the user gives a prior.
"""

import re
from collections.abc import Iterator, Mapping
from typing import ClassVar

import numpy as np
from attrs import evolve, frozen

from microscope_calibrations.excitation import Precisions, RecognisedByName
from microscope_calibrations.probes import (
    PROBE_NAMES,
    DetrendedSeries,
    Floats,
    coupling_name,
    find_heater_frequency,
    probe_temperatures,
)
from microscope_core import Combination, InputError, Manoeuvre, Parameter, Plan, Session, Systematic
from microscope_core.numerics import Line, strongest_line

# The multiples of the heater's frequency that are used, 1 to 4. A heater that is switched on and off has many
# harmonics, but the probe's thermal lag leaves little beyond these.
_HARMONICS = np.arange(1.0, 5.0)
# A probe gets a coupling of its own only if the part of its heating that the other probes do not share is at least
# this many times its noise. A lower value would separate more probes, with more strongly correlated couplings.
_LEAST_INDEPENDENT_SNR = 20.0
# That part must also be at least this fraction of the probe's whole heating.
_LEAST_INDEPENDENT_FRACTION = 0.05
# Probes whose heating is at least this fraction of the strongest are considered first, in the session's order.
_STRONGLY_HEATED_FRACTION = 0.3
# A probe's readout noise is measured between these multiples of f_EP, where the true temperature hardly fluctuates.
_READOUT_NOISE_BAND = (3, 8)
# The smallest error, in K, that is given to a probe's line, however low its noise seems to be.
_SMALLEST_LINE_ERROR = 1e-7
# g_x counts as oscillating if one sinusoid holds more than this fraction of its variance. In sound data it holds
# nearly all.
_LEAST_VARIANCE_FRACTION = 0.5


@frozen
class Thermal:
    """The response to temperature of the difference, once corrected for the common mode: Σ thermal_coupling_k T_k.

    In an ordinary session, only the probes' lines at f_EP and 2 f_EP are subtracted. Subtracting the readings sample by
    sample would add the probes' noise to the data.

    In a heated session the whole reading is subtracted, so that the coupling's error bar allows for that noise. But the
    regressor holds only the heater's lines, since noise in a regressor biases its coefficient towards zero.
    """

    role: ClassVar = "instrument"
    parameters: ClassVar = tuple(Parameter(coupling_name(name), "m/s²/K", optional=True) for name in PROBE_NAMES)
    channels: ClassVar = ()

    def value(self, session: Session, values: Mapping[str, float]) -> Floats:
        """Return the acceleration to subtract, in m/s², shape (n,). It is zero if no probe has a coupling."""
        coupled = {name: row for name, row in probe_temperatures(session).items() if values.get(coupling_name(name))}
        total: Floats = np.zeros(len(session))
        if not coupled:
            return total
        for name, temperature in coupled.items():
            total += values[coupling_name(name)] * (temperature - temperature.mean())
        frequencies, is_heated = _line_frequencies(session)
        if is_heated:
            return total
        return _extract_lines(session, [total], frequencies)[0]

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        """Return the regressor of each coupling that `values` has: the lines of its probe, in K, shape (n,)."""
        coupled = {name: row for name, row in probe_temperatures(session).items() if coupling_name(name) in values}
        if not coupled:
            return {}
        frequencies, _ = _line_frequencies(session)
        regressors = _extract_lines(session, list(coupled.values()), frequencies)
        return {coupling_name(name): regressor for name, regressor in zip(coupled, regressors, strict=True)}

    def systematics(self, session: Session, values: Mapping[str, float]) -> Iterator[Systematic]:
        """Yield an entry of δ's systematic error budget for each probe of an EP session.

        Each entry gives the amplitude of the probe's line in phase with g_x. If the probe's coupling is known, the line
        has been subtracted, and the entry also gives the error that the probe's readout noise left in doing so. The
        couplings' own errors are not here: like those of any calibration, they are in δ's statistical error.
        """
        temperatures = probe_temperatures(session)
        if not temperatures:
            yield Systematic("temperature", method="the session has no probes", remedy="add the probes' files")
            return
        frequencies = np.array([_gravity_line(session).frequency])
        f_ep = frequencies[0]
        gravity_amplitude = DetrendedSeries.of(session["gravity"][0], session.fs).line_amplitudes(frequencies)[0]
        for name, temperature in temperatures.items():
            probe = DetrendedSeries.of(temperature, session.fs)
            amplitude = probe.line_amplitudes(frequencies)[0]
            in_phase = float((amplitude * abs(gravity_amplitude) / gravity_amplitude).real)
            error = max(probe.line_error(f_ep / 1.5, 1.5 * f_ep), _SMALLEST_LINE_ERROR)
            entry = Systematic(f"temperature {name}", level=in_phase, level_sigma=error, level_unit="K")
            coupling = values.get(coupling_name(name))
            if coupling is None:
                remedy = f"add a session that heats this probe by itself, give {coupling_name(name)} a prior"
                yield evolve(entry, method="no sensitivity is known, so its effect is unknown", remedy=remedy)
                continue
            # `error` also holds true fluctuations of the temperature. Those are noise in the acceleration too, and so
            # are in δ's statistical error already. Only the readout noise counts here.
            low, high = _READOUT_NOISE_BAND
            readout_error = min(error, probe.line_error(f_ep * low, f_ep * high))
            method = "the probe's noise times its sensitivity, after correcting for its line"
            yield evolve(entry, acceleration=abs(coupling) * readout_error, common=False, method=method)


def _gravity_line(session: Session) -> Line:
    """Return the strongest sinusoid in g_x, whose frequency is f_EP. g_x comes from a model, so it has no gaps."""
    return strongest_line(session["gravity"][0], np.ones(len(session), bool), session.fs)


def _detrended_probes(session: Session) -> dict[str, DetrendedSeries]:
    """Return each probe's temperature, block-averaged and without its drift, by the probe's name."""
    return {name: DetrendedSeries.of(row, session.fs) for name, row in probe_temperatures(session).items()}


def _line_frequencies(session: Session) -> tuple[Floats, bool]:
    """Return the frequencies, in Hz, of the temperature lines that matter in a session, and whether it is heated.

    They are the heater's harmonics in a heated session, and otherwise f_EP and 2 f_EP. There are none if the session
    has neither a heater nor an oscillating g_x.
    """
    # In an EP session the spin warms the probes periodically, which must not be mistaken for a heater.
    is_ep_session = bool(re.search("(^|_)EP[RI]_", session.name, re.IGNORECASE))
    if not is_ep_session:
        f_heater = find_heater_frequency(_detrended_probes(session))
        if f_heater:
            return f_heater * _HARMONICS, True
    if "gravity" in session:
        line = _gravity_line(session)
        if line.share > _LEAST_VARIANCE_FRACTION:
            return line.frequency * _HARMONICS[:2], False
    return np.empty(0), False


def _extract_lines(session: Session, series: list[Floats], frequencies: Floats) -> list[Floats]:
    """Return, for each of the `series` of shape (n,), the sum of its sinusoids at `frequencies` Hz, shape (n,)."""
    amplitudes = [DetrendedSeries.of(one, session.fs).line_amplitudes(frequencies) for one in series]
    sums: list[Floats] = [np.zeros(len(session)) for _ in series]
    for index, frequency in enumerate(frequencies):
        phase = 2 * np.pi * frequency * session.times
        cosine = np.cos(phase)
        sine = np.sin(phase)
        for total, own_amplitudes in zip(sums, amplitudes, strict=True):
            total += own_amplitudes[index].real * cosine - own_amplitudes[index].imag * sine
    return sums


@frozen
class ThermalSensitivity(RecognisedByName):
    """Each heated probe's sensitivity, from a technical session with a periodic heater.

    If several probes respond to the heater in the same way, their couplings cannot be separated. Only the first of them
    is then used, and its coupling holds the effect of them all.

    Heat reaches the common mode too. So the correction for the sensors' unequal scale factors, 2 a_d11 Γcx, takes about
    1 % of the heat's effect out of the difference. What is left is `thermal_coupling`, which is fitted. The response of
    the uncorrected difference is derived from it, and reported as `thermal_sensitivity`.
    """

    pattern: ClassVar = "TSPF_"
    # Not every technical session is heated. One that is not is left out with a notice, and is no error.
    optional: ClassVar = True
    parameters: ClassVar[Precisions] = {coupling_name(name): None for name in PROBE_NAMES}
    manoeuvre: ClassVar = Manoeuvre("TSPF_MNOF_01", 2.4, heater=321.0)

    def plan(self, session: Session) -> Plan:
        """Return a plan to fit the separable couplings at the heater's harmonics. Raise InputError without a heater."""
        probes = _detrended_probes(session)
        f_heater = find_heater_frequency(probes)
        separable = [] if f_heater is None else _select_separable_probes(probes, f_heater)
        if f_heater is None or not separable:
            raise InputError(f"{session.name} has no probe that shows periodic heating, so it gives no sensitivity.")
        lines = {}
        for multiple in _HARMONICS:
            label = "f_heater" if multiple == 1 else f"{multiple:.0f} f_heater"
            lines[label] = multiple * f_heater
        derived = _uncorrected_sensitivities(session, {name: probes[name] for name in separable}, f_heater)
        return Plan(lines, derived=derived, parameters=tuple(coupling_name(name) for name in separable))


def _heater_response(series: DetrendedSeries, f_heater: float) -> Floats:
    """Return the real and imaginary parts of the series' amplitudes at the heater's four harmonics, shape (8,)."""
    return series.line_amplitudes(f_heater * _HARMONICS).view(float)


def _interpolate_gaps(values: Floats, session: Session) -> Floats:
    """Return `values`, shape (n,), with the samples that are not valid in the session linearly interpolated."""
    return np.asarray(np.interp(np.arange(len(session)), np.flatnonzero(session.valid), values[session.valid]))


def _uncorrected_sensitivities(
    session: Session, probes: Mapping[str, DetrendedSeries], f_heater: float
) -> dict[str, Combination]:
    """Return each probe's `thermal_sensitivity`, by that parameter's name, as a linear combination of parameters.

    It is the probe's coupling, plus the derivative by temperature of what the analysis subtracts for the sensors' scale
    factors and quadratic responses. With c = Γcx and h = (Γ1x − Γ2x)/2, that is

        2 a_d11 c + 2 k2d (c² + h²) + 4 k2c c h

    The slopes dc/dT and dh/dT come from a least-squares fit of the probes' responses to the heater to those of c and h.
    """
    responses = np.array([_heater_response(probe, f_heater) for probe in probes.values()]).T
    pseudo_inverse = np.linalg.pinv(responses)
    common = _interpolate_gaps(session["common"][0], session)
    half_difference = _interpolate_gaps(session["half_difference"], session)
    mean_c = float(common.mean())
    mean_h = float(half_difference.mean())
    detrended_c = DetrendedSeries.of(common, session.fs)
    detrended_h = DetrendedSeries.of(half_difference, session.fs)
    c_slopes = pseudo_inverse @ _heater_response(detrended_c, f_heater)
    h_slopes = pseudo_inverse @ _heater_response(detrended_h, f_heater)
    c_slope_errors = detrended_c.line_error(f_heater / 2, 2 * f_heater) * np.linalg.norm(pseudo_inverse, axis=1)

    sensitivities = {}
    for name, c_slope, h_slope, c_slope_error in zip(probes, c_slopes, h_slopes, c_slope_errors, strict=True):
        coefficients = {
            coupling_name(name): 1.0,
            "a_d11": 2 * c_slope,
            "k2d": 4 * (mean_c * c_slope + mean_h * h_slope),
            "k2c": 4 * (mean_c * h_slope + mean_h * c_slope),
        }
        sigmas = {"a_d11": 2 * c_slope_error}
        sensitivities[f"thermal_sensitivity_{name}"] = Combination(coefficients, "m/s²/K", sigmas=sigmas)
    return sensitivities


def _select_separable_probes(probes: Mapping[str, DetrendedSeries], f_heater: float) -> list[str]:
    """Return the names of the probes whose responses to the heater are linearly independent, well beyond their noise.

    This is Gram–Schmidt orthogonalisation. A probe is accepted if enough of its response is left after projecting out
    the responses of the probes that were accepted before it.
    """
    responses = {name: _heater_response(probe, f_heater) for name, probe in probes.items()}
    sizes = {name: float(np.linalg.norm(response)) for name, response in responses.items()}

    def is_weakly_heated(name: str) -> bool:
        return sizes[name] < _STRONGLY_HEATED_FRACTION * max(sizes.values())

    accepted = []
    basis = np.empty((0, 2 * len(_HARMONICS)))  # its orthonormal rows span the accepted responses
    for name in sorted(responses, key=is_weakly_heated):
        independent = responses[name] - basis.T @ (basis @ responses[name])
        independent_size = np.linalg.norm(independent)
        noise = max(probes[name].line_error(f_heater / 2, 2 * f_heater), _SMALLEST_LINE_ERROR)
        if independent_size > max(_LEAST_INDEPENDENT_SNR * noise, _LEAST_INDEPENDENT_FRACTION * sizes[name]):
            accepted.append(name)
            basis = np.vstack([basis, independent / independent_size])
    return accepted
