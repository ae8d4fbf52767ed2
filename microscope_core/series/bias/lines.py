"""Tests whether a spectral line that the design lacks moves a fitted value.

On complete data, lines at different frequencies do not disturb one another. Gaps that recur, such as one each day, mix
them: an unfitted harmonic then passes for a part of the fitted line. So does a strong line close beside a signal.

1. Screen. A line of amplitude A at the frequency f moves a parameter by up to A |W(f)|, where W is the Fourier
   transform of the parameter's weights ∂θ/∂y. Go on only if that is notable at some peak of the residual's periodogram.
2. Take the highest peaks of the residual as candidates, and compute the normal equations of generalised least squares
   for the design and all the candidates, in the fit's noise without its narrow peaks.
3. Choose among the candidates by stepwise regression, because most are aliases of one another.
4. The bias is the estimator's response to the chosen lines. Report it if it is both significant and material. If an
   alias explains the data as well as a chosen line does, its bias counts too.

The remedy adds those lines to the design. A `Subject` is the fit under test.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy import fft, ndimage

from microscope_core.data.arrays import Complexes, Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import doubt, note
from microscope_core.data.problem import Problem
from microscope_core.numerics.fourier import rfft
from microscope_core.numerics.noise import Noise, pad_periodically
from microscope_core.numerics.nufft import ScatteredTransform
from microscope_core.numerics.regression import Regression
from microscope_core.series.bias.bands import Transforms
from microscope_core.series.bias.finding import MATERIAL_SHIFT, Finding, Subject, describe_shifts, how_to_ask_for

# In σ. The screen passes a peak that could move a value by this much. It is under `MATERIAL_SHIFT`, because a line
# between two bins loses up to a third of its height in each transform, and the fit has absorbed a part of it.
_SCREENING_SHIFT = 0.4
# The screen takes a bin for a peak if its power is this many times the median around it. Noise does so in one bin of
# 4,000.
_PEAK_OVER_MEDIAN = 12.0
# Among many bins noise has higher peaks. Over the median, its highest among N has about the power log₂ N. The screen
# asks for this much more, which noise reaches in one series of 2⁷.
_SCREENING_MARGIN = 7.0
# A candidate needs this much more. Both limits stay under the χ² that a line needs, which is 1.4 times such a power.
_CANDIDATE_MARGIN = 2.0
# The median of the screen is taken over this many bins on each side.
_MEDIAN_BINS = 32
# The screen looks at no more than this many bins for each parameter, those that could move it most.
_MAX_SCREENED_BINS = 32
# The candidates are sought on a grid with this many frequencies to a bin, and are then interpolated by a parabola.
_OVERSAMPLING = 4
# The most candidates. Each costs two solves across the gaps.
_MAX_CANDIDATES = 10
# A line must lower χ² by twice the sum of this margin and ln(bins). Noise does so in one series of e⁶ = 400.
_LINE_MARGIN = 6.0
# A line of fewer cycles than this in the record belongs to the slow noise.
_MIN_CYCLES = 4.0
# A candidate is not a line of its own if the other regressors leave it less than this fraction of its information.
# A second harmonic keeps only a few percent if half of each period is missing.
_MIN_INDEPENDENT_FRACTION = 0.003
# An alias is as good as a chosen line if it leaves at most this much more χ² (3σ), plus this fraction of the χ² that
# the line explains. The fraction allows for the errors of the candidates' frequencies.
_ALIAS_MARGINS = (9.0, 0.02)
# The bias must be this many times its own standard error.
_THRESHOLD_Z = 3.0
# At uneven times the search covers at most this many frequency bins, which bounds its cost for very sparse samples.
_MAX_UNEVEN_BINS = 1 << 18
# The errors that the solver may leave: in the residual as χ², and in each regressor as a fraction of its energy.
_SOLVER_TOLERANCES = (0.1, 1e-4)


def check_lines(subject: Subject, transforms: Transforms | None) -> Finding | None:
    """Return a finding if lines in the residual move a value, and otherwise None.

    transforms: those of the subject, or None if its times are uneven.
    """
    if not _may_matter(subject, transforms):
        return None
    problem = subject.problem
    noise = Noise.of(subject.fit, problem)
    if noise.is_periodic:
        noise = noise.without_lines()
    frequencies = _candidate_frequencies(subject, noise)
    if not len(frequencies):
        return None
    columns = np.vstack([_sinusoids(problem, frequency) for frequency in frequencies]) / subject.scale
    gram = _gram_beside_design(subject, noise, columns)
    chosen = _choose_lines(*gram, threshold=2 * (np.log(_record_length(problem) / 2) + _LINE_MARGIN))
    for lines in _equally_good_choices(*gram, chosen):
        if shifts := _material_shifts(subject, columns, gram[0], lines, noise.unit):
            return _finding_of(problem, np.sort(frequencies[lines]), shifts)
    return None


def _material_shifts(
    subject: Subject, columns: Floats, gram: Floats, lines: list[int], unit: float
) -> dict[int, float]:
    """Return each significant and material bias that these candidate `lines` cause, in σ, by the parameter's index.

    unit: what the residual was divided by in `gram`.
    """
    rows = _rows_of(lines)
    covariance = np.linalg.inv(gram[np.ix_(rows, rows)]) * unit**2
    amplitudes = covariance @ gram[rows, -1] / unit
    # The weights apply to series whose gaps are filled, or are zero there, so the lines need no mask.
    responses = subject.weights[list(subject.sigmas)] @ columns[rows].T
    biases = responses @ amplitudes
    errors = np.sqrt(np.sum(responses @ covariance * responses, axis=1))
    return {
        index: bias / sigma
        for (index, sigma), bias, error in zip(subject.sigmas.items(), biases, errors, strict=True)
        if abs(bias) > max(MATERIAL_SHIFT * sigma, _THRESHOLD_Z * error)
    }


def _sample_times(problem: Problem) -> Floats:
    """Return the time of each sample since the first, in units of the typical step."""
    if problem.times is None:
        return np.arange(float(len(problem.y)))
    return np.asarray((problem.times - problem.times[0]) * problem.fs)


def _record_length(problem: Problem) -> float:
    """Return the duration of the record, in units of the typical step."""
    return float(len(problem.y) if problem.times is None else _sample_times(problem)[-1] + 1)


def _sinusoids(problem: Problem, frequency: float) -> Floats:
    """Return a cosine and a sine, shape (2, n), at `frequency` in cycles per typical step."""
    phases = 2 * np.pi * frequency * _sample_times(problem)
    return np.array([np.cos(phases), np.sin(phases)])


def _transform(problem: Problem, rows: Floats, oversampling: int) -> tuple[Complexes, float]:
    """Return the Fourier transform of each row from zero frequency up, and its spacing in cycles per typical step."""
    length = _record_length(problem)
    if problem.times is None:
        size = fft.next_fast_len(oversampling * int(length), real=True)
        return rfft(rows, size), 1 / size
    unit = max(length / (2 * _MAX_UNEVEN_BINS), 1.0)  # of time, in typical steps
    size = 2 * fft.next_fast_len(int(oversampling * length / unit / 2) + 1, real=True)
    modes = ScatteredTransform(rows * problem.valid, _sample_times(problem) / unit, reach=0.5).on_grid(size)
    return modes, 1 / (size * unit)


def _may_matter(subject: Subject, transforms: Transforms | None) -> bool:
    """Return whether the residual has a peak at which some parameter's weights are large enough to give it a bias."""
    if transforms is None:
        rows = np.vstack([subject.residuals, subject.weights[list(subject.sigmas)]])
        residual, *weights = _transform(subject.problem, rows, oversampling=1)[0]
    else:
        residual, weights = transforms.residual, list(transforms.weights.values())
    if transforms is not None and not subject.valid.all():
        # Filling keeps only the aliases that the fit took for the line. With zeros in the gaps, all of them show.
        with_zeros = rfft(np.where(subject.valid, subject.residuals, 0.0), transforms.size)
        residual = np.where(np.abs(with_zeros) > np.abs(residual), with_zeros, residual)
    power = residual.real**2 + residual.imag**2
    squared_amplitudes = power * (2 / np.count_nonzero(subject.valid)) ** 2
    for of_parameter, sigma in zip(weights, subject.sigmas.values(), strict=True):
        squared_shifts = squared_amplitudes * (of_parameter.real**2 + of_parameter.imag**2)
        bins = np.flatnonzero(squared_shifts > (_SCREENING_SHIFT * sigma) ** 2)
        bins = bins[bins >= _MIN_CYCLES]
        least_power = max(_PEAK_OVER_MEDIAN, np.log2(len(bins) or 1) + _SCREENING_MARGIN)
        for one in bins[np.argsort(-squared_shifts[bins])[:_MAX_SCREENED_BINS]]:
            reach = min(one, _MEDIAN_BINS)  # the same on both sides, or a red spectrum's first bins would be peaks
            if power[one] > least_power * np.median(power[one - reach : one + reach + 1]):
                return True
    return False


