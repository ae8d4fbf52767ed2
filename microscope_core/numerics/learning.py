"""Learning the noise spectrum of a series with gaps: the fit and the spectrum are improved in turn."""

from collections.abc import Callable

import numpy as np
from attrs import define, evolve, field
from scipy import ndimage

from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.bands import frequency_groups
from microscope_core.numerics.fourier import convolve, spectrum_frequencies
from microscope_core.numerics.gaps import GapSolver
from microscope_core.numerics.noise import Noise, NoiseFit
from microscope_core.numerics.precision import Circulant, Precision
from microscope_core.numerics.regression import Regression
from microscope_core.numerics.short_cuts import learning_tolerance, regressors_every
from microscope_core.numerics.smoothing import NARROWEST_NOISE, narrow_peaks, smooth_spectrum
from microscope_core.numerics.white_part import white_variances

# From a periodogram, its exposure and the spacing of its bins.
Smoother = Callable[[Floats, Floats, float], Spectrum]

# A bin that keeps less of the noise than this says nothing of it, and dividing by less would only magnify rounding.
LEAST_EXPOSURE = 0.02
# A bin of which the fill keeps less than this share of the usual is made up to it by expectation-maximisation.
_INERTIA = 0.25
# So is a band of so many bins that the regressors have taken, as the offsets of many runs do. A trend takes fewer.
_TAKEN_BAND = 17
# A few steps are usual. From this one on, each spectrum is averaged with the last, so that an oscillation dies out.
# A marginal line can come and go for ever, though. After twice as many, the spectrum is as good as the data allow,
# and an error bar may still move by the second figure.
_PATIENCE, _SETTLED_LATE = 6, 0.06
# Each step goes η of the way, so (1 − η)/η of the last change is left, or 1 − η of a lengthened one;
# but within these bounds.
_LEFT = (0.2, 2.0)
# The first steps are lengthened, by up to this factor. Later ones would overshoot.
_MOST_LENGTHENED = 2.0
# The fit is also made again if the spectrum at a signal has moved by this factor. Short of that, it moves by under 1σ.
_MOVED_FAR = 4.0
# η is measured on this many samples of simulated noise, in up to 16 series, which holds its error to about a per cent
# in the wide groups. A group has at least 48 values, and is an eighth of its own frequency wide.
_SIMULATED_SAMPLES, _MOST_SIMULATIONS = 1 << 17, 16
_FEWEST_IN_GROUP, _GROUPS_PER_FREQUENCY = 48, 8
# The simulated noise may keep one unit of χ² in so many samples. Its error adds to both powers, and so largely cancels.
_SAMPLES_PER_CHI2 = 16_000
# Within a group, bins whose spectrum is within this factor share one η, in which the group's counts for so many values.
_LEVEL_RATIO, _VALUES_OF_GROUP = 3.0, 3
# Powers that are only averaged may have this relative error, which lets them be taken in single precision.
_POWER_ERROR = 1e-4
# A signal sits on a peak if the spectrum there is this many times that round it.
_PEAK = 4.0
# A signal's information is kept at no more than about this many frequencies.
_PROFILE_BINS = 1 << 16


