"""Search runs or uneven times for sinusoids (lines), over a range of frequencies that is chosen here.

Runs on grids are searched up to the Nyquist frequency of the fastest. Uneven times have no such limit, and their
default range follows from their spectral window (`window.py`). Lines are sought over that whole range even if the user
asks about less of it, since any line has aliases elsewhere.
"""

import numpy as np
from attrs import evolve

from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, note, warning
from microscope_core.data.problem import Problem
from microscope_core.data.progress import Progress
from microscope_core.errors import InputError
from microscope_core.series.methods import Fitter
from microscope_core.series.observations import Observations
from microscope_core.series.pipeline import Steps
from microscope_core.series.scan.any_times.fit import AnyTimesSeries, first_fit
from microscope_core.series.scan.any_times.periodogram import AnyTimesPeriodogram
from microscope_core.series.scan.any_times.transforms import OVERSAMPLING, FrequencyGrid
from microscope_core.series.scan.any_times.window import SpectralWindow, default_range
from microscope_core.series.scan.search import Search, search_lines

# The most frequencies of a search. They take about 5 GB.
MAX_FREQUENCIES = 10_000_000
# If the frequencies that the user lists lie beyond that, lines are sought only over this token number of cycles.
_TOKEN_CYCLES = 16


def search_at_any_times(
    observations: Observations,
    problem: Problem,
    fitter: Fitter,
    steps: Steps,
    rng: np.random.Generator,
    band: tuple[float, float],
    progress: Progress,
    *,
    band_is_listed: bool,
) -> Search[AnyTimesPeriodogram]:
    """Search the series for lines.

    band: the range in Hz that the user has asked about. Its upper end is infinite if they have set none.
    band_is_listed: the user gave a list of frequencies, which can be evaluated even if the search cannot reach them.
    """
    timeline = observations.timeline
    times = timeline.times.values - timeline.times.values[0]
    times = times - times[problem.valid].mean()
    duration = float(np.ptp(times))
    weights = problem.valid / (1.0 if problem.errors is None else problem.errors**2)

    is_uneven = timeline.highest_frequency == np.inf
    if is_uneven:
        window = SpectralWindow.of_uneven_times(times[problem.valid], weights[problem.valid])
        default, reason = default_range(times[problem.valid], window)
    else:
        default = timeline.highest_frequency
    asked = min(band[1], timeline.highest_frequency) if band[1] < np.inf else default
    highest = _affordable_range(default, asked, duration, must_reach=not band_is_listed)
    if not is_uneven:
        window = SpectralWindow.of(times, weights, highest)

    notes: list[Diagnostic] = []
    if highest < max(default, asked):
        message = f"Lines were sought only up to {highest:.4g}. Any beyond count as noise, and may show as aliases."
        notes.append(note(Code.COVERAGE, message))
    elif is_uneven and band[1] == np.inf:
        message = (
            f"The times are uneven, so the range was chosen from their spectral window. It ends at {highest:.4g}, "
            f"which is {reason}. To search further, give --highest (frequencies= in Python)."
        )
        notes.append(note(Code.COVERAGE, message))

    progress("Estimating the noise", 0, 1)
    series = AnyTimesSeries(observations, problem, fitter, steps, rng, times, FrequencyGrid(duration, highest), window)
    search = search_lines(first_fit(series).periodogram(), band, progress)
    beyond = sorted(line.frequency for line in search.periodogram.fit.lines if line.frequency > highest)
    if beyond:
        message = (
            f"Lines at {', '.join(f'{frequency:.6g}' for frequency in beyond)} were found through their aliases. They "
            f"lie beyond {highest:.4g}, where nothing else was searched. Give a higher --highest to search there too."
        )
        notes.append(warning(Code.COVERAGE, message))
    return evolve(search, diagnostics=(*search.diagnostics, *notes))


def _affordable_range(default: float, asked: float, duration: float, *, must_reach: bool) -> float:
    """Return the highest frequency of the search: the higher of the `default` and the `asked` one, if memory allows.

    Raises InputError if the search `must_reach` the asked frequency and cannot.
    """
    limit = MAX_FREQUENCIES / (OVERSAMPLING * duration)
    if must_reach and asked > limit:
        raise InputError(
            f"A scan up to {asked:.4g} has {OVERSAMPLING * duration * asked:,.0f} frequencies; the limit is "
            f"{MAX_FREQUENCIES:,}. Give --highest {0.99 * limit:.3g} or less, or a list of frequencies (frequencies= "
            "in Python)."
        )
    return max((one for one in (default, asked) if one <= limit), default=_TOKEN_CYCLES / duration)
