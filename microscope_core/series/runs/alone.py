"""What each run says by itself. Its weights are the shared fit's, mixed anew to respond to its own regressors."""

from collections.abc import Iterator

import numpy as np
from attrs import frozen
from scipy import fft, special

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.fourier import rfft
from microscope_core.numerics.smoothing import NARROWEST_NOISE, without_lines
from microscope_core.series.checking import checked
from microscope_core.series.runs.offsets import Posed, independent, own_mix

# A run that disagrees leaves a line in the residual, which is then learnt as noise. Its main lobe and first sidelobes
# are so many of the run's own bins wide.
_LINE_BINS = 6


@frozen(eq=False)
class Alone:
    """In the whole design's order, and NaN where the run cannot tell.

    excess: by how many σ the run scatters more at nearby frequencies than its error bar says.
    """

    values: Floats
    sigmas: Floats
    excess: Floats


def line_width(posed: Posed) -> int:
    """In bins of the part's grid, of a line whose phase jumps from run to run."""
    samples = len(posed.problem.y)
    width = max(NARROWEST_NOISE, int(_LINE_BINS * samples / np.median(posed.part.sums(posed.problem.valid))))
    return min(width, samples // 4) | 1


def peak_on_signals(posed: Posed, fit: Fit) -> float:
    """The largest factor that a variance owes to narrow peaks of the spectrum, as runs that disagree would make."""
    assert fit.weights is not None
    samples, fs, weights = len(posed.problem.y), posed.problem.fs, fit.weights[posed.changing]
    lineless = without_lines(fit.noise, samples, fs, line_width(posed))
    return float(np.max(_variances(weights, fit.noise, fs) / _variances(weights, lineless, fs), initial=1))


def each_alone(
    posed: Posed, problem: Problem, fit: Fit, steady: tuple[Problem, Fit], design: Floats
) -> Iterator[Alone]:
    """`fit` is of the part's `problem`. steady: both in stationary noise, with weights and residuals.

    design: all the regressors, laid as the part is.
    """
    (stationary, seen), changing = steady, posed.changing
    assert fit.weights is not None and seen.weights is not None and seen.residuals is not None
    # The spectrum is not all that the shared fit's error bars rest on, and each run's follow those.
    widened = {check.name: check.widened for check in fit.checks}
    quoted = (fit.sigmas / [widened.get(name, 1.0) for name in fit.names]) ** 2
    by_spectrum = np.sum([_variances(seen.weights[:, own], seen.noise, problem.fs) for own in posed.part.stretches], 0)
    for stretch in posed.part.stretches:
        valid, alone = problem.valid[stretch], Alone(*np.full((3, design.shape[1]), np.nan))
        fitted, mix = own_mix(fit.weights[changing, stretch], problem.design[stretch, changing], valid)
        if len(own := changing[fitted]):
            weights, regressors = mix @ seen.weights[changing, stretch], stationary.design[stretch, own]
            steps = weights @ seen.residuals[stretch]
            left = seen.residuals[stretch] - (regressors - regressors[valid].mean(axis=0)) @ steps
            variances = _variances(weights, seen.noise, problem.fs) * quoted[own] / by_spectrum[own]
            found = Fit(steps, np.diag(variances), seen.noise, weights=weights, noise_model=seen.noise_model)
            found = checked(found, Problem(left, regressors, valid, problem.fs), left)
            chances = {check.name: check.p_value for check in found.checks}
            excess = -special.ndtri(np.clip([chances.get(name, np.nan) for name in found.names], 1e-15, 1 - 1e-15))
            told = np.isin(posed.kept[own], _told_apart(design[stretch][valid]))
            places = posed.kept[own][told]
            alone.values[places], alone.sigmas[places] = (fit.values[own] + steps)[told], found.sigmas[told]
            alone.excess[places] = excess[told]
        yield alone


def _told_apart(columns: Floats) -> list[int]:
    """Those that no mix of the others and of an offset can stand for."""
    changes = columns - columns.mean(axis=0)
    if len(kept := independent(changes, columns)) == np.count_nonzero(np.ptp(columns, axis=0)):
        return list(kept)
    return [n for n in kept if len(independent(np.delete(changes, n, 1), np.delete(columns, n, 1))) < len(kept)]


def _variances(weights: Floats, noise: Spectrum, fs: float) -> Floats:
    """Of weights @ noise. Several times their length, since a steep spectrum must be followed within a bin."""
    size = 2 * fft.next_fast_len(2 * weights.shape[1], real=True)
    density = noise(fft.rfftfreq(size, 1 / fs))
    density[[0, -1]] /= 2
    return np.array([np.abs(rfft(row, size)) ** 2 @ density * fs / size for row in weights])
