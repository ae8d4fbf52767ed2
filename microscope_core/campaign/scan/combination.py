"""Semi-coherent combination of the sessions' generalised least-squares (GLS) periodograms.

A campaign is a set of sessions: stretches of measurement that last hours or days, and may be months apart. At each
frequency f, the signal is Σ_j m_j(t) (a_j cos 2πft + b_j sin 2πft), with J known templates m_j(t). J is 3 for a force
fixed on the sky, and 1 otherwise. Each session has already tabulated its normal equations for the 2J amplitudes against
f, as a `SessionScan`. The signal keeps its phase only for a given number of periods, its coherence time. The steps are:

1. Split the frequencies into bands. In each, divide the sessions into groups that span no more than a coherence time.
2. Within a group, combine coherently: interpolate each session's equations to f, shift them to a common origin of time,
   add them, and solve. That gives the group's amplitudes, and the χ² that they explain.
3. Between groups, combine incoherently, that is by power: add their χ² and their degrees of freedom.

"Information" is the Fisher information, the matrix of the normal equations. Each of its eigenvalues is the inverse
variance of one combination of the amplitudes, called a direction. Times are in seconds, and frequencies in Hz.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from attrs import fields, frozen

from microscope_core.data.arrays import Complexes, Floats, Indices
from microscope_core.series.scan.statistics import Amplitudes
from microscope_core.session.scan import SessionScan

# The grid's frequencies per 1/T, where T is the span of a coherent group. It has to resolve the narrowest peaks: two
# sessions at the ends of the span give peaks half as wide as one session of length T would.
_OVERSAMPLING = 3
# The ratio of a band's highest frequency to its lowest, a quarter of an octave. A band's groups are sized for its top,
# so at its bottom they are 16 % shorter than they could be. Narrower bands would lose less, but there would be more.
_BAND_RATIO = 2**0.25
# The relative margin by which a group may exceed the coherence time, so that rounding error does not split it.
_ROUNDING_MARGIN = 1e-9
# A direction counts as measured if its information exceeds this fraction of the mean over the directions. The tabulated
# information is accurate to only 1 or 2 % of that mean, so a much smaller eigenvalue could be an artefact.
MIN_INFORMATION_FRACTION = 0.05
# The number of frequencies that are combined at a time. It limits the memory that the intermediate arrays take.
_CHUNK_SIZE = 1 << 14

# Some sessions, in the order of their dates.
Sessions = Sequence[SessionScan]


@frozen(eq=False)
class CoherenceBand:
    """A range of frequencies, with the grouping of the sessions that is used throughout it.

    lowest, highest: the band covers lowest ≤ f < highest.
    groups: all the sessions, divided into groups within each of which the signal is coherent.
    """

    lowest: float
    highest: float
    groups: Sequence[Sessions]

    @property
    def step(self) -> float:
        """The spacing of the band's grid of frequencies, which the longest group sets."""
        return 1 / (_OVERSAMPLING * max(map(time_span, self.groups)))

    @property
    def count(self) -> int:
        """The number of frequencies in the band's grid."""
        return int(np.ceil((self.highest - self.lowest) / self.step))

    @property
    def time_spread(self) -> float:
        """The rms distance, in seconds, of a sample's date from the mean date of its group."""
        variances = [_variance_of_dates(group) for group in self.groups]
        durations = [sum(session.duration for session in group) for group in self.groups]
        return float(np.sqrt(np.average(variances, weights=durations)))


@frozen(eq=False)
class CombinedScan:
    """The sessions' combined periodogram at m frequencies. Each array has shape (m,), unless another is stated.

    frequencies: in Hz.
    chi2: the χ² that the signal explains, summed over the groups.
    dof: its degrees of freedom, which are the measured directions of all the groups.
    values: shape (m, 2J), the cosines' amplitudes and then the sines'. They are NaN if there are several groups.
    sigmas: shape (m, 2J), their standard errors. These are NaN too if there are several groups.
    amplitudes: the signal's total amplitude. With several groups, it is an rms over groups and directions.
    amplitude_sigmas: its standard error.
    weakest_information: the least information of any direction that all the sessions together measure; ∞ if none.
    measured_directions: the number of those directions, at most 2J.
    total_information: the sum of the information's eigenvalues λ over all groups and directions.
    effective_modes: (Σλ)²/Σλ², the effective number of directions that share that information.
    time_spread: the rms distance, in seconds, of a sample's date from the mean date of its group.
    """

    frequencies: Floats
    chi2: Floats
    dof: Indices
    values: Floats
    sigmas: Floats
    amplitudes: Floats
    amplitude_sigmas: Floats
    weakest_information: Floats
    measured_directions: Indices
    total_information: Floats
    effective_modes: Floats
    time_spread: Floats

    @classmethod
    def concatenate(cls, chunks: Sequence[Self]) -> Self:
        """Return one scan that holds the frequencies of all the chunks, in the order given."""
        names = [field.name for field in fields(CombinedScan)]
        return cls(**{name: np.concatenate([getattr(chunk, name) for chunk in chunks]) for name in names})


