"""The scan of a user's series for a sinusoid at every frequency: the function `scan`, and the choice of its method.

A series on one grid is searched with FFTs (`on_grid/`). Runs and uneven times are searched with non-uniform FFTs
(`any_times/`), and so is a series whose jitter lets it see beyond the Nyquist frequency (`beyond_nyquist.py`).
"""

from collections.abc import Mapping

import numpy as np
from attrs import evolve
from numpy.typing import ArrayLike

from microscope_core.data.arrays import Floats
from microscope_core.data.diagnostics import add_diagnostics
from microscope_core.data.progress import Progress, ignore_progress
from microscope_core.data.scan import Scan
from microscope_core.data.settings import Option
from microscope_core.errors import InputError
from microscope_core.interfaces import Estimator, GapFiller
from microscope_core.series.fit_and_fill import generator_of, unused_clean_warnings
from microscope_core.series.fitting import build_problem
from microscope_core.series.methods import Fitter, GivenNoise, choose_methods, log, one_thread
from microscope_core.series.observations import GivenRuns, Missing, Observations, observations_of
from microscope_core.series.pipeline import Steps
from microscope_core.series.quantities import in_hertz
from microscope_core.series.scan import beyond_nyquist
from microscope_core.series.scan.any_times.series import search_at_any_times
from microscope_core.series.scan.chosen_method import spectrum_only_notes
from microscope_core.series.scan.on_grid.series import search_on_grid
from microscope_core.series.scan.results import build_scan

# A frequency may exceed the Nyquist frequency by this fraction, which allows for rounding.
_NYQUIST_ROUNDING = 1e-9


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
        four to each 1/T, and hit each peak exactly. At uneven times their range follows from the sampling's spectral
        window, and a note says where it ends.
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
    """Return the scan at `frequencies`, or if they are None, at the default ones within `band`. Both are in Hz."""
    if not observations.design.shape[1]:
        observations = evolve(observations, design=np.ones((len(observations.y), 1)), names=("offset",))
    timeline = observations.timeline
    nyquist = timeline.highest_frequency
    may_go_beyond = timeline.resolves_aliases and beyond_nyquist.takes_uneven_times(fitter)
    wanted = None
    if frequencies is not None:
        wanted = _read_frequencies(frequencies, np.inf if may_go_beyond else nyquist)
        band = (float(wanted.min()), float(wanted.max()))
    is_sparse = timeline.resolves_aliases and beyond_nyquist.is_sparse(observations)
    notes = spectrum_only_notes(fitter)
    if is_sparse and not may_go_beyond:
        notes += (beyond_nyquist.held_to_grid_note(fitter, nyquist),)

    def scan_at_any_times(observations: Observations) -> Scan:
        """Return the scan by non-uniform FFTs."""
        problem, warnings = build_problem(observations, steps)
        search = search_at_any_times(
            observations, problem, fitter, steps, rng, band, progress, band_is_listed=wanted is not None
        )
        return add_diagnostics(build_scan(search, wanted, band, exact=steps.exact), *warnings, *notes)

    with one_thread():
        if may_go_beyond and (is_sparse or nyquist * (1 + _NYQUIST_ROUNDING) < band[1] < np.inf):
            return scan_at_any_times(beyond_nyquist.at_uneven_times(observations))
        if not timeline.on_one_grid:
            return scan_at_any_times(observations)

        problem, warnings = build_problem(observations, steps)
        search = search_on_grid(observations, problem, fitter, steps, rng, band, progress)
        too_fast = (
            beyond_nyquist.frequency_beyond_nyquist(search.periodogram.fit) if timeline.resolves_aliases else None
        )
        if too_fast is not None and may_go_beyond:
            return scan_at_any_times(beyond_nyquist.at_uneven_times(observations))
        if too_fast is not None:
            notes += (beyond_nyquist.held_to_grid_doubt(fitter, too_fast * problem.fs),)
        return add_diagnostics(build_scan(search, wanted, band, exact=steps.exact), *warnings, *notes)


def _read_frequencies(frequencies: ArrayLike, highest: float) -> Floats:
    """Return the user's frequencies as an array. Raise InputError unless all are above zero and at most `highest`."""
    try:
        wanted = np.atleast_1d(np.array(frequencies, float))
    except (TypeError, ValueError) as error:
        raise InputError("frequencies must be numbers, in Hz.") from error
    if wanted.ndim != 1 or not len(wanted):
        raise InputError(f"frequencies has shape {wanted.shape}; give a list of one or more, or None for all.")
    outside = wanted[~((wanted > 0) & (wanted < highest * (1 + _NYQUIST_ROUNDING)))]
    if len(outside):
        raise InputError(
            f"frequencies holds {outside[0]:g}; give each above zero and up to the Nyquist frequency, {highest:g} Hz."
        )
    return wanted
