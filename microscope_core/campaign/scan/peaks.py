"""The peaks of a campaign's scan, with their images and the instrument's own lines marked."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
from attrs import evolve, fields

from microscope_core.campaign.scan.combination import Band, Combined, Group, combined
from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.scan import Peak
from microscope_core.series.scan.statistics import LISTED, MOST_LISTED, local_maxima

# In units of a session's 1/T: a peak's own width; how far its sidelobes are not worth listing; and how near to an
# instrument's line a sideband must lie.
_MAIN_LOBE, _SIDELOBES, _ON_A_LINE = 1.0, 10.0, 0.5
_LEAK_MARGIN = 1.5
# So many peaks are tried at these steps of the grid round themselves.
_MOST_SHARPENED, _FINER = 2000, np.linspace(-0.5, 0.5, 13)


def peaks_of(
    scan: Combined, bands: Sequence[Band], is_delta: bool, chances: Callable[[Floats, Indices], Floats]
) -> list[Peak]:
    """Also moves the nearest of the scan's frequencies onto each peak."""
    sessions = [session for group in bands[0].groups for session in group]
    durations = [session.duration for session in sessions]
    # The grid misses a peak's top by up to a fifth of its χ², which may be more than sets it apart from the next.
    _sharpen(scan, _candidates(scan, chances)[:_MOST_SHARPENED], bands, is_delta)
    places = _candidates(scan, chances)
    places = places[: max(1, np.count_nonzero(chances(scan.chi2[places], scan.dof[places]) < LISTED))]
    leaked, source, peaks = np.zeros(len(places)), np.zeros(len(places)), list[Peak]()
    while len(places) and len(peaks) < MOST_LISTED:
        frequency, height, dof = scan.frequencies[places[0]], np.sqrt(scan.chi2[places[0]]), scan.dof[places[:1]]
        own_lobe = np.abs(scan.frequencies[places] - frequency) < _MAIN_LOBE / np.median(durations)
        is_image = leaked[0] > 1 and chances(np.array([max(height - leaked[0], 0) ** 2]), dof)[0] >= LISTED
        if not is_image or abs(frequency - source[0]) > _SIDELOBES / min(durations):
            peak = _peak(scan, places[own_lobe], _band_at(frequency, bands), chances(np.array([height**2]), dof)[0])
            image_of = float(source[0]) if is_image else None
            peaks.append(evolve(peak, image_of=image_of, instrument=_instrument_line(frequency, sessions)))
        places, leaked, source = places[~own_lobe], leaked[~own_lobe], source[~own_lobe]
        if not is_image:
            leak = _LEAK_MARGIN * height * _leak(frequency, scan.frequencies[places], sessions)
            leaked, source = np.maximum(leak, leaked), np.where(leak > leaked, frequency, source)
    return sorted(peaks, key=lambda peak: (peak.image_of is not None, peak.false_alarm, -peak.snr))


def _candidates(scan: Combined, chances: Callable[[Floats, Indices], Floats]) -> Indices:
    """The local maxima, the least likely by chance first; χ² decides among those at either end of that."""
    return local_maxima(-np.log(chances(scan.chi2, scan.dof).clip(1e-300)) + 1e-6 * scan.chi2)


def _band_at(frequency: float, bands: Sequence[Band]) -> Band:
    return next((band for band in bands if frequency < band.highest), bands[-1])


def _sharpen(scan: Combined, places: Indices, bands: Sequence[Band], is_delta: bool) -> None:
    for band in bands:
        own = places[(scan.frequencies[places] >= band.lowest) & (scan.frequencies[places] < band.highest)]
        tried = (scan.frequencies[own, None] + band.step * _FINER).clip(band.lowest, np.nextafter(band.highest, 0))
        finer = combined(band, tried.ravel(), is_delta)
        best = np.arange(len(own)) * len(_FINER) + finer.chi2.reshape(tried.shape).argmax(axis=1)
        for part in fields(Combined):
            getattr(scan, part.name)[own] = getattr(finer, part.name)[best]


def _peak(scan: Combined, places: Indices, band: Band, chance: float) -> Peak:
    """At the first of `places`. Between sessions the phase can slip by whole turns, so the others may be the true one.

    The errors hold their scatter, weighted by their likelihood.
    """
    place, weights = places[0], np.exp(np.minimum(scan.chi2[places] - scan.chi2[places[0]], 0) / 2)
    height = np.sqrt(scan.chi2[place])
    frequency_spread, amplitude_spread = (
        np.sqrt(np.average((values[places] - values[place]) ** 2, weights=weights))
        for values in (scan.frequencies, scan.amplitudes)
    )
    return Peak(
        frequency=float(scan.frequencies[place]),
        frequency_sigma=float(np.hypot(frequency_spread, band.step * max(2 / max(height, 1), _FINER[1] - _FINER[0]))),
        amplitude=float(scan.amplitudes[place]),
        sigma=float(np.hypot(scan.amplitude_sigmas[place], amplitude_spread)),
        snr=float(height),
        false_alarm=float(chance),
    )


def _leak(frequency: float, others: Floats, sessions: Group) -> Floats:
    """The most that a signal shows at other frequencies: through sidelobes, shared sidebands and the mask's lines."""
    leak = np.zeros(len(others))
    for session in sessions:
        shifts = session.sidebands.shifts
        mask = [(0.0, 1.0), *((sign * line, depth) for line, depth in session.mask_lines.items() for sign in (1, -1))]
        shown = np.zeros(len(others))
        for own, other, (line, depth) in product(shifts, shifts, mask):
            bins = np.abs(np.abs(others + other) - abs(abs(frequency + own) + line)) * session.duration
            shown = np.maximum(shown, depth / np.maximum(np.pi * bins, 1))
        leak += shown * session.duration
    return leak / sum(session.duration for session in sessions)


def instrument_lines(sessions: Group, lowest: float, highest: float) -> tuple[tuple[float, str], ...]:
    """The frequencies of a signal at which a sideband lies on a line of the instrument, with that line's name."""
    found = {
        (abs(line - float(shift)), label)
        for session in _longest_of_each_spin(sessions)
        for shift in session.sidebands.shifts
        for label, line in session.instrument_lines.items()
    }
    return tuple(sorted(one for one in found if lowest <= one[0] <= highest))


def _longest_of_each_spin(sessions: Group) -> Group:
    """They resolve the instrument's lines best."""
    by_length = sorted(sessions, key=lambda one: one.duration)
    return list({round(one.instrument_lines["f_EP"], 5): one for one in by_length}.values())


def _instrument_line(frequency: float, sessions: Group) -> str | None:
    near = [
        (abs(abs(frequency + shift) - line) * session.duration, label)
        for session in _longest_of_each_spin(sessions)
        for shift in session.sidebands.shifts
        for label, line in session.instrument_lines.items()
    ]
    return next((label for bins, label in near if bins < _ON_A_LINE), None)
