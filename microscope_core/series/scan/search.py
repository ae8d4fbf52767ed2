"""The search for lines by iterative prewhitening with a generalised least-squares (GLS) periodogram.

A line is a sinusoid in the data. Until it is fitted, it raises the estimate of the noise, and its sidelobes and aliases
hide weaker lines. So the search fits the lines as it finds them. Each round computes the periodogram of what the fit
leaves, and takes the first of these steps that applies:

1. If the noise was estimated before the latest lines were removed, and they matter to it, estimate it again.
2. If a line would fit better at one of its aliases, move it there.
3. If there are significant peaks, fit those that no stronger peak can have caused, and refine all the frequencies.
4. If the estimate of the noise may have absorbed some lines, fit them on trial and estimate it again. The search ends
   if there are none, or if the strongest of them proves insignificant.

The same loop serves even and uneven times, through the `LineFit` and the `Periodogram` of `interfaces.py`. A "bin" is
the frequency resolution, about 1/T for a series of duration T. A peak's signal-to-noise ratio (SNR) is √χ².
"""

from collections.abc import Sequence
from itertools import count
from typing import Generic, TypeVar, cast

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, doubt, warning
from microscope_core.data.progress import Progress, ignore_progress
from microscope_core.data.scan import DETECTION_FALSE_ALARM
from microscope_core.series.scan.aliases import Aliases, find_aliases
from microscope_core.series.scan.interfaces import LineFit, Periodogram
from microscope_core.series.scan.lines import MAIN_LOBE, Line, add_lines, nearest_lines, tune_frequencies
from microscope_core.series.scan.significance import line_false_alarm
from microscope_core.series.scan.statistics import equivalent_chi2, local_maxima

# A peak is fitted at once if its false-alarm probability is below this. It is stricter than a detection, because a
# peak of noise that is fitted lowers the estimate of the noise, and so comes to look more significant.
_SIGNIFICANT_FALSE_ALARM = 0.02
# The SNRs among which the one with that false-alarm probability is looked up.
_THRESHOLD_TABLE = np.linspace(2, 10, 801)
# The most peaks that are considered in one round, which bounds the cost.
_MAX_CANDIDATES = 2000
# The safety factor on a line's predicted leakage. The prediction uses the spectral window, which is exact in white
# noise only. A peak that is passed over in error is merely found in a later round.
_LEAKAGE_MARGIN = 2.5
# The number of lines times the samples and frequencies that each is evaluated at (the fit's `size`) is at most this,
# which bounds the memory at a few hundred megabytes.
_MAX_LINE_VALUES = 1e7
# Whatever the size, the cost allows at least the first of these numbers of lines, and never more than the second.
_LINE_LIMITS = (5, 60)
# Each line has three parameters and needs this many samples, so that most of the samples are left to measure the noise.
_SAMPLES_PER_LINE = 12
# The most rounds that may add or move lines. It is a guard against an endless loop; a search rarely takes ten.
_MAX_ROUNDS = 200

# The message for a series that has no noise even before any line is fitted.
NOTHING_TO_SEARCH = "The regressors fit the data to rounding error, so nothing is left to search."

PeriodogramT = TypeVar("PeriodogramT", bound=Periodogram)


@frozen(eq=False)
class Search(Generic[PeriodogramT]):
    """The outcome of a search.

    periodogram: the periodogram of the final fit, which is its attribute `fit`.
    aliases: the aliases of each of that fit's lines.
    diagnostics: the doubts and notes on the noise and on the lines.
    """

    periodogram: PeriodogramT
    aliases: Sequence[Aliases]
    diagnostics: tuple[Diagnostic, ...]


