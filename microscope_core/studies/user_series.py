"""The data of a Monte Carlo study on the user's own noise: a sinusoid in that noise, with gaps.

The noise is drawn from a spectrum, or is a segment of a real series, the "background". The parameters are `cos` and
`sin`, the coefficients of the sinusoid. A seed gives the same noise whatever the gaps are, so the curves of a sweep are
smooth. `read_series` checks the study's key `series`, and returns the dataset.
"""

import hashlib
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.data.problem import Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import InputError
from microscope_core.io.stored.documents import structure
from microscope_core.io.tables.reader import read_table
from microscope_core.numerics.flags import interval_mask
from microscope_core.series.observations import observations_of
from microscope_core.simulation.noise import NoiseSource
from microscope_core.studies.series_trial import DrawnSeries, recorded_spectrum, trial_on
from microscope_core.studies.spectra import measure_spectrum, read_given_spectrum
from microscope_core.studies.trials import Trial

# The scenario's name in a study's table.
SERIES = "series"
# The length of a series if neither the user nor a mask gives one.
_DEFAULT_SAMPLES = 4096
# A shorter series cannot show a spectrum.
_MIN_SAMPLES = 32
# One fit of a longer series takes minutes, so such a length is taken for a slip.
_MAX_SAMPLES = 20_000_000
# The default frequency, in cycles per sample. It is far from both ends of the band, and no short period of gaps.
_DEFAULT_FREQUENCY = 0.047
# The default amplitude, in units of its error without gaps. A method that loses a tenth of the signal is then 1σ off.
_DEFAULT_SIGNAL_TO_NOISE = 10.0
# More gaps than this leave too little to fit.
_MAX_GAP_FRACTION = 0.95
# A segment of the background is used only if this fraction of it is valid, relative to the most complete segment.
_MIN_RELATIVE_COMPLETENESS = 0.5


@frozen(kw_only=True)
class SeriesRecipe:
    """The keys of a study's `series`, as the user gives them. docs/studies.md describes each."""

    samples: int | None = None
    fs: float = 4.0
    frequency: float | None = None
    amplitude: float | None = None
    gap_fraction: float = 0.0
    gap_length: int = 1
    gaps: Literal["random", "periodic"] = "random"
    mask: Any = None
    spectrum: Any = None
    background: Any = None
    column: Any = None


@frozen(eq=False, kw_only=True)
class UserSeries:
    """A `Dataset` of one sinusoid in the user's noise.

    samples: the length of each series.
    fs: the sampling rate, in Hz.
    frequency: the sinusoid's frequency, in Hz.
    amplitude: the true coefficient of the cosine. That of the sine is zero.
    gap_count: the number of gaps in each series.
    gap_length: the samples in each gap.
    periodic: whether the gaps are evenly spaced, rather than placed at random.
    mask: shape (samples,), False where every series lacks a sample. It is None if the user gave no mask.
    spectrum: the noise's power spectral density. For a background it is measured, and is None if that fails.
    background: the real series, with NaN in its gaps, or None if the noise is drawn from `spectrum`.
    """

    samples: int
    fs: float
    frequency: float
    amplitude: float
    gap_count: int
    gap_length: int
    periodic: bool
    mask: Flags | None
    spectrum: Spectrum | None
    background: Floats | None

    name = SERIES
    parameters = ("cos", "sin")

    @property
    def cache_key(self) -> str:
        """Return the numbers as text, with a checksum of each array."""
        noise = [self.spectrum.frequencies, self.spectrum.density] if self.spectrum else []
        arrays = [array for array in (self.mask, self.background, *noise) if array is not None]
        checksums = [hashlib.sha256(np.ascontiguousarray(array).tobytes()).hexdigest() for array in arrays]
        gaps = (self.gap_count, self.gap_length, self.periodic) if self.gap_count else ()
        return repr([self.samples, self.fs, self.frequency, self.amplitude, gaps, checksums])

    @property
    def true_spectrum(self) -> Spectrum | None:
        return recorded_spectrum(self.spectrum, self.samples, self.fs) if self.spectrum else None

    def prepare_trial(self, seed: int) -> Trial:
        """Draw the seed's series, and return a function that runs a method on it."""
        return trial_on(self.draw(seed), seed)

    def draw(self, seed: int) -> DrawnSeries:
        """Return the series of this seed."""
        start = 0
        if self.background is None:
            assert self.spectrum is not None
            noise = NoiseSource(self.spectrum, self.samples, self.fs).draw(np.random.default_rng(seed))
        else:
            start = _segment_start(self.background, self.samples, seed)
            noise = self.background[start : start + self.samples]
            noise = noise - np.nanmean(noise)
        # Time counts from the background's first sample. Two segments' estimates then correlate by their overlap.
        phase = 2 * np.pi * self.frequency / self.fs * (start + np.arange(self.samples))
        design = np.column_stack([np.cos(phase), np.sin(phase)])
        valid = np.isfinite(noise) & ~self._draw_gaps(np.random.default_rng([seed, 2]))
        if self.mask is not None:
            valid &= self.mask
        y = np.where(valid, noise + self.amplitude * design[:, 0], np.nan)
        return DrawnSeries(
            Problem(y, design, valid, self.fs, names=self.parameters),
            truth={"cos": self.amplitude, "sin": 0.0},
            frequencies=dict.fromkeys(self.parameters, self.frequency),
            spectrum=self.spectrum,
            is_exact=self.background is None,
            span=None if self.background is None else (start, start + self.samples),
        )

    def _draw_gaps(self, rng: np.random.Generator) -> Flags:
        """Return which samples lie in a gap, shape (samples,). No two gaps overlap, so their total is as asked."""
        if not self.gap_count:
            return np.zeros(self.samples, bool)
        numbers = np.arange(self.gap_count)
        if self.periodic:
            starts = numbers * self.samples // self.gap_count
            return np.roll(interval_mask(self.samples, starts, self.gap_length), rng.integers(self.samples))
        # Each gap takes one place among the valid samples, and is then stretched to its length.
        places = self.samples - self.gap_count * (self.gap_length - 1)
        starts = np.sort(rng.choice(places, self.gap_count, replace=False)) + numbers * (self.gap_length - 1)
        return interval_mask(self.samples, starts, self.gap_length)