def learn(
    regression: Regression,
    first: Spectrum,
    model: Callable[[Spectrum], Precision],
    max_iterations: int,
    rng: np.random.Generator,
    smoother: Smoother = smooth_spectrum,
) -> NoiseFit:
    """The noise, and the fit in it, for `regression.to_fit`. The arguments are those of `alternate`."""
    regression.require_spectrum()
    spectrum, accuracy, observed = regression.noise or first, regression.accuracy, np.count_nonzero(regression.valid)
    white, floor = None, 0.0
    if regression.errors is not None:
        # The spectrum holds the white part as a weighted fit feels it, and the solver what each sample has more.
        white = white_variances(regression.residual, regression.valid, regression.errors)
        floor = _felt(white[regression.valid], float(np.min(spectrum.density)) * regression.fs / 2)
        white, floor = white - floor, 2 * floor / regression.fs
    solver = GapSolver(model(spectrum), regression.valid, accuracy=accuracy, white=white)
    learner = _Learner(regression, solver, rng, smoother, floor)
    rows, coefficients = solver.pad(regression.basis, regression.residual), np.zeros(len(regression.basis))
    every, iterations, settled = regressors_every(accuracy, regression.cycles), 0, False
    while not (settled or iterations >= max_iterations or (iterations and accuracy.work.exhausted)):
        tolerance = learning_tolerance(accuracy, int(observed), first=spectrum is first)
        if learner.moved_far or learner.has_lost_a_band or iterations % every == 0:
            solution = solver.regress(rows, absolute=tolerance.chi2, relative=tolerance.share)
            coefficients += solution.coefficients
            learner.measure_regressors(rows[:-1], solution.covariance)
        else:
            solver.fill(rows[-1:], absolute=tolerance.chi2)
        spectrum, settled = learner.update(rows[-1], tolerance.chi2)
        solver.precision, iterations = model(learner.for_learning), iterations + 1
    if spectrum is not learner.for_learning:
        solver.precision = model(spectrum)
    solver.converged = True  # a rough round that failed has been made good by the later ones
    if not _stands_for(circulant := solver.precision.circulant, spectrum, regression.fs):
        spectrum = Spectrum(spectrum_frequencies(circulant.size, regression.fs), 2 / (regression.fs * circulant.weight))
    noise = Noise(spectrum.times(regression.scale**2), solver, regression.fs, regression.scale, accuracy, settled)
    return evolve(noise.fit(regression, rows, coefficients), iterations=iterations)


def spectrum_of_filled(power: Floats, observed: int, fs: float, size: int) -> Spectrum:
    """One rough step, from the squared transform of a filled residual: the gaps take the same share everywhere."""
    return smooth_spectrum(2 / (fs * size) * power, np.full(len(power), observed / size), fs / size)


def _felt(variances: Floats, quietest: float) -> float:
    """The harmonic mean of the variances, where the rest of the noise is what they leave of the `quietest` power."""
    rest = max(quietest - float(variances.mean()), 0.0)
    return float(1 / np.mean(1 / (variances + rest)) - rest)


def _stands_for(circulant: Circulant, spectrum: Spectrum, fs: float) -> bool:
    """A model may only approximate the spectrum that it was given."""
    bins = np.unique(np.geomspace(1, len(circulant.weight) - 1, 64).astype(np.intp))
    return bool(np.allclose(circulant.weight[bins] * spectrum(bins * fs / circulant.size) * fs / 2, 1))


