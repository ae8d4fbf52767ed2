"""Resolve lines that lie so close together that they pass for a bump of the noise, as tides and pulsating stars have.

A line is a sinusoid. The estimate of the noise spectrum follows a cluster of them, so that none is significant.

1. Find the bumps of the spectrum, by comparing it with its morphological opening.
2. Cut out each bump's own few bins of the Fourier transform, and fit them with more and more sinusoids.
3. Accept the sinusoids if they explain those bins better than noise of any smooth shape does. The comparison is by the
   Whittle likelihood, with a penalty for each sinusoid's three parameters, as in the Bayesian information criterion.

Frequencies are in bins, which are cycles in the whole series, unless they are said to be in cycles per sample.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Self

import numpy as np
from attrs import frozen
from scipy import fft, linalg, ndimage

from microscope_core.data.arrays import Complexes, Floats
from microscope_core.numerics.flags import interval_edges
from microscope_core.numerics.fourier import convolve
from microscope_core.numerics.solver_policy import scan_oversampling
from microscope_core.series.scan.equations import MIN_FRACTION_IF_INTERPOLATED
from microscope_core.series.scan.lines import MAIN_LOBE, NYQUIST_MARGIN, Line, nearest_lines
from microscope_core.series.scan.statistics import local_maxima

if TYPE_CHECKING:
    from microscope_core.series.scan.on_grid.fit import GridFit
    from microscope_core.series.scan.on_grid.periodogram import GridPeriodogram

# The spectrum is averaged over this many bins before bumps are sought.
_AVERAGED_BINS = 9
# A bump stands this many times above the floor. The floor is a third of the mean level, so noise gets that high in
# under one bin of a million.
_BUMP_HEIGHT = 12.0
# In bins. The floor follows any feature that is wider than this, which is therefore no bump.
_MAX_BUMP_WIDTH = 256
# In bins. A bump is fitted together with this margin on each side, which shows the level of the noise.
_MARGIN = 12
# No bin below this one is fitted, because a drift is no line.
_FIRST_BIN = 4
# The most bumps that are examined, which bounds the cost.
_MAX_BUMPS = 8
# The most lines in one bump, which bounds the cost.
_MAX_LINES = 64
# In bins. Sinusoids that lie closer together than this can fit any noise.
_MIN_SEPARATION = 1.8
# The most rounds in which sinusoids are added to a bump.
_MAX_ROUNDS = 5
# Each round adds the peaks that have at least this fraction of the highest one's power, which its sidelobes have not.
_MIN_PEAK_FRACTION = 0.1
# The most Gauss–Newton steps in the frequencies. The search proper refines them further.
_MAX_STEPS = 4
# In bins. The longest such step, beyond which the derivative no longer describes the change.
_MAX_STEP = 0.3
# Peaks are sought at this many points in each bin.
_PEAK_OVERSAMPLING = 4
# The spectral window is tabulated at this many points in each bin, which gives a line's shape to 1e-3.
_WINDOW_OVERSAMPLING = 32
# A line's power must be this many times the noise's, which noise reaches in one bin of 160,000.
_MIN_POWER = 12.0
# A line of power ρ costs (3/2) ln ρ for its three parameters, and this much for their priors: 1 for the amplitude's,
# and ln 3 for a frequency anywhere in three bins.
_PRIOR_PENALTY = 2.1
# The lines must together gain this much in log-likelihood, after their penalties. It stands for odds of 3,000 to 1.
_MIN_GAIN = 8.0


@frozen(eq=False)
class _Band:
    """A few neighbouring bins of the series' Fourier transform.

    bins: their frequencies, shape (b,).
    modes: the transform at those frequencies, times `whitening`.
    whitening: the inverse amplitude of the noise under the bump, up to a factor.
    window_at_differences: the spectral window from −b to b bins, tabulated finely.
    window_at_sums: the window over as wide a range around the sum of the band's two ends.
    nyquist: the Nyquist frequency.
    """

    bins: Floats
    modes: Complexes
    whitening: Floats
    window_at_differences: Complexes
    window_at_sums: Complexes
    nyquist: float

    @classmethod
    def of(cls, fit: "GridFit", residual: Floats, bins: Floats, floor: Floats) -> Self:
        """Return these `bins` of the transform of `residual`. `floor` is the noise's power in each of them."""
        sampling = fit.series.sampling
        offsets = np.arange(2 * len(bins) * _WINDOW_OVERSAMPLING + 1) / _WINDOW_OVERSAMPLING - len(bins)
        window = sampling.transform((fit.series.gain * fit.noise.valid)[None])
        at_differences, at_sums = window.at(np.r_[offsets, offsets + bins[0] + bins[-1]] / fit.size).reshape(2, -1)
        modes = sampling.transform(residual[None]).at(bins / fit.size)[0]
        whitening = np.sqrt(floor.max() / floor)
        return cls(bins, modes * whitening, whitening, at_differences, at_sums, fit.size / 2)

    def waves(self, frequencies: Floats) -> Complexes:
        """Return the whitened transforms of a cosine and a sine at each frequency, shape (2, frequencies, b)."""
        offsets = np.arange(len(self.window_at_sums)) / _WINDOW_OVERSAMPLING - len(self.bins)
        sum_of_ends = self.bins[0] + self.bins[-1]
        positive = np.interp(self.bins - frequencies[:, None], offsets, self.window_at_differences)
        negative = np.interp(self.bins + frequencies[:, None] - sum_of_ends, offsets, self.window_at_sums)
        return np.asarray(np.array([positive + negative, -1j * (positive - negative)]) * self.whitening / 2)


