"""Lines that lie so close that together they pass for a bump of the noise, as tides and pulsating stars have them.

Each bump is fitted with sinusoids, in its own few bins of the spectrum. They are believed if they foretell those bins
better than noise of any smooth shape does, after paying for their amplitudes and frequencies.
"""

from collections.abc import Iterator
from typing import Self

import numpy as np
from attrs import frozen
from scipy import fft, linalg, ndimage

from microscope_core.data.arrays import Complexes, Floats
from microscope_core.numerics.flags import interval_edges
from microscope_core.numerics.fourier import convolve
from microscope_core.series.scan.line_fit import NEAREST_TO_NYQUIST, LineFit
from microscope_core.series.scan.periodogram import MAIN_LOBE, SURELY_LEFT, Equations, Periodogram
from microscope_core.series.scan.statistics import local_maxima

# A bump is a mean of so many bins that stands this far above the least such mean on both sides, within the third
# figure. That least mean is a third of the level, so noise gets there in under one bin of a million.
_MEAN_BINS, _BUMP, _WIDEST = 9, 12.0, 256
# It is fitted with so many bins to each side, and none under the second figure: a drift is no line.
_MARGIN, _FIRST_BIN = 12, 4
_MOST_BUMPS, _MOST_LINES = 8, 64
# In bins. Sinusoids that lie closer than this can fit any noise.
_APART = 1.8
# Each round takes the summits down to this share of the highest one's power, and tunes them by at most so many bins.
_ROUNDS, _TAKEN, _TUNINGS, _LONGEST_TUNING = 5, 0.1, 4, 0.3
# Points to a bin at which summits are sought, and at which the window is tabulated: a line is then good to 1e-3.
_FINE, _TABULATED = 4, 32
# A line's power over the noise's: noise reaches this in one bin of 160,000.
_LEAST_POWER = 12.0
# A line of power ρ costs 3/2 ln ρ for its three numbers, and this for their priors: 1 for the amplitude's, and ln 3
# for a frequency anywhere in three bins. Together the lines must gain the second figure.
_LINE_PRICE, _LEAST_GAIN = 2.1, 8.0


@frozen(eq=False)
class _Band:
    """The transform of the observed samples at `bins`, and that of their window, for sums and differences of those.

    whitening: the inverse amplitude of the noise under the bump, up to a factor.
    """

    bins: Floats
    modes: Complexes
    whitening: Floats
    differences: Complexes
    sums: Complexes
    nyquist: float

    @classmethod
    def of(cls, fit: LineFit, series: Floats, bins: Floats, floor: Floats) -> Self:
        samples, steps = fit.samples, np.arange(2 * len(bins) * _TABULATED + 1) / _TABULATED - len(bins)
        window = fit.sampling.transform((fit.gain * fit.problem.valid)[None])
        tables = window.at(np.r_[steps, steps + bins[0] + bins[-1]] / samples).reshape(2, -1)
        modes, whitening = fit.sampling.transform(series[None]).at(bins / samples)[0], np.sqrt(floor.max() / floor)
        return cls(bins, modes * whitening, whitening, tables[0], tables[1], samples / 2)

    def waves(self, lines: Floats) -> Complexes:
        """The transforms of each line's cosine and sine, shape (2, lines, bins)."""
        places, count = np.arange(len(self.sums)) / _TABULATED - len(self.bins), self.bins[0] + self.bins[-1]
        own = np.interp(self.bins - lines[:, None], places, self.differences)
        mirror = np.interp(self.bins + lines[:, None] - count, places, self.sums)
        return np.asarray(np.array([own + mirror, -1j * (own - mirror)]) * self.whitening / 2)


