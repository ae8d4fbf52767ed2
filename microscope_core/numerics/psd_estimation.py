"""Estimating the noise's power spectral density (PSD) together with a fit, by accelerated expectation-maximisation.

This is the iteration of M-ECM (Baghi et al. 2016, arXiv:1608.08530) for a series with gaps, with a faster update of
the PSD S(f). The estimators `mecm` and `karma` run on it, and so does a noise model that the user supplies. It repeats:

1. Under the current S, fill the gaps with their conditional mean, and fit the regressors by generalised least squares
   (GLS).
2. Take the periodogram P of the filled residual. Its mean is S (η − h), where
   - η(f), the retained fraction, is how much of the noise's power survives the filling. It is measured by Monte Carlo.
   - h(f), the leverage, is the fraction that the fit itself removes.
3. Make a new S from P with the caller's smoother, such as `smoothing.py`. Each frequency bin counts with its effective
   degrees of freedom, η − h, which are 1 for a bin of a complete series with no fit.

Plain expectation-maximisation (EM) would add the unseen power S (1 − η + h) to P and smooth the sum. Dividing P by
η − h has the same fixed point, and reaches it in a few iterations however much is missing. The iteration stops when no
signal's error bar is predicted to move by more than the problem's accuracy allows.

A signal is a regressor whose coefficient is wanted, as opposed to a drift. Its profile is the distribution over
frequency of the information on that coefficient, so it shows where the PSD matters to the signal's error bar.
"""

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
from microscope_core.numerics.smoothing import MAX_LINE_BINS, narrow_peak_heights, smooth_spectrum
from microscope_core.numerics.solver_policy import psd_iteration_tolerance, refit_interval
from microscope_core.numerics.white_variance import split_white_noise

# Returns a PSD, given a one-sided periodogram, each bin's effective degrees of freedom, and the bins' spacing in Hz.
Smoother = Callable[[Floats, Floats, float], Spectrum]

# The floor on a bin's effective degrees of freedom. A bin that retains less of the noise says nothing about it, and
# dividing by less would only magnify rounding.
MIN_EFFECTIVE_DOF = 0.02
# A bin whose η is under this fraction of the average is made up to that fraction with power from the current PSD, as
# plain EM would do. Where the data tell little, the PSD then stays as it is.
_EM_TOP_UP_LEVEL = 0.25
# The leverage counts against η in that top-up only where it spans this many neighbouring bins. A separate offset for
# each of many runs (pieces of the series) absorbs such a band. A trend absorbs fewer bins.
_ABSORBED_BAND_BINS = 17
# A few iterations are usual. From this one on, take the geometric mean of successive PSDs, which stops oscillations.
_DAMP_FROM = 6
# A marginal spectral line can come and go for ever. From this iteration on the PSD is as good as the data allow, so
# the stopping rule is relaxed.
_RELAX_FROM = 12
# The relaxed rule accepts a predicted change in σ of this fraction.
_RELAXED_TOLERANCE = 0.06
# The PSD's change that is still to come is predicted as a multiple of its last change. That multiple is kept within
# these bounds.
_REMAINING_CHANGE_BOUNDS = (0.2, 2.0)
# The first updates of the PSD are extrapolated (over-relaxed) by up to this factor. Later ones would overshoot.
_MAX_EXTRAPOLATION = 2.0
# The regressors are fitted again at once if the PSD at a signal has changed by this factor since their last fit. A
# smaller change moves the signal's coefficient by under 1σ.
_REFIT_PSD_RATIO = 4.0
# η is measured on about this many samples of simulated noise, which holds its error to about 1 % in the wide groups.
_SIMULATED_SAMPLES = 1 << 17
# A short series is simulated at most this many times, since each simulation must be filled at every iteration.
_MAX_SIMULATIONS = 16
# η is averaged over groups of neighbouring bins. A group has at least this many values, counting all simulations.
_MIN_VALUES_PER_GROUP = 48
# Where that allows, a group's width is its frequency divided by this number. It trades resolution against scatter.
_GROUP_WIDTH_DIVISOR = 8
# Filling the simulated noise may leave an error of one unit of χ² in this many samples. The error adds to both the
# retained and the lost power, and so largely cancels in η.
_SAMPLES_PER_CHI2 = 16_000
# Within a group, bins whose PSD agrees to within about this factor form a class with an η of its own.
_CLASS_PSD_RATIO = 3.0
# A class's η is shrunk towards that of its group, which counts as this many values.
_GROUP_PRIOR_VALUES = 3
# Powers that are only averaged may have this relative error, which lets them be computed in single precision.
_POWER_ERROR = 1e-4
# A signal sits on a narrow peak if the PSD there is over this many times the PSD around it.
_PEAK_RATIO = 4.0
# To save time and memory, a profile is summed over neighbouring bins until it has no more than about this many points.
_PROFILE_POINTS = 1 << 16


