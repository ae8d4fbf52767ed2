"""Records of the disturbances that cleaning detects in a series, and the regression that allows for them.

`Detections` collects the records. Each kind of disturbance has one remedy:

- A glitch (a short transient) is masked.
- A step of the level, a spectral line and a warm-up decay get regressors of their own. A step is also masked.
- The harmonics of the satellite's orbital frequency, and telegraph noise (frequent sudden steps), are subtracted.
- A stretch of louder noise is weighted down.

`apply_detections` applies the first three remedies to a `Problem`, which is the regression y = design @ θ + noise with
its mask of valid samples. `normalise_variance` applies the last. A "signal" is a sinusoid that the fit is there to
measure.

Positions and lengths are in samples, sizes in the series' unit, and significances in standard deviations (σ).
"""

from collections.abc import Iterator

import numpy as np
from attrs import evolve, frozen
from scipy import fft, ndimage, special

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.problem import Problem
from microscope_core.numerics.flags import interval_edges, interval_mask

# In frequency bins of 1 / duration. A line nearer than this to a signal, or to another line, cannot be told from it.
RESOLUTION_BINS = 1.5
# A change of the noise level is spread over this fraction of the series. A sharp change of the weights would leak the
# power of loud frequencies onto quiet ones, as a gap does.
_LEVEL_RAMP_FRACTION = 1 / 200
# The noise level is smoothed on a grid of this many points, which gives each ramp about 20 of them.
_LEVEL_GRID_POINTS = 4096
# One period of the orbital harmonics is tabulated at this many points, some 65 to a cycle of the 1000th harmonic.
_PERIOD_POINTS = 1 << 16
# In time constants. A decay is held constant from here on, since it would reach subnormal numbers, which are slow.
_MAX_DECAY_AGE = 40
# A line's band reaches down to no less than this fraction of its frequency, which keeps a slow line's band off zero.
_LOWEST_BAND_EDGE = 0.6


@frozen
class Glitch:
    """A short transient, which is masked.

    start: the first masked sample.
    stop: the first sample after the mask.
    size: the glitch's peak value.
    significance: its amplitude over the standard error of that amplitude, without sign.
    given: the user declared it, rather than the search detecting it.
    area: its sum over all samples.
    """

    start: int
    stop: int
    size: float = 0.0
    significance: float = 0.0
    given: bool = False
    area: float = 0.0


@frozen
class LevelStep:
    """A step of the series' level, which may be followed by a relaxation. Settings and results call it a "leap".

    onset: the sample at which the step was first detected. It names the step's regressors.
    start: the first sample of the mask that covers the transition.
    stop: the first sample after the mask. It equals `start` if nothing is masked.
    relaxations: the time constants τ of the terms 1 − exp(−t/τ) that begin at `stop`.
    extended: the mask had to be lengthened, so the event is more than a clean step.
    size: the change of the level across the mask.
    significance: the size over its standard error, without sign.
    given: the user declared the step, rather than the search detecting it.
    """

    onset: int
    start: int
    stop: int
    relaxations: tuple[int, ...] = ()
    extended: bool = False
    size: float = 0.0
    significance: float = 0.0
    given: bool = False

    @property
    def name(self) -> str:
        """Return the name of the regressor for the step itself."""
        return f"leap_{self.onset}"

    def relaxation_name(self, time_constant: int) -> str:
        """Return the name of the regressor for one of the step's relaxations."""
        return f"{self.name}_relaxation_{time_constant}"

    def columns(self, samples: int) -> Iterator[tuple[str, Floats]]:
        """Yield the name and the values, shape (samples,), of the step's regressor and then of each relaxation's.

        The step rises linearly from 0 to 1 through the mask, so that a gap filler has no edge to rebuild there.
        """
        index = np.arange(samples, dtype=float)
        yield self.name, np.clip((index - self.start + 1) / (self.stop - self.start + 1), 0, 1)
        for time_constant in self.relaxations:
            yield self.relaxation_name(time_constant), -np.expm1(-np.maximum(index - self.stop, 0) / time_constant)