def search_lines(
    periodogram: PeriodogramT, band: tuple[float, float] = (0.0, np.inf), progress: Progress = ignore_progress
) -> Search[PeriodogramT]:
    """Find and fit the lines of a series, starting from the periodogram of a first fit.

    band: the range in Hz that the user has asked about. Lines are sought outside it too, since they have aliases
        inside it. But where the data hardly choose between two aliases, one inside the band is preferred.
    """
    max_lines = _max_lines(periodogram.fit)
    abandoned_frequencies: list[float] = []
    for round_number in count():
        fit = periodogram.fit
        progress("Fitting the lines", len(fit.lines), max_lines)
        may_go_on = round_number < _MAX_ROUNDS and not fit.is_noise_free
        room = max(max_lines - len(fit.lines), 0) if may_go_on else 0

        # 1. Estimate the noise again. This may still follow the last round that adds lines.
        if round_number <= _MAX_ROUNDS and periodogram.noise_is_outdated:
            periodogram = _periodogram_like(periodogram, tune_frequencies(fit.with_new_noise()))
            continue

        # 2. Move a line to a better alias.
        aliases = [find_aliases(periodogram, index, band) for index in range(len(fit.lines))]
        move = _best_move(periodogram, aliases, abandoned_frequencies) if may_go_on else None
        if move is not None:
            index, moved_line = move
            abandoned_frequencies.append(fit.lines[index].frequency)
            lines = [*fit.lines[:index], moved_line, *fit.lines[index + 1 :]]
            periodogram = _periodogram_like(periodogram, tune_frequencies(fit.with_lines(lines)))
            continue

        # 3. Fit the significant peaks.
        significant = [] if fit.is_noise_free else _significant_lines(periodogram)
        if significant and room:
            periodogram = _periodogram_like(periodogram, add_lines(fit, significant[:room]))
            continue

        # 4. Try the lines that the noise may have absorbed.
        hidden = periodogram.hidden_lines()[:room] if room else []
        trial = _fit_on_trial(periodogram, hidden) if hidden else None
        if trial is None:
            break
        periodogram = trial
    return Search(periodogram, aliases, _diagnostics(periodogram.fit, left_unfitted=bool(significant)))


def _periodogram_like(earlier: PeriodogramT, fit: LineFit) -> PeriodogramT:
    """Return the periodogram of `fit`. That fit derives from `earlier.fit`, so its periodogram has the same type."""
    return cast(PeriodogramT, fit.periodogram())