@define(eq=False)
class _Learner:
    """Steps towards the spectrum of greatest penalised likelihood.

    The periodogram P of the conditionally filled residual has mean S (η − h). η(f) is the share of the noise that a
    conditional mean keeps, measured on simulated noise; h(f) is the share that the fit itself removes.
    Expectation-maximisation adds the unseen power S (1 − η + h) to P and smooths the sum. Dividing P by η − h has
    the same fixed point, and reaches it in a few steps however much is missing.

    floor: the least density that stated errors allow.
    for_learning: the last spectrum, without any narrow peak on a signal. Under such a peak the fit and the solver may
        err at no cost, and their error would be learnt as the same peak for ever. A true one is found again each time.
    moved_far: at a signal, it is far from the one under which the regressors were last solved.
    has_lost_a_band: to the regressors. Its spectrum would swing for ever unless they were solved anew at each step.
    """

    regression: Regression
    solver: GapSolver
    rng: np.random.Generator
    smoother: Smoother
    floor: float
    for_learning: Spectrum = field(init=False)
    moved_far: bool = field(init=False, default=False)
    has_lost_a_band: bool = field(init=False, default=False)
    _measured_in: Floats | float = field(init=False, default=0.0)
    _white: Floats | None = field(init=False, default=None)
    _guess: Floats | float = field(init=False, default=0.0)
    _last: Spectrum | None = field(init=False, default=None)
    _leverage: Floats | float = field(init=False, default=0.0)
    _profiles: list[Floats] = field(init=False, factory=list)
    _block: int = field(init=False, default=1)
    _steps: int = field(init=False, default=0)

    def update(self, residual: Floats, chi2: float) -> tuple[Spectrum, bool]:
        """A better spectrum, and whether it has settled. The solver has just filled `residual`, to this `chi2`."""
        precision, fs, accuracy = self.solver.precision, self.regression.fs, self.regression.accuracy
        circulant = precision.circulant
        self._steps += 1
        share = self._kept_share(chi2)
        # Where the data tell little, the spectrum stays as it is.
        usual = 1 - len(self.solver.missing) / precision.size
        taken = ndimage.minimum_filter1d(self._leverage + np.zeros(len(share)), _TAKEN_BAND)
        self.has_lost_a_band = bool(np.any(taken > _INERTIA * usual))
        inertia = np.maximum(_INERTIA * usual - np.maximum(share - taken, 0), 0)
        exposure = np.maximum(share - self._leverage, LEAST_EXPOSURE * usual) + inertia
        power = 2 / fs * (precision.whitened_power(self._stationary(residual[None]))[0] + inertia) / circulant.weight
        spectrum = self.smoother(power, exposure, fs / circulant.size)
        learnt = self._steps - (self.regression.noise is None)
        if lengthened := learnt <= 1 and self.smoother is smooth_spectrum:
            spectrum = self._lengthened(spectrum, np.sqrt(share) if learnt else share)
        spectrum = Spectrum(spectrum.frequencies, np.maximum(spectrum.density, self.floor)) if self.floor else spectrum
        frequencies = (np.arange(0, len(power), self._block) + (self._block - 1) / 2) * fs / circulant.size
        level = np.log(spectrum(frequencies))
        last, self._last = self._last or self.regression.noise, spectrum
        if last is not None and self._steps >= _PATIENCE:
            knots = np.union1d(spectrum.frequencies, last.frequencies)
            self._last = Spectrum(knots, np.sqrt(spectrum(knots)) * np.sqrt(last(knots)))
        self._leave_out_peaks(self._last, frequencies, level)
        if last is None:
            return spectrum, False
        moved, share = np.abs(level - np.log(last(frequencies))), share[:: self._block]
        # σ goes as √S. Away from the signals, the spectrum matters to them only through the gaps.
        remains = np.clip((1 - share) / (1 if lengthened else share.clip(LEAST_EXPOSURE)), *_LEFT)
        left = max(self._at_signals(moved * remains), np.mean(moved * (1 - share)) / 3) / 2
        return self._last, bool(left < (accuracy.spectrum if self._steps < 2 * _PATIENCE else _SETTLED_LATE))

    def _leave_out_peaks(self, spectrum: Spectrum, frequencies: Floats, level: Floats) -> None:
        peaks, self.for_learning = narrow_peaks(level, NARROWEST_NOISE), spectrum
        if on_peaks := [profile for profile in self._profiles if profile @ peaks > np.log(_PEAK)]:
            near = ndimage.maximum_filter1d(np.any([one > one.max() / 10 for one in on_peaks], axis=0), NARROWEST_NOISE)
            self.for_learning = Spectrum(frequencies.clip(frequencies[1] / 4), np.exp(level - peaks * near))
        self.moved_far = bool(on_peaks) or self._at_signals(np.abs(level - self._measured_in)) > np.log(_MOVED_FAR)

    def _stationary(self, rows: Floats) -> Floats:
        """The conditional mean of the stationary noise, from filled rows."""
        if self.solver.white is None:
            return rows
        return convolve(self.solver.weigh(rows, 1e-4), 1 / self.solver.precision.circulant.weight, self.solver.size)

    def _at_signals(self, values: Floats) -> float:
        """The largest mean over the frequencies that a signal rests on."""
        return max((float(profile @ values) for profile in self._profiles), default=0.0)

    def _lengthened(self, spectrum: Spectrum, share: Floats) -> Spectrum:
        """Where the steps would lead, if each goes that share of the way.

        The fill assumes the model's spectrum, so the first step goes η of the way. The next was measured to go √η.
        """
        circulant, fs = self.solver.precision.circulant, self.regression.fs
        bins = np.rint(spectrum.frequencies * circulant.size / fs).astype(np.intp)
        ratio = spectrum.density * circulant.weight[bins] * fs / 2
        gain = 1 / np.maximum(share[bins], 1 / _MOST_LENGTHENED)
        ahead = np.where(ratio > 1, 1 + gain * (ratio - 1), ratio**gain)
        return Spectrum(spectrum.frequencies, spectrum.density * np.maximum(ahead / ratio, 1 / _MOST_LENGTHENED))

    def measure_regressors(self, regressors: Floats, covariance: Floats) -> None:
        """h, and how each signal's information is spread over frequency."""
        precision = self.solver.precision
        dtype, root = precision.circulant.enough_for(_POWER_ERROR), np.linalg.cholesky(covariance)
        # Columns that are orthonormal under Q; a signal is a mix of them, and its profile near the mix of theirs.
        regressors = self._stationary(regressors)
        parts = np.array([precision.whitened_power((mix @ regressors).astype(dtype)).astype(dtype) for mix in root.T])
        self._leverage = parts.sum(axis=0)
        self._block = max(1, parts.shape[1] // _PROFILE_BINS)
        shares = (self.regression.to_values[self.regression.signals] @ root) ** 2
        profiles = shares @ np.add.reduceat(parts, np.arange(0, parts.shape[1], self._block), axis=1)
        self._profiles = list(profiles / profiles.sum(axis=1, keepdims=True))
        self._measured_in = np.log(2 / (self.regression.fs * precision.circulant.weight[:: self._block]))

    def _kept_share(self, chi2: float) -> Floats:
        """η. The same white noise serves every step, so that the iteration is deterministic and starts warm."""
        precision, missing = self.solver.precision, self.solver.missing
        size = precision.circulant.size
        if self._white is None:
            self._white = self.rng.standard_normal(
                (int(np.clip(_SIMULATED_SAMPLES // size, 1, _MOST_SIMULATIONS)), size), np.float32
            )
        white = self._white.astype(precision.circulant.enough_for(0.1 / size), copy=False)
        noise = precision.circulant.colour(white)[:, : precision.size]
        filled = noise.copy()
        filled[:, missing] = self._guess
        dtype = precision.circulant.enough_for(_POWER_ERROR)
        self.solver.fill(filled, absolute=max(chi2, size / _SAMPLES_PER_CHI2))
        self._guess, filled = filled[:, missing], self._stationary(filled)
        kept, lost = (precision.whitened_power(rows.astype(dtype)).mean(axis=0) for rows in (filled, noise - filled))
        if self.solver.white is not None:  # no projection then: η is the overlap of the noise with what is kept of it
            whole = precision.whitened_power(noise.astype(dtype)).mean(axis=0)
            kept, lost = np.maximum((whole + kept - lost) / 2, 0), (whole - kept + lost) / 2
        starts = frequency_groups(
            len(kept), lambda start: max(_FEWEST_IN_GROUP // len(filled), start // _GROUPS_PER_FREQUENCY)
        )
        return (
            _share_by_level(kept, kept + lost, precision.circulant.weight, starts, len(filled)) * precision.size / size
        )


def _share_by_level(kept: Floats, whole: Floats, weight: Floats, starts: Indices, draws: int) -> Floats:
    """kept/whole in each group of frequencies, and apart for the bins of a group that are far louder or quieter.

    The fill empties a notch of the spectrum first. Taken for a true lack of power, that would deepen it without end.
    """
    lengths, levels = (
        np.diff(starts, append=len(kept)),
        np.log(weight, dtype=np.float32) / np.float32(np.log(_LEVEL_RATIO)),
    )
    share = np.repeat(np.add.reduceat(kept, starts) / np.add.reduceat(whole, starts), lengths).astype(float)
    for group in np.flatnonzero(np.maximum.reduceat(levels, starts) - np.minimum.reduceat(levels, starts) > 1):
        bins = slice(starts[group], starts[group] + lengths[group])
        cells = np.unique(np.rint(levels[bins] - levels[bins].mean()), return_inverse=True)[1]
        own, values = np.bincount(cells, kept[bins]) / np.bincount(cells, whole[bins]), draws * np.bincount(cells)
        share[bins] *= ((own / max(share[bins.start], 1e-9)) ** (values / (values + _VALUES_OF_GROUP)))[cells]
    return share
