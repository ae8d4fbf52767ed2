"""Compare a fitted sinusoid (a line) with its aliases, by their posterior probabilities.

If the sampling repeats with the frequency f_s, as nightly observations do, a sinusoid at f looks much like one at
|f ± f_s|. Each such alias is fitted in the line's place. Its odds against the line are

    exp((χ²_alias − χ²_line)/2) × prior(f_alias)/prior(f_line)

where χ² is what a sinusoid explains. The prior is 1/f, which favours no time scale (Jeffreys). Outside the band that
the user has asked about, it is reduced by a constant factor.

The search moves a line to an alias that is more probable. What remains uncertain is reported with the scan.
"""

import numpy as np
from attrs import frozen
from scipy import special

from microscope_core.data.arrays import Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, doubt, warning
from microscope_core.series.scan.interfaces import Periodogram
from microscope_core.series.scan.lines import MAIN_LOBE, nearest_lines
from microscope_core.series.scan.maxima import RIVAL_FRACTION, refine_maxima

# The factor on the prior outside the user's band. Asking for a band says that the line is expected there, but data
# that favour an alias outside it by a Δχ² of over 9 overrule that.
_OUTSIDE_BAND_PRIOR = 0.01
# An alias whose χ² is this far below the line's has odds of about 1e-6, even after its frequency is refined.
_HOPELESS_CHI2 = 30.0
# The most aliases of one line that are refined and solved exactly, which bounds the cost.
_MAX_RIVALS = 16
# If the aliases together have more than this probability of being the true line, the user is warned.
_WARNING_PROBABILITY = 0.001
# If they have more than this, the scan is not trusted. It is the conventional 5 %.
_DOUBT_PROBABILITY = 0.05
# The most candidates that a message lists.
_MAX_NAMED = 5


@frozen(eq=False)
class Aliases:
    """The aliases of one line, in order of falling χ².

    frequencies: their frequencies, in the periodogram's unit.
    log_odds: the logarithm of each one's probability over the line's. It is −∞ for one that is no rival.
    """

    frequencies: Floats
    log_odds: Floats


def find_aliases(periodogram: Periodogram, index: int, band: tuple[float, float]) -> Aliases:
    """Return the aliases of the fit's line number `index`. `band` is the range in Hz that the user has asked about."""
    fit = periodogram.fit
    line_frequency = np.array([fit.lines[index].frequency])

    def chi2_in_place_of_line(frequencies: Floats, exactly: bool = False) -> Floats:
        """Return the χ² in the noise as it was estimated. The calibration's ripples must not choose among aliases."""
        equations = periodogram.at(frequencies, exactly=exactly, without=index)
        return equations.chi2() * periodogram.excess(frequencies)

    def log_prior(frequencies: Floats) -> Floats:
        """Return the logarithm of the prior density, up to a constant."""
        hertz = frequencies * periodogram.hertz
        margin = MAIN_LOBE * fit.resolution * periodogram.hertz
        is_inside = (hertz > band[0] - margin) & (hertz < band[1] + margin)
        return np.asarray(np.log(np.where(is_inside, 1.0, _OUTSIDE_BAND_PRIOR) / frequencies))

    frequencies = periodogram.alias_frequencies(line_frequency[0])
    frequencies = frequencies[frequencies > MAIN_LOBE * fit.resolution]
    frequencies = frequencies[nearest_lines(fit, frequencies)[1] > MAIN_LOBE / 2]
    if not len(frequencies):
        return Aliases(frequencies, np.zeros(0))
    chi2 = chi2_in_place_of_line(frequencies)
    distinct = _distinct_maxima(frequencies, chi2, MAIN_LOBE / 2 * fit.resolution)
    frequencies = frequencies[distinct]
    chi2 = chi2[distinct]

    line_chi2 = chi2_in_place_of_line(line_frequency, exactly=True)[0]
    excess = periodogram.excess(line_frequency)[0]
    log_odds = np.full(len(frequencies), -np.inf)
    rivals = np.flatnonzero(chi2 > max(RIVAL_FRACTION * line_chi2 - _HOPELESS_CHI2 * excess, 0))[:_MAX_RIVALS]
    if line_chi2 > 0 and len(rivals):
        refined = refine_maxima(frequencies[rivals], chi2_in_place_of_line, fit.resolution)
        frequencies[rivals] = refined
        gains = (chi2_in_place_of_line(refined, exactly=True) - line_chi2) / excess
        log_odds[rivals] = gains / 2 + log_prior(refined) - log_prior(line_frequency)
    return Aliases(frequencies, log_odds)


def _distinct_maxima(frequencies: Floats, heights: Floats, min_separation: float) -> list[int]:
    """Return the indices of the peaks in order of falling height, without any that lies too near a higher one."""
    chosen: list[int] = []
    for index in np.argsort(-heights).tolist():
        if np.all(np.abs(frequencies[chosen] - frequencies[index]) > min_separation):
            chosen.append(index)
    return chosen


def ambiguity_diagnostics(
    periodogram: Periodogram, index: int, aliases: Aliases, *, is_minor: bool
) -> list[Diagnostic]:
    """Return a warning or a doubt that lists the candidates, if the line number `index` may be one of its aliases.

    is_minor: the line is a marginal detection beside a stronger one, and so cannot make the whole scan untrusted.
    """
    probabilities = special.softmax(np.r_[0.0, aliases.log_odds])
    elsewhere = 1 - probabilities[0]
    if elsewhere <= _WARNING_PROBABILITY:
        return []
    frequencies = np.r_[periodogram.fit.lines[index].frequency, aliases.frequencies]
    order = np.argsort(-probabilities)[:_MAX_NAMED]
    named = order[probabilities[order] > _WARNING_PROBABILITY / _MAX_RIVALS]
    candidates = ", ".join(f"{frequencies[one] * periodogram.hertz:.9g} ({probabilities[one]:.1%})" for one in named)
    message = (
        f"The line at {frequencies[0] * periodogram.hertz:.9g} may be at one of its aliases instead, with a "
        f"probability of {elsewhere:.1%}. The error of its frequency does not allow for that. The candidates are "
        f"{candidates}. Samples at other times would decide between them."
    )
    is_doubt = elsewhere > _DOUBT_PROBABILITY and not is_minor
    return [doubt(Code.ALIAS, message) if is_doubt else warning(Code.ALIAS, message)]