@frozen(eq=False)
class _BandFit:
    """A fit of L sinusoids to a band of b bins.

    frequencies: shape (L,).
    values: the amplitudes of the cosines and of the sines, shape (2, L).
    residual: what they leave of the band's modes, shape (b,).
    noise: the smoothed power of that residual, corrected for what the fit has absorbed.
    powers: each sinusoid's power over the noise's.
    """

    frequencies: Floats
    values: Floats
    residual: Complexes
    noise: Floats
    powers: Floats

    @classmethod
    def of(cls, band: _Band, frequencies: Floats) -> Self:
        """Return the fit that Gauss–Newton steps reach from these frequencies."""
        count = len(frequencies)
        values = _least_squares(band.waves(frequencies).reshape(2 * count, -1), band.modes)[0].reshape(2, -1)
        small_step = 1 / _WINDOW_OVERSAMPLING
        for step_number in range(_MAX_STEPS + 1):
            waves = band.waves(frequencies)
            slopes = (band.waves(frequencies + small_step) - band.waves(frequencies - small_step)) / (2 * small_step)
            columns = np.vstack([*waves, np.einsum("wl,wlb->lb", values, slopes)])
            solution, cholesky = _least_squares(columns, band.modes)
            values = solution[: 2 * count].reshape(2, -1)
            steps = solution[2 * count :]
            if step_number == _MAX_STEPS or np.abs(steps).max() < small_step:
                break
            frequencies = frequencies + steps.clip(-_MAX_STEP, _MAX_STEP)
            frequencies = frequencies.clip(band.bins[0], min(band.bins[-1] + 1, band.nyquist - NYQUIST_MARGIN))
        residual = band.modes - solution @ columns
        leverages = np.sum(linalg.solve_triangular(cholesky, columns.view(float), lower=True) ** 2, axis=0)
        unabsorbed = np.maximum(1 - leverages.reshape(-1, 2).mean(axis=1), 1e-3)
        width = 2 * _AVERAGED_BINS - 1
        noise = _running_mean(np.abs(residual) ** 2, width) / _running_mean(unabsorbed, width)
        line_powers = np.sum(np.abs(np.einsum("wl,wlb->lb", values, waves)) ** 2, axis=1)
        return cls(frequencies, values, residual, noise, line_powers / np.interp(frequencies, band.bins, noise))

    @property
    def penalty(self) -> float:
        """Return what the sinusoids' parameters cost in log-likelihood."""
        return float(np.sum(1.5 * np.log1p(self.powers) + _PRIOR_PENALTY))