@frozen
class NuisanceLine:
    """A sinusoid that is fitted beside the signals, so that it does not disturb them.

    label: the line's name in results, such as "2 f_spin".
    frequency: in Hz.
    amplitude: the amplitude of its constant part.
    significance: that amplitude over its standard error.
    degree: the degree of the polynomials in time that multiply its cosine and its sine. It is 0 for a constant line.
    """

    label: str
    frequency: float
    amplitude: float = 0.0
    significance: float = 0.0
    degree: int = 0

    @property
    def names(self) -> tuple[str, ...]:
        """Return the regressors' names: the plain cosine and sine, and then a pair for each order up to `degree`."""
        names = [f"{self.label} cos", f"{self.label} sin"]
        for order in range(1, self.degree + 1):
            names += [f"{self.label} cos {order}", f"{self.label} sin {order}"]
        return tuple(names)

    def columns(self, samples: int, fs: float, positions: Floats | None = None) -> Iterator[tuple[str, Floats]]:
        """Return the name and the values of each regressor: the cosine and the sine, times Legendre polynomials.

        samples, fs: the series' length, and its sampling rate in Hz.
        positions: where to evaluate the regressors, which may be between samples. The default is every sample.
        """
        if positions is None:
            positions = np.arange(samples, dtype=float)
        phase = 2 * np.pi * self.frequency / fs * positions
        waves = [np.cos(phase), np.sin(phase)]
        for order in range(1, self.degree + 1):
            waves += [wave * special.eval_legendre(order, 2 * positions / samples - 1) for wave in waves[:2]]
        return zip(self.names, waves, strict=True)


@frozen
class Decay:
    """One term exp(−t/τ) of a warm-up drift, with t counted from the first sample.

    number: the term's number, from 1, which names its regressors.
    time_constant: τ.
    size: the term's value at the first sample.
    significance: the joint significance of its two regressors.
    """

    number: int
    time_constant: float
    size: float = 0.0
    significance: float = 0.0

    @property
    def names(self) -> tuple[str, str]:
        """Return the names of the two regressors: the decay, and its derivative."""
        return f"warm_up_{self.number}", f"warm_up_{self.number}_rate"

    def columns(self, samples: int) -> Iterator[tuple[str, Floats]]:
        """Return the name and the values of the decay, and of its derivative by ln τ, which absorbs an error in τ."""
        ages = np.arange(samples) / self.time_constant
        decay = np.exp(-np.minimum(ages, _MAX_DECAY_AGE))
        return zip(self.names, (decay, ages * decay), strict=True)


@frozen
class OrbitHarmonics:
    """A disturbance that repeats each orbit, as the Fourier series Σ_k a_k cos 2πkft + b_k sin 2πkft.

    frequency: the fundamental f, in Hz. The time t is counted from the first sample.
    cosines: a_1, a_2, and so on.
    sines: b_1, b_2, and so on.
    """

    frequency: float
    cosines: tuple[float, ...]
    sines: tuple[float, ...]

    @property
    def amplitudes(self) -> Floats:
        """Return the amplitude of each harmonic, from the fundamental upwards."""
        return np.asarray(np.hypot(self.cosines, self.sines))

    def values(self, positions: Floats, fs: float) -> Floats:
        """Return the disturbance at these positions of a series sampled at `fs` Hz, interpolated in one period."""
        coefficients = np.subtract(self.cosines, 1j * np.array(self.sines))
        period = fft.irfft(np.r_[0, coefficients], _PERIOD_POINTS)
        # The factor undoes the inverse FFT's normalisation. The first point is repeated to close the period.
        table = np.r_[period, period[0]] * (_PERIOD_POINTS / 2)
        positions_in_table = positions * (self.frequency / fs) % 1 * _PERIOD_POINTS
        return np.asarray(np.interp(positions_in_table, np.arange(len(table)), table))