class _NormalEquations(NamedTuple):
    """The normal equations at m frequencies, in the complex form that `Amplitudes.of` solves.

    Let u_j(t) = m_j(t) exp(−2πift), let y be the data, and let P be the inverse covariance of the noise with the other
    regressors projected out.

    numerator: uᵀPy, shape (J, m).
    hermitian: uᴴPu, shape (J, J, m).
    symmetric: uᵀPu, shape (J, J, m).
    min_information: shape (m,), the information under which a direction counts as not measured.
    """

    numerator: Complexes
    hermitian: Complexes
    symmetric: Complexes
    min_information: Floats


def time_span(sessions: Sessions) -> float:
    """Return the seconds from the start of the earliest session to the end of the latest."""
    start = min(session.start for session in sessions)
    end = max(session.start + session.duration for session in sessions)
    return end - start


def _variance_of_dates(sessions: Sessions) -> float:
    """Return the variance, in s², of the dates of all the sessions' samples."""
    middles, durations = np.array([(session.middle, session.duration) for session in sessions]).T
    mean_date = np.average(middles, weights=durations)
    # Within a session of length T, the dates are uniform and have the variance T²/12.
    mean_squares = (middles - mean_date) ** 2 + durations**2 / 12
    return float(np.average(mean_squares, weights=durations))


def split_into_bands(sessions: Sessions, lowest: float, highest: float, coherence: float) -> Iterator[CoherenceBand]:
    """Yield the bands that cover lowest ≤ f < highest, in rising order.

    coherence: the number of periods for which the signal keeps its phase.
    """
    # Up to this frequency all the sessions form one group, so a single band serves.
    fully_coherent_limit = coherence / time_span(sessions)
    bottom = lowest
    while bottom < highest:
        top = min(max(fully_coherent_limit, bottom * _BAND_RATIO), highest)
        yield CoherenceBand(bottom, top, _coherent_groups(sessions, top, coherence))
        bottom = top


def _coherent_groups(sessions: Sessions, frequency: float, coherence: float) -> list[list[SessionScan]]:
    """Return the sessions in consecutive groups, each as long as it can be within `coherence` periods of `frequency`.

    A session that is itself longer than that forms a group alone.
    """
    groups: list[list[SessionScan]] = []
    for session in sessions:
        if groups and time_span([*groups[-1], session]) * frequency <= coherence * (1 + _ROUNDING_MARGIN):
            groups[-1].append(session)
        else:
            groups.append([session])
    return groups


def combine_over_band(band: CoherenceBand, is_delta: bool) -> Iterator[CombinedScan]:
    """Yield the combined periodogram on the band's whole grid, in chunks. See `combine_at` for `is_delta`."""
    for first in range(0, band.count, _CHUNK_SIZE):
        grid_indices = np.arange(first, min(first + _CHUNK_SIZE, band.count))
        yield combine_at(band, band.lowest + band.step * grid_indices, is_delta)


def combine_at(band: CoherenceBand, frequencies: Floats, is_delta: bool) -> CombinedScan:
    """Return the combined periodogram at the given frequencies, which must lie in the band.

    is_delta: the signal is an oscillation of δ, the parameter that measures a violation of the equivalence principle.
        Each session has also fitted a constant δ, and those estimates then count as data too.
    """
    count = len(frequencies)
    time_origin = band.groups[0][0].start
    equations = [_sum_coherently(group, frequencies, time_origin, is_delta) for group in band.groups]
    solutions = [Amplitudes.of(*group_equations) for group_equations in equations]
    chi2 = np.sum([solution.chi2 for solution in solutions], axis=0)
    dof = np.sum([solution.dof for solution in solutions], axis=0)

    if len(solutions) == 1:
        overall = solutions[0]
        values = overall.values
        sigmas = overall.sigmas
        amplitudes = overall.amplitudes
        amplitude_sigmas = overall.amplitude_sigmas()
    else:
        overall = _pool_information(equations)
        # The groups share no phase, so the cosines and the sines have no values of their own.
        values = sigmas = np.full((count, len(overall.eigenvalues)), np.nan)
        amplitudes, amplitude_sigmas = _amplitude_from_excess_power(chi2, dof, overall.eigenvalues.mean(axis=0))

    eigenvalues = overall.eigenvalues  # shape (2J, m), and zero for a direction that is not measured
    total_information = np.sum([solution.eigenvalues for solution in solutions], axis=(0, 1))
    sum_of_squares = np.sum([solution.eigenvalues**2 for solution in solutions], axis=(0, 1))
    return CombinedScan(
        frequencies=frequencies,
        chi2=chi2,
        dof=dof,
        values=values,
        sigmas=sigmas,
        amplitudes=amplitudes,
        amplitude_sigmas=amplitude_sigmas,
        weakest_information=eigenvalues.min(axis=0, where=eigenvalues > 0, initial=np.inf),
        measured_directions=overall.dof,
        total_information=total_information,
        effective_modes=np.divide(total_information**2, sum_of_squares, out=np.zeros(count), where=sum_of_squares > 0),
        time_spread=np.full(count, band.time_spread),
    )


