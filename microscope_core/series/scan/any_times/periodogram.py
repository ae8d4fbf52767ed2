"""The generalised least-squares (GLS) periodogram of runs or of uneven times, by non-uniform FFTs.

In white noise this is the Lomb–Scargle periodogram with a floating mean (Zechmeister and Kürster 2009). Here it is
weighted by the whole covariance of the noise, and every regressor and every line (a fitted sinusoid) floats too. The
sums themselves are made in `regressors.py`. This module calibrates them, and answers the questions of the search.

Frequencies are in Hz. A "bin" is the frequency resolution, about 1/T for a series of duration T.
"""

from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.smoothing import without_lines
from microscope_core.series.runs.single_runs import line_width
from microscope_core.series.scan.any_times.transforms import OVERSAMPLING
from microscope_core.series.scan.calibration import NO_EXCESS, SIDELOBE_BINS, measure_excess
from microscope_core.series.scan.equations import Equations
from microscope_core.series.scan.lines import COLUMNS_PER_LINE, Line, main_lobe_lines
from microscope_core.series.scan.maxima import MAX_RIVALS, RIVAL_FRACTION, interpolate_maxima, refine_maxima
from microscope_core.series.scan.search import free_peaks, lines_at
from microscope_core.series.scan.statistics import Trials, equivalent_chi2

if TYPE_CHECKING:
    from microscope_core.series.scan.any_times.fit import AnyTimesFit

# A peak that is not significant may become so once the noise is estimated without it. That is tried if its false-alarm
# probability is below this. A higher value would cost more trials, of which hardly any would succeed.
_TRIAL_FALSE_ALARM = 0.3
# The scatter of χ² is measured only if there are at least this many independent frequencies.
_MIN_CALIBRATION_BINS = 24
# A wait between two samples is a pause if it is this many times as long as the usual one.
_PAUSE_FACTOR = 10
# Neighbouring bins count as independent if the pauses leave at least this fraction of the duration.
_MIN_DUTY_CYCLE = 0.9
# The most peaks of the spectral window at which a line's aliases are examined, which bounds the cost.
_MAX_WINDOW_PEAKS = 200
# The height of the window's highest peak is capped at this, so that exact aliases still count as trials.
_MAX_ALIAS_HEIGHT = 0.9999
# The frequencies that are solved exactly have this many samples in all, if the solver iterates.
_EXACT_SAMPLES = 1 << 19
# A Kalman filter solves this many in about the time in which it estimates the noise.
_EXACT_KALMAN_SAMPLES = 1 << 26
# Up to this many frequencies in a line's main lobe are always solved exactly. The default frequencies have eight there.
_EXACT_IN_MAIN_LOBE = 16


