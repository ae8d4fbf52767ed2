"""Finding unidentified spectral lines near a signal, and refining lines whose amplitude or phase changes slowly.

A "signal" is a sinusoid that the fit is there to measure, and a "line" is any other. Each model of a line is judged by
narrow-band least squares: it is fitted to the few dozen Fourier bins round the line, where the noise is about white.
The signals are always part of that fit, so a line gains nothing by imitating one. A bin is 1 / duration wide.

Each round of the cleaning's `search` does this:

1. For each line that is already fitted, try a better frequency, and try an amplitude that varies as a Legendre
   polynomial of higher degree. Choose among these models by a penalised likelihood.
2. If no line has changed, take the highest significant peak of the Hann periodogram near a signal, refine its
   frequency, and add it as a new line. Results label such an unidentified line a "stray".
"""

from collections.abc import Mapping, Sequence

import numpy as np
from attrs import evolve, frozen
from scipy import fft, ndimage, optimize

from microscope_core.data.arrays import Floats, Indices
from microscope_core.series.cleaning.decimation import DecimatedResidual
from microscope_core.series.cleaning.detections import RESOLUTION_BINS, NuisanceLine

# A line is fitted in this many bins on each side of it. More would measure the noise better, but it is less white.
FIT_BINS = 24
# New lines are looked for within this many bins of a signal. Further away, the noise spectrum allows for them.
SEARCH_BINS = 60
# The power that a new line needs, relative to the local noise level. Noise passes it somewhere among the searched bins
# in one series of some thousands.
_POWER_THRESHOLD = 22.0
# A line with no more cycles than this in the series is left to the drift's regressors.
_MIN_CYCLES = 8
# The fall of χ² that each further parameter of a line must bring, well above the 1 that it brings by chance.
_CHI2_PER_PARAMETER = 8.0
# The fall of χ² for which a line's frequency is changed. It corresponds to 4σ.
_RETUNING_CHI2 = 16.0
# The highest degree of a line's amplitude in time. Each degree costs the main fit two more regressors.
_MAX_DEGREE = 6
# No more unidentified lines are added once there are this many. Each costs a round of the search.
_MAX_UNIDENTIFIED = 12
# In bins: how far on each side of a line the grid of trial frequencies reaches.
_MAX_SHIFT_BINS = 2.0
# In bins. Two frequencies further apart than this are distinct, so a line that moves this far loses its identity.
_DISTINCT_BINS = 0.25
# The periodogram in which new lines are looked for has this many points to a bin, so that no peak falls between them.
_OVERSAMPLING = 4
# The label of an unidentified line starts with this word, which results store.
_UNIDENTIFIED_LABEL = "stray"


def refine_lines(
    residual: DecimatedResidual, lines: Sequence[NuisanceLine], values: Mapping[str, float], signals: Sequence[float]
) -> tuple[NuisanceLine, ...]:
    """Return the lines with better frequencies or higher degrees. If none changes, add at most one unidentified line.

    lines: the lines that have been fitted to give `residual`.
    values: the fitted coefficients of their regressors, by name.
    signals: the signals' frequencies in Hz.
    """
    with_lines = residual.values.copy()
    for line in lines:
        columns = _line_columns(line, residual)
        with_lines += residual.weights * sum(values[name] * column for name, column in columns.items())

    refined = list(lines)
    for index, line in enumerate(lines):
        has_enough_cycles = line.frequency * residual.duration > _MIN_CYCLES
        is_well_sampled = line.frequency * residual.interval < 0.25
        if has_enough_cycles and is_well_sampled:
            others = [*refined[:index], *refined[index + 1 :]]
            band = _NarrowBand.of(residual, with_lines, line.frequency, others, signals)
            refined[index] = _best_model(band, line)
    unidentified = sum(line.label.startswith(_UNIDENTIFIED_LABEL) for line in lines)
    if refined != list(lines) or unidentified >= _MAX_UNIDENTIFIED:
        return tuple(refined)

    frequency = _highest_unidentified_peak(residual, lines, signals)
    if frequency is not None:
        band = _NarrowBand.of(residual, with_lines, frequency, lines, signals)
        new_line = band.tune_frequency(NuisanceLine(f"{_UNIDENTIFIED_LABEL} {len(lines) + 1}", frequency))
        # A sinusoid lowers χ² by twice its relative power.
        if band.is_resolved(new_line.frequency) and band.chi2_gain(None, new_line) > 2 * _POWER_THRESHOLD:
            refined.append(new_line)
    return tuple(refined)