def _segment_start(background: Floats, samples: int, seed: int) -> int:
    """Return where in the background a seed's segment starts.

    The first seeds take segments that do not overlap. Each later round of seeds shifts those by a fraction of their
    length: 1/2, 1/4, 3/4 and so on (van der Corput's sequence). So the overlap is small for any number of seeds.
    """
    round_number, place = divmod(seed, len(background) // samples)
    bits = f"{round_number:b}"
    shift = int(bits[::-1], 2) * samples >> len(bits)
    wanted = (place * samples + shift) % (len(background) - samples + 1)
    usable = _usable_starts(background, samples)
    return int(usable[np.argmin(np.abs(usable - wanted))])


def _usable_starts(background: Floats, samples: int) -> Indices:
    """Return the starts of the segments that are not mostly a gap of the background's own."""
    totals = np.cumsum(np.r_[0, np.isfinite(background)])
    counts = totals[samples:] - totals[:-samples]
    return np.flatnonzero(counts >= _MIN_RELATIVE_COMPLETENESS * counts.max())


def read_series(keys: Mapping[str, Any]) -> UserSeries:
    """Return the dataset that a study's `series` describes. Raise InputError if anything in it is wrong."""
    recipe = structure(keys, SeriesRecipe, "The study's series")
    if (recipe.spectrum is None) == (recipe.background is None):
        raise InputError("The study's series needs its noise: give either spectrum or background, but not both.")
    if not 0 < recipe.fs < math.inf:
        raise InputError(f"The series' fs is {recipe.fs}; give a positive rate in Hz.")
    mask = None if recipe.mask is None else _read_mask(recipe.mask)
    samples = _length_of(recipe, mask)
    frequency = _DEFAULT_FREQUENCY * recipe.fs if recipe.frequency is None else recipe.frequency
    if not recipe.fs / samples <= frequency <= recipe.fs / 2 - recipe.fs / samples:
        raise InputError(
            f"The series' frequency is {frequency:g} Hz. Give one between {recipe.fs / samples:.4g} Hz, which is one "
            f"cycle in the series, and just under the Nyquist frequency of {recipe.fs / 2:g} Hz."
        )
    background = None if recipe.background is None else _read_background(recipe, samples)
    if background is None:
        spectrum: Spectrum | None = read_given_spectrum(recipe.spectrum, samples, recipe.fs)
    else:
        spectrum = measure_spectrum(background, samples, recipe.fs)
    return UserSeries(
        samples=samples,
        fs=recipe.fs,
        frequency=frequency,
        amplitude=_amplitude_of(recipe, spectrum, frequency, samples),
        gap_count=_count_gaps(recipe, samples),
        gap_length=recipe.gap_length,
        periodic=recipe.gaps == "periodic",
        mask=mask,
        spectrum=spectrum,
        background=background,
    )


def _length_of(recipe: SeriesRecipe, mask: Flags | None) -> int:
    """Return the number of samples in each series. Raise InputError if it is out of range, or is not the mask's."""
    default = _DEFAULT_SAMPLES if mask is None else len(mask)
    samples = default if recipe.samples is None else recipe.samples
    if mask is not None and len(mask) != samples:
        raise InputError(
            f"{_describe('mask', recipe.mask)} has a length of {len(mask)}, but the series has {samples} samples. "
            "Give a mask of that length, or leave samples out."
        )
    if not _MIN_SAMPLES <= samples <= _MAX_SAMPLES:
        raise InputError(f"The series has {samples} samples; give {_MIN_SAMPLES} to {_MAX_SAMPLES:,}.")
    return samples


def _count_gaps(recipe: SeriesRecipe, samples: int) -> int:
    """Return the number of gaps that comes nearest to the fraction asked for."""
    if not 0 <= recipe.gap_fraction <= _MAX_GAP_FRACTION:
        raise InputError(f"gap_fraction is {recipe.gap_fraction:g}; give 0 to {_MAX_GAP_FRACTION}, not a percentage.")
    if recipe.gap_length < 1:
        raise InputError(f"gap_length is {recipe.gap_length}; give 1 sample or more.")
    count = round(recipe.gap_fraction * samples / recipe.gap_length)
    if recipe.gap_fraction and not 0 < count * recipe.gap_length < samples:
        raise InputError(
            f"Gaps of {recipe.gap_length} samples cannot make up a gap_fraction of {recipe.gap_fraction:g} in "
            f"{samples} samples. Give a shorter gap_length, or more samples."
        )
    return count


def _amplitude_of(recipe: SeriesRecipe, spectrum: Spectrum | None, frequency: float, samples: int) -> float:
    """Return the amplitude of the injected cosine. Without gaps its error is √(S/T), for the duration T."""
    if recipe.amplitude is not None:
        if not math.isfinite(recipe.amplitude):
            raise InputError(f"The series' amplitude is {recipe.amplitude}; give a finite number.")
        return recipe.amplitude
    if spectrum is None:
        raise InputError("The background has too many gaps for its spectrum to be measured. Give the amplitude.")
    return float(f"{_DEFAULT_SIGNAL_TO_NOISE * np.sqrt(spectrum(frequency) * recipe.fs / samples):.2g}")


def _read_mask(given: Any) -> Flags:
    """Return a mask, in which True is a valid sample."""
    values = _read_column("mask", given, None)
    if not np.isin(values, (0, 1)).all() or values.sum() < _MIN_SAMPLES // 2:
        raise InputError(
            f"{_describe('mask', given)} must hold only 1 for a valid sample and 0 for a gap, and "
            f"{_MIN_SAMPLES // 2} valid samples at least."
        )
    return np.asarray(values == 1)


def _read_background(recipe: SeriesRecipe, samples: int) -> Floats:
    """Return the real series, with NaN in its gaps. The usual marks of a missing value, such as −9999, are gaps."""
    values = _read_column("background", recipe.background, recipe.column)
    if len(values) < samples:
        raise InputError(
            f"{_describe('background', recipe.background)} has {len(values)} samples, and each series needs {samples}. "
            "Give fewer samples, so that several segments fit into it."
        )
    values = observations_of(values, np.ones((len(values), 1)), recipe.fs, None, None, None, None, None).y
    observed = values[np.isfinite(values)]
    if len(observed) < _MIN_SAMPLES or not np.ptp(observed):
        raise InputError(
            f"{_describe('background', recipe.background)} holds no noise. Check that it is the right one."
        )
    return np.where(np.isfinite(values), values, np.nan)


def _read_column(key: str, given: Any, column: int | str | None) -> Floats:
    """Return the series that a key gives, as an array or as a file. `column` chooses among a table's columns."""
    if not isinstance(given, str | Path):
        try:
            values = np.ma.filled(np.ma.asarray(given).astype(float), np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(f"The series' {key} must be a file or an array of numbers ({error}).") from error
        if values.ndim != 1:
            raise InputError(f"The series' {key} has the shape {values.shape}; give one value for each sample.")
        return np.asarray(values)
    table = read_table(Path(given), y=column if isinstance(column, str) else None)
    if column is None and table.width != 1:
        remedy = "Choose one with the key column." if key == "background" else "Give a file with one column."
        raise InputError(f"{_describe(key, given)} has {table.width} columns. {remedy}")
    return table.numbers(0 if column is None else table.find(str(column)))


def _describe(key: str, given: Any) -> str:
    """Return the subject of a message about a key's value, with its file if it has one."""
    return f"The {key} {given}" if isinstance(given, str | Path) else f"The {key}"
