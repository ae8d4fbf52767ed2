"""Turn the outcome of the search for sinusoids into a `Scan`: amplitudes and limits at each frequency, and the peaks.

The search has fitted the significant sinusoids, which are called lines. At each frequency, the scan reports a sinusoid
that is fitted together with all of them. Its values therefore hold neither the lines' sidelobes nor their aliases. In a
line's own main lobe, the sinusoid takes that line's place. The aliases are listed after the peaks, for the sake of a
reader who has seen them in a plain periodogram.

A "bin" is the frequency resolution, about 1/T for a series of duration T.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, doubts_first, warning
from microscope_core.data.scan import DETECTION_FALSE_ALARM, Peak, Scan
from microscope_core.errors import InputError
from microscope_core.series.scan.aliases import Aliases, ambiguity_diagnostics
from microscope_core.series.scan.equations import Equations
from microscope_core.series.scan.interfaces import Periodogram
from microscope_core.series.scan.lines import (
    MAIN_LOBE,
    NYQUIST_OVERLAP,
    frequency_sigma,
    main_lobe_lines,
    nearest_lines,
)
from microscope_core.series.scan.search import PeriodogramT, Search
from microscope_core.series.scan.significance import false_alarms
from microscope_core.series.scan.statistics import LISTED_FALSE_ALARM, MAX_LISTED_PEAKS, Trials, upper_limits

# In a list of up to this many frequencies, each is solved exactly, whatever that costs.
_ALWAYS_EXACT = 64
# The most frequencies that are examined for each peak that can be listed, which bounds the cost of the list.
_EXAMINED_PER_PEAK = 50
# The most aliases that are listed for one line.
_MAX_LISTED_ALIASES = 16
# A detection whose false-alarm probability is above this is marginal: noise gives one in a hundred scans or more.
_MARGINAL_FALSE_ALARM = 0.01


def build_scan(search: Search[PeriodogramT], wanted: Floats | None, band: tuple[float, float], *, exact: bool) -> Scan:
    """Return the scan at the `wanted` frequencies, or else at the default ones within `band`. Both are in Hz.

    exact: the user has lifted the limits on the cost.
    """
    periodogram = search.periodogram
    if wanted is None:
        equations = _default_equations(periodogram, band)
    else:
        equations = periodogram.at(wanted / periodogram.hertz, exactly=len(wanted) <= _ALWAYS_EXACT)
    frequencies = equations.frequencies
    if wanted is None or len(wanted) > _ALWAYS_EXACT:
        # An exact solution often measures what the interpolated equations cannot, as beside a regressor.
        budget = max(periodogram.exact_budget, _ALWAYS_EXACT if exact else 0)
        again = np.arange(len(frequencies)) if len(frequencies) <= _ALWAYS_EXACT else equations.undetermined[:budget]
        if len(again):
            equations.overwrite(again, periodogram.at(frequencies[again], exactly=True))

    trials = periodogram.trials(frequencies)
    solved = equations.solve(origin=periodogram.first_time)
    chi2 = solved.chi2
    probabilities = false_alarms(periodogram, trials, frequencies, solved)
    places = _peak_places(periodogram, frequencies, chi2, probabilities)
    peaks = sorted(_peaks(periodogram, equations.select(places), trials), key=lambda peak: -peak.snr)
    detected = [peak for peak in peaks if peak.false_alarm < DETECTION_FALSE_ALARM]
    detections = [peak.frequency / periodogram.hertz for peak in detected]

    diagnostics = [*search.diagnostics, *_nyquist_warnings(periodogram, detections)]
    for peak, index in zip(detected, main_lobe_lines(periodogram.fit, np.array(detections)).tolist(), strict=True):
        if index >= 0:
            is_minor = peak is not detected[0] and peak.false_alarm > _MARGINAL_FALSE_ALARM
            diagnostics += ambiguity_diagnostics(periodogram, index, search.aliases[index], is_minor=is_minor)
    unit = periodogram.unit
    return Scan(
        frequencies=frequencies * periodogram.hertz if wanted is None else wanted,
        values=solved.values * unit,
        sigmas=solved.sigmas * unit,
        amplitudes=solved.amplitudes * unit,
        upper_limits=upper_limits(chi2, solved.dof, solved.eigenvalues[0]) * unit,
        false_alarm=probabilities,
        peaks=(*peaks, *_alias_peaks(periodogram, search.aliases, trials, frequencies, detections)),
        diagnostics=doubts_first(tuple(diagnostics)),
    )


def _default_equations(periodogram: Periodogram, band: tuple[float, float]) -> Equations:
    """Return the equations at the default frequencies within `band` (Hz), with the nearest one moved onto each line.

    A line that was found beyond the default range, through its aliases, adds its own frequency.
    """
    fit = periodogram.fit
    line_frequencies = np.array([line.frequency for line in fit.lines])
    frequencies = periodogram.equations.frequencies.copy()
    step = frequencies[0]
    is_beyond = line_frequencies > frequencies[-1] + step
    places = np.rint(line_frequencies[~is_beyond] / step).astype(np.intp) - 1
    frequencies[places.clip(0, len(frequencies) - 1)] = line_frequencies[~is_beyond]
    frequencies = np.r_[frequencies, np.sort(line_frequencies[is_beyond])]

    # The scan starts at one cycle in the series, unless a line lies lower. The factor allows for rounding.
    one_cycle = 0.999 / periodogram.duration
    lowest = max(band[0] / periodogram.hertz, min(one_cycle, line_frequencies.min(initial=np.inf)))
    chosen = np.flatnonzero((frequencies >= lowest) & (frequencies <= band[1] / periodogram.hertz))
    if not len(chosen):
        raise InputError(
            f"No frequency lies from {band[0]:g} to {band[1]:g}. The series has those from "
            f"{periodogram.hertz / periodogram.duration:.4g} to {frequencies[-1] * periodogram.hertz:.4g}."
        )
    # The equations of a line beyond the range are a placeholder, until they are overwritten as all lines' are.
    equations = periodogram.equations.select(chosen.clip(max=len(periodogram.equations.frequencies) - 1))
    frequencies = frequencies[chosen]
    in_main_lobes = np.flatnonzero(main_lobe_lines(fit, frequencies) >= 0)
    if len(in_main_lobes):
        equations.overwrite(in_main_lobes, periodogram.at(frequencies[in_main_lobes]))
    return equations


def _peak_places(periodogram: Periodogram, frequencies: Floats, chi2: Floats, probabilities: Floats) -> Indices:
    """Return the indices of the frequencies that are listed as peaks. The highest χ² is always among them."""
    candidates = np.flatnonzero(((probabilities < LISTED_FALSE_ALARM) | (chi2 == chi2.max())) & (chi2 > 0))
    lines, distances = nearest_lines(periodogram.fit, frequencies[candidates])
    in_main_lobe = distances < MAIN_LOBE
    # The lines come first, and the frequency that is nearest to a line stands for it. The others follow by their χ².
    order = np.lexsort((-chi2[candidates], np.where(in_main_lobe, distances, np.inf)))
    chosen: list[int] = []
    for candidate in order[: _EXAMINED_PER_PEAK * MAX_LISTED_PEAKS].tolist():
        if in_main_lobe[candidate]:
            is_new = lines[candidate] not in lines[chosen]
        else:
            separations = np.abs(frequencies[candidates[chosen]] - frequencies[candidates[candidate]])
            is_new = bool(np.all(separations > MAIN_LOBE * periodogram.fit.resolution))
        if is_new:
            chosen.append(candidate)
        if len(chosen) == MAX_LISTED_PEAKS:
            break
    return candidates[chosen]


def _peaks(periodogram: Periodogram, equations: Equations, trials: Trials, without: int | None = None) -> list[Peak]:
    """Return a peak for each frequency of `equations` at which a sinusoid is measured.

    without: the index of the line whose place the sinusoids take, if they are its aliases.
    """
    fit = periodogram.fit
    solved = equations.solve()
    snr = np.sqrt(solved.chi2)
    amplitudes = solved.amplitudes * periodogram.unit
    sigmas = solved.amplitude_sigmas() * periodogram.unit
    probabilities = false_alarms(periodogram, trials, equations.frequencies, solved, without)
    lines = main_lobe_lines(fit, equations.frequencies)
    peaks = []
    for index in np.flatnonzero(snr > 0):
        if lines[index] >= 0 and without is None:
            spread = frequency_sigma(fit, lines[index])
        else:  # the Cramér–Rao bound of a lone sinusoid
            spread = 1 / (2 * np.pi * periodogram.time_spread * snr[index])
        peak = Peak(
            frequency=float(equations.frequencies[index] * periodogram.hertz),
            frequency_sigma=float(spread * periodogram.hertz),
            amplitude=float(amplitudes[index]),
            sigma=float(sigmas[index]),
            snr=float(snr[index]),
            false_alarm=float(probabilities[index]),
        )
        peaks.append(peak)
    return peaks


def _alias_peaks(
    periodogram: Periodogram,
    aliases: Sequence[Aliases],
    trials: Trials,
    searched: Floats,
    detections: Sequence[float],
) -> list[Peak]:
    """Return the significant peaks that a periodogram would show at the lines' aliases, if it had not fitted the lines.

    searched: the scan's frequencies. An alias that lies near none of them is left out.
    detections: the frequencies of the scan's significant peaks. An alias that lies on one of them is left out too.
    """
    fit = periodogram.fit
    reach = MAIN_LOBE / 2 * fit.resolution
    taken = list(detections)
    peaks = []
    for index, (line, of_line) in enumerate(zip(fit.lines, aliases, strict=True)):
        shown = [
            frequency
            for frequency in of_line.frequencies[:_MAX_LISTED_ALIASES]
            if np.abs(searched - frequency).min() < reach and np.all(np.abs(np.array(taken) - frequency) > reach)
        ]
        if not shown:
            continue
        for peak in _peaks(periodogram, periodogram.at(np.array(shown), without=index), trials, without=index):
            if peak.false_alarm < DETECTION_FALSE_ALARM:
                peaks.append(evolve(peak, image_of=line.frequency * periodogram.hertz))
                taken.append(peak.frequency / periodogram.hertz)
    return sorted(peaks, key=lambda peak: -peak.snr)[:MAX_LISTED_PEAKS]


def _nyquist_warnings(periodogram: Periodogram, detections: Sequence[float]) -> Iterator[Diagnostic]:
    """Yield a warning for each of the detected frequencies that is too near the Nyquist frequency to be measured."""
    fit = periodogram.fit
    for frequency in detections:
        if fit.nyquist - frequency < NYQUIST_OVERLAP / 2 * fit.resolution:
            yield warning(
                Code.ALIAS,
                f"The peak at {frequency * periodogram.hertz:.9g} is so near to the Nyquist frequency that the samples "
                "show only a part of it. Its amplitude may be larger than its error says. Sample faster to tell.",
            )
