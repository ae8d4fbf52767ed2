"""Learning the noise spectrum of a series with gaps."""

import numpy as np
from attrs import define, field

from microscope_core.data.arrays import Floats
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.gaps import GapSolver
from microscope_core.numerics.regression import Regression
from microscope_core.numerics.smoothing import smooth_spectrum

LEAST_EXPOSURE = 0.02
_PATIENCE = 6


@define(eq=False)
class SpectrumLearner:
    """Steps towards the spectrum of greatest penalised likelihood.

    The periodogram P of the conditionally filled residual has mean S (η − h). η(f) is the share of the noise that a
    conditional mean keeps, measured on simulated noise; h(f) is the share that the fit itself removes.
    Expectation-maximisation adds the unseen power S (1 − η + h) to P and smooths the sum. Dividing P by η − h has
    the same fixed point, and reaches it in a few steps however much is missing.
    """

    regression: Regression
    solver: GapSolver
    rng: np.random.Generator
    _white: Floats | None = field(init=False, default=None)
    _guess: Floats | float = field(init=False, default=0.0)
    _last: Spectrum | None = field(init=False, default=None)
    _steps: int = field(init=False, default=0)

    def update(self, rows: Floats, covariance: Floats) -> tuple[Spectrum, bool]:
        """A better spectrum, and whether it is so near the last that no error bar would move by 2 %.

        Takes the rows that `solver.regress` has just filled, and the covariance that it gave.
        """
        precision, fs = self.solver.precision, self.regression.fs
        weight, size = precision.circulant.weight, precision.circulant.size
        leverage = sum(precision.whitened_power(mix @ rows[:-1]) for mix in np.linalg.cholesky(covariance).T)
        exposure = np.maximum(self._kept_share() - leverage, LEAST_EXPOSURE)
        spectrum = smooth_spectrum(2 / fs * precision.whitened_power(rows[-1]) / weight, exposure, fs / size)
        self._steps += 1
        if self._last is None:
            self._last = self.regression.noise
        if self._last is None:
            self._last = spectrum
            return spectrum, False

        frequencies = np.fft.rfftfreq(size, 1 / fs)
        moved = np.abs(np.log(spectrum(frequencies) / self._last(frequencies)))
        wanted = self.regression.to_values[self.regression.signals] @ covariance
        informing = (precision.whitened_power(mix @ rows[:-1]) for mix in wanted)
        change = max([moved.mean() / 2, *(part @ moved / part.sum() for part in informing)])
        # A marginal line can come and go for ever; by then the spectrum is as good as the data allow.
        settled = change < (0.035 if self._steps < 2 * _PATIENCE else 0.2)
        if self._steps >= _PATIENCE:
            knots = np.union1d(spectrum.frequencies, self._last.frequencies)
            spectrum = Spectrum(knots, np.sqrt(spectrum(knots)) * np.sqrt(self._last(knots)))
        self._last = spectrum
        return spectrum, bool(settled)

    def _kept_share(self) -> Floats:
        """η. The same white noise serves every step, so that the iteration is deterministic and starts warm."""
        precision, missing = self.solver.precision, self.solver.missing
        size = precision.circulant.size
        if self._white is None:
            self._white = self.rng.standard_normal((int(np.clip((1 << 18) // size, 1, 16)), size))
        noise = precision.circulant.colour(self._white)[:, : precision.size]
        filled = noise.copy()
        filled[:, missing] = self._guess
        self.solver.fill(filled, absolute=min(10.0, size / 1000))
        self._guess = filled[:, missing]
        kept, lost = (precision.whitened_power(rows).mean(axis=0) for rows in (filled, noise - filled))
        starts = [0]
        while starts[-1] + 2 * (width := max(48 // len(filled), starts[-1] // 8)) < len(kept):
            starts.append(starts[-1] + width)
        share = np.add.reduceat(kept, starts) / np.add.reduceat(kept + lost, starts)
        return np.repeat(share * precision.size / size, np.diff(starts, append=len(kept)))