@frozen(eq=False)
class _Lines:
    """A fit of a band. bins: the frequencies. values: shape (2, lines). noise: the residual's level in each bin."""

    bins: Floats
    values: Floats
    residual: Complexes
    noise: Floats
    powers: Floats

    @classmethod
    def of(cls, band: _Band, bins: Floats) -> Self:
        values = _solved(band.waves(bins).reshape(-1, len(band.bins)), band.modes)[0].reshape(2, -1)
        for tuning in range(_TUNINGS + 1):
            waves = band.waves(bins)
            moved = (band.waves(bins + 1 / _TABULATED) - band.waves(bins - 1 / _TABULATED)) * _TABULATED / 2
            columns = np.vstack([*waves, np.einsum("wl,wlb->lb", values, moved)])
            solution, factor = _solved(columns, band.modes)
            values, steps = solution[: 2 * len(bins)].reshape(2, -1), solution[2 * len(bins) :]
            if tuning == _TUNINGS or np.abs(steps).max() < 1 / _TABULATED:
                break
            bins = bins + steps.clip(-_LONGEST_TUNING, _LONGEST_TUNING)
            bins = bins.clip(band.bins[0], min(band.bins[-1] + 1, band.nyquist - NEAREST_TO_NYQUIST))
        residual = band.modes - solution @ columns
        taken = np.sum(linalg.solve_triangular(factor, columns.view(float), lower=True) ** 2, axis=0)
        left = np.maximum(1 - taken.reshape(-1, 2).mean(axis=1), 1e-3)
        noise = _mean(np.abs(residual) ** 2, 2 * _MEAN_BINS - 1) / _mean(left, 2 * _MEAN_BINS - 1)
        powers = np.sum(np.abs(np.einsum("wl,wlb->lb", values, waves)) ** 2, axis=1) / np.interp(bins, band.bins, noise)
        return cls(bins, values, residual, noise, powers)

    @property
    def cost(self) -> float:
        return float(np.sum(1.5 * np.log1p(self.powers) + _LINE_PRICE))


def hidden_lines(periodogram: Periodogram, equations: Equations) -> tuple[Floats, Floats]:
    """Those of the loudest bump that is made of lines: in cycles a sample, and their cosines and sines, shape (m, 2).

    One bump at a time, since the others may be its images.
    """
    fit, every = periodogram.fit, periodogram.oversampling
    cycles = equations.cycles[every - 1 :: every]
    level = fit.noise.spectrum(cycles * fit.noise.fs) * periodogram.excess(cycles)
    chi2 = equations.chi2[every - 1 :: every]
    for low, high, floor in _bumps(np.where(chi2 > 0, chi2 / 2, 1) * level):
        bins = np.arange(max(np.floor(cycles[low] * fit.samples), _FIRST_BIN), cycles[high] * fit.samples + 1)
        bins = bins[bins <= fit.samples / 2]
        if len(bins) < 2 * _MEAN_BINS:
            continue
        series = _series_of(fit, bins, floor.max())
        band = _Band.of(fit, series, bins, np.interp(bins, cycles[low : high + 1] * fit.samples, floor))
        if (lines := _believed(band, _independent_share(fit, len(bins)))) is None:
            continue
        found = lines.bins / fit.samples
        beside = periodogram.at(found)
        new = (periodogram.nearest_lines(found)[1] > MAIN_LOBE) & (beside.hermitian > SURELY_LEFT * beside.whole)
        if new.any():
            order = np.argsort(-lines.powers[new])
            return found[new][order], lines.values.T[new][order]
    return np.empty(0), np.empty((0, 2))


