"""What cleaning finds in a series, and the regression that allows for it. Places and lengths are in samples."""

from collections.abc import Iterator

import numpy as np
from attrs import evolve, frozen
from scipy import fft, ndimage, special

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.problem import Problem
from microscope_core.numerics.flags import run_edges, runs

# A change of the noise's level is spread over this share of the series. A sharp one would leak the loud frequencies
# onto the quiet ones, as a gap does.
_LEVEL_RAMP = 1 / 200
_RAMP_POINTS = 4096
# In frequency bins. Nearer than this to a signal, or to another line, a line cannot be told from it.
RESOLVED = 1.5
# One period of what repeats is tabled at this many points, some 65 to a cycle of its highest multiple.
_PERIOD_POINTS = 1 << 16


@frozen
class Glitch:
    """The samples start ≤ i < stop are masked. size, area: its peak and its sum, in the series' unit."""

    start: int
    stop: int
    size: float = 0.0
    significance: float = 0.0
    given: bool = False
    area: float = 0.0


@frozen
class Leap:
    """The level moves by `size` over the masked samples start ≤ i < stop, and may then relax.

    place: where it was first seen, which names its regressors. relaxations: the time constants that follow it.
    lasting: its mask had to grow, so it is more than a step.
    """

    place: int
    start: int
    stop: int
    relaxations: tuple[int, ...] = ()
    lasting: bool = False
    size: float = 0.0
    significance: float = 0.0
    given: bool = False

    @property
    def name(self) -> str:
        return f"leap_{self.place}"

    def relaxation_name(self, constant: int) -> str:
        return f"{self.name}_relaxation_{constant}"

    def columns(self, samples: int) -> Iterator[tuple[str, Floats]]:
        """The step rises evenly through the mask, so that no filler has an edge to rebuild."""
        index = np.arange(samples, dtype=float)
        yield self.name, np.clip((index - self.start + 1) / (self.stop - self.start + 1), 0, 1)
        for constant in self.relaxations:
            yield self.relaxation_name(constant), -np.expm1(-np.maximum(index - self.stop, 0) / constant)


@frozen
class NuisanceLine:
    """A sinusoid at `frequency` (Hz) that is fitted beside the signals. degree: of its amplitude's change in time."""

    label: str
    frequency: float
    amplitude: float = 0.0
    significance: float = 0.0
    degree: int = 0

    @property
    def names(self) -> tuple[str, ...]:
        """The steady cosine and sine first."""
        orders = ["", *(f" {order}" for order in range(1, self.degree + 1))]
        return tuple(f"{self.label} {wave}{order}" for order in orders for wave in ("cos", "sin"))

    def columns(self, samples: int, fs: float, places: Floats | None = None) -> Iterator[tuple[str, Floats]]:
        places = np.arange(samples, dtype=float) if places is None else places
        phase = 2 * np.pi * self.frequency / fs * places
        waves = [np.cos(phase), np.sin(phase)]
        for order in range(1, self.degree + 1):
            waves += [wave * special.eval_legendre(order, 2 * places / samples - 1) for wave in waves[:2]]
        return zip(self.names, waves, strict=True)


@frozen
class Decay:
    """exp(−t/constant) from the first sample on, and its derivative by the constant. size: its value there."""

    number: int
    constant: float
    size: float = 0.0
    significance: float = 0.0

    @property
    def names(self) -> tuple[str, str]:
        return f"warm_up_{self.number}", f"warm_up_{self.number}_rate"

    def columns(self, samples: int) -> Iterator[tuple[str, Floats]]:
        ages = np.arange(samples) / self.constant
        # Further down, the processor would slow to a crawl on numbers too small to be normal.
        decay = np.exp(-np.minimum(ages, 40))
        return zip(self.names, (decay, ages * decay), strict=True)


@frozen
class Repeating:
    """Σ_k cosines[k − 1] cos 2πkft + sines[k − 1] sin 2πkft, with f the `frequency` in Hz."""

    frequency: float
    cosines: tuple[float, ...]
    sines: tuple[float, ...]

    @property
    def amplitudes(self) -> Floats:
        return np.asarray(np.hypot(self.cosines, self.sines))

    def values(self, places: Floats, fs: float) -> Floats:
        period = fft.irfft(np.r_[0, np.subtract(self.cosines, 1j * np.array(self.sines))], _PERIOD_POINTS)
        points = places * (self.frequency / fs) % 1 * _PERIOD_POINTS
        table = np.r_[period, period[0]] * (_PERIOD_POINTS / 2)
        return np.asarray(np.interp(points, np.arange(len(table)), table))


@frozen
class Flips:
    """Sudden leaps of known `sizes` at these `places`. taken: the share of a signal's information that sizing cost."""

    places: tuple[int, ...] = ()
    sizes: tuple[float, ...] = ()
    taken: float = 0.0

    def values(self, samples: int) -> Floats:
        return np.cumsum(np.bincount(np.array(self.places, np.intp), self.sizes, samples), dtype=float)