@frozen(eq=False, slots=False)
class AnyTimesPeriodogram:
    """The `Periodogram` of an `AnyTimesFit`.

    excess_spectrum: the numerator's measured variance, over the one that the noise implies.
    equations: the calibrated equations at the default frequencies, with every line fitted.
    """

    fit: "AnyTimesFit"
    excess_spectrum: Spectrum
    equations: Equations

    @classmethod
    def of(cls, fit: "AnyTimesFit") -> Self:
        """Return the periodogram of what `fit` leaves."""
        frequencies = fit.series.grid.frequencies
        equations = fit.regressors.equations(frequencies, *fit.beside_lines(None))
        excess = _measure_excess(fit, equations)
        if np.any(excess.density != 1):
            equations = equations.in_louder_noise(excess(frequencies))
        return cls(fit, excess, equations)

    @property
    def hertz(self) -> float:
        """Return one, since the frequencies are already in Hz."""
        return 1.0

    @property
    def unit(self) -> float:
        """Return one, since the amplitudes are already in the unit of the series."""
        return 1.0

    @property
    def first_time(self) -> float:
        """Return the time of the first sample."""
        return float(self.fit.series.times[0])

    @property
    def duration(self) -> float:
        """Return the time from the first sample to the last."""
        return self.fit.series.grid.duration

    @cached_property
    def time_spread(self) -> float:
        """Return the weighted standard deviation of the samples' times."""
        weights = self.fit.regressors.relative_weights
        times = self.fit.series.times
        return float(np.sqrt(weights @ (times - weights @ times) ** 2))

    @property
    def exact_budget(self) -> int:
        """Return how many frequencies can be solved exactly in about the time of a fit."""
        is_kalman = all(part.is_uneven for part in self.fit.regressors.parts)
        return (_EXACT_KALMAN_SAMPLES if is_kalman else _EXACT_SAMPLES) // len(self.fit.series.times)

    @property
    def noise_is_outdated(self) -> bool:
        """Return whether the fit has changed since its noise was estimated."""
        return self.fit.noise_is_outdated

    def at(self, frequencies: Floats, *, exactly: bool = False, without: int | None = None) -> Equations:
        """Return the equations at any frequencies. The arguments are those of `Periodogram.at`."""
        fit = self.fit
        equations = fit.regressors.equations(frequencies, *fit.beside_lines(without), exactly=exactly)
        equations = equations.select(np.arange(len(frequencies)))  # a copy, which may be overwritten
        if without is None:
            lines = main_lobe_lines(fit, frequencies)
            for line in np.unique(lines[lines >= 0]).tolist():
                places = np.flatnonzero(lines == line)
                is_exact = exactly or len(places) <= _EXACT_IN_MAIN_LOBE
                in_place = fit.regressors.equations(frequencies[places], *fit.beside_lines(line), exactly=is_exact)
                equations.overwrite(places, in_place)
        return equations.in_louder_noise(self.excess(frequencies))

    def excess(self, frequencies: Floats) -> Floats:
        """Return the factor by which χ² has been divided at these frequencies."""
        return self.excess_spectrum(frequencies)

    def noise_dof(self, line: int | None) -> float:
        """Return the degrees of freedom ν of the noise level at a line, or elsewhere if `line` is None.

        A flexible noise model has fewer of them at one frequency than the series has samples. Their number shows in
        how much a line's χ² rose when the noise was estimated without it: 1/χ²_before − 1/χ²_after = 1/ν.
        """
        fit = self.fit
        if fit.series.fitter.declares("knows_noise_level"):
            return np.inf
        dof = max(fit.dof - COLUMNS_PER_LINE * len(fit.lines), 1)
        if line is None:
            return dof
        chi2 = self._line_chi2[line]
        if chi2 <= fit.lines[line].first_chi2 or not fit.lines[line].first_chi2:
            return dof
        return min(dof, 1 / (1 / fit.lines[line].first_chi2 - 1 / chi2))

    def trials(self, frequencies: Floats) -> Trials:
        """Return the chances that noise has of making a high peak in a search of these frequencies."""
        peaks, heights = self.fit.regressors.window.peaks
        span = np.ptp(frequencies)
        # An alias matters only if most of the frequencies have it within the range.
        inside = np.flatnonzero(peaks < span / 4)
        if not len(inside):
            return Trials.of(frequencies, self.time_spread)
        alias_height = min(heights[inside[0]], _MAX_ALIAS_HEIGHT)
        return Trials.of(frequencies, self.time_spread, alias_height, alias_count=2 * span / peaks[inside[0]])

    def window(self, offsets: Floats) -> Floats:
        """Return the fraction of a line's amplitude that shows at these offsets from it."""
        return self.fit.regressors.window(offsets)

    def rank_peaks(self, places: Indices) -> Floats:
        """Return the interpolated frequencies of the peaks at these indices, in order of falling χ².

        Aliases may differ by less than the grid loses of a peak, so the highest peaks are refined before they are
        compared. The calibration's ripples must not choose among them either, so it is undone.
        """
        positions, heights = interpolate_maxima(self.equations.chi2(), places)
        frequencies = (positions + 1) * self.fit.series.grid.step
        heights = heights * self.excess(frequencies)
        order = np.argsort(-heights)[:MAX_RIVALS]
        frequencies = frequencies[order]
        rival_count = np.count_nonzero(heights[order] >= RIVAL_FRACTION * heights.max())
        if rival_count > 1:

            def plain_chi2(trials: Floats) -> Floats:
                """Return χ² without the calibration."""
                return self.at(trials).chi2() * self.excess(trials)

            refined = refine_maxima(frequencies[:rival_count], plain_chi2, self.fit.resolution)
            frequencies[:rival_count] = refined[np.argsort(-plain_chi2(refined))]
        return np.asarray(frequencies)

    def alias_frequencies(self, frequency: float) -> Floats:
        """Return the frequencies to which the spectral window's peaks copy a line. They may lie beyond the range."""
        peaks = self.fit.regressors.window.peaks[0][:_MAX_WINDOW_PEAKS]
        aliases: Floats = np.abs(frequency + np.r_[peaks, -peaks])
        return aliases[aliases < self.fit.series.observations.timeline.highest_frequency]

    def hidden_lines(self) -> list[Line]:
        """Return the highest peak as a line, if it could be significant in noise that is estimated without it."""
        frequencies = self.equations.frequencies
        chi2 = self.equations.chi2()
        if not self.fit.series.has_noise_model:
            chi2 = chi2 * self.excess(frequencies) * self._peaks_of_noise(frequencies)
        places = free_peaks(self, chi2, above=chi2.max() / 2)
        if not len(places):
            return []
        highest = interpolate_maxima(chi2, places[:1])[1]
        highest = equivalent_chi2(highest, self.noise_dof(None), is_fitted=False)
        if self.trials(frequencies).false_alarm(highest)[0] > _TRIAL_FALSE_ALARM:
            return []
        return lines_at(self, self.rank_peaks(places)[:1])

    @cached_property
    def _line_chi2(self) -> Floats:
        """Return the calibrated χ² of each line."""
        chi2 = np.empty(len(self.fit.lines))
        for index, line in enumerate(self.fit.lines):
            coefficients, covariance = self.fit.line_solution(index)
            plain = coefficients[:2] @ np.linalg.pinv(covariance[:2, :2]) @ coefficients[:2]
            chi2[index] = plain / self.excess(np.array([line.frequency]))[0]
        return chi2

    def _peaks_of_noise(self, frequencies: Floats) -> Floats:
        """Return the factor by which χ² would rise if the peaks of the largest part's spectrum were lines.

        The phase of a line jumps between runs that are joined end to end, which widens it in their spectrum.
        """
        part = max(self.fit.regressors.parts, key=lambda part: len(part.points))
        noise = part.noise
        continuum = without_lines(noise.spectrum, len(part.scale), noise.fs, line_width(part.part_problem))
        return noise.spectrum(frequencies) / continuum(frequencies)