@frozen
class TelegraphSteps:
    """Many sudden steps, as of a bias that flips between levels. They are sized together and subtracted.

    onsets: the first sample at each new level.
    sizes: the change of the level at each onset.
    information_lost: the fraction of the Fisher information on a signal's amplitude that estimating the sizes costs.
    """

    onsets: tuple[int, ...] = ()
    sizes: tuple[float, ...] = ()
    information_lost: float = 0.0

    def values(self, samples: int) -> Floats:
        """Return the sum of all the steps at each sample, shape (samples,)."""
        jumps = np.bincount(np.array(self.onsets, np.intp), self.sizes, samples)
        return np.cumsum(jumps, dtype=float)


@frozen
class NoiseStretch:
    """A part of the series in which the noise has one level.

    start: its first sample.
    stop: the first sample after it.
    level: the noise amplitude, relative to the median level of the series.
    """

    start: int
    stop: int
    level: float


@frozen
class Detections:
    """Everything that a search has detected in one series.

    steps: the steps that get regressors of their own.
    glitches: the transients that are masked.
    lines: the sinusoids that are fitted.
    stretches: the noise levels, which cover the whole series. It is empty if the noise is stationary.
    mask_extension: by how many samples every glitch's mask is lengthened, before and after. This also applies to the
        masks of the σ-clipping that preceded the search.
    threshold: the lowest threshold, in σ, at which glitches were masked; None if the search masked none.
    expected_noise_peaks: how many of the masked glitches noise alone would have given at that threshold.
    masked_noise_fraction: the fraction of the noise variance that was masked with those false glitches.
    converged: whether the search converged, rather than being stopped at one of its limits.
    decays: the terms of the warm-up drift.
    harmonics: the harmonics of the orbital frequency that are subtracted, if any.
    telegraph: the frequent sudden steps that are subtracted.
    """

    steps: tuple[LevelStep, ...] = ()
    glitches: tuple[Glitch, ...] = ()
    lines: tuple[NuisanceLine, ...] = ()
    stretches: tuple[NoiseStretch, ...] = ()
    mask_extension: tuple[int, int] = (0, 0)
    threshold: float | None = None
    expected_noise_peaks: float = 0.0
    masked_noise_fraction: float = 0.0
    converged: bool = True
    decays: tuple[Decay, ...] = ()
    harmonics: OrbitHarmonics | None = None
    telegraph: TelegraphSteps = TelegraphSteps()

    @property
    def is_empty(self) -> bool:
        """Return whether there is nothing to fit, subtract, mask or weight."""
        to_fit = self.steps or self.lines or self.decays
        to_subtract = self.harmonics or self.telegraph.onsets
        to_mask = self.glitches or any(self.mask_extension)
        return not (to_fit or to_subtract or to_mask or self.stretches)

    @property
    def remaining_noise_fraction(self) -> float:
        """Return the fraction of the noise that was neither masked as glitches nor subtracted as telegraph steps.

        The rest is missing from the fit and from its noise spectrum alike, so error bars are divided by this fraction.
        """
        return (1 - self.masked_noise_fraction) * (1 - self.telegraph.information_lost)

    def series_to_subtract(self, samples: int, fs: float) -> Floats | float:
        """Return the orbital harmonics plus the telegraph steps, shape (samples,), or 0.0 if there are neither."""
        harmonics = self.harmonics.values(np.arange(samples, dtype=float), fs) if self.harmonics else 0.0
        return harmonics + (self.telegraph.values(samples) if self.telegraph.onsets else 0.0)

    def glitch_mask(self, clipped: Flags) -> Flags:
        """Return flags that are true in every glitch's mask, with its extension.

        clipped: true at the samples that σ-clipping masked before the search. These count as glitches too.
        """
        clipped_edges = interval_edges(clipped)
        glitch_edges = np.array([(glitch.start, glitch.stop) for glitch in self.glitches], np.intp).reshape(-1, 2)
        starts, stops = np.vstack([clipped_edges, glitch_edges]).T
        before, after = self.mask_extension
        return interval_mask(len(clipped), starts - before, stops - starts + before + after)

    def valid_after_masking(self, valid: Flags, clipped: Flags) -> Flags:
        """Return a copy of `valid` that is false in the masks of glitches and steps. See `glitch_mask` on `clipped`."""
        remaining = valid & ~self.glitch_mask(clipped)
        for step in self.steps:
            remaining[step.start : step.stop] = False
        return remaining

    def noise_scale(self, samples: int) -> Floats | None:
        """Return the relative noise amplitude at each sample, with smooth transitions; None if it never changes."""
        if not self.stretches:
            return None
        grid = np.linspace(0, samples - 1, _LEVEL_GRID_POINTS)
        stretch_index = np.searchsorted([stretch.stop for stretch in self.stretches], grid, "right")
        log_levels = np.log([stretch.level for stretch in self.stretches])[stretch_index]
        odd_width = int(_LEVEL_RAMP_FRACTION * _LEVEL_GRID_POINTS) | 1
        # Widening the loud stretches first puts each ramp on the quiet side, so no loud sample gets too much weight.
        log_levels = ndimage.maximum_filter1d(log_levels, odd_width)
        log_levels = ndimage.gaussian_filter1d(log_levels, odd_width / 4, mode="nearest")
        scale: Floats = np.exp(np.interp(np.arange(samples), grid, log_levels))
        return scale