def find_blended_lines(periodogram: "GridPeriodogram") -> list[Line]:
    """Return the unfitted lines of the highest bump that is made of lines, the strongest first, or an empty list.

    Only one bump is resolved at a time, since the others may be its aliases.
    """
    fit = periodogram.fit
    steps_per_bin = scan_oversampling(fit.noise.accuracy, fit.size)
    equations = periodogram.equations.select(slice(steps_per_bin - 1, None, steps_per_bin))
    frequencies = equations.frequencies  # in cycles per sample
    chi2 = equations.chi2()
    level = fit.noise.spectrum(frequencies * fit.noise.fs) * periodogram.excess(frequencies)
    for first, last, floor in _bumps(np.where(chi2 > 0, chi2 / 2, 1) * level):
        bump_bins = frequencies[first : last + 1] * fit.size
        bins = np.arange(max(np.floor(bump_bins[0]), _FIRST_BIN), bump_bins[-1] + 1)
        bins = bins[bins <= fit.size / 2]
        if len(bins) < 2 * _AVERAGED_BINS:
            continue
        band = _Band.of(fit, _filtered_residual(fit, bins, floor.max()), bins, np.interp(bins, bump_bins, floor))
        best = _best_band_fit(band, _independent_fraction(fit, len(bins)))
        if best is None:
            continue
        found = best.frequencies / fit.size
        beside_fit = periodogram.at(found)
        is_new = nearest_lines(fit, found)[1] > MAIN_LOBE
        is_new &= beside_fit.hermitian > MIN_FRACTION_IF_INTERPOLATED * beside_fit.unprojected
        order = np.argsort(-best.powers)
        if is_new.any():
            return [Line(found[index], best.values[:, index] * fit.noise.unit) for index in order[is_new[order]]]
    return []