def _bumps(power: Floats) -> Iterator[tuple[int, int, Floats]]:
    """The loudest first: each one's first and last bin, and the floor under it."""
    if len(power) < 4 * _MEAN_BINS:
        return
    level, width = np.log(_mean(power, _MEAN_BINS)), min(_WIDEST, 2 * len(power) // 3)
    # A rise towards zero frequency is no bump. The spectrum turns at the Nyquist frequency, so a rise there is one.
    padded = np.pad(np.pad(level, (0, width), "reflect"), (width, 0), "edge")
    floor = ndimage.grey_opening(padded, (width,))[width:-width]
    edges = interval_edges(ndimage.maximum_filter1d(level - floor > np.log(_BUMP), 2 * _MARGIN + 1))
    edges = edges[edges[:, 1] - edges[:, 0] < 2 * _WIDEST]
    for low, stop in sorted(edges.tolist(), key=lambda ends: -level[slice(*ends)].max())[:_MOST_BUMPS]:
        yield low, stop - 1, np.exp(floor[low:stop])


def _series_of(fit: LineFit, bins: Floats, floor: float) -> Floats:
    """The observed residual with this band's lines put back, and without the louder noise that the gaps would leak."""
    noise, samples = fit.noise, fit.samples
    size = noise.solver.size if noise.is_periodic else fft.next_fast_len(2 * samples, real=True)
    places = fft.rfftfreq(size) * samples
    density, inside = noise.spectrum(places * noise.fs / samples), (places > bins[0] - 1) & (places < bins[-1] + 1)
    # Outside, the limit falls from the band's own ends as fast as a line's sidelobes do.
    ends = noise.spectrum(bins[[0, -1]] * noise.fs / samples).max()
    limit = _BUMP * floor + ends / np.maximum(np.maximum(bins[0] - places, places - bins[-1]) / _MARGIN, 1) ** 2
    gain = np.where(inside, density, np.minimum(density, limit)) * noise.fs / (2 * noise.unit**2)
    series = convolve(noise.solver.weigh(fit.rows[-1:]), gain, size)[0, :samples]
    for line, frequency in enumerate(fit.lines):
        if bins[0] < frequency * samples < bins[-1] + 1:
            series += fit.coefficients[fit.columns_of(line)] @ fit.rows[fit.columns_of(line), :samples]
    return np.asarray(series * fit.problem.valid)


def _independent_share(fit: LineFit, bins: int) -> float:
    """Of a band's bins. A gap that is longer than the band resolves makes neighbours alike."""
    starts = np.unique(np.linspace(0, fit.samples, bins, endpoint=False).astype(np.intp))
    weights = np.add.reduceat(fit.problem.valid, starts, dtype=float)
    return float(weights.mean() ** 2 / np.mean(weights**2))


def _believed(band: _Band, independent: float) -> _Lines | None:
    power = np.abs(band.modes) ** 2
    as_noise, best, most = _deviance(power, _mean(power, _MEAN_BINS)), None, _LEAST_GAIN
    bins: Floats = np.empty(0)
    noise: Floats = np.zeros(len(power))
    residual = band.modes
    for _ in range(_ROUNDS):
        more = _apart(np.r_[bins, _summits(band, residual, noise)])[: min(_MOST_LINES, len(power) // 2)]
        if np.isin(more, bins).all():
            break
        lines = _Lines.of(band, more)
        bins, residual, noise = _apart(lines.bins[np.argsort(-lines.powers)]), lines.residual, lines.noise
        strong = bins[np.isin(bins, lines.bins[lines.powers > _LEAST_POWER])]
        if not len(strong):
            continue
        lines = lines if len(strong) == len(lines.bins) else _Lines.of(band, strong)
        gain = independent * (as_noise - _deviance(np.abs(lines.residual) ** 2, lines.noise)) - lines.cost
        if gain > most and len(_apart(lines.bins)) == len(lines.bins):
            best, most = lines, gain
    return best


def _summits(band: _Band, residual: Complexes, noise: Floats) -> Floats:
    """The highest first."""
    places = band.bins[0] + np.arange(_FINE * len(band.bins)) / _FINE
    places = places[places < band.nyquist]
    # The series is centred on time zero, so the sinc is what interpolates between its bins.
    power = np.abs(np.sinc(places[:, None] - band.bins) @ residual) ** 2
    summits = local_maxima(power)
    least = np.maximum(_TAKEN * power.max(), _LEAST_POWER / 4 * np.interp(places[summits], band.bins, noise))
    return np.asarray(places[summits[power[summits] > least]])


def _apart(bins: Floats) -> Floats:
    """Without each that is too near to an earlier one."""
    kept: list[float] = []
    for place in bins:
        if all(abs(place - other) >= _APART for other in kept):
            kept.append(place)
    return np.array(kept)


def _solved(columns: Complexes, modes: Complexes) -> tuple[Floats, Floats]:
    """Least squares with real coefficients, and the Cholesky factor of its normal equations."""
    real = np.ascontiguousarray(columns).view(float)
    gram = real @ real.T
    factor = np.linalg.cholesky(gram + np.diag(1e-9 * np.diag(gram) + np.finfo(float).tiny))
    return linalg.cho_solve((factor, True), real @ modes.view(float)), factor


def _mean(values: Floats, width: int) -> Floats:
    """Summed term by term: a running sum would keep the rounding of a loud bin."""
    return np.asarray(ndimage.convolve1d(values, np.full(width, 1 / width), mode="reflect"))


def _deviance(power: Floats, level: Floats) -> float:
    """Whittle's negative log-likelihood."""
    return float(np.sum(np.log(level) + power / level))
