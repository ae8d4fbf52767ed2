"""Learning the noise spectrum of a series with gaps."""

from collections.abc import Callable

import numpy as np
from attrs import define, field
from scipy import ndimage

from microscope_core.data.arrays import Floats
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.bands import frequency_groups
from microscope_core.numerics.gaps import LONG, GapSolver
from microscope_core.numerics.regression import Regression
from microscope_core.numerics.smoothing import smooth_spectrum

# From a periodogram, its exposure and the spacing of its bins.
Smoother = Callable[[Floats, Floats, float], Spectrum]

# A bin that keeps less of the noise than this says nothing of it, and dividing by less would only magnify rounding.
LEAST_EXPOSURE = 0.02
# A few steps are usual. From this one on, each spectrum is averaged with the last, so that an oscillation dies out.
_PATIENCE = 6
# The change of ln S at which it has settled. The next change is under half of this one, and σ goes as √S, so 0.08
# leaves 2 % in an error bar. A marginal line can come and go for ever, though; after twice the patience, the spectrum
# is as good as the data allow, and 6 % is accepted.
_SETTLED, _SETTLED_LATE = 0.08, 0.25
# In a long series the change counts by 1 − η, but by no less than this. On the reference cases, 2 % is then left too.
_LEAST_LEFT = 1 / 3
# Its first steps are also lengthened, by up to this factor. Later ones would overshoot.
_MOST_LENGTHENED = 2.0
# The regressors' leverage costs a transform each, and hardly changes once the spectrum is near. It is measured in the
# first step, in a short series in the second too, and then once in so many.
_LEVERAGE_EVERY = 4
# η is measured on this many samples of simulated noise, in up to 16 series, which holds its error to about a per cent
# in the wide groups. A group has at least 48 values, and is an eighth of its own frequency wide.
_SIMULATED_SAMPLES, _MOST_SIMULATIONS = 1 << 17, 16
_FEWEST_IN_GROUP, _GROUPS_PER_FREQUENCY = 48, 8
# The simulated noise is filled to this χ², or to a thousandth of its own if that is less.
_SIMULATED_CHI2, _SAMPLES_PER_CHI2 = 30.0, 1000
# In a long series, all of the first round may be so many times rougher.
ROUGHER_IF_LONG = 4
# The kept and the lost power add up to the whole, to a per cent. If they exceed it by this share, the fill has failed.
_MOST_EXCESS = 0.04
# Powers that are only averaged may have this relative error, which lets them be taken in single precision.
_POWER_ERROR = 1e-4
# A signal sits on a peak if the spectrum there is this many times that within so many bins of it.
_PEAK, _PEAK_REACH = 4.0, 24
# A signal's information is kept at no more than about this many frequencies.
_PROFILE_BINS = 1 << 16