def apply_detections(problem: Problem, detections: Detections, clipped: Flags, band_width: float = 0.0) -> Problem:
    """Return the regression with the detections masked, subtracted or added as columns. The noise is not weighted.

    The new columns follow the old ones: first the lines, then the steps and the decays, which are marked as drift.

    clipped: true at the samples that σ-clipping masked before the search.
    band_width: the half width in Hz of the band that each line gets, if the problem is fitted in frequency bands.
    """
    if detections.is_empty:
        return problem
    samples, old_count = problem.design.shape
    line_columns: dict[str, Floats] = {}
    for line in detections.lines:
        line_columns.update(line.columns(samples, problem.fs))
    drift_columns: dict[str, Floats] = {}
    for step in detections.steps:
        drift_columns.update(step.columns(samples))
    for decay in detections.decays:
        drift_columns.update(decay.columns(samples))

    y = problem.y - detections.series_to_subtract(samples, problem.fs)
    design = problem.design
    if line_columns or drift_columns:
        design = np.array([*design.T, *line_columns.values(), *drift_columns.values()]).T
    bands = problem.bands
    if bands:
        for line in detections.lines:
            low = max(line.frequency - band_width, _LOWEST_BAND_EDGE * line.frequency)
            bands = (*bands, (low, line.frequency + band_width))
    first_drift = old_count + len(line_columns)
    return evolve(
        problem,
        y=y,
        design=design,
        valid=detections.valid_after_masking(problem.valid, clipped),
        names=(*problem.names, *line_columns, *drift_columns),
        drift=(*problem.drift, *range(first_drift, first_drift + len(drift_columns))),
        bands=bands,
    )


def normalise_variance(problem: Problem, scale: Floats | None) -> Problem:
    """Return the regression with its data and regressors divided by the noise amplitude `scale`, shape (n,).

    The result has the same parameters, in stationary noise. If `scale` is None, the problem is returned as it is.
    """
    if scale is None:
        return problem
    errors = None if problem.errors is None else problem.errors / scale
    offset = (1 if problem.offset is None else problem.offset) / scale
    return evolve(problem, y=problem.y / scale, design=(problem.design.T / scale).T, errors=errors, offset=offset)
