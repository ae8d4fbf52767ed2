"""The scan of a user's series."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from attrs import evolve
from numpy.typing import ArrayLike

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    Diagnostic,
    add_diagnostics,
    warning,
)
from microscope_core.data.progress import Progress, ignore_progress
from microscope_core.data.scan import DETECTION_FALSE_ALARM, Peak, Scan
from microscope_core.data.settings import Option
from microscope_core.errors import InputError
from microscope_core.interfaces import Estimator, GapFiller
from microscope_core.series.fit_and_fill import generator_of, unused_clean_warnings
from microscope_core.series.fitting import build_problem
from microscope_core.series.methods import Fitter, GivenNoise, choose_methods, log, one_thread
from microscope_core.series.observations import GivenRuns, Missing, Observations, observations_of
from microscope_core.series.pipeline import Steps
from microscope_core.series.quantities import in_hertz
from microscope_core.series.scan.any_times.results import scan_any_times
from microscope_core.series.scan.chosen_method import spectrum_only_notes
from microscope_core.series.scan.events import searched_and_cleaned
from microscope_core.series.scan.line_fit import ALIASED
from microscope_core.series.scan.line_search import Searched, search_width
from microscope_core.series.scan.periodogram import MAIN_LOBE, Equations, Periodogram
from microscope_core.series.scan.statistics import LISTED, MOST_LISTED, Amplitudes, false_alarm, upper_limits

# So few frequencies are each solved exactly. Among more, only the doubtful ones are, up to so many samples in all.
_ALL_EXACT, _EXACT_SAMPLES = 64, 1 << 21


def scan(
    y: ArrayLike,
    design: ArrayLike | None = None,
    fs: float | None = None,
    frequencies: ArrayLike | None = None,
    *,
    times: ArrayLike | None = None,
    missing: Missing = None,
    seed: int | np.random.Generator = 0,
    estimator: str | Estimator | None = None,
    gapfill: str | GapFiller | None = None,
    options: Mapping[str, Option] | None = None,
    noise: GivenNoise | None = None,
    sigma: ArrayLike | None = None,
    clean: bool = False,
    exact: bool = False,
    progress: Progress = ignore_progress,
    runs: GivenRuns = None,
) -> Scan:
    """Fit y = design @ θ + a cos 2πft + b sin 2πft + noise at every frequency f, by GLS across the gaps.

    y, design, fs, times, missing, runs: as in `fit`; fs is 4 Hz by default. Without a design, an offset is fitted.
    frequencies: in Hz, shape (m,). By default they run from one cycle in the series to the Nyquist frequency, two to
        four to each 1/T, and hit each peak exactly.
    estimator, gapfill, options, noise, sigma, clean, exact: as in `fit`, but the estimator supplies only the noise
        spectrum. Without `clean`, outliers and steps are only noted, and count as noise.
    progress: called with a stage's name, the items done and their total.

    The noise is the continuum of the spectrum that the data show. Lines that stand out of it are fitted too, so that
    they hide no weaker ones. Each a and b is in the unit of y, with t from the first sample.

    Raises InputError on bad input, and AnalysisError if the design cannot be fitted.

    A line of amplitude 0.3 at 0.25 Hz, in a random walk with gaps:

    >>> import numpy as np
    >>> import microscope_core as mc
    >>> rng, t = np.random.default_rng(0), np.arange(4000) / 4.0
    >>> y = 0.3 * np.sin(2 * np.pi * 0.25 * t) + np.cumsum(rng.normal(0, 0.1, len(t)))
    >>> y[rng.random(len(t)) < 0.1] = np.nan
    >>> peak = mc.scan(y, fs=4.0).peaks[0]
    >>> print(f"{peak.frequency:.3f} Hz, amplitude {peak.amplitude:.1f}", peak.false_alarm < 1e-6)
    0.250 Hz, amplitude 0.3 True
    """
    fitter = choose_methods(estimator, gapfill, options or {}, noise=noise)[0]
    observations = observations_of(y, design, fs, times, missing, sigma=sigma, runs=runs)
    for notice in observations.notices:
        log.warning(notice)
    ignored = unused_clean_warnings(clean)
    steps = Steps(clean=bool(clean), exact=exact)
    frequencies = in_hertz(frequencies, "frequencies")
    found = scan_observations(observations, frequencies, fitter, steps, generator_of(seed), progress=progress)
    for message in found.doubts:
        log.warning(message)
    return add_diagnostics(found, *ignored)


def scan_observations(
    observations: Observations,
    frequencies: ArrayLike | None,
    fitter: Fitter,
    steps: Steps,
    rng: np.random.Generator,
    band: tuple[float, float] = (0.0, np.inf),
    progress: Progress = ignore_progress,
) -> Scan:
    """band: in Hz, the part of the default frequencies to search."""
    if not observations.design.shape[1]:
        observations = evolve(observations, design=np.ones((len(observations.y), 1)), names=("offset",))
    problem, notices = build_problem(observations, steps)
    notices += spectrum_only_notes(fitter)
    samples, fs = len(problem.y), problem.fs
    problem = evolve(problem, accuracy=Accuracy.of((samples, 20), exact=steps.exact))
    wanted = None if frequencies is None else _checked(frequencies, observations.timeline.highest_frequency)
    with one_thread():
        if not observations.timeline.on_one_grid:
            found = scan_any_times(observations, problem, wanted, band, (fitter, steps, rng), progress)
            return add_diagnostics(found, *notices)
        searched = searched_and_cleaned(observations, problem, fitter, steps, rng, progress)
        periodogram, scale = searched.periodogram, searched.periodogram.fit.noise.unit
        equations = _on_grid(searched, band, fs) if wanted is None else periodogram.at(wanted / fs)
        few = len(equations.cycles) <= _ALL_EXACT
        most = _ALL_EXACT if steps.exact else min(_EXACT_SAMPLES // samples, _ALL_EXACT)
        again = np.arange(len(equations.cycles)) if few else equations.doubtful[:most]
        if len(again):
            equations.replace(again, periodogram.at(equations.cycles[again], exactly=True))
        solved = equations.solved(origin=float(periodogram.fit.sampling.times[0]))
        search = len(equations.cycles), search_width(problem.valid, float(np.ptp(equations.cycles)))
        chi2, dof = solved.chi2, solved.dof
        chances = false_alarm(chi2, dof, *search)
        peaks = _peaks(periodogram, equations.cycles, solved, chances, fs)
        images = _images(searched, peaks, equations.cycles, search, fs)
    return Scan(
        frequencies=equations.cycles * fs if wanted is None else wanted,
        values=solved.values * scale,
        sigmas=solved.sigmas * scale,
        amplitudes=solved.amplitudes * scale,
        upper_limits=upper_limits(chi2, dof, solved.strengths[0]) * scale,
        false_alarm=chances,
        peaks=(*peaks, *images),
        diagnostics=(*searched.diagnostics, *_alias_notes(peaks, fs, samples), *notices),
    )


def _alias_notes(peaks: Sequence[Peak], fs: float, samples: int) -> Iterator[Diagnostic]:
    for peak in peaks:
        if peak.false_alarm < DETECTION_FALSE_ALARM and (0.5 - peak.frequency / fs) * samples < ALIASED / 2:
            yield warning(
                Code.ALIAS,
                f"The peak at {peak.frequency:.9g} is so near to the Nyquist frequency that the samples show only a "
                "part of it. Its amplitude may be larger than its error says. Sample faster to tell.",
            )


def _checked(frequencies: ArrayLike, highest: float) -> Floats:
    try:
        wanted = np.atleast_1d(np.array(frequencies, float))
    except (TypeError, ValueError) as error:
        raise InputError("frequencies must be numbers, in Hz.") from error
    if wanted.ndim != 1 or not len(wanted):
        raise InputError(f"frequencies has shape {wanted.shape}; give a list of one or more, or None for all.")
    if len(outside := wanted[~((wanted > 0) & (wanted < highest * (1 + 1e-9)))]):
        raise InputError(
            f"frequencies holds {outside[0]:g}; give each above zero and up to the Nyquist frequency, {highest:g} Hz."
        )
    return wanted


def _on_grid(searched: Searched, band: tuple[float, float], fs: float) -> Equations:
    """With each line put back in its main lobe, and the nearest frequency moved onto it."""
    periodogram, equations = searched.periodogram, searched.equations
    cycles, lines = equations.cycles.copy(), np.array(periodogram.fit.lines)
    cycles[(np.rint(lines * periodogram.grid).astype(np.intp) - 1).clip(0, len(cycles) - 1)] = lines
    if len(near := np.flatnonzero(periodogram.nearest_lines(cycles)[1] < MAIN_LOBE)):
        equations.replace(near, periodogram.at(cycles[near]))
    lowest = max(band[0] / fs, min(0.999 / periodogram.fit.samples, lines.min(initial=1)))
    chosen = slice(np.searchsorted(cycles, lowest), np.searchsorted(cycles, band[1] / fs, "right"))
    if not len(cycles[chosen]):
        raise InputError(
            f"No frequency lies from {band[0]:g} to {band[1]:g}. The series has those from "
            f"{fs / periodogram.fit.samples:.4g} to {fs / 2:.4g}."
        )
    return equations.part(chosen)


def _peaks(periodogram: Periodogram, cycles: Floats, solved: Amplitudes, chances: Floats, fs: float) -> list[Peak]:
    fit, chi2, amplitudes = periodogram.fit, solved.chi2, solved.amplitudes
    listed = np.flatnonzero((chances < LISTED) | (chi2 == chi2.max()))
    lines, distances = periodogram.nearest_lines(cycles[listed])
    # Beside a fitted line, the frequency that is nearest to it stands for it.
    order = np.lexsort((-chi2[listed], np.where(distances < MAIN_LOBE, distances, np.inf)))
    chosen: list[int] = []
    for place in order[: 50 * MOST_LISTED]:
        own_line = distances[place] < MAIN_LOBE
        same = [one for one in chosen if lines[one] == lines[place] or not own_line]
        reach = MAIN_LOBE * (2 if own_line else 1) / fit.samples
        if chi2[listed[place]] > 0 and np.all(np.abs(cycles[listed[same]] - cycles[listed[place]]) > reach):
            chosen.append(place)
        if len(chosen) == MOST_LISTED:
            break
    peaks = []
    for place in chosen:
        index, snr = listed[place], float(np.sqrt(chi2[listed[place]]))
        fitted = distances[place] < MAIN_LOBE
        spread = fit.frequency_sigma(lines[place]) if fitted else np.sqrt(3) / (np.pi * fit.samples * snr)
        peaks.append(
            Peak(
                frequency=float(cycles[index] * fs),
                frequency_sigma=float(spread * fs),
                amplitude=float(amplitudes[index] * fit.noise.unit),
                sigma=float(solved.amplitude_sigmas(np.array([index]))[0] * fit.noise.unit),
                snr=snr,
                false_alarm=float(chances[index]),
            )
        )
    return sorted(peaks, key=lambda peak: -peak.snr)


def _images(
    searched: Searched, peaks: Sequence[Peak], cycles: Floats, search: tuple[int, float], fs: float
) -> list[Peak]:
    """What a periodogram that had not fitted a line would show of it, a frequency of the mask away."""
    periodogram, fit = searched.periodogram, searched.periodogram.fit
    taken, found = [peak.frequency / fs for peak in peaks if peak.false_alarm < DETECTION_FALSE_ALARM], []
    shifts = np.array([sign * line for line in searched.mask_lines for sign in (1, -1)])
    for line, frequency in enumerate(fit.lines if len(shifts) else ()):
        places = np.abs(frequency + shifts - np.rint(frequency + shifts))
        solved = periodogram.at(places, without=np.full(len(places), line)).solved()
        chances = false_alarm(solved.chi2, solved.dof, *search)
        for index in np.argsort(-solved.chi2):
            clear = np.all(np.abs(np.array([frequency, *taken]) - places[index]) * fit.samples > MAIN_LOBE)
            if (
                clear
                and chances[index] < DETECTION_FALSE_ALARM
                and np.abs(cycles - places[index]).min() * fit.samples < MAIN_LOBE
            ):
                taken.append(places[index])
                image = Peak(
                    frequency=float(places[index] * fs),
                    frequency_sigma=fs / (4 * fit.samples),
                    amplitude=float(solved.amplitudes[index] * fit.noise.unit),
                    sigma=float(solved.amplitude_sigmas(np.array([index]))[0] * fit.noise.unit),
                    snr=float(np.sqrt(solved.chi2[index])),
                    false_alarm=float(chances[index]),
                    image_of=float(frequency * fs),
                )
                found.append(image)
    return sorted(found, key=lambda peak: -peak.snr)[:MOST_LISTED]
