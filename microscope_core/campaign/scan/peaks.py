"""List the peaks of a campaign's frequency scan, and mark those that may be aliases or lines of the instrument.

A campaign is a set of sessions, each a stretch of measurement of some length T. The steps are:

1. Find the local maxima of the combined periodogram, and refine the strongest on a finer grid.
2. Take the most significant maximum. All others within 1/T of it are fringes of the same peak, which arise because the
   sessions lie far apart. They are merged into it, and widen its errors.
3. Bound the spectral leakage from this peak to each remaining maximum. A maximum that is not significant once the
   leakage is subtracted is an alias (an "image", in `Peak.image_of`). An alias is not itself a source of leakage.
4. Repeat from step 2 with the next maximum.

The satellite's rotation can modulate a signal of frequency f, which then appears in the data at the sidebands
|f + shift|, with shifts that each session knows. The instrument has lines of its own, at combinations of the orbital
and spin frequencies. One of them is f_EP, their sum, at which a violation of the equivalence principle would appear.

A peak's signal-to-noise ratio (SNR) is √χ². Frequencies are in Hz.
"""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
from attrs import evolve, fields

from microscope_core.campaign.scan.combination import CoherenceBand, CombinedScan, Sessions, combine_at
from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.scan import Peak
from microscope_core.series.scan.statistics import LISTED_FALSE_ALARM, MAX_LISTED_PEAKS, local_maxima
from microscope_core.session.scan import SessionScan

# The half-width of a peak's main lobe, in units of 1/T for the median session. A sinusoid's first null lies there.
_MAIN_LOBE = 1.0
# An alias within this many times 1/T of its source, for the shortest session, is a plain sidelobe and is not listed.
# A larger value would shorten the list, but would hide more of the aliases that the gaps cause.
_SIDELOBE_RANGE = 10.0
# A sideband lies on a line of the instrument if it is within this many times 1/T of it, which is half a resolution.
_LINE_TOLERANCE = 0.5
# The safety factor on the predicted leakage. A larger one would take more true peaks near a strong one for aliases.
_LEAKAGE_MARGIN = 1.5
# The most maxima that are refined, which limits the time. It is ten times the number of peaks that can be listed.
_MAX_REFINED = 2000
# The offsets from a maximum at which it is refined, in steps of the scan's grid. They are a twelfth of a step apart.
_REFINEMENT_OFFSETS = np.linspace(-0.5, 0.5, 13)

# Maps arrays of χ² and of degrees of freedom to the probability that noise gives so high a peak anywhere in the search.
FalseAlarm = Callable[[Floats, Indices], Floats]


def find_peaks(
    scan: CombinedScan, bands: Sequence[CoherenceBand], is_delta: bool, false_alarm: FalseAlarm
) -> list[Peak]:
    """Return the scan's peaks, with the most significant first and the aliases last. The highest is always included.

    This also changes `scan` in place: the grid point nearest to each refined maximum is moved onto that maximum.

    bands, is_delta: those with which the scan was computed. They are needed to evaluate it at further frequencies.
    """
    sessions = [session for group in bands[0].groups for session in group]
    durations = [session.duration for session in sessions]
    main_lobe = _MAIN_LOBE / np.median(durations)
    sidelobe_range = _SIDELOBE_RANGE / min(durations)

    # The grid misses a peak's top by up to a fifth of its χ², which may be more than sets it apart from the next.
    _refine_maxima(scan, _ranked_maxima(scan, false_alarm)[:_MAX_REFINED], bands, is_delta)
    candidates = _ranked_maxima(scan, false_alarm)
    significant_count = np.count_nonzero(false_alarm(scan.chi2[candidates], scan.dof[candidates]) < LISTED_FALSE_ALARM)
    candidates = candidates[: max(1, significant_count)]

    # For each candidate, the largest SNR that any peak so far leaks to it, and the frequency of that peak.
    leaked_snr = np.zeros(len(candidates))
    leak_source = np.zeros(len(candidates))
    peaks: list[Peak] = []
    while len(candidates) and len(peaks) < MAX_LISTED_PEAKS:
        strongest = candidates[0]
        frequency = scan.frequencies[strongest]
        snr = np.sqrt(scan.chi2[strongest])
        dof = scan.dof[strongest]
        in_main_lobe = np.abs(scan.frequencies[candidates] - frequency) < main_lobe

        # Leakage that is below the noise, whose SNR is 1, explains nothing.
        unexplained_snr = max(snr - leaked_snr[0], 0)
        is_alias = leaked_snr[0] > 1 and _false_alarm_of_snr(unexplained_snr, dof, false_alarm) >= LISTED_FALSE_ALARM
        if not is_alias or abs(frequency - leak_source[0]) > sidelobe_range:
            probability = _false_alarm_of_snr(snr, dof, false_alarm)
            peak = _measure_peak(scan, candidates[in_main_lobe], _band_at(frequency, bands), probability)
            alias_of = float(leak_source[0]) if is_alias else None
            peaks.append(evolve(peak, image_of=alias_of, instrument=_instrument_line_at(frequency, sessions)))

        candidates = candidates[~in_main_lobe]
        leaked_snr = leaked_snr[~in_main_lobe]
        leak_source = leak_source[~in_main_lobe]
        if not is_alias:
            leakage = _LEAKAGE_MARGIN * snr * _leakage_fraction(frequency, scan.frequencies[candidates], sessions)
            leak_source = np.where(leakage > leaked_snr, frequency, leak_source)
            leaked_snr = np.maximum(leakage, leaked_snr)
    return sorted(peaks, key=lambda peak: (peak.image_of is not None, peak.false_alarm, -peak.snr))


