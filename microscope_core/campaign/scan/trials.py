"""The trials factor (look-elsewhere effect) of a campaign's frequency scan, estimated by importance sampling.

Let p be the p-value of a peak's χ² at one frequency. The probability that noise gives as high a peak anywhere in the
search is 1 − (1 − p)^N, where N is the effective number of independent trials. For one continuous series, Rice's
formula gives N from the rate at which χ² crosses a level. A campaign, though, consists of short sessions that lie far
apart. Each peak then has a comb of fringes that rise and fall with it, all of which Rice's formula would count as
separate trials, hundreds for each true one.

So N is computed from Pickands' constant, in the form of Siegmund and Yakir (2000):

1. Draw noise on the condition that its χ² at one frequency has exactly the p-value p.
2. Compute its χ² on a fine grid around that frequency, and let L be 1/(the p-value) at each point.
3. The mean over the draws of max L / Σ L is the fraction of a trial that one point of the grid is worth.

This is done for a few values of p, in each band of the scan. In a band, the sessions form groups that are each combined
coherently, and the groups' χ² are added. Times are in seconds, and frequencies in Hz.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from attrs import frozen
from scipy import linalg, special

from microscope_core.campaign.scan.combination import MIN_INFORMATION_FRACTION, CoherenceBand, Sessions, time_span
from microscope_core.data.arrays import Complexes, Floats, Indices
from microscope_core.series.scan.statistics import global_p_value, local_p_value

# The single-frequency p-values at which N is computed. It changes slowly with p, and is interpolated between them.
_P_VALUES = np.array([1e-2, 1e-4, 1e-7, 1e-14])
# The number of draws of the noise. This many give N to about 10 %.
_DRAWS = 32
# Each session is modelled as this many equal stretches, each with one independent value of the noise at its middle.
# More would follow the shape of the session's own peak more closely, at a cost in proportion.
_STRETCHES_PER_SESSION = 4
# The grid reaches this many times 1/T to each side, with T the sessions' median length. A peak has ended by then.
_PEAK_HALF_WIDTH = 0.7
# A peak can also lie at either end of the search. That is worth an extra width of this many times 1/T, with T the
# longest session's length. The figure is what the "1 +" in Rice's formula amounts to.
_EDGE_WIDTH = 0.3
# The grid's points per 1/T, with T the span of the longest group. This many resolve the top of a fringe.
_OVERSAMPLING = 12
# The most points in the grid, which limits time and memory. A grid that is cut short makes N too large, which is safe.
_MAX_GRID_POINTS = 1 << 15
# A search whose N does not exceed this at the smallest p-value is in effect at one frequency, and gets no correction.
_SINGLE_TRIAL = 1.01


@frozen(eq=False)
class TrialsFactor:
    """The effective number of independent trials in a whole search.

    counts: that number, N, at each of the `_P_VALUES`.
    """

    counts: Floats

    @classmethod
    def estimate(cls, bands: Sequence[CoherenceBand], rng: np.random.Generator) -> Self:
        """Return the trials factor of a search over these bands, which are adjacent and in rising order."""
        search_width = bands[-1].highest - bands[0].lowest
        durations = [session.duration for group in bands[0].groups for session in group]
        half_width = min(_PEAK_HALF_WIDTH / np.median(durations), search_width / 2)
        edge_fraction = min(_EDGE_WIDTH / max(durations) / search_width, 1)
        band_counts = [(band.highest - band.lowest) * _trials_per_hertz(band, half_width, rng) for band in bands]
        return cls(1 + (1 + edge_fraction) * np.sum(band_counts, axis=0))

    def false_alarm(self, chi2: Floats, dof: Indices) -> Floats:
        """Return, for each χ² with its degrees of freedom, the probability of so high a peak anywhere in the search."""
        local_p = local_p_value(chi2, dof)
        if not self.counts[-1] > _SINGLE_TRIAL:
            return global_p_value(local_p, 1.0)
        # A peak narrows as the square root of its height, −ln p, so N grows as that root. The ratio of the two is
        # interpolated on logarithmic axes, and is held constant beyond the table.
        heights = -np.log(local_p.clip(1e-300, 0.5))
        table_heights = -np.log(_P_VALUES)
        table_ratios = self.counts / np.sqrt(table_heights)
        ratios = np.exp(np.interp(np.log(heights), np.log(table_heights), np.log(table_ratios)))
        trials = np.maximum(ratios * np.sqrt(heights), 1)
        return global_p_value(local_p, trials)


class _GroupModel(NamedTuple):
    """How a coherent group's estimates depend on its noise, which is reduced to n independent complex values.

    dates: shape (n,), the date of each value, in seconds from the group's start.
    rows: shape (r, n), orthonormal. They map the values to the group's r complex estimates, each of unit variance. At
        an offset Δf from the central frequency, each value is first multiplied by exp(−2πi Δf date).
    """

    dates: Floats
    rows: Complexes


def _trials_per_hertz(band: CoherenceBand, half_width: float, rng: np.random.Generator) -> Floats:
    """Return the number of independent trials per hertz in a band, at each of the `_P_VALUES`.

    half_width: how far the grid reaches to each side of the central frequency, in Hz.
    """
    step = 1 / (_OVERSAMPLING * max(map(time_span, band.groups)))
    points_each_side = min(int(half_width / step), _MAX_GRID_POINTS // 2)
    offsets = step * np.arange(-points_each_side, points_each_side + 1)
    models = [_model_group(group, band) for group in band.groups]
    constant, linear, quadratic = _draw_conditional_power(models, offsets, rng)
    dof = 2 * sum(len(model.rows) for model in models)
    trials_per_point = []
    for p_value in _P_VALUES:
        chi2 = special.chdtri(dof, p_value)
        # Near this level, ln L is linear in χ²/2. The slope is found by raising χ²/2 by one.
        slope = np.log(p_value / special.chdtrc(dof, chi2 + 2))
        power = constant + np.float32(np.sqrt(chi2 / 2)) * linear + np.float32(chi2 / 2) * quadratic
        log_l = np.float32(slope) * power  # up to a constant, which cancels in the ratio
        sum_over_max = np.exp(log_l - log_l.max(axis=0)).sum(axis=0)
        trials_per_point.append(np.mean(1 / sum_over_max))
    return np.asarray(np.array(trials_per_point, float) / step)


def _draw_conditional_power(
    models: Sequence[_GroupModel], offsets: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Draw noise whose χ²/2 at the central frequency is s², and return its χ²/2 at the offsets as a polynomial in s.

    Each draw is split into the part that the estimates at the central frequency see, called the peak, and the rest. The
    peak is scaled to the length s. Then χ²/2 = |rest + s × peak|² = constant + linear × s + quadratic × s², so one set
    of draws serves every p-value. The three coefficients are returned in that order, each of shape (offsets, draws).
    """
    # Complex Gaussian values of unit variance, shape (n, draws) for each group.
    noises = [rng.standard_normal((len(model.dates), 2 * _DRAWS)).view(complex) / np.sqrt(2) for model in models]
    central_powers = [
        np.sum(np.abs(model.rows @ noise) ** 2, axis=0) for model, noise in zip(models, noises, strict=True)
    ]
    peak_length = np.sqrt(sum(central_powers))
    constant, linear, quadratic = np.zeros((3, len(offsets), _DRAWS), np.float32)
    for model, noise in zip(models, noises, strict=True):
        phase_factors = np.exp(-2j * np.pi * np.outer(offsets, model.dates)).astype(np.complex64)
        projection = model.rows.conj().T @ model.rows @ noise
        rest_of_noise = noise - projection
        unit_peak = projection / peak_length
        for row in model.rows:
            rest = phase_factors @ (row[:, None] * rest_of_noise).astype(np.complex64)
            peak = phase_factors @ (row[:, None] * unit_peak).astype(np.complex64)
            constant += np.abs(rest) ** 2
            linear += 2 * (rest * peak.conj()).real
            quadratic += np.abs(peak) ** 2
    return constant, linear, quadratic


