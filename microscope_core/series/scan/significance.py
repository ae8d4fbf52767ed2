"""The false-alarm probability of a periodogram's peaks, allowing for the uncertainty of the noise level."""

import numpy as np

from microscope_core.data.arrays import Floats
from microscope_core.series.scan.interfaces import Periodogram
from microscope_core.series.scan.lines import main_lobe_lines
from microscope_core.series.scan.statistics import Amplitudes, Trials, equivalent_chi2


def false_alarms(
    periodogram: Periodogram, trials: Trials, frequencies: Floats, solved: Amplitudes, without: int | None = None
) -> Floats:
    """Return the probability that noise gives as high a χ², anywhere in the search, as each of these sinusoids has.

    solved: the solution of `periodogram.at(frequencies, without=without)`.
    """
    lines = main_lobe_lines(periodogram.fit, frequencies) if without is None else np.full(len(frequencies), without)
    chi2 = solved.chi2
    corrected = equivalent_chi2(chi2, periodogram.noise_dof(None), is_fitted=False).copy()
    # Where the sinusoid takes a line's place, the noise was estimated with that sinusoid fitted.
    for line in np.unique(lines[lines >= 0]).tolist():
        corrected[lines == line] = equivalent_chi2(chi2[lines == line], periodogram.noise_dof(line), is_fitted=True)
    return trials.false_alarm(corrected, solved.dof)


def line_false_alarm(periodogram: Periodogram, trials: Trials, index: int) -> float:
    """Return the false-alarm probability of one of the fit's lines."""
    frequency = np.array([periodogram.fit.lines[index].frequency])
    solved = periodogram.at(frequency, exactly=True).solve()
    return float(false_alarms(periodogram, trials, frequency, solved)[0])