def _false_alarm_of_snr(snr: float, dof: int, false_alarm: FalseAlarm) -> float:
    """Return the false-alarm probability of a single peak."""
    return float(false_alarm(np.array([snr**2]), np.array([dof]))[0])


def _ranked_maxima(scan: CombinedScan, false_alarm: FalseAlarm) -> Indices:
    """Return the indices of the scan's local maxima, in order of rising false-alarm probability."""
    significance = -np.log(false_alarm(scan.chi2, scan.dof).clip(1e-300))
    # The probability rounds to 1 for a low peak, and to 0 for a very high one. A trace of χ² breaks those ties.
    return local_maxima(significance + 1e-6 * scan.chi2)


def _band_at(frequency: float, bands: Sequence[CoherenceBand]) -> CoherenceBand:
    """Return the band that holds a frequency, or the last band if the frequency lies above them all."""
    return next((band for band in bands if frequency < band.highest), bands[-1])


def _refine_maxima(scan: CombinedScan, maxima: Indices, bands: Sequence[CoherenceBand], is_delta: bool) -> None:
    """Replace each of these points of the scan, in place, by the point of highest χ² within half a step of it."""
    for band in bands:
        frequencies = scan.frequencies[maxima]
        in_band = maxima[(frequencies >= band.lowest) & (frequencies < band.highest)]
        # One row of trial frequencies for each maximum, none of which may leave the band.
        trial_frequencies = scan.frequencies[in_band, None] + band.step * _REFINEMENT_OFFSETS
        trial_frequencies = trial_frequencies.clip(band.lowest, np.nextafter(band.highest, 0))
        fine_scan = combine_at(band, trial_frequencies.ravel(), is_delta)
        best_in_row = fine_scan.chi2.reshape(trial_frequencies.shape).argmax(axis=1)
        best = np.arange(len(in_band)) * len(_REFINEMENT_OFFSETS) + best_in_row
        for field in fields(CombinedScan):
            getattr(scan, field.name)[in_band] = getattr(fine_scan, field.name)[best]


