"""Spectral analysis of the temperature probes: the amplitudes of their lines, and the detection of a periodic heater.

The thermal term and the thermal calibration use it. A line is a sinusoid, and a session is one uninterrupted
measurement. Temperatures change slowly, so each series is first averaged over blocks of a few seconds, and a cubic
drift is removed. A line's complex amplitude is then the Fourier transform of that series, through a Tukey window, at
the line's frequency. Its error comes from the median of the periodogram nearby.
"""

from typing import Self

import numpy as np
from attrs import frozen
from numpy.typing import NDArray
from scipy import ndimage

from microscope_core import Session
from microscope_core.numerics import strongest_line

Floats = NDArray[np.floating]

# The names that the mission's files give to the probes.
_BASE_NAMES = ("1", "2", "3", "4", "5", "6", "det1", "det2")
# Every probe name that is recognised. A probe in the folder of the inner or the outer sensor has the prefix is1_ or
# is2_.
PROBE_NAMES = tuple(f"{prefix}{name}" for prefix in ("", "is1_", "is2_") for name in _BASE_NAMES)
# The shortest period of a heater that is sought, in s. The mission heated with periods of 321 s and 1,082 s.
_SHORTEST_PERIOD = 60.0
# The longest such period, in s. The temperature's harmonics of the orbit mostly have longer periods than this.
_LONGEST_PERIOD = 1500.0
# The next three thresholds trade missing a weak heater against taking a fluctuation of the temperature for one.
# A heater's line has at least this amplitude, in K.
_LEAST_HEATING = 1e-3
# Its power is at least this many times the median power within an octave on either side.
_LEAST_PEAK_TO_MEDIAN = 100.0
# It completes at least this many cycles in the session.
_FEWEST_CYCLES = 4
# The length of the blocks that are averaged, in s. It is far below the shortest period, so no line is lost.
_BLOCK_DURATION = 4.0
# The blocks are shortened if a series would otherwise have fewer than this many.
_FEWEST_BLOCKS = 32
# The degree of the polynomial drift that is removed. It is also the default degree of the accelerometers' drift.
_DRIFT_DEGREE = 3
# The fraction of the series that is tapered at each end. A longer taper leaks less, and uses less of the data.
_TAPER_FRACTION = 0.05


def coupling_name(probe: str) -> str:
    """Return the name of the parameter that couples this probe's temperature into the measured acceleration."""
    return f"thermal_coupling_{probe}"


def probe_temperatures(session: Session) -> dict[str, Floats]:
    """Return each probe's temperature in K, shape (n,), by name. Unknown and constant probes are left out."""
    if "temperatures" not in session:
        return {}
    rows = session["temperatures"]
    names = session.probes or [str(number + 1) for number in range(len(rows))]
    # Every 16th sample is enough to tell whether a temperature varies.
    return {name: row for name, row in zip(names, rows, strict=True) if name in PROBE_NAMES and np.ptp(row[::16]) > 0}


@frozen(eq=False)
class DetrendedSeries:
    """A slow series after block averaging and the removal of its drift.

    It is usually a temperature, so units are given here as K. The same analysis serves for an acceleration.

    times: the middle of each block, in s since the session's first sample.
    values: each block's mean less the drift, in K.
    step: the length of a block, in s.
    """

    times: Floats
    values: Floats
    step: float

    @classmethod
    def of(cls, series: Floats, fs: float) -> Self:
        """Return the detrended block means of a series without gaps that is sampled at `fs` Hz."""
        longest_block = max(len(series) // _FEWEST_BLOCKS, 1)
        block = int(np.clip(round(_BLOCK_DURATION * fs), 1, longest_block))
        used_samples = len(series) // block * block
        means = series[:used_samples].reshape(-1, block).mean(axis=1)
        times = (block * np.arange(len(means)) + (block - 1) / 2) / fs
        means -= means.mean()
        drift = np.polynomial.Legendre.fit(times, means, _DRIFT_DEGREE)(times)
        return cls(times, means - drift, block / fs)

    def line_amplitudes(self, frequencies: Floats) -> NDArray[np.complexfloating]:
        """Return the complex amplitude c, in K, of the line Re(c exp(2πi f t)) at each frequency f, in Hz."""
        # The window keeps slow changes of the temperature from leaking in.
        window = _tukey_window(len(self.values))
        waves = np.exp(-2j * np.pi * np.outer(frequencies, self.times))
        attenuation = np.sinc(frequencies * self.step)  # by the averaging over a block
        return np.asarray(2 * (waves @ (self.values * window)) / window.sum() / attenuation)

    def line_error(self, low: float, high: float) -> float:
        """Return the standard error, in K, of the real or the imaginary part of a line's amplitude.

        It is measured on the noise between the frequencies `low` and `high`, in Hz. It is 0 if no bin lies there.
        """
        frequencies, power = self.periodogram()
        in_band = power[(frequencies >= low) & (frequencies <= high)]
        if not len(in_band):
            return 0.0
        # The median ignores lines. The power of noise is exponentially distributed, so its median is ln 2 of its mean.
        mean_power = np.median(in_band) / np.log(2)
        return float(np.sqrt(mean_power / 2))

    def periodogram(self) -> tuple[Floats, Floats]:
        """Return the FFT's frequencies in Hz, and the squared amplitude of a line at each of them, in K²."""
        window = _tukey_window(len(self.values))
        power = np.abs(2 * np.fft.rfft(self.values * window) / window.sum()) ** 2
        return np.fft.rfftfreq(len(self.values), self.step), power

    def detect_heating(self) -> tuple[float, float] | None:
        """Return the frequency in Hz and the amplitude in K of a periodic heater's line, or None if there is none."""
        frequencies, power = self.periodogram()
        in_range = (frequencies * _SHORTEST_PERIOD < 1) & (frequencies * _LONGEST_PERIOD > 1)
        # This first cut allows for a line between two bins, which shows only about half of its power in each.
        candidates = in_range & (power > _LEAST_HEATING**2 / 2)
        candidates[:_FEWEST_CYCLES] = False  # a bin's index is its number of cycles
        if not candidates.any():
            return None
        peak = int(np.argmax(power * candidates))
        if power[peak] < _LEAST_PEAK_TO_MEDIAN * np.median(power[peak // 2 : 2 * peak]):
            return None
        # Refine the frequency by fitting a sinusoid. First subtract a moving average over one period, which removes the
        # slow changes of the temperature and the general warming after the heater starts.
        blocks_per_period = round(1 / frequencies[peak] / self.step)
        high_passed = self.values - ndimage.uniform_filter1d(self.values, blocks_per_period, mode="nearest")
        line = strongest_line(high_passed, np.ones(len(high_passed), bool), 1 / self.step)
        return (line.frequency, line.amplitude) if line.amplitude > _LEAST_HEATING else None


def _tukey_window(count: int) -> Floats:
    """Return a window of `count` points that is 1 in the middle, and falls to 0 as sin² near each end."""
    from_end = 0.5 - np.abs(np.linspace(-0.5, 0.5, count))
    return np.asarray(np.sin(np.pi / 2 * np.minimum(from_end / _TAPER_FRACTION, 1)) ** 2)


def find_heater_frequency(probes: dict[str, DetrendedSeries]) -> float | None:
    """Return the heater's frequency in Hz, as the most strongly heated probe shows it, or None if none is heated."""
    detections = [probe.detect_heating() for probe in probes.values()]
    heatings = [heating for heating in detections if heating is not None]
    if not heatings:
        return None
    frequency, _ = max(heatings, key=lambda heating: heating[1])
    return frequency