def _line_columns(line: NuisanceLine, residual: DecimatedResidual) -> dict[str, Floats]:
    """Return the line's regressors by name, at the points of the decimated residual and without its weights."""
    return dict(line.columns(residual.samples, residual.fs, residual.positions))


@frozen(eq=False)
class _NarrowBand:
    """The least-squares problem for one line, in the Fourier bins round it. A bin gives two real numbers.

    residual: the decimated residual, which supplies the times and the weights of its points.
    bins: the indices of the Fourier bins.
    nuisance_basis: orthonormal columns that span the nearby signals and other lines, and the leakage from far away.
    data: the series' transform in those bins, with `nuisance_basis` projected out.
    signals: the signals' frequencies in Hz.
    other_lines: the other lines' frequencies in Hz.
    """

    residual: DecimatedResidual
    bins: Indices
    nuisance_basis: Floats
    data: Floats
    signals: Sequence[float]
    other_lines: Sequence[float]

    @classmethod
    def of(
        cls,
        residual: DecimatedResidual,
        with_lines: Floats,
        frequency: float,
        others: Sequence[NuisanceLine],
        signals: Sequence[float],
    ) -> "_NarrowBand":
        """Return the problem for a line near `frequency` Hz. `with_lines` is the residual with all lines put back."""
        centre = round(frequency * residual.duration)
        bins = np.arange(max(centre - FIT_BINS, centre // 2), min(centre + FIT_BINS, len(with_lines) // 2))
        signal_lines = [NuisanceLine("signal", signal) for signal in signals]
        nuisance = []
        for line in (*others, *signal_lines):
            if abs(line.frequency - frequency) * residual.duration < 2 * FIT_BINS:
                for column in _line_columns(line, residual).values():
                    nuisance.append(_transform_in_bins(column * residual.weights, bins))
        # What leaks in from far away changes slowly over the bins. It is modelled as 1, 1/f and 1/f², each with a real
        # and an imaginary coefficient.
        powers_of_frequency = (centre / bins) ** np.arange(3)[:, None, None]
        leakage = (np.array([[1], [1j]]) * powers_of_frequency).view(float)
        basis = np.linalg.qr(np.vstack([*nuisance, *leakage]).T)[0]
        data = _transform_in_bins(with_lines, bins)
        data = data - basis @ (data @ basis)
        return cls(residual, bins, basis, data, signals, [line.frequency for line in others])

    def fit_residual(self, line: NuisanceLine | None) -> Floats:
        """Return what is left of `data` after a least-squares fit of the line; all of `data` if `line` is None."""
        if line is None:
            return self.data
        regressors = np.array([*_line_columns(line, self.residual).values()]) * self.residual.weights
        design = _transform_in_bins(regressors, self.bins).T
        design = design - self.nuisance_basis @ (self.nuisance_basis.T @ design)
        coefficients = np.linalg.lstsq(design, self.data, rcond=None)[0]
        return np.asarray(self.data - design @ coefficients)

    def chi2_gain(self, old: NuisanceLine | None, new: NuisanceLine) -> float:
        """Return the fall of χ² from the `old` model to the `new`, taking the noise level from what the new leaves."""
        before = self.fit_residual(old)
        after = self.fit_residual(new)
        dof = len(after) - self.nuisance_basis.shape[1] - len(new.names)
        if dof <= 0 or not after.any():
            return 0.0
        return float(((before @ before) / (after @ after) - 1) * dof)

    def tune_frequency(self, line: NuisanceLine) -> NuisanceLine:
        """Return the line at the nearby frequency that fits best, found on a grid and refined by Brent's method."""

        def shift_line(shift: float) -> NuisanceLine:
            """Return the line moved by `shift` bins."""
            return evolve(line, frequency=line.frequency + shift / self.residual.duration)

        def misfit(shift: float) -> float:
            """Return the sum of squares that the line leaves when it is moved by `shift` bins."""
            return float(np.sum(self.fit_residual(shift_line(shift)) ** 2))

        half_bin_grid = np.linspace(-_MAX_SHIFT_BINS, _MAX_SHIFT_BINS, 9)
        best = min(half_bin_grid, key=misfit)
        solution = optimize.minimize_scalar(misfit, bounds=(best - 0.5, best + 0.5), options={"xatol": 1e-5})
        return shift_line(float(solution.x))

    def bins_from_signal(self, frequency: float) -> float:
        """Return the distance in bins from `frequency`, which is in Hz, to the nearest signal."""
        return min((abs(frequency - signal) for signal in self.signals), default=np.inf) * self.residual.duration

    def is_resolved(self, frequency: float) -> bool:
        """Return whether a line at `frequency` Hz can be told from every signal and from every other line."""
        is_distinct = all(
            abs(frequency - other) * self.residual.duration > _DISTINCT_BINS for other in self.other_lines
        )
        return is_distinct and self.bins_from_signal(frequency) > RESOLUTION_BINS


def _transform_in_bins(rows: Floats, bins: Indices) -> Floats:
    """Return each row's real FFT at the `bins`, as real numbers in which real and imaginary parts alternate."""
    return np.ascontiguousarray(fft.rfft(rows)[..., bins]).view(float)


def _best_model(band: _NarrowBand, line: NuisanceLine) -> NuisanceLine:
    """Return the best of these: the line as it is, the line with a higher degree, and the line at a new frequency."""
    # A Legendre polynomial of degree d has its sidebands (d + 1.5)/π bins to each side. They must stay a bin short of
    # the nearest signal.
    max_degree = int(min(np.pi * (band.bins_from_signal(line.frequency) - 1) - 1.5, _MAX_DEGREE))

    def added_parameters(model: NuisanceLine) -> int:
        """Return how many more regressors `model` has than the present line."""
        return len(model.names) - len(line.names)

    # One higher degree is always tested, even if it is not allowed, because it also reveals a wrong frequency.
    degrees = range(line.degree + 1, max(max_degree, line.degree + 1) + 1)
    higher_degrees = [evolve(line, degree=degree) for degree in degrees]
    if all(band.chi2_gain(line, model) < _CHI2_PER_PARAMETER * added_parameters(model) for model in higher_degrees):
        return line

    models = [model for model in higher_degrees if model.degree <= max_degree]
    retuned = band.tune_frequency(line)
    if band.is_resolved(retuned.frequency) and band.chi2_gain(line, retuned) > _RETUNING_CHI2:
        has_moved_far = abs(retuned.frequency - line.frequency) * band.residual.duration > _DISTINCT_BINS
        if has_moved_far and not line.label.startswith(_UNIDENTIFIED_LABEL):
            retuned = evolve(retuned, label=f"{_UNIDENTIFIED_LABEL} near {line.label}")
        models.append(retuned)

    def score(model: NuisanceLine) -> float:
        """Return twice the gain in log-likelihood, with the noise level unknown, less a penalty for new parameters."""
        dof = len(band.data) - band.nuisance_basis.shape[1]
        misfit_ratio = np.sum(band.fit_residual(model) ** 2) / np.sum(band.fit_residual(line) ** 2)
        return float(-dof * np.log(misfit_ratio) - _CHI2_PER_PARAMETER / 2 * added_parameters(model))

    best = max(models, key=score, default=line)
    return best if score(best) > 0 else line


def _highest_unidentified_peak(
    residual: DecimatedResidual, lines: Sequence[NuisanceLine], signals: Sequence[float]
) -> float | None:
    """Return the frequency in Hz of the highest significant periodogram peak near a signal; None if there is none.

    A peak is passed over if it cannot be resolved from a signal, or lies within half a bin of one of the `lines`.
    """
    fft_size = _OVERSAMPLING * len(residual.values)
    power = np.abs(fft.rfft(residual.values * residual.hann, fft_size)) ** 2
    bins = np.arange(fft_size // 2 + 1) / _OVERSAMPLING
    running_median = ndimage.median_filter(power[::_OVERSAMPLING], 2 * FIT_BINS + 1, mode="mirror")
    # The power of noise is exponentially distributed, so its mean is its median over ln 2.
    noise_power = np.repeat(running_median, _OVERSAMPLING)[: len(power)] / np.log(2)

    from_signal = np.abs(bins[:, None] - np.multiply(signals, residual.duration)).min(axis=1)
    is_searched = (from_signal > RESOLUTION_BINS) & (from_signal < SEARCH_BINS) & (bins > _MIN_CYCLES)
    for line in lines:
        is_searched &= np.abs(bins - line.frequency * residual.duration) > 0.5
    is_local_maximum = power == ndimage.maximum_filter1d(power, _OVERSAMPLING + 1)
    is_candidate = is_searched & is_local_maximum & (power > _POWER_THRESHOLD * noise_power)
    if not is_candidate.any():
        return None
    highest = np.argmax(np.where(is_candidate, power, 0.0))
    return float(bins[highest] / residual.duration)