def _measure_peak(scan: CombinedScan, fringes: Indices, band: CoherenceBand, probability: float) -> Peak:
    """Return the peak at the first of the `fringes`, with errors that allow for any of the others being the true one.

    The number of whole cycles between distant sessions is ambiguous, and each count gives a fringe. The fringes'
    scatter, weighted by their likelihood, is added in quadrature to the errors of the frequency and the amplitude.

    fringes: the indices of the local maxima in the peak's main lobe, the most significant first.
    probability: the peak's false-alarm probability.
    """
    best = fringes[0]
    snr = np.sqrt(scan.chi2[best])
    likelihoods = np.exp(np.minimum(scan.chi2[fringes] - scan.chi2[best], 0) / 2)

    def scatter_about_best(values: Floats) -> float:
        return float(np.sqrt(np.average((values[fringes] - values[best]) ** 2, weights=likelihoods)))

    # One fringe is located to about two steps of the grid over the SNR, but never better than it was refined.
    refinement_step = _REFINEMENT_OFFSETS[1] - _REFINEMENT_OFFSETS[0]
    fringe_sigma = band.step * max(2 / max(snr, 1), refinement_step)
    return Peak(
        frequency=float(scan.frequencies[best]),
        frequency_sigma=float(np.hypot(scatter_about_best(scan.frequencies), fringe_sigma)),
        amplitude=float(scan.amplitudes[best]),
        sigma=float(np.hypot(scan.amplitude_sigmas[best], scatter_about_best(scan.amplitudes))),
        snr=float(snr),
        false_alarm=probability,
    )


def _leakage_fraction(frequency: float, other_frequencies: Floats, sessions: Sessions) -> Floats:
    """Return a bound on the fraction of a signal's SNR that the scan shows at each of the other frequencies.

    A signal leaks in three ways. It has sidelobes. One of its sidebands may coincide with a sideband of another
    frequency. And periodic gaps copy each sideband to either side, by the frequencies of the mask's own spectral lines.
    Each session's largest leakage is taken, and those are averaged with the sessions' durations as weights.
    """
    weighted_sum = np.zeros(len(other_frequencies))
    for session in sessions:
        # Each copy of a sideband has an offset in Hz and a relative amplitude. The first is the sideband itself.
        copies = [(0.0, 1.0)]
        for mask_frequency, relative_amplitude in session.mask_lines.items():
            copies += [(mask_frequency, relative_amplitude), (-mask_frequency, relative_amplitude)]
        shifts = session.sidebands.shifts
        largest = np.zeros(len(other_frequencies))
        for signal_shift, other_shift, (offset, relative_amplitude) in product(shifts, shifts, copies):
            copy_frequency = abs(abs(frequency + signal_shift) + offset)
            distance_in_bins = np.abs(np.abs(other_frequencies + other_shift) - copy_frequency) * session.duration
            # At x Fourier bins from a line, the envelope of its sidelobes is 1/(πx).
            largest = np.maximum(largest, relative_amplitude / np.maximum(np.pi * distance_in_bins, 1))
        weighted_sum += largest * session.duration
    return weighted_sum / sum(session.duration for session in sessions)


def list_instrument_lines(sessions: Sessions, lowest: float, highest: float) -> tuple[tuple[float, str], ...]:
    """Return each signal frequency in the range at which a sideband lies on a line of the instrument.

    The result is a sorted tuple of pairs: that frequency, and the name of the line.
    """
    coincidences = set()
    for session in _longest_session_of_each_spin(sessions):
        for shift in session.sidebands.shifts:
            for name, line_frequency in session.instrument_lines.items():
                signal_frequency = abs(line_frequency - float(shift))
                if lowest <= signal_frequency <= highest:
                    coincidences.add((signal_frequency, name))
    return tuple(sorted(coincidences))


def _longest_session_of_each_spin(sessions: Sessions) -> list[SessionScan]:
    """Return the longest session at each spin rate of the satellite, which best resolves the instrument's lines."""
    longest = {}
    for session in sorted(sessions, key=lambda session: session.duration):
        # The measured f_EP, to 10 µHz, identifies the spin rate. A longer session replaces a shorter one.
        longest[round(session.instrument_lines["f_EP"], 5)] = session
    return list(longest.values())


def _instrument_line_at(frequency: float, sessions: Sessions) -> str | None:
    """Return the name of a line of the instrument on which a sideband of this signal lies, or None if there is none."""
    for session in _longest_session_of_each_spin(sessions):
        for shift in session.sidebands.shifts:
            for name, line_frequency in session.instrument_lines.items():
                distance_in_bins = abs(abs(frequency + shift) - line_frequency) * session.duration
                if distance_in_bins < _LINE_TOLERANCE:
                    return name
    return None