def _padded(noise: Noise, rows: Floats) -> Floats:
    """Return the rows at the solver's length. Any padding joins their ends smoothly, which is a good first guess."""
    return pad_periodically(rows, noise.solver.size)


def _candidate_frequencies(subject: Subject, noise: Noise) -> Floats:
    """Return the frequencies, in cycles per typical step, of the residual's highest peaks relative to the noise."""
    problem = subject.problem
    rows = _padded(noise, subject.residuals[None] / noise.unit)
    noise.solver.products(rows, _SOLVER_TOLERANCES[0], 0.0)
    # The transform of C⁻¹r is the numerator of each frequency's amplitude. Its power in noise is proportional to 1/S.
    (modes,), spacing = _transform(problem, noise.solver.weigh(rows)[:, : len(problem.y)], _OVERSAMPLING)
    heights = np.abs(modes) * np.sqrt(noise.spectrum(np.arange(len(modes)) * spacing * problem.fs))
    is_peak = heights == ndimage.maximum_filter1d(heights, 2 * _OVERSAMPLING + 1)
    least_power = max(_PEAK_OVER_MEDIAN, np.log2(len(heights) / _OVERSAMPLING) + _CANDIDATE_MARGIN)
    is_peak &= heights**2 > least_power * np.median(heights**2)
    is_peak[: int(_MIN_CYCLES / (_record_length(problem) * spacing)) + 1] = False
    is_peak[-_OVERSAMPLING:] = False  # the sine vanishes at the Nyquist frequency
    peaks = np.flatnonzero(is_peak)
    peaks = peaks[np.argsort(-heights[peaks])[:_MAX_CANDIDATES]]
    below, top, above = heights[peaks - 1], heights[peaks], heights[peaks + 1]
    return np.asarray((peaks + (above - below) / (2 * (2 * top - below - above))) * spacing)