def _measure_excess(fit: "AnyTimesFit", equations: Equations) -> Spectrum:
    """Return the mean of χ²/2 against frequency, from the uncalibrated `equations` at the default frequencies.

    The frequencies that are used must be independent. So they lie as far apart as the time that was spent observing
    demands, and there are no more of them than half the samples. Above them the last value holds.
    """
    series = fit.series
    step = series.grid.step
    waits = np.diff(np.unique(series.times))
    observing_time = np.minimum(waits, _PAUSE_FACTOR * np.quantile(waits, 0.6)).sum()
    steps_per_bin = max(round(1 / (observing_time * step)), OVERSAMPLING)
    bin_count = len(equations.frequencies) // steps_per_bin
    if series.observations.timeline.highest_frequency == np.inf:
        bin_count = min(bin_count, fit.dof // 2)
    measured = equations.select(slice(bin_count * steps_per_bin))
    if np.count_nonzero(measured.select(slice(steps_per_bin - 1, None, steps_per_bin)).chi2()) < _MIN_CALIBRATION_BINS:
        return NO_EXCESS

    window = None
    if observing_time >= _MIN_DUTY_CYCLE * series.grid.duration:
        offsets = step * np.arange(-SIDELOBE_BINS * steps_per_bin, SIDELOBE_BINS * steps_per_bin + 1)
        window = series.grid.fourier_sums(fit.regressors.relative_weights[None], series.times, offsets)[0]
    # The calibration works in cycles per sample, as if an even series had these bins.
    rate = 2 * bin_count * steps_per_bin * step
    excess = measure_excess(
        evolve(measured, frequencies=measured.frequencies / rate),
        steps_per_bin=steps_per_bin,
        samples=2 * bin_count,
        window=window,
        noise_is_given=series.has_noise_model,
    )
    return Spectrum(excess.frequencies * rate, excess.density)