@define(eq=False)
class SpectrumLearner:
    """Steps towards the spectrum of greatest penalised likelihood.

    The periodogram P of the conditionally filled residual has mean S (η − h). η(f) is the share of the noise that a
    conditional mean keeps, measured on simulated noise; h(f) is the share that the fit itself removes.
    Expectation-maximisation adds the unseen power S (1 − η + h) to P and smooths the sum. Dividing P by η − h has
    the same fixed point, and reaches it in a few steps however much is missing.

    on_a_peak: the last spectrum has a narrow peak at a signal's frequency.
    """

    regression: Regression
    solver: GapSolver
    rng: np.random.Generator
    smoother: Smoother = smooth_spectrum
    on_a_peak: bool = field(init=False, default=False)
    _white: Floats | None = field(init=False, default=None)
    _guess: Floats | float = field(init=False, default=0.0)
    _last: Spectrum | None = field(init=False, default=None)
    _leverage: Floats | float = field(init=False, default=0.0)
    _profiles: list[Floats] = field(init=False, factory=list)
    _block: int = field(init=False, default=1)
    _steps: int = field(init=False, default=0)

    @property
    def is_long(self) -> bool:
        """Long, and with no signal among the lowest frequencies, where a few bins decide its error."""
        return len(self.regression.valid) >= LONG and self.solver.precision.size < 2 * len(self.regression.valid)

    def update(self, rows: Floats, covariance: Floats) -> tuple[Spectrum, bool]:
        """A better spectrum, and whether it is so near the last that a further step would move no error bar by 2 %.

        Takes the rows that `solver.regress` has just filled, and the covariance that it gave.
        """
        precision, fs = self.solver.precision, self.regression.fs
        circulant = precision.circulant
        self._steps += 1
        if self._steps == 1 or (self._steps - (0 if self.is_long else 2)) % _LEVERAGE_EVERY == 0:
            self._measure_regressors(rows[:-1], covariance)
        share = self._kept_share()
        exposure = np.maximum(share - self._leverage, LEAST_EXPOSURE)
        power = 2 / fs * precision.whitened_power(rows[-1]) / circulant.weight
        spectrum = self.smoother(power, exposure, fs / circulant.size)
        if self.is_long and (learnt := self._steps - (self.regression.noise is None)) <= 1:
            spectrum = self._lengthened(spectrum, np.sqrt(share) if learnt else share)
        frequencies = (np.arange(0, len(power), self._block) + (self._block - 1) / 2) * fs / circulant.size
        level = np.log(spectrum(frequencies))
        peaks = level - ndimage.grey_opening(level, (2 * _PEAK_REACH + 1,), mode="nearest")
        self.on_a_peak = any(profile @ peaks > np.log(_PEAK) for profile in self._profiles)
        self._last = self._last or self.regression.noise
        if self._last is None:
            self._last = spectrum
            return spectrum, False

        moved = np.abs(level - np.log(self._last(frequencies)))
        if self.is_long:  # the more of the noise the fill keeps, the less there is left to change
            moved *= np.maximum(1 - share[:: self._block], _LEAST_LEFT)
        change = max([moved.mean() / 2, *(profile @ moved for profile in self._profiles)])
        settled = change < (_SETTLED if self._steps < 2 * _PATIENCE else _SETTLED_LATE)
        if self._steps >= _PATIENCE:
            knots = np.union1d(spectrum.frequencies, self._last.frequencies)
            spectrum = Spectrum(knots, np.sqrt(spectrum(knots)) * np.sqrt(self._last(knots)))
        self._last = spectrum
        return spectrum, bool(settled)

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

    def _measure_regressors(self, regressors: Floats, covariance: Floats) -> None:
        """h, and how each signal's information is spread over frequency."""
        precision = self.solver.precision
        dtype, root = precision.circulant.enough_for(_POWER_ERROR), np.linalg.cholesky(covariance)
        # Columns that are orthonormal under Q; a signal is a mix of them, and its profile near the mix of theirs.
        parts = np.array([precision.whitened_power((mix @ regressors).astype(dtype)).astype(dtype) for mix in root.T])
        self._leverage = parts.sum(axis=0)
        self._block = max(1, parts.shape[1] // _PROFILE_BINS)
        shares = (self.regression.to_values[self.regression.signals] @ root) ** 2
        profiles = shares @ np.add.reduceat(parts, np.arange(0, parts.shape[1], self._block), axis=1)
        self._profiles = list(profiles / profiles.sum(axis=1, keepdims=True))

    def _kept_share(self) -> Floats:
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
        # It need not converge, since the next step starts from here. But its error adds to both powers.
        rough = ROUGHER_IF_LONG if self.is_long and self._steps == 1 and self.regression.noise is None else 1
        for persist in (False, True):
            self.solver.fill(filled, absolute=rough * min(_SIMULATED_CHI2, size / _SAMPLES_PER_CHI2), persist=persist)
            kept, lost = (
                precision.whitened_power(rows.astype(dtype)).mean(axis=0) for rows in (filled, noise - filled)
            )
            if np.mean(kept + lost) < (1 + _MOST_EXCESS) * precision.size / size:
                break
        self._guess = filled[:, missing]
        starts = frequency_groups(
            len(kept), lambda start: max(_FEWEST_IN_GROUP // len(filled), start // _GROUPS_PER_FREQUENCY)
        )
        share = np.add.reduceat(kept, starts) / np.add.reduceat(kept + lost, starts)
        return np.repeat(share * precision.size / size, np.diff(starts, append=len(kept)))