def _model_group(group: Sessions, band: CoherenceBand) -> _GroupModel:
    """Return the model of a group's noise, in which each session is weighted by its median information in the band.

    The satellite's rotation can shift a signal into two sidebands, whose noise is independent. So each stretch of a
    session has one value of the noise for each sideband.
    """
    dates = []
    blocks = []
    for session in group:
        # The session's table of information (inverse variance) starts one step below zero frequency.
        first = int(band.lowest / session.step) + 1
        stop = int(band.highest / session.step) + 3
        information = np.median(session.unprojected_information[first:stop])
        # The weight of each sideband's noise in each of the signal's components, shape (components, sidebands).
        block = session.sidebands.mix.T * np.sqrt(information) / np.linalg.norm(session.sidebands.mix)
        sideband_count = block.shape[1]
        for stretch in range(_STRETCHES_PER_SESSION):
            date = session.start - group[0].start + session.duration * (stretch + 0.5) / _STRETCHES_PER_SESSION
            dates += [date] * sideband_count
            blocks.append(block)
    _, singular_values, rows = linalg.svd(np.hstack(blocks), full_matrices=False)
    is_measured = singular_values**2 > MIN_INFORMATION_FRACTION * np.mean(singular_values**2)
    return _GroupModel(np.array(dates), rows[is_measured])
