"""The lines that have been found, fitted together by exact GLS, and the equations of a sinusoid beside them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Complexes, Floats
from microscope_core.data.spectrum import Spectrum
from microscope_core.series.scan.any_times.sweep import OVERSAMPLING, Sweep, orthonormalising
from microscope_core.series.scan.line_fit import COLUMNS
from microscope_core.series.scan.periodogram import Equations
from microscope_core.series.scan.scatter import SIDELOBES, Scatter, excess_of
from microscope_core.series.scan.statistics import local_maxima

# A frequency is tuned until it moves by under so many σ, by at most so many bins a step.
_MISTUNED, _LONGEST_TUNING, _MOST_TUNINGS = 0.05, 0.1, 8
# A peak halfway between two frequencies of the grid keeps cos²(π/8) of its χ² at least, so any that is within this
# share of the highest may be the highest. So many of them are followed to their summits, and so many solved exactly.
RIVAL, _MOST_RIVALS, _EXACT_RIVALS = 0.8, 30, 8
# The scatter of χ² is measured if there are so many independent frequencies.
_FEWEST_BINS = 24
# A residual this small beside the series is the rounding of the lines' phases.
_ROUNDING = 1e-9
# A wait this many times the usual one is a pause. Those frequencies are coupled if pauses leave under this share.
_PAUSE, _MOSTLY_BUSY = 10, 0.9


@frozen(eq=False)
class Line:
    """columns: the cosine, the sine, and their derivative by frequency, per bin and per unit of amplitude."""

    frequency: float
    values: Floats
    columns: Floats
    images: Floats

    @classmethod
    def of(cls, sweep: Sweep, frequency: float, values: Floats) -> Self:
        times, (along, across) = sweep.clock.times, values / np.hypot(*values)
        cos, sin = np.cos(2 * np.pi * frequency * times), np.sin(2 * np.pi * frequency * times)
        turning = 2 * np.pi * (times - sweep.precisions @ times) / sweep.clock.span
        columns = np.array([cos, sin, turning * (across * cos - along * sin)])
        return cls(frequency, values, columns, sweep.projected(columns))


@frozen(eq=False, slots=False)
class Lines:
    """residual: P times it. coefficients, gram, covariance: of the lines' columns. given: the noise is a model."""

    sweep: Sweep
    lines: tuple[Line, ...]
    coefficients: Floats
    gram: Floats
    covariance: Floats
    residual: Floats
    given: bool

    @classmethod
    def of(cls, sweep: Sweep, lines: Sequence[Line], *, given: bool, mistuned: float = _MISTUNED) -> Self:
        """With their frequencies tuned, by Gauss–Newton steps, to `mistuned` σ."""
        lines, span, middle = list(lines), sweep.clock.span, sweep.precisions @ sweep.clock.times
        for _ in range(_MOST_TUNINGS):
            fitted = cls._solved(sweep, lines, given)
            for index, line in enumerate(fitted.lines):
                cos, sin, slope = fitted.coefficients[COLUMNS * index : COLUMNS * (index + 1)]
                shift = np.clip(slope / np.hypot(cos, sin), -_LONGEST_TUNING, _LONGEST_TUNING) / span
                # The phase stays as it is in the middle of the record.
                turned = (cos + 1j * sin) * np.exp(2j * np.pi * shift * middle)
                if abs(shift) > mistuned * fitted.frequency_sigma(index) and line.frequency + shift > 0.5 / span:
                    lines[index] = Line.of(sweep, line.frequency + shift, np.array([turned.real, turned.imag]))
            if tuple(lines) == fitted.lines:
                break
        return fitted

    @classmethod
    def _solved(cls, sweep: Sweep, lines: Sequence[Line], given: bool) -> Self:
        """What is known of the lines is taken off first, since a solver's error is a share of what it is given."""
        columns, images = (
            np.array([getattr(line, part) for line in lines]).reshape(-1, len(sweep.y))
            for part in ("columns", "images")
        )
        start = np.array([(*line.values, 0.0) for line in lines]).ravel()
        residual, gram = sweep.projected((sweep.y - start @ columns)[None])[0], columns @ images.T
        covariance = (mix := orthonormalising(gram)).T @ mix
        step = covariance @ columns @ residual
        return cls(sweep, tuple(lines), start + step, gram, covariance, residual - step @ images, given)

    def with_line(self, frequency: float) -> Self:
        values = self.equations(np.array([frequency]), exactly=True).solved().values[0]
        return self.of(self.sweep, [*self.lines, Line.of(self.sweep, frequency, values)], given=self.given)

    @classmethod
    def anew(cls, sweep: Sweep, lines: Sequence[Line], *, given: bool) -> Self:
        """Of lines that were found in another noise."""
        return cls.of(sweep, [Line.of(sweep, line.frequency, line.values) for line in lines], given=given)

    @property
    def leave_only_rounding(self) -> bool:
        left = self.sweep.y - self.coefficients @ np.array([line.columns for line in self.lines]).reshape(
            -1, len(self.residual)
        )
        left -= self.sweep.images @ left @ self.sweep.basis
        return bool(self.sweep.precisions @ left**2 < _ROUNDING**2 * (self.sweep.precisions @ self.sweep.y**2))

    def frequency_sigma(self, line: int) -> float:
        first = COLUMNS * line
        amplitude = np.hypot(*self.coefficients[first : first + 2])
        return float(np.sqrt(abs(self.covariance[first + 2, first + 2])) / amplitude / self.sweep.clock.span)

    def equations(self, frequencies: Floats, without: int | None = None, *, exactly: bool = False) -> Equations:
        """Beside every line, or as if the one `without` had not been fitted. They trust the noise as it was learnt."""
        images = np.array([line.images for line in self.lines]).reshape(-1, len(self.residual))
        gram, residual = self.gram, self.residual
        if without is not None:
            own = np.arange(len(gram)) // COLUMNS == without
            mix = orthonormalising(gram[np.ix_(~own, ~own)])
            taken = mix.T @ mix @ gram[np.ix_(~own, own)] @ self.coefficients[own]
            residual = residual + self.coefficients[own] @ images[own] - taken @ images[~own]
            gram, images = gram[np.ix_(~own, ~own)], images[~own]
        return self.sweep.equations(frequencies, residual, orthonormalising(gram) @ images, exactly=exactly)

    def calibrated(self, equations: Equations) -> Equations:
        """With the scatter that the data show."""
        factor = 1 / self.excess(equations.cycles / (2 * self.sweep.clock.top))
        parts = ("numerator", "hermitian", "symmetric", "whole")
        return evolve(equations, **{name: getattr(equations, name) * factor for name in parts})

    def summits(self, heights: Floats, without: int | None = None) -> tuple[Floats, Floats]:
        """The frequencies and the exact χ² of the peaks of `heights`, on the grid, that may be the highest."""
        frequencies, places = self.sweep.clock.frequencies, local_maxima(heights)[:_MOST_RIVALS]
        found = frequencies[places[heights[places] >= RIVAL * heights[places[0]]]]
        for step in (frequencies[0] / 2, frequencies[0] / 16):
            trials = (found + step * np.array([[-1], [0], [1]])).ravel()
            low, top, high = self.equations(trials, without).chi2.reshape(3, -1)
            shifts = np.divide(
                high - low, 2 * (2 * top - low - high), out=np.zeros(len(top)), where=2 * top > low + high
            )
            found = found + step * np.where((low > 0) & (high > 0), shifts.clip(-1.5, 1.5), 0)
        found = found[np.argsort(-top)[:_EXACT_RIVALS]]
        chi2 = self.equations(found, without, exactly=True).chi2
        return found[np.argsort(-chi2)], -np.sort(-chi2)

    @cached_property
    def on_grid(self) -> Equations:
        return self.equations(self.sweep.clock.frequencies)

    @cached_property
    def excess(self) -> Spectrum:
        """Measured at frequencies as far apart as the time that was spent observing makes them independent."""
        clock, equations = self.sweep.clock, self.on_grid
        waits = np.diff(np.unique(clock.times))
        busy = np.minimum(waits, _PAUSE * np.quantile(waits, 0.6)).sum()
        every = max(round(1 / (busy * clock.frequencies[0])), OVERSAMPLING)
        if np.count_nonzero(equations.chi2[every - 1 :: every]) < _FEWEST_BINS:
            return Spectrum(np.ones(1), np.ones(1))
        half = np.pad(self.window, (0, SIDELOBES * every))[: SIDELOBES * every]
        modes = equations.numerator / np.sqrt(np.maximum(equations.hermitian, equations.least))
        window, coupled = np.r_[half[::-1].conj(), 1, half], busy < _MOSTLY_BUSY * clock.span
        scatter = Scatter(equations.chi2, modes, window, every, clock.length, coupled)
        return excess_of(scatter, clock.length // every, given=self.given)

    @cached_property
    def window(self) -> Complexes:
        """What a line of unit amplitude shows at each of the grid's frequencies from itself."""
        return np.asarray(self.sweep.clock.transform(self.sweep.precisions[None], self.sweep.clock.frequencies)[0])