def _max_lines(fit: LineFit) -> int:
    """Return the most lines that may be fitted, as the cost and the number of samples allow."""
    by_cost = int(np.clip(_MAX_LINE_VALUES / fit.size, *_LINE_LIMITS))
    by_samples = max(fit.dof // _SAMPLES_PER_LINE - 1, 1)  # one line's share of the samples is held back
    return min(by_cost, by_samples)


def _significant_lines(periodogram: Periodogram) -> list[Line]:
    """Return a line for each significant peak that the leakage of the others cannot explain, the likeliest first."""
    frequencies = periodogram.equations.frequencies
    noise_dof = periodogram.noise_dof(None)
    is_significant = periodogram.trials(frequencies).false_alarm(_THRESHOLD_TABLE**2) < _SIGNIFICANT_FALSE_ALARM
    threshold = _THRESHOLD_TABLE[is_significant].min(initial=_THRESHOLD_TABLE[-1])

    # The noise level is only an estimate, so χ² is converted to what would be as significant if it were known.
    chi2 = equivalent_chi2(periodogram.equations.chi2(), noise_dof, is_fitted=False)
    places = free_peaks(periodogram, chi2, above=threshold**2)
    if not len(places):
        return []

    peaks = periodogram.rank_peaks(places)  # their frequencies, which lie between those of the grid
    lines = lines_at(periodogram, peaks)
    snr = np.sqrt(equivalent_chi2(np.array([line.first_chi2 for line in lines]), noise_dof, is_fitted=False))
    # Each peak was significant on the grid, even if its equations are less well determined at its maximum. So its
    # SNR is held just above the threshold, which lets it be fitted unless another peak leaks into it.
    snr = np.maximum(snr, 1.001 * threshold)
    amplitudes = np.array([np.hypot(*line.values) for line in lines])
    return [lines[index] for index in _independent_peaks(periodogram, peaks, snr, amplitudes, threshold)]


def free_peaks(periodogram: Periodogram, heights: Floats, above: float) -> Indices:
    """Return the indices of the local maxima of `heights` that lie `above` a level and can be fitted, highest first.

    `heights` has a value at each frequency of the periodogram's grid. A peak cannot be fitted in the main lobe of a
    line, or in that of the offset at zero frequency.
    """
    fit = periodogram.fit
    places = local_maxima(heights, above)[:_MAX_CANDIDATES]
    frequencies = periodogram.equations.frequencies[places]
    _, bins_from_line = nearest_lines(fit, frequencies)
    return places[(bins_from_line > MAIN_LOBE) & (frequencies > MAIN_LOBE * fit.resolution)]


def _independent_peaks(
    periodogram: Periodogram, frequencies: Floats, snr: Floats, amplitudes: Floats, threshold: float
) -> list[int]:
    """Return the indices of the peaks whose SNR exceeds `threshold` even without what the earlier ones can leak."""
    # This is the fraction of each peak that leakage may explain before the peak stops being significant.
    margins = 1 - threshold / snr
    accepted = []
    for index, frequency in enumerate(frequencies):
        if margins[index] <= 0:
            continue
        accepted.append(index)
        # A real sinusoid has a negative frequency too, and the spectral window copies both.
        through_window = periodogram.window(frequencies - frequency) + periodogram.window(frequencies + frequency)
        distances = np.abs(frequencies - frequency) / periodogram.fit.resolution
        sidelobe_envelope = 1 / (np.pi * distances + 1)
        # In coloured noise it is unclear whether the SNR or the amplitude is what leaks, so the worse case is taken.
        relative_size = np.maximum(snr[index] / snr, amplitudes[index] / amplitudes)
        margins -= _LEAKAGE_MARGIN * np.maximum(through_window, sidelobe_envelope) * relative_size
    return accepted


def lines_at(periodogram: Periodogram, frequencies: Floats, without: int | None = None) -> list[Line]:
    """Return a line at each frequency, with the amplitudes that it would have if it alone were added to the fit.

    without: the index of a fitted line whose place it would take.
    """
    equations = periodogram.at(frequencies, without=without)
    solved = equations.solve()
    # Where the data do not determine both amplitudes, the weighted Fourier transform over the weights' sum serves as
    # the first guess. Its real part belongs to the cosine, and minus its imaginary part to the sine.
    plain = 2 * np.column_stack([equations.numerator.real, -equations.numerator.imag]) / equations.unprojected[:, None]
    values = np.where(solved.dof[:, None] == 2, solved.values, plain) * periodogram.unit
    return [
        Line(float(frequency), guess, float(chi2))
        for frequency, guess, chi2 in zip(frequencies, values, solved.chi2, strict=True)
    ]


def _best_move(
    periodogram: Periodogram, aliases: Sequence[Aliases], abandoned_frequencies: Sequence[float]
) -> tuple[int, Line] | None:
    """Return the index of the line that gains most by moving to an alias, and the moved line, or None if none gains.

    No line may return to one of the `abandoned_frequencies`, which rules out an endless exchange. It may move
    beyond the periodogram's range.
    """
    fit = periodogram.fit
    moves = []
    for index, of_line in enumerate(aliases):
        for frequency, log_odds in zip(of_line.frequencies, of_line.log_odds, strict=True):
            is_abandoned = any(abs(frequency - old) < MAIN_LOBE * fit.resolution for old in abandoned_frequencies)
            if log_odds > 0 and not is_abandoned:
                moves.append((log_odds, index, frequency))
    if not moves:
        return None
    _, index, frequency = max(moves)
    (moved_line,) = lines_at(periodogram, np.array([frequency]), without=index)
    # The moved line is the same detection, so it keeps the χ² with which it was found.
    return index, evolve(moved_line, first_chi2=fit.lines[index].first_chi2)


def _fit_on_trial(periodogram: PeriodogramT, lines: Sequence[Line]) -> PeriodogramT | None:
    """Return the periodogram with these lines fitted and the noise estimated again, if the first is then a detection.

    Otherwise return None.
    """
    fit = periodogram.fit
    trial_fit = tune_frequencies(add_lines(fit, lines).with_new_noise())
    trial = _periodogram_like(periodogram, trial_fit)
    first_new_line = len(fit.lines)
    false_alarm = line_false_alarm(trial, trial.trials(trial.equations.frequencies), first_new_line)
    return trial if false_alarm < DETECTION_FALSE_ALARM else None


def _diagnostics(fit: LineFit, *, left_unfitted: bool) -> tuple[Diagnostic, ...]:
    """Return the diagnostics of the final fit. `left_unfitted` says that significant peaks remain beside its lines."""
    diagnostics = list(fit.diagnostics())
    if left_unfitted:
        message = (
            f"Only the {len(fit.lines)} strongest lines were fitted. Other peaks may be their own or one another's "
            "sidelobes, and may hide weaker ones. Give the lines that you know as regressors."
        )
        diagnostics.append(warning(Code.MANY_LINES, message))
    if fit.is_noise_free:
        message = "The lines fit the data to rounding error: the error bars and the weak peaks describe rounding."
        diagnostics.append(warning(Code.ROUNDING, message))
    return tuple(diagnostics)


def convergence_doubt(explanation: str = "") -> Diagnostic:
    """Return the diagnostic with which any `LineFit` makes a scan untrusted if its noise did not converge."""
    message = "The noise spectrum did not converge; the amplitudes and their errors are not to be trusted."
    return doubt(Code.NO_CONVERGENCE, message + explanation)