def fit_with_estimated_psd(
    regression: Regression,
    first: Spectrum,
    model: Callable[[Spectrum], Precision],
    max_iterations: int,
    rng: np.random.Generator,
    smoother: Smoother,
    extrapolate: bool = False,
) -> NoiseFit:
    """Estimate the PSD and the coefficients in turn, and return the GLS fit under the final PSD.

    The fit is that of `regression.residual` on `regression.basis`. `regression.to_fit` converts it to the problem's own
    parameters and units.

    first: the PSD of the residual to start from. It is not used if `regression.noise` holds one.
    model: turns a PSD into an inverse covariance, always of the same size.
    max_iterations: the most updates of the PSD. They also stop when the compute budget is spent. In either case the
        fit's `converged` is false.
    rng: draws the simulated noise that measures η.
    smoother: makes a PSD from a periodogram.
    extrapolate: over-relax the first updates. That saves iterations, but takes the PSD out of a parametric family.
    """
    regression.require_spectrum()
    spectrum = regression.noise or first
    accuracy = regression.accuracy
    observed = int(np.count_nonzero(regression.valid))
    extra_variances, psd_floor = split_white_noise(regression, spectrum)
    solver = GapSolver(model(spectrum), regression.valid, accuracy=accuracy, white=extra_variances)
    updater = _PsdUpdater(regression, solver, rng, smoother, extrapolate, psd_floor)
    rows = solver.pad(regression.basis, regression.residual)
    coefficients = np.zeros(len(regression.basis))
    interval = refit_interval(accuracy, regression.cycles)

    iterations = 0
    converged = False
    while not converged and iterations < max_iterations:
        if iterations > 0 and accuracy.compute_budget.exhausted:
            break
        tolerance = psd_iteration_tolerance(accuracy, observed, regression.cycles, first=spectrum is first)
        if updater.fit_is_outdated or updater.fit_absorbs_a_band or iterations % interval == 0:
            solution = solver.regress(rows, absolute=tolerance.chi2, relative=tolerance.fraction)
            coefficients += solution.coefficients
            updater.measure_regressors(rows[:-1], solution.covariance)
        else:
            solver.fill(rows[-1:], absolute=tolerance.chi2)
        spectrum, converged = updater.update(rows[-1], tolerance.chi2)
        solver.precision = model(updater.working_psd)
        iterations += 1

    if spectrum is not updater.working_psd:
        solver.precision = model(spectrum)
    solver.converged = True  # if an early, rough solve failed, the later ones have made up for it
    # `model` may only approximate the PSD that it is given. The fit must report the PSD that it really assumes.
    circulant = solver.precision.circulant
    if not _matches_spectrum(circulant, spectrum, regression.fs):
        spectrum = spectrum_of(circulant, regression.fs)
    noise = Noise(spectrum.times(regression.scale**2), solver, regression.fs, regression.scale, accuracy, converged)
    return evolve(noise.fit(regression, rows, coefficients), iterations=iterations)


def spectrum_of_filled(power: Floats, observed: int, fs: float, size: int) -> Spectrum:
    """Return a rough PSD from one filled residual, taking η to be observed/size at every frequency.

    power: the squared modulus of the residual's real FFT, of length `size`, at the sampling rate `fs` in Hz.
    observed: how many of the `size` samples were observed, rather than filled.
    """
    return smooth_spectrum(2 / (fs * size) * power, np.full(len(power), observed / size), fs / size)