@frozen
class Stretch:
    """The noise's amplitude is `level` times that of most of the series, for start ≤ i < stop."""

    start: int
    stop: int
    level: float


@frozen
class Findings:
    """stretches: none, or all of the series. tails: how far the clipped glitches' masks grow, before and after.

    threshold: in σ, the lowest at which glitches were masked.
    noise_peaks: how many of them noise alone would give. trimmed: the share of its variance that went with those.
    settled: whether the search came to an end. repeating, flips: these are subtracted, and the rest is fitted.
    """

    leaps: tuple[Leap, ...] = ()
    glitches: tuple[Glitch, ...] = ()
    lines: tuple[NuisanceLine, ...] = ()
    stretches: tuple[Stretch, ...] = ()
    tails: tuple[int, int] = (0, 0)
    threshold: float | None = None
    noise_peaks: float = 0.0
    trimmed: float = 0.0
    settled: bool = True
    decays: tuple[Decay, ...] = ()
    repeating: Repeating | None = None
    flips: Flips = Flips()

    @property
    def is_empty(self) -> bool:
        fitted = self.leaps or self.lines or self.decays or self.repeating or self.flips.places
        return not (fitted or self.glitches or self.stretches or any(self.tails))

    @property
    def noise_left(self) -> float:
        """The share that did not go with masks or flips. The rest is missing from fit and spectrum alike."""
        return (1 - self.trimmed) * (1 - self.flips.taken)

    def subtracted(self, samples: int, fs: float) -> Floats | float:
        repeating = self.repeating.values(np.arange(samples, dtype=float), fs) if self.repeating else 0.0
        return repeating + (self.flips.values(samples) if self.flips.places else 0.0)

    def glitch_mask(self, clipped: Flags) -> Flags:
        """True round every glitch, the `clipped` ones included."""
        edges = run_edges(clipped)
        found = np.array([(glitch.start, glitch.stop) for glitch in self.glitches], np.intp).reshape(-1, 2)
        starts, stops = np.vstack([edges, found]).T
        return runs(len(clipped), starts - self.tails[0], stops - starts + sum(self.tails))

    def valid(self, before: Flags, clipped: Flags) -> Flags:
        kept = before & ~self.glitch_mask(clipped)
        for leap in self.leaps:
            kept[leap.start : leap.stop] = False
        return kept

    def noise_scale(self, samples: int) -> Floats | None:
        """The noise's amplitude at each sample, over its usual one; None if it never changes."""
        if not self.stretches:
            return None
        places = np.linspace(0, samples - 1, _RAMP_POINTS)
        index = np.searchsorted([stretch.stop for stretch in self.stretches], places, "right")
        levels = np.log([stretch.level for stretch in self.stretches])[index]
        # The ramp lies on the quiet side, so that no loud sample is overrated.
        width = int(_LEVEL_RAMP * _RAMP_POINTS) | 1
        levels = ndimage.gaussian_filter1d(ndimage.maximum_filter1d(levels, width), width / 4, mode="nearest")
        scale: Floats = np.exp(np.interp(np.arange(samples), places, levels))
        return scale


def cleaned(problem: Problem, findings: Findings, clipped: Flags, band_width: float = 0.0) -> Problem:
    """The problem with its further masks, and with the lines, the leaps and the decays as further columns.

    band_width: the half width in Hz of the band that each line gets, if the problem has bands.
    """
    if findings.is_empty:
        return problem
    samples, count = problem.design.shape
    lines = dict(column for line in findings.lines for column in line.columns(samples, problem.fs))
    leaps = dict(column for leap in findings.leaps for column in leap.columns(samples))
    leaps |= dict(column for decay in findings.decays for column in decay.columns(samples))
    bands = [
        (max(line.frequency - band_width, 0.6 * line.frequency), line.frequency + band_width) for line in findings.lines
    ]
    return evolve(
        problem,
        y=problem.y - findings.subtracted(samples, problem.fs),
        design=np.array([*problem.design.T, *lines.values(), *leaps.values()]).T if lines or leaps else problem.design,
        valid=findings.valid(problem.valid, clipped),
        names=(*problem.names, *lines, *leaps),
        drift=(*problem.drift, *range(count + len(lines), count + len(lines) + len(leaps))),
        bands=problem.bands and (*problem.bands, *bands),
    )


def levelled(problem: Problem, scale: Floats | None) -> Problem:
    """Data and regressors over the noise's amplitude: the same parameters, in stationary noise."""
    if scale is None:
        return problem
    errors = None if problem.errors is None else problem.errors / scale
    offset = (1 if problem.offset is None else problem.offset) / scale
    return evolve(problem, y=problem.y / scale, design=(problem.design.T / scale).T, errors=errors, offset=offset)
