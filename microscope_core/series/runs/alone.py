"""What each run says by itself. Its weights are the shared fit's, mixed anew to respond to its own regressors."""

from collections.abc import Iterator

import numpy as np
from attrs import evolve, frozen
from scipy import fft

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.fourier import rfft
from microscope_core.numerics.smoothing import NARROWEST_NOISE, without_lines
from microscope_core.series.checking import checked
from microscope_core.series.runs.offsets import Posed, independent

# A run that disagrees leaves a line in the residual, which is then learnt as noise. Its main lobe and first sidelobes
# are so many of the run's own bins wide.
_LINE_BINS = 6


@frozen(eq=False)
class Alone:
    """In the whole design's order, and NaN where the run cannot tell. chances: of the checks of its error bars."""

    values: Floats
    sigmas: Floats
    chances: tuple[float, ...] = ()


def each_alone(
    posed: Posed, problem: Problem, fit: Fit, steady: tuple[Problem, Fit], design: Floats, changing: Flags
) -> Iterator[Alone]:
    """`fit` is of the part's `problem`. steady: both in stationary noise, with weights and residuals.

    design: all the regressors, laid as the part is. changing: those that are not constant within every run.
    """
    stretches, (stationary, seen) = posed.part.stretches, steady
    own = np.flatnonzero(changing[posed.kept])
    assert fit.weights is not None and seen.weights is not None and seen.residuals is not None
    width = max(NARROWEST_NOISE, int(_LINE_BINS * len(problem.y) / np.median(posed.part.sums(problem.valid))))
    noise = without_lines(seen.noise, len(problem.y), problem.fs, min(width, len(problem.y) // 4) | 1)
    # The spectrum is not all that the fit's own error bars rest on, and each run's follow those.
    widened = {check.name: check.widened for check in fit.checks}
    quoted = fit.sigmas[own] / [widened.get(fit.names[index], 1.0) for index in own]
    by_spectrum = sum(_variances(seen.weights[own, stretch], seen.noise, problem.fs) for stretch in stretches)
    for stretch in stretches:
        valid, (values, sigmas) = problem.valid[stretch], np.full((2, len(changing)), np.nan)
        whole, columns = design[stretch][valid], problem.design[stretch][:, own]
        told = np.isin(posed.kept[own], _told_apart(whole))
        if not told.any() or not quoted.all():
            yield Alone(values, sigmas)
            continue
        changes = columns - columns[valid].mean(axis=0)
        fitted = independent(changes[valid], columns[valid])
        basis, triangle = np.linalg.qr(changes[:, fitted])
        response = fit.weights[own, stretch] @ basis / quoted[:, None]
        weights = np.linalg.solve(triangle, np.linalg.pinv(response) / quoted) @ seen.weights[own, stretch]
        steps = weights @ seen.residuals[stretch]
        variances = _variances(weights, noise, problem.fs) * (quoted**2 / by_spectrum)[fitted]
        left = seen.residuals[stretch] - stationary.design[stretch][:, own[fitted]] @ steps
        left -= left[valid].mean() * (problem.times is None)
        piece = Problem(left, stationary.design[stretch][:, own[fitted]], valid, problem.fs)
        alone = evolve(Fit(steps, np.diag(variances), noise), weights=weights, noise_model=seen.noise_model)
        alone, shown = checked(alone, piece, left), told[fitted]
        places = posed.kept[own[fitted]][shown]
        values[places], sigmas[places] = (fit.values[own[fitted]] + steps)[shown], alone.sigmas[shown]
        yield Alone(values, sigmas, tuple(check.p_value for check in alone.checks))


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
    return np.asarray(np.abs(rfft(weights, size)) ** 2 @ density * fs / size)
