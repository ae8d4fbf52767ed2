"""The temperature probes: their names, their heating, and their lines."""

from typing import Self

import numpy as np
from attrs import frozen
from numpy.typing import NDArray
from scipy import ndimage

from microscope_core import Session
from microscope_core.numerics import strongest_line

Floats = NDArray[np.floating]

_OWN_NAMES = (*"123456", "det1", "det2")
NAMES = tuple(f"{sensor}{name}" for sensor in ("", "is1_", "is2_") for name in _OWN_NAMES)
# Seconds. The mission heated at 321 s and 1,082 s; the orbit's own harmonics lie mostly beyond the upper limit.
_PERIODS = (60.0, 1500.0)
# A heater's line has at least this amplitude (K), this power over its neighbours', and this many cycles.
_LEAST_HEATING, _STANDS_OUT, _FEWEST_CYCLES = 1e-3, 100.0, 4
# Temperatures are slow, and are averaged over this many seconds first.
_BLOCK = 4.0
_DRIFT_DEGREE = 3
# The share of each end that is tapered.
_TAPER = 0.05


def parameter_of(probe: str) -> str:
    return f"thermal_coupling_{probe}"


def probes_of(session: Session) -> dict[str, Floats]:
    """Each probe's temperature in K, by name. A probe that does not vary is left out."""
    if "temperatures" not in session:
        return {}
    rows = session["temperatures"]
    names = session.probes or [str(number + 1) for number in range(len(rows))]
    return {name: row for name, row in zip(names, rows, strict=True) if name in NAMES and np.ptp(row[::16]) > 0}


@frozen(eq=False)
class SlowProbe:
    """A probe's block means, less their drift, at `times` in s since the session's first sample."""

    times: Floats
    values: Floats
    step: float

    @classmethod
    def of(cls, temperature: Floats, fs: float) -> Self:
        block = int(np.clip(round(_BLOCK * fs), 1, max(len(temperature) // 32, 1)))
        means = temperature[: len(temperature) // block * block].reshape(-1, block).mean(axis=1)
        times = (block * np.arange(len(means)) + (block - 1) / 2) / fs
        means -= means.mean()
        return cls(times, means - np.polynomial.Legendre.fit(times, means, _DRIFT_DEGREE)(times), block / fs)

    def amplitudes(self, frequencies: Floats) -> NDArray[np.complexfloating]:
        """c of each line Re(c exp(2πi f t)), in K. The ends are tapered, so that the wander does not leak in."""
        taper = _taper(len(self.values))
        waves = np.exp(-2j * np.pi * np.outer(frequencies, self.times))
        return np.asarray(2 * (waves @ (self.values * taper)) / taper.sum() / np.sinc(frequencies * self.step))

    def line_error(self, low: float, high: float) -> float:
        """The error (K) of one quadrature of a line, from the noise between two frequencies (Hz)."""
        frequencies, power = self.spectrum()
        inside = power[(frequencies >= low) & (frequencies <= high)]
        return float(np.sqrt(np.median(inside) / np.log(2) / 2)) if len(inside) else 0.0

    def spectrum(self) -> tuple[Floats, Floats]:
        """Frequencies in Hz, and the squared amplitude of a line at each, in K²."""
        taper = _taper(len(self.values))
        power = np.abs(2 * np.fft.rfft(self.values * taper) / taper.sum()) ** 2
        return np.fft.rfftfreq(len(self.values), self.step), power

    def heating(self) -> tuple[float, float] | None:
        """The frequency (Hz) and amplitude (K) of its periodic heating, if it has any."""
        frequencies, power = self.spectrum()
        possible = (frequencies * _PERIODS[0] < 1) & (frequencies * _PERIODS[1] > 1) & (power > _LEAST_HEATING**2 / 2)
        possible[:_FEWEST_CYCLES] = False
        if not possible.any():
            return None
        peak = int(np.argmax(power * possible))
        if power[peak] < _STANDS_OUT * np.median(power[peak // 2 : 2 * peak]):
            return None
        # The wander, and the warming after the heater starts, are slower than a period.
        period = round(1 / frequencies[peak] / self.step)
        quick = self.values - ndimage.uniform_filter1d(self.values, period, mode="nearest")
        line = strongest_line(quick, np.ones(len(quick), bool), 1 / self.step)
        return (line.frequency, line.amplitude) if line.amplitude > _LEAST_HEATING else None


def _taper(count: int) -> Floats:
    from_end = 0.5 - np.abs(np.linspace(-0.5, 0.5, count))
    return np.asarray(np.sin(np.pi / 2 * np.minimum(from_end / _TAPER, 1)) ** 2)


def heater_frequency(slow: dict[str, SlowProbe]) -> float | None:
    """That of the most strongly heated probe, in Hz."""
    found = [heating for probe in slow.values() if (heating := probe.heating())]
    return max(found, key=lambda heating: heating[1])[0] if found else None