def spectrum_of(circulant: Circulant, fs: float) -> Spectrum:
    """Return the PSD that an inverse covariance stands for, at the sampling rate `fs` in Hz."""
    return Spectrum(spectrum_frequencies(circulant.size, fs), 2 / (fs * circulant.weight))


def _matches_spectrum(circulant: Circulant, spectrum: Spectrum, fs: float) -> bool:
    """Return whether an inverse covariance has exactly the PSD `spectrum`, judged at up to 64 frequencies."""
    bins = np.unique(np.geomspace(1, len(circulant.weight) - 1, 64).astype(np.intp))
    return bool(np.allclose(circulant.weight[bins] * spectrum(bins * fs / circulant.size) * fs / 2, 1))


@define(eq=False)
class _PsdUpdater:
    """Takes steps 2 and 3 of the iteration, and holds what they carry from one iteration to the next.

    regression: the problem being fitted.
    solver: the gap solver, whose `precision` holds the current PSD.
    rng: draws the simulated noise that measures η.
    smoother: makes a PSD from a periodogram.
    extrapolate: whether the first updates are over-relaxed.
    psd_floor: the least density that the samples' measurement uncertainties allow, or 0.
    working_psd: the PSD for the next iteration: the latest estimate, without any narrow peak on a signal. Under such a
        peak, errors of the fit and the solver cost no χ², so they would stay in the residual and renew the peak for
        ever. A true peak is found again at each iteration.
    fit_is_outdated: at some signal, the PSD has a narrow peak or is far from the one of the regressors' last fit.
    fit_absorbs_a_band: the regressors remove much of the noise in a whole band. The PSD there would oscillate for ever
        unless they were fitted again at every iteration.
    """

    regression: Regression
    solver: GapSolver
    rng: np.random.Generator
    smoother: Smoother
    extrapolate: bool
    psd_floor: float
    working_psd: Spectrum = field(init=False)
    fit_is_outdated: bool = field(init=False, default=False)
    fit_absorbs_a_band: bool = field(init=False, default=False)
    # ln S at the profiles' frequencies, when the regressors were last fitted.
    _log_psd_at_last_fit: Floats | float = field(init=False, default=0.0)
    # The unit white noise from which every iteration's simulations are made, shape (simulations, FFT length).
    _white_draws: Floats | None = field(init=False, default=None)
    # What the simulations' gaps were last filled with. The next solve starts from it.
    _last_simulated_fill: Floats | float = field(init=False, default=0.0)
    # The latest estimate of the PSD.
    _last_psd: Spectrum | None = field(init=False, default=None)
    # The leverage h in each frequency bin.
    _leverage: Floats | float = field(init=False, default=0.0)
    # The profile of each signal. Each sums to 1.
    _profiles: list[Floats] = field(init=False, factory=list)
    # The number of frequency bins that are summed into one point of a profile.
    _bins_per_point: int = field(init=False, default=1)
    # The number of calls of `update` so far.
    _iterations: int = field(init=False, default=0)

    def update(self, residual: Floats, chi2: float) -> tuple[Spectrum, bool]:
        """Return a better PSD, and whether the iteration has converged.

        residual: the filled residual, shape (size,).
        chi2: the tolerance to which the solver has just filled it, in units of χ².
        """
        self._iterations += 1
        retained = self._retained_fraction(chi2)
        spectrum = self._smooth_periodogram(residual, retained)

        # A starting PSD that came with the problem is the result of an earlier fit, so it counts as one update.
        earlier_updates = self._iterations - 1 if self.regression.noise is None else self._iterations
        is_extrapolated = earlier_updates <= 1 and self.extrapolate
        if is_extrapolated:
            # The fill assumes the current PSD, so the first update goes only the fraction η of the way to the fixed
            # point. The second was measured to go √η.
            spectrum = self._extrapolate(spectrum, retained if earlier_updates == 0 else np.sqrt(retained))
        if self.psd_floor:
            spectrum = Spectrum(spectrum.frequencies, np.maximum(spectrum.density, self.psd_floor))

        frequencies = self._profile_frequencies()
        log_psd = np.log(spectrum(frequencies))  # before any damping, so that convergence is judged on the whole step
        previous = self._last_psd or self.regression.noise
        if previous is not None and self._iterations >= _DAMP_FROM:
            spectrum = _geometric_mean(spectrum, previous)
        self._last_psd = spectrum
        self._set_working_psd(spectrum, frequencies, log_psd)
        if previous is None:
            return spectrum, False

        last_change = np.abs(log_psd - np.log(previous(frequencies)))
        sigma_change = self._predict_sigma_change(last_change, retained[:: self._bins_per_point], is_extrapolated)
        tolerance = self.regression.accuracy.spectrum if self._iterations < _RELAX_FROM else _RELAXED_TOLERANCE
        return spectrum, bool(sigma_change < tolerance)

    def measure_regressors(self, regressors: Floats, covariance: Floats) -> None:
        """Record the leverage h and the signals' profiles of a new fit, and the PSD under which it was made.

        regressors: the filled rows of the regression's basis, shape (k, size).
        covariance: the covariance of their coefficients, shape (k, k).
        """
        precision = self.solver.precision
        dtype = precision.circulant.enough_for(_POWER_ERROR)
        regressors = self._stationary_part(regressors)
        # The columns of this factor combine the regressors into series that are orthonormal under the inverse
        # covariance. The sum of those series' whitened periodograms is the leverage.
        cholesky = np.linalg.cholesky(covariance)
        powers = np.array(
            [precision.whitened_power((column @ regressors).astype(dtype)).astype(dtype) for column in cholesky.T]
        )
        self._leverage = powers.sum(axis=0)
        bins = powers.shape[1]
        self._bins_per_point = max(1, bins // _PROFILE_POINTS)
        # Each orthonormal series contributes a part of a signal's variance. The signal's profile is close to the mean
        # of their periodograms, weighted by those parts.
        variance_parts = (self.regression.to_values[self.regression.signals] @ cholesky) ** 2
        profiles = variance_parts @ np.add.reduceat(powers, np.arange(0, bins, self._bins_per_point), axis=1)
        self._profiles = list(profiles / profiles.sum(axis=1, keepdims=True))
        weight = precision.circulant.weight[:: self._bins_per_point]
        self._log_psd_at_last_fit = np.log(2 / (self.regression.fs * weight))

    def _smooth_periodogram(self, residual: Floats, retained: Floats) -> Spectrum:
        """Return the smoothed PSD of the filled `residual`, given η in each bin. Also set `fit_absorbs_a_band`."""
        precision = self.solver.precision
        circulant = precision.circulant
        fs = self.regression.fs
        observed_fraction = 1 - len(self.solver.missing) / precision.size  # which is about the average of η
        band_leverage = ndimage.minimum_filter1d(self._leverage + np.zeros(len(retained)), _ABSORBED_BAND_BINS)
        top_up_level = _EM_TOP_UP_LEVEL * observed_fraction
        self.fit_absorbs_a_band = bool(np.any(band_leverage > top_up_level))
        top_up = np.maximum(top_up_level - np.maximum(retained - band_leverage, 0), 0)
        effective_dof = np.maximum(retained - self._leverage, MIN_EFFECTIVE_DOF * observed_fraction) + top_up
        power = precision.whitened_power(self._stationary_part(residual[None]))[0]
        power = 2 / fs * (power + top_up) / circulant.weight  # from a multiple of the current PSD to a density
        return self.smoother(power, effective_dof, fs / circulant.size)

    def _extrapolate(self, spectrum: Spectrum, progress: Floats) -> Spectrum:
        """Return the PSD that the updates would lead to, if the last one went the fraction `progress` of the way.

        The last update led from the solver's current PSD to `spectrum`. `progress` has a value for each frequency bin.
        """
        circulant = self.solver.precision.circulant
        fs = self.regression.fs
        bins = np.rint(spectrum.frequencies * circulant.size / fs).astype(np.intp)
        ratio = spectrum.density * circulant.weight[bins] * fs / 2  # the new PSD over the current one
        stretch = 1 / np.maximum(progress[bins], 1 / _MAX_EXTRAPOLATION)
        # A rise is extrapolated linearly, and a fall geometrically, which keeps the PSD positive.
        final_ratio = np.where(ratio > 1, 1 + stretch * (ratio - 1), ratio**stretch)
        correction = np.maximum(final_ratio / ratio, 1 / _MAX_EXTRAPOLATION)
        return Spectrum(spectrum.frequencies, spectrum.density * correction)

    def _predict_sigma_change(self, last_change: Floats, retained: Floats, is_extrapolated: bool) -> float:
        """Return the largest fraction by which further iterations are expected to change a signal's error bar.

        last_change: |Δ ln S| in the last update, at the profiles' frequencies.
        retained: η at those frequencies.
        is_extrapolated: whether the last update was extrapolated.
        """
        # Each update goes the fraction η of the way, so (1 − η)/η times the last change is still to come. After an
        # extrapolated update, 1 − η times it is.
        progress = 1 if is_extrapolated else retained.clip(MIN_EFFECTIVE_DOF)
        remaining = np.clip((1 - retained) / progress, *_REMAINING_CHANGE_BOUNDS)
        at_signals = self._largest_at_signals(last_change * remaining)
        # Away from the signals, the PSD matters to them only through the gaps.
        elsewhere = np.mean(last_change * (1 - retained)) / 3
        return float(max(at_signals, elsewhere) / 2)  # σ goes as √S

    def _set_working_psd(self, spectrum: Spectrum, frequencies: Floats, log_psd: Floats) -> None:
        """Set `working_psd` to `spectrum`, or to a PSD without the narrow peaks on signals. Set `fit_is_outdated` too.

        log_psd: ln S of the newest, undamped estimate, at the profiles' `frequencies` in Hz.
        """
        peak_heights = narrow_peak_heights(log_psd, MAX_LINE_BINS)
        profiles_on_peaks = [profile for profile in self._profiles if profile @ peak_heights > np.log(_PEAK_RATIO)]
        if profiles_on_peaks:
            at_signals = np.any([profile > profile.max() / 10 for profile in profiles_on_peaks], axis=0)
            near_signals = ndimage.maximum_filter1d(at_signals, MAX_LINE_BINS)
            positive_frequencies = frequencies.clip(frequencies[1] / 4)
            self.working_psd = Spectrum(positive_frequencies, np.exp(log_psd - peak_heights * near_signals))
            self.fit_is_outdated = True
        else:
            self.working_psd = spectrum
            change_since_fit = self._largest_at_signals(np.abs(log_psd - self._log_psd_at_last_fit))
            self.fit_is_outdated = change_since_fit > np.log(_REFIT_PSD_RATIO)

    def _profile_frequencies(self) -> Floats:
        """Return the frequency in Hz of each point of a profile, which is the middle of the bins that it sums."""
        circulant = self.solver.precision.circulant
        first_bins = np.arange(0, len(circulant.weight), self._bins_per_point)
        return (first_bins + (self._bins_per_point - 1) / 2) * self.regression.fs / circulant.size

    def _largest_at_signals(self, values: Floats) -> float:
        """Average `values` over frequency with each signal's profile as the weight. Return the largest mean, or 0."""
        return max((float(profile @ values) for profile in self._profiles), default=0.0)

    def _stationary_part(self, rows: Floats) -> Floats:
        """Return the conditional mean of the stationary noise in the filled `rows`, shape (r, size).

        That is the rows themselves, unless each sample also has a white variance of its own, which is filtered out.
        """
        if self.solver.white is None:
            return rows
        return convolve(self.solver.weigh(rows, 1e-4), 1 / self.solver.precision.circulant.weight, self.solver.size)

    def _retained_fraction(self, chi2: float) -> Floats:
        """Return η(f), the fraction of the noise's power that survives conditional-mean filling, in each frequency bin.

        It is estimated by Monte Carlo: simulate noise from the current PSD, mask it, fill it, and compare the
        periodograms. Every iteration uses the same white noise (common random numbers). That keeps the iteration
        deterministic, and lets each solve start from the last one's result. `chi2` is the solver's tolerance.
        """
        precision = self.solver.precision
        circulant = precision.circulant
        missing = self.solver.missing
        size = circulant.size
        if self._white_draws is None:
            count = int(np.clip(_SIMULATED_SAMPLES // size, 1, _MAX_SIMULATIONS))
            self._white_draws = self.rng.standard_normal((count, size), np.float32)
        white = self._white_draws.astype(circulant.enough_for(0.1 / size), copy=False)
        noise = circulant.colour(white)[:, : precision.size]
        filled = noise.copy()
        filled[:, missing] = self._last_simulated_fill
        self.solver.fill(filled, absolute=max(chi2, size / _SAMPLES_PER_CHI2))
        self._last_simulated_fill = filled[:, missing]
        filled = self._stationary_part(filled)

        def mean_power(rows: Floats) -> Floats:
            """Return the whitened periodogram of `rows`, averaged over the simulations."""
            dtype = circulant.enough_for(_POWER_ERROR)
            return np.asarray(precision.whitened_power(rows.astype(dtype)).mean(axis=0))

        retained = mean_power(filled)
        lost = mean_power(noise - filled)
        if self.solver.white is not None:
            # Filling is then no orthogonal projection, so the two powers do not add up to the total. Take η from the
            # cross-spectrum of the noise with its filled version, which follows from the three powers.
            total = mean_power(noise)
            cross_power = (total + retained - lost) / 2
            lost = (total - retained + lost) / 2
            retained = np.maximum(cross_power, 0)
        simulations = len(filled)
        min_width = _MIN_VALUES_PER_GROUP // simulations
        starts = frequency_groups(len(retained), lambda start: max(min_width, start // _GROUP_WIDTH_DIVISOR))
        fraction = _average_power_ratio(retained, retained + lost, circulant.weight, starts, simulations)
        return fraction * precision.size / size


def _geometric_mean(one: Spectrum, other: Spectrum) -> Spectrum:
    """Return the geometric mean of two PSDs, tabulated at the frequencies of both."""
    frequencies = np.union1d(one.frequencies, other.frequencies)
    return Spectrum(frequencies, np.sqrt(one(frequencies)) * np.sqrt(other(frequencies)))


def _average_power_ratio(retained: Floats, total: Floats, weight: Floats, starts: Indices, simulations: int) -> Floats:
    """Return retained/total power in each frequency bin, with both summed over groups of bins to lessen the scatter.

    Within a group, bins whose PSD is far higher or lower than the rest get a ratio of their own. Filling removes more
    of the power in a notch of the PSD than beside it. If that were taken for a true lack of power, the notch would
    deepen without end.

    retained, total: the periodograms of the filled and of the complete noise, each averaged over the `simulations`.
    weight: the inverse of the PSD in each bin, in any unit.
    starts: the first bin of each group.
    """
    lengths = np.diff(starts, append=len(retained))
    levels = np.log(weight, dtype=np.float32) / np.float32(np.log(_CLASS_PSD_RATIO))  # one unit for each class
    group_ratios = np.add.reduceat(retained, starts) / np.add.reduceat(total, starts)
    ratios = np.repeat(group_ratios, lengths).astype(float)
    level_ranges = np.maximum.reduceat(levels, starts) - np.minimum.reduceat(levels, starts)
    for group in np.flatnonzero(level_ranges > 1):
        bins = slice(starts[group], starts[group] + lengths[group])
        _, classes = np.unique(np.rint(levels[bins] - levels[bins].mean()), return_inverse=True)
        class_ratios = np.bincount(classes, retained[bins]) / np.bincount(classes, total[bins])
        # Shrink each class's ratio towards the group's, by a weighted geometric mean.
        class_values = simulations * np.bincount(classes)
        class_weights = class_values / (class_values + _GROUP_PRIOR_VALUES)
        corrections = (class_ratios / max(ratios[bins.start], 1e-9)) ** class_weights
        ratios[bins] *= corrections[classes]
    return ratios
