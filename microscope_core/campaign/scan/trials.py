"""How many independent chances noise has in a campaign's scan.

Sessions far apart give every peak a comb of neighbours that rise and fall with it, so counting the crossings of a level
(Rice) would count one chance hundreds of times. Here noise is drawn that has a given height at one frequency. With
L = 1/p for each frequency round it, the mean of max L / Σ L is then the share of a chance that one frequency is
(Siegmund and Yakir's form of Pickands' constant).
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
from attrs import frozen
from scipy import linalg, special

from microscope_core.campaign.scan.combination import LEAST_SHARE, Band, Group, span
from microscope_core.data.arrays import Complexes, Floats, Indices
from microscope_core.series.scan.statistics import anywhere, local_chance

# The chances at one frequency for which the trials are counted, and the draws, which fix a count to about a tenth.
_LEVELS, _DRAWS = np.array([1e-2, 1e-4, 1e-7, 1e-14]), 32
# A session is so many independent pieces. Its own peak ends within the second figure times 1/T, and a search gains
# the third at its two ends, which is what the "1 +" of Rice's formula comes to.
_PIECES, _REACH, _ENDS = 4, 0.7, 0.3
# Frequencies to each 1/T of a group, which resolve the top of a peak. Past the most, the count errs on the high side.
_FINE, _MOST_FREQUENCIES = 12, 1 << 15


@frozen(eq=False)
class Trials:
    """counts: of the whole search, at each of the levels."""

    counts: Floats

    @classmethod
    def of(cls, bands: Sequence[Band], rng: np.random.Generator) -> Self:
        whole = bands[-1].highest - bands[0].lowest
        durations = [session.duration for group in bands[0].groups for session in group]
        reach, ends = min(_REACH / np.median(durations), whole / 2), min(_ENDS / max(durations) / whole, 1)
        counts = [(band.highest - band.lowest) * _per_hertz(band, reach, rng) for band in bands]
        return cls(1 + (1 + ends) * np.sum(counts, axis=0))

    def false_alarm(self, chi2: Floats, dof: Indices) -> Floats:
        local = local_chance(chi2, dof)
        heights, known = -np.log(local.clip(1e-300, 0.5)), -np.log(_LEVELS)
        # Beyond the table a peak narrows as the root of its height.
        counts = np.exp(np.interp(np.log(heights), np.log(known), np.log(self.counts / np.sqrt(known))))
        return anywhere(local, np.maximum(counts * np.sqrt(heights), 1) if self.counts[-1] > 1.01 else 1.0)


def _per_hertz(band: Band, reach: float, rng: np.random.Generator) -> Floats:
    step = 1 / (_FINE * max(map(span, band.groups)))
    half = min(int(reach / step), _MOST_FREQUENCIES // 2)
    pieces = [_pieces(group, band) for group in band.groups]
    noises = [rng.standard_normal((len(dates), 2 * _DRAWS)).view(complex) / np.sqrt(2) for dates, _ in pieces]
    size = np.sqrt(
        sum(np.sum(np.abs(mix @ noise) ** 2, axis=0) for (_, mix), noise in zip(pieces, noises, strict=True))
    )
    # χ²/2 = |rest + s × peak|², where at the middle frequency the rest is zero and the peak has unit length.
    rests, crosses, peaks = np.zeros((3, 2 * half + 1, _DRAWS), np.float32)
    for (dates, mix), noise in zip(pieces, noises, strict=True):
        turns = np.exp(-2j * np.pi * np.outer(step * np.arange(-half, half + 1), dates)).astype(np.complex64)
        along = mix.conj().T @ mix @ noise
        for row in mix:
            rest, peak = (turns @ (row[:, None] * one).astype(np.complex64) for one in (noise - along, along / size))
            rests += np.abs(rest) ** 2
            crosses += 2 * (rest * peak.conj()).real
            peaks += np.abs(peak) ** 2
    dof, shares = 2 * sum(len(mix) for _, mix in pieces), []
    for level in _LEVELS:
        chi2 = special.chdtri(dof, level)
        slope = np.log(level / special.chdtrc(dof, chi2 + 2))  # of ln L by χ²/2
        logarithms = np.float32(slope) * (
            rests + np.float32(np.sqrt(chi2 / 2)) * crosses + np.float32(chi2 / 2) * peaks
        )
        shares.append(np.mean(1 / np.exp(logarithms - logarithms.max(axis=0)).sum(axis=0)))
    return np.asarray(np.array(shares, float) / step)


def _pieces(group: Group, band: Band) -> tuple[Floats, Complexes]:
    """The dates of independent pieces of unit noise, and the orthonormal rows that mix them into the estimates."""
    dates, columns = [], []
    for session in group:
        own = session.whole[int(band.lowest / session.step) + 1 : int(band.highest / session.step) + 3]
        mix = session.sidebands.mix.T * np.sqrt(np.median(own)) / np.linalg.norm(session.sidebands.mix)
        for piece in range(_PIECES):
            dates += [session.start - group[0].start + session.duration * (piece + 0.5) / _PIECES] * mix.shape[1]
            columns.append(mix)
    _, sizes, rows = linalg.svd(np.hstack(columns), full_matrices=False)
    return np.array(dates), rows[sizes**2 > LEAST_SHARE * np.mean(sizes**2)]
