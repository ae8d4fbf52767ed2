"""Sessions together at each frequency: by amplitude within the signal's coherence time, and by power beyond it."""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
from attrs import fields, frozen

from microscope_core.data.arrays import Complexes, Floats, Indices
from microscope_core.series.scan.statistics import Amplitudes
from microscope_core.session.scan import SessionScan

# Frequencies to each 1/T of a coherent group. Sessions at its two ends make peaks half as wide as one long one would.
_OVERSAMPLING = 3
# The groups are formed anew each time that the frequency has risen by this factor.
_BAND_RATIO = 2**0.25
# A direction counts as seen down to this share of the mean information, which is known to a per cent or two.
LEAST_SHARE = 0.05
_AT_A_TIME = 1 << 14

Group = Sequence[SessionScan]


@frozen(eq=False)
class Band:
    """Frequencies from `lowest` to below `highest` Hz, at which each of the `groups` is coherent."""

    lowest: float
    highest: float
    groups: Sequence[Group]

    @property
    def step(self) -> float:
        return 1 / (_OVERSAMPLING * max(map(span, self.groups)))

    @property
    def count(self) -> int:
        return int(np.ceil((self.highest - self.lowest) / self.step))

    @property
    def spread(self) -> float:
        """The rms distance of a sample's date from the middle of its group, in seconds."""
        durations = [sum(one.duration for one in group) for group in self.groups]
        return float(np.sqrt(np.average([_variance_of_dates(group) for group in self.groups], weights=durations)))


@frozen(eq=False)
class Combined:
    """Frequency is the first axis. weakest: the least information along a direction that is `seen`, of so many.

    information, modes, spread: as in `SkyPower`.
    """

    frequencies: Floats
    chi2: Floats
    dof: Indices
    values: Floats
    sigmas: Floats
    amplitudes: Floats
    amplitude_sigmas: Floats
    weakest: Floats
    seen: Indices
    information: Floats
    modes: Floats
    spread: Floats

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, one.name) for part in parts]) for one in fields(Combined)))


def span(group: Group) -> float:
    return max(one.start + one.duration for one in group) - min(one.start for one in group)


def _variance_of_dates(group: Group) -> float:
    middles, durations = np.array([(one.middle, one.duration) for one in group]).T
    squares = (middles - np.average(middles, weights=durations)) ** 2 + durations**2 / 12
    return float(np.average(squares, weights=durations))


def bands_of(sessions: Group, lowest: float, highest: float, coherence: float) -> Iterator[Band]:
    """`sessions` are in the order of their dates. coherence: in periods."""
    while lowest < highest:
        top = min(max(coherence / span(sessions), lowest * _BAND_RATIO), highest)
        groups: list[list[SessionScan]] = []
        for session in sessions:
            if groups and span([*groups[-1], session]) * top <= coherence * (1 + 1e-9):
                groups[-1].append(session)
            else:
                groups.append([session])
        yield Band(lowest, top, groups)
        lowest = top


def combined_over(band: Band, is_delta: bool) -> Iterator[Combined]:
    for first in range(0, band.count, _AT_A_TIME):
        yield combined(band, band.lowest + band.step * np.arange(first, min(first + _AT_A_TIME, band.count)), is_delta)


def combined(band: Band, frequencies: Floats, is_delta: bool) -> Combined:
    equations = [_coherent(group, frequencies, band.groups[0][0].start, is_delta) for group in band.groups]
    solved = [Amplitudes.of(*group) for group in equations]
    chi2, dof = np.sum([one.chi2 for one in solved], axis=0), np.sum([one.dof for one in solved], axis=0)
    if len(solved) == 1:
        (whole,) = solved
        estimates = whole.values, whole.sigmas, whole.amplitudes, whole.amplitude_sigmas()
    else:
        numerator, hermitian, _, least = (np.sum(parts, axis=0) for parts in zip(*equations, strict=True))
        whole = Amplitudes.of(numerator, hermitian, 0 * hermitian, least)
        information, unknown = whole.strengths.mean(axis=0), np.full((len(frequencies), len(whole.strengths)), np.nan)
        sigmas = np.divide(1.0, np.sqrt(information), out=np.full(len(chi2), np.inf), where=information > 0)
        excess = np.sqrt(np.maximum(chi2 - dof, 0))
        estimates = unknown, unknown, np.where(information > 0, sigmas, 0.0) * excess, sigmas
    weakest = whole.strengths.min(axis=0, where=whole.strengths > 0, initial=np.inf)
    total, squares = (np.sum([one.strengths**power for one in solved], axis=(0, 1)) for power in (1, 2))
    modes, spread = (
        np.divide(total**2, squares, out=np.zeros(len(chi2)), where=squares > 0),
        np.full(len(chi2), band.spread),
    )
    return Combined(frequencies, chi2, dof, *estimates, weakest, whole.dof, total, modes, spread)


def _coherent(
    group: Group, frequencies: Floats, origin: float, is_delta: bool
) -> tuple[Complexes, Complexes, Complexes, Floats]:
    """The sums of the sessions' equations, with time from the date `origin`, as `Amplitudes.of` takes them."""
    count = len(group[0].numerator)
    numerator, least = np.zeros((count, len(frequencies)), complex), np.zeros(len(frequencies))
    hermitian, symmetric = np.zeros((2, count, count, len(frequencies)), complex)
    responses = []
    for session in group:
        places = frequencies / session.step + 1
        turn = np.exp(-2j * np.pi * frequencies * (session.middle - origin))
        numerator += _cubic(session.numerator, places) * turn
        hermitian += _cubic(session.hermitian, places)
        symmetric += _cubic(session.symmetric, places) * turn**2
        least += LEAST_SHARE * session.whole[np.rint(places).astype(np.intp)]
        if is_delta:
            responses.append(_cubic(session.response, places)[0] * turn)
    if is_delta:  # each session's own δ is one more datum, beside a constant δ that they share
        deltas, weights = np.array([(one.delta, one.delta_sigma**-2) for one in group]).T
        centred = np.array(responses) - weights @ np.array(responses) / weights.sum()
        numerator += (weights * deltas) @ centred
        hermitian += weights @ np.abs(centred) ** 2
        symmetric += weights @ centred**2
    return numerator, hermitian, symmetric, least


def _cubic(table: Complexes, places: Floats) -> Complexes:
    """Lagrange's interpolation along the last axis."""
    below = np.floor(places).astype(np.intp).clip(1, table.shape[-1] - 3)
    x = places - below
    weights = (-x * (x - 1) * (x - 2) / 6, (x**2 - 1) * (x - 2) / 2, -(x + 1) * x * (x - 2) / 2, (x**2 - 1) * x / 6)
    return np.asarray(sum(weight * table.take(below + tap - 1, axis=-1) for tap, weight in enumerate(weights)))