def _gram_beside_design(subject: Subject, noise: Noise, columns: Floats) -> tuple[Floats, Floats]:
    """Return the products under C⁻¹ of the `columns` and then the residual, once the design has been fitted to each.

    The second result is each column's own product before that fit, which is the information that it has alone.
    """
    basis = Regression.of(subject.problem, free_offset=True).basis
    rows = _padded(noise, np.vstack([basis, columns, subject.residuals / noise.unit]))
    is_residual = np.arange(len(rows)) == len(rows) - 1
    gram, _ = noise.solver.products(rows, _SOLVER_TOLERANCES[0] * is_residual, _SOLVER_TOLERANCES[1] * ~is_residual)
    count = len(basis)
    return _without(gram, range(count))[count:, count:], np.diag(gram)[count:-1]


def _without(gram: Floats, fitted: Sequence[int]) -> Floats:
    """Return the Gram matrix of what is left of each series after a fit of those with the indices `fitted`."""
    fitted = list(fitted)
    return np.asarray(gram - gram[:, fitted] @ np.linalg.solve(gram[np.ix_(fitted, fitted)], gram[fitted]))


def _rows_of(lines: Sequence[int]) -> list[int]:
    """Return the indices of the cosine and the sine of each of these candidates."""
    return [2 * line + part for line in lines for part in range(2)]


def _gain(gram: Floats, information: Floats, line: int, others: Sequence[int]) -> float:
    """Return the fall of χ² if one candidate is fitted beside the `others`."""
    left = _without(gram, _rows_of(others))
    pair = _rows_of([line])
    block = left[np.ix_(pair, pair)]
    if np.linalg.eigvalsh(block)[0] < _MIN_INDEPENDENT_FRACTION * information[pair].mean():
        return 0.0
    return float(left[pair, -1] @ np.linalg.solve(block, left[pair, -1]))


def _equally_good_choices(gram: Floats, information: Floats, chosen: list[int]) -> Iterator[list[int]]:
    """Yield the chosen candidates, and then each choice in which an equally good alias replaces one of them."""
    if chosen:
        yield chosen
    margin, fraction = _ALIAS_MARGINS
    for line in chosen:
        others = [other for other in chosen if other != line]
        needed = (1 - fraction) * _gain(gram, information, line, others) - margin
        for alias in range(len(information) // 2):
            if alias not in chosen and _gain(gram, information, alias, others) > needed:
                yield [*others, alias]


def _choose_lines(gram: Floats, information: Floats, threshold: float) -> list[int]:
    """Return the candidates that stepwise regression keeps: each lowers χ² by over `threshold`, given the others."""
    gain = partial(_gain, gram, information)
    chosen: list[int] = []
    waiting = list(range(len(information) // 2))
    while waiting:
        best = max(waiting, key=lambda line: gain(line, chosen))
        if gain(best, chosen) < threshold:
            break
        waiting.remove(best)
        chosen.append(best)
        # An alias that was chosen early is dropped once the true lines explain it.
        for line in chosen[:-1]:
            others = [other for other in chosen if other != line]
            if gain(line, others) < threshold:
                chosen = others
    return chosen


def _finding_of(problem: Problem, frequencies: Floats, shifts: dict[int, float]) -> Finding:
    """Return the diagnostic on lines at these `frequencies`, in cycles per typical step, with their regressors."""
    labels = [f"{frequency * problem.fs:.6g}" for frequency in frequencies]
    lines = f"{'lines' if len(labels) > 1 else 'a line'} at {', '.join(labels)} Hz"
    message = (
        f"The residual holds {lines}, which the design lacks. That moves {describe_shifts(problem.names, shifts)}. "
        f"Add a cosine and a sine for each line, or give {how_to_ask_for('lines')}."
    )
    columns = {
        f"unfitted {kind} {label}": column
        for frequency, label in zip(frequencies, labels, strict=True)
        for kind, column in zip(("cos", "sin"), _sinusoids(problem, frequency), strict=True)
    }
    applied = note(Code.REMEDY, f"The fit includes {lines}, which the design lacked.")
    return Finding(doubt(Code.UNFITTED_LINE, message), "lines", applied, columns)