def _bumps(power: Floats) -> Iterator[tuple[int, int, Floats]]:
    """Yield each bump's first and last index in `power` and the floor under it, the highest bump first."""
    if len(power) < 4 * _AVERAGED_BINS:
        return
    level = np.log(_running_mean(power, _AVERAGED_BINS))
    width = min(_MAX_BUMP_WIDTH, 2 * len(power) // 3)
    # A rise towards zero frequency is no bump. The spectrum is mirrored at the Nyquist frequency, so a rise there is.
    padded = np.pad(np.pad(level, (0, width), "reflect"), (width, 0), "edge")
    floor = ndimage.grey_opening(padded, (width,))[width:-width]
    edges = interval_edges(ndimage.maximum_filter1d(level - floor > np.log(_BUMP_HEIGHT), 2 * _MARGIN + 1))
    edges = edges[edges[:, 1] - edges[:, 0] < 2 * _MAX_BUMP_WIDTH]
    for start, stop in sorted(edges.tolist(), key=lambda ends: -level[slice(*ends)].max())[:_MAX_BUMPS]:
        yield start, stop - 1, np.exp(floor[start:stop])


def _filtered_residual(fit: "GridFit", bins: Floats, floor: float) -> Floats:
    """Return the fit's residual with this band's lines put back, and with louder noise elsewhere filtered out.

    The gaps would leak that noise into the band. `floor` is the power spectral density under the bump.
    """
    noise = fit.noise
    size = noise.solver.size if noise.is_periodic else fft.next_fast_len(2 * fit.size, real=True)
    all_bins = fft.rfftfreq(size) * fit.size
    density = noise.spectrum(all_bins * noise.fs / fit.size)
    is_inside = (all_bins > bins[0] - 1) & (all_bins < bins[-1] + 1)
    # Outside the band, the ceiling falls from the level at the band's ends as fast as a line's sidelobes do.
    at_ends = noise.spectrum(bins[[0, -1]] * noise.fs / fit.size).max()
    distances = np.maximum(bins[0] - all_bins, all_bins - bins[-1])
    ceiling = _BUMP_HEIGHT * floor + at_ends / np.maximum(distances / _MARGIN, 1) ** 2
    # The solver divides the residual by the density, so multiplying by the capped density is the wanted filter.
    response = np.where(is_inside, density, np.minimum(density, ceiling)) * noise.fs / (2 * noise.unit**2)
    residual = convolve(noise.solver.weigh(fit.rows[-1:]), response, size)[0, : fit.size]
    for index, line in enumerate(fit.lines):
        if bins[0] < line.frequency * fit.size < bins[-1] + 1:
            own = fit.rows_of_line(index)
            residual += fit.coefficients[own] @ fit.rows[own, : fit.size]
    return np.asarray(residual * noise.valid)


def _independent_fraction(fit: "GridFit", bin_count: int) -> float:
    """Return the fraction of a band's bins that are independent. A long gap makes neighbouring bins alike."""
    starts = np.unique(np.linspace(0, fit.size, bin_count, endpoint=False).astype(np.intp))
    valid_counts = np.add.reduceat(fit.noise.valid, starts, dtype=float)
    return float(valid_counts.mean() ** 2 / np.mean(valid_counts**2))


def _best_band_fit(band: _Band, independent_fraction: float) -> _BandFit | None:
    """Return the sinusoids that explain the band best, or None if smooth noise explains it about as well."""
    power = np.abs(band.modes) ** 2
    cost_as_noise = _whittle_cost(power, _running_mean(power, _AVERAGED_BINS))
    max_lines = min(_MAX_LINES, len(power) // 2)
    best = None
    best_gain = _MIN_GAIN
    frequencies: Floats = np.empty(0)
    noise: Floats = np.zeros(len(power))
    residual = band.modes
    for _ in range(_MAX_ROUNDS):
        extended = _well_separated(np.r_[frequencies, _residual_peaks(band, residual, noise)])[:max_lines]
        if np.isin(extended, frequencies).all():
            break
        fit = _BandFit.of(band, extended)
        frequencies = _well_separated(fit.frequencies[np.argsort(-fit.powers)])
        residual = fit.residual
        noise = fit.noise
        # The weak sinusoids stay for the next round, but only the strong ones are judged.
        strong = frequencies[np.isin(frequencies, fit.frequencies[fit.powers > _MIN_POWER])]
        if not len(strong):
            continue
        if len(strong) < len(fit.frequencies):
            fit = _BandFit.of(band, strong)
        cost_as_lines = _whittle_cost(np.abs(fit.residual) ** 2, fit.noise)
        gain = independent_fraction * (cost_as_noise - cost_as_lines) - fit.penalty
        if gain > best_gain and len(_well_separated(fit.frequencies)) == len(fit.frequencies):
            best = fit
            best_gain = gain
    return best


def _residual_peaks(band: _Band, residual: Complexes, noise: Floats) -> Floats:
    """Return the frequencies of the high peaks in a band's residual, the highest first."""
    frequencies = band.bins[0] + np.arange(_PEAK_OVERSAMPLING * len(band.bins)) / _PEAK_OVERSAMPLING
    frequencies = frequencies[frequencies < band.nyquist]
    # The series is centred on time zero, so the sinc function interpolates its transform between the bins.
    power = np.abs(np.sinc(frequencies[:, None] - band.bins) @ residual) ** 2
    peaks = local_maxima(power, above=_MIN_PEAK_FRACTION * power.max())
    # The noise still includes these peaks, so they need only a quarter of the power that they must have in the end.
    stands_out = power[peaks] > _MIN_POWER / 4 * np.interp(frequencies[peaks], band.bins, noise)
    return np.asarray(frequencies[peaks[stands_out]])


def _well_separated(frequencies: Floats) -> Floats:
    """Return the frequencies without each that lies too near to an earlier one."""
    chosen: list[float] = []
    for frequency in frequencies:
        if all(abs(frequency - other) >= _MIN_SEPARATION for other in chosen):
            chosen.append(frequency)
    return np.array(chosen)


def _least_squares(columns: Complexes, modes: Complexes) -> tuple[Floats, Floats]:
    """Return the real coefficients with which `columns` fit `modes`, and the normal equations' Cholesky factor."""
    real_columns = np.ascontiguousarray(columns).view(float)
    gram = real_columns @ real_columns.T
    cholesky = np.linalg.cholesky(gram + np.diag(1e-9 * np.diag(gram) + np.finfo(float).tiny))
    return linalg.cho_solve((cholesky, True), real_columns @ modes.view(float)), cholesky


def _running_mean(values: Floats, width: int) -> Floats:
    """Return the running mean, summed term by term, since a running sum would keep the rounding of a high bin."""
    return np.asarray(ndimage.convolve1d(values, np.full(width, 1 / width), mode="reflect"))


def _whittle_cost(power: Floats, level: Floats) -> float:
    """Return Whittle's negative log-likelihood of a periodogram whose expectation is `level`."""
    return float(np.sum(np.log(level) + power / level))
