"""Lines near a signal that lie at no known frequency, or whose size and phase change slowly.

Each is weighed by least squares in the few dozen bins round it, where the noise is about white. The signals are
always in that fit, so nothing is ever gained by imitating one.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from attrs import evolve, frozen
from scipy import fft, ndimage, optimize

from microscope_core.data.arrays import Floats, Indices
from microscope_core.series.cleaning.findings import RESOLVED, NuisanceLine
from microscope_core.series.cleaning.slow import SlowResidual

# In bins, on each side: of a line's own fit, and of a signal for the search. Further off, the spectrum allows for it.
WINDOW, REACH = 24, 60
# Power over the local level, which noise passes among these bins in one session in some thousands.
_STANDS_OUT = 22.0
# Under this many cycles a line is the drift's.
_FEWEST_CYCLES = 8
# χ² that each further parameter of a line must gain, and that another frequency must.
_PENALTY, _RETUNED = 8.0, 16.0
_MOST_DEGREE, _MOST_STRAYS = 6, 12
# In bins: how far a line is moved at most, and from where on it is no longer at its listed frequency.
_MOST_SHIFT, _STRAYED = 2.0, 0.25
_STRAY = "stray"


def refined(
    slow: SlowResidual, lines: Sequence[NuisanceLine], values: Mapping[str, float], signals: Sequence[float]
) -> tuple[NuisanceLine, ...]:
    """The fitted `lines`, with better frequencies or higher degrees; or if these are right, with one more stray."""
    found, whole = list(lines), slow.values.copy()
    for line in lines:
        whole += slow.gain * sum(values[name] * column for name, column in _columns(line, slow).items())
    for index, line in enumerate(lines):
        if line.frequency * slow.duration > _FEWEST_CYCLES and line.frequency * slow.step < 0.25:
            others = [*found[:index], *found[index + 1 :]]
            found[index] = _improved(_Window.of(slow, whole, line.frequency, others, signals), line)
    strays = sum(line.label.startswith(_STRAY) for line in lines)
    if found == list(lines) and strays < _MOST_STRAYS and (frequency := _highest_stray(slow, lines, signals)):
        window = _Window.of(slow, whole, frequency, lines, signals)
        line = window.tuned(NuisanceLine(f"{_STRAY} {len(lines) + 1}", frequency))
        if window.is_clear(line.frequency) and window.gain(None, line) > 2 * _STANDS_OUT:
            found.append(line)
    return tuple(found)


def _columns(line: NuisanceLine, slow: SlowResidual) -> dict[str, Floats]:
    return dict(line.columns(slow.samples, slow.fs, slow.places))


@frozen(eq=False)
class _Window:
    """Some `bins` of the transform, less all that the signals and the other lines can fit, which `basis` spans."""

    slow: SlowResidual
    bins: Indices
    basis: Floats
    data: Floats
    signals: Sequence[float]
    others: Sequence[float]

    @classmethod
    def of(
        cls, slow: SlowResidual, whole: Floats, at: float, others: Sequence[NuisanceLine], signals: Sequence[float]
    ) -> "_Window":
        centre = round(at * slow.duration)
        bins = np.arange(max(centre - WINDOW, centre // 2), min(centre + WINDOW, len(whole) // 2))
        lines = [*others, *(NuisanceLine("signal", frequency) for frequency in signals)]
        near = [line for line in lines if abs(line.frequency - at) * slow.duration < 2 * WINDOW]
        columns = [_in_bins(column * slow.gain, bins) for line in near for column in _columns(line, slow).values()]
        # What leaks in from afar changes slowly over the bins.
        leaks = (np.array([[1], [1j]]) * (centre / bins) ** np.arange(3)[:, None, None]).view(float)
        basis = np.linalg.qr(np.vstack([*columns, *leaks]).T)[0]
        data = _in_bins(whole, bins)
        return cls(slow, bins, basis, data - basis @ (data @ basis), signals, [line.frequency for line in others])

    def remainder(self, line: NuisanceLine | None) -> Floats:
        if line is None:
            return self.data
        columns = _in_bins(np.array([*_columns(line, self.slow).values()]) * self.slow.gain, self.bins).T
        columns = columns - self.basis @ (self.basis.T @ columns)
        return np.asarray(self.data - columns @ np.linalg.lstsq(columns, self.data, rcond=None)[0])

    def gain(self, old: NuisanceLine | None, new: NuisanceLine) -> float:
        """In χ², by the noise that the new one leaves."""
        before, after = self.remainder(old), self.remainder(new)
        spare = len(after) - self.basis.shape[1] - len(new.names)
        return float((before @ before / (after @ after) - 1) * spare) if spare > 0 and after.any() else 0.0

    def tuned(self, line: NuisanceLine) -> NuisanceLine:
        def at(shift: float) -> NuisanceLine:
            return evolve(line, frequency=line.frequency + shift / self.slow.duration)

        def misfit(shift: float) -> float:
            return float(np.sum(self.remainder(at(shift)) ** 2))

        best = min(np.linspace(-_MOST_SHIFT, _MOST_SHIFT, 9), key=misfit)
        found = optimize.minimize_scalar(misfit, bounds=(best - 0.5, best + 0.5), options={"xatol": 1e-5})
        return at(float(found.x))

    def distance(self, frequency: float) -> float:
        """From the nearest signal, in bins."""
        return min((abs(frequency - signal) for signal in self.signals), default=np.inf) * self.slow.duration

    def is_clear(self, frequency: float) -> bool:
        apart = all(abs(frequency - other) * self.slow.duration > _STRAYED for other in self.others)
        return apart and self.distance(frequency) > RESOLVED


def _in_bins(rows: Floats, bins: Indices) -> Floats:
    return np.ascontiguousarray(fft.rfft(rows)[..., bins]).view(float)


def _improved(window: _Window, line: NuisanceLine) -> NuisanceLine:
    # A Legendre polynomial of degree d is loudest (d + 1.5)/π bins to the side, which must be short of the signal.
    highest = int(min(np.pi * (window.distance(line.frequency) - 1) - 1.5, _MOST_DEGREE))
    steps = [evolve(line, degree=degree) for degree in range(line.degree + 1, max(highest, line.degree + 1) + 1)]
    if all(window.gain(line, step) < _PENALTY * (len(step.names) - len(line.names)) for step in steps):
        return line
    choices = {step: window.gain(line, step) for step in steps if step.degree <= highest}
    retuned = window.tuned(line)
    if window.is_clear(retuned.frequency) and (gain := window.gain(line, retuned)) > _RETUNED:
        strayed = abs(retuned.frequency - line.frequency) * window.slow.duration > _STRAYED
        label = f"{_STRAY} near {line.label}" if strayed and not line.label.startswith(_STRAY) else line.label
        choices[evolve(retuned, label=label)] = gain

    def score(choice: NuisanceLine) -> float:
        """The likelihood, with the noise's level unknown, less the price of the further parameters."""
        spare = len(window.data) - window.basis.shape[1]
        left = np.sum(window.remainder(choice) ** 2) / np.sum(window.remainder(line) ** 2)
        return float(-spare * np.log(left) - _PENALTY / 2 * (len(choice.names) - len(line.names)))

    best = max(choices, key=score, default=line)
    return best if score(best) > 0 else line


def _highest_stray(slow: SlowResidual, lines: Sequence[NuisanceLine], signals: Sequence[float]) -> float | None:
    """In Hz."""
    size = 4 * len(slow.values)
    power, cycles = np.abs(fft.rfft(slow.values * slow.hann, size)) ** 2, np.arange(size // 2 + 1) / 4
    level = np.repeat(ndimage.median_filter(power[::4], 2 * WINDOW + 1, mode="mirror"), 4)[: len(power)] / np.log(2)
    distances = np.abs(cycles[:, None] - np.multiply(signals, slow.duration)).min(axis=1)
    allowed = (distances > RESOLVED) & (distances < REACH) & (cycles > _FEWEST_CYCLES)
    for line in lines:
        allowed &= np.abs(cycles - line.frequency * slow.duration) > 0.5
    standing = allowed & (power > _STANDS_OUT * level) & (power == ndimage.maximum_filter1d(power, 5))
    return float(cycles[np.argmax(power * standing)] / slow.duration) if standing.any() else None