def _pool_information(equations: Sequence[_NormalEquations]) -> Amplitudes:
    """Return the solution of the groups' summed equations, averaged over the signal's unknown phase in each group.

    That average removes the term uᵀPu. Only the information in the result has a meaning; its estimates have none.
    """
    numerator = np.sum([group.numerator for group in equations], axis=0)
    hermitian = np.sum([group.hermitian for group in equations], axis=0)
    min_information = np.sum([group.min_information for group in equations], axis=0)
    return Amplitudes.of(numerator, hermitian, 0 * hermitian, min_information)


def _amplitude_from_excess_power(chi2: Floats, dof: Indices, information: Floats) -> tuple[Floats, Floats]:
    """Return the rms amplitude A that explains the excess of χ² over noise, and its standard error; each of shape (m,).

    The expected χ² is dof + A² × information, where `information` is the mean over the directions. Where that is zero,
    A is 0 ± ∞.
    """
    sigmas = np.divide(1.0, np.sqrt(information), out=np.full(len(chi2), np.inf), where=information > 0)
    signal_to_noise = np.sqrt(np.maximum(chi2 - dof, 0))
    return np.where(information > 0, sigmas, 0.0) * signal_to_noise, sigmas


def _sum_coherently(group: Sessions, frequencies: Floats, time_origin: float, is_delta: bool) -> _NormalEquations:
    """Return the sum of a group's normal equations, with the signal's phase counted from the date `time_origin`."""
    templates = len(group[0].numerator)
    numerator = np.zeros((templates, len(frequencies)), complex)
    hermitian = np.zeros((templates, templates, len(frequencies)), complex)
    symmetric = np.zeros((templates, templates, len(frequencies)), complex)
    min_information = np.zeros(len(frequencies))
    delta_responses = []
    for session in group:
        # A session's tables start one step below zero frequency, and count time from the session's middle.
        positions = frequencies / session.step + 1
        phase_shift = np.exp(-2j * np.pi * frequencies * (session.middle - time_origin))
        numerator += _interpolate_cubic(session.numerator, positions) * phase_shift
        hermitian += _interpolate_cubic(session.hermitian, positions)
        symmetric += _interpolate_cubic(session.symmetric, positions) * phase_shift**2
        # The threshold is relative to the information on one amplitude before other regressors are projected out.
        min_information += (
            MIN_INFORMATION_FRACTION * session.unprojected_information[np.rint(positions).astype(np.intp)]
        )
        if is_delta:
            delta_responses.append(_interpolate_cubic(session.response, positions)[0] * phase_shift)
    if is_delta:
        # A δ that oscillates slowly is absorbed by each session's constant δ, and leaves little in the residuals. So
        # each session's δ is one more datum, with a known response to the signal. Subtracting the weighted mean of
        # the responses marginalises the constant δ that all the sessions share.
        deltas, weights = np.array([(session.delta, session.delta_sigma**-2) for session in group]).T
        responses = np.array(delta_responses)
        centred_responses = responses - weights @ responses / weights.sum()
        numerator += (weights * deltas) @ centred_responses
        hermitian += weights @ np.abs(centred_responses) ** 2
        symmetric += weights @ centred_responses**2
    return _NormalEquations(numerator, hermitian, symmetric, min_information)


def _interpolate_cubic(table: Complexes, positions: Floats) -> Complexes:
    """Return the table at fractional indices along its last axis, by four-point Lagrange interpolation.

    The result has the table's shape, with the last axis replaced by that of `positions`.
    """
    below = np.floor(positions).astype(np.intp).clip(1, table.shape[-1] - 3)
    x = positions - below
    # The Lagrange polynomial of each of the four points, by its offset from `below`.
    weights = {
        -1: -x * (x - 1) * (x - 2) / 6,
        0: (x**2 - 1) * (x - 2) / 2,
        1: -(x + 1) * x * (x - 2) / 2,
        2: (x**2 - 1) * x / 6,
    }
    return np.asarray(sum(weight * table.take(below + offset, axis=-1) for offset, weight in weights.items()))
