"""Smoothing a periodogram into a power spectral density (PSD), by penalised Whittle likelihood (Whittle 1953).

The PSD is modelled as a smooth continuum times a factor that is 1 except at narrow lines and dips. Whittle's
log-likelihood of a PSD S, given a periodogram P, is

    −Σ (ν ln S + P/S)

The sum is over the frequency bins. ν is a bin's effective degrees of freedom, the expected value of P/S. It is 1 for a
complete series, and less where gaps, a taper or a fit have removed some of the noise. The steps are:

1. Group the bins into cells that are 2 % wide in frequency. Each cell has one knot of the continuum.
2. Fit a first continuum to the cells' mean log periodogram, which lines hardly move.
3. Find the lines: the blocks of 1, 2, 4, … 256 bins where a level of their own raises the likelihood by more than
   chance would.
4. Divide out the lines, and fit the continuum by Whittle's likelihood. It is a smoothing spline of ln S against ln f,
   with a penalty on its curvature, so it is a power law wherever the data cannot tell otherwise.
5. If there were lines, repeat steps 3 and 4 once. Then find the lines against the final continuum.

`mecm` and `adam` take their PSD from this, while `karma` has an estimate of its own. The module also removes
narrow peaks from a PSD, for the searches that must not take a signal for noise.
"""

import numpy as np
from scipy import linalg, ndimage

from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.precision import WIDEST_RANGE

# The ratio of the frequencies of neighbouring cells. Knots every 2 % are finer than any bend that the penalty allows.
_CELL_RATIO = 1.02
# The weight of the penalty on ∫ (d² ln S/d(ln f)²)² d ln f. A larger one gives a PSD with less scatter and more bias.
_PENALTY_WEIGHT = 100.0
# Above this curvature the penalty grows only linearly (a pseudo-Huber penalty). A quadratic one throughout would spread
# a real bend down to the lowest bins, and give error bars a quarter too small there.
_SHARP_CURVATURE = 0.03
# Below this bin the penalty stays quadratic. So few bins, mostly absorbed by the fit, would let the slope run away.
_FIRST_BIN_OF_SHARP_BENDS = 24
# The spline takes this many Newton steps. A fixed number keeps the PSD a continuous function of the data.
_NEWTON_STEPS = 12
# Below the first bin the PSD may rise by at most this factor per octave, as a random walk's does.
_MAX_RISE_PER_OCTAVE = 4.0
# The number of block widths that are searched for lines. They are 1, 2, 4, … 256 bins.
_LINE_WIDTHS = 9
# A line must raise the log-likelihood by ln(bins) plus this margin. Noise alone does so in one spectrum of e⁵ = 150.
_LINE_MARGIN = 5
# A dip is believed only if its bins have more than this many effective degrees of freedom in all.
_MIN_DOF_OF_DIP = 6
# A block of several bins must lie this many of its own widths from zero frequency. Otherwise it counts as continuum.
_FIRST_LINE_BLOCK = 3
# A peak narrower than this many frequency bins may be a signal. A wider one is taken to be noise.
MAX_LINE_BINS = 41
# A peak is not worth removing if it raises ln S by less than this, which is 1 % in an error bar.
_NEGLIGIBLE_PEAK = 0.02


def smooth_spectrum(power: Floats, exposure: Floats, spacing: float) -> Spectrum:
    """Return the PSD that maximises the penalised Whittle likelihood of a periodogram.

    power: a one-sided periodogram in unit²/Hz, at 0, spacing, 2 × spacing, … Hz. The bin at zero is not used.
    exposure: each bin's effective degrees of freedom ν, at most 1. That is the fraction of the noise's power that the
        gaps, tapers and fit have left in the bin.
    spacing: the distance between bins, in Hz.

    The continuum's slope carries on below the first bin.
    """
    power = power[1:]
    dof = exposure[1:]
    power = np.maximum(power, power.max() / WIDEST_RANGE / 10)
    bins = len(power)
    starts, knots = _logarithmic_cells(bins)
    log_knots = np.log(knots)
    cell_dof = np.add.reduceat(dof, starts)

    def interpolate(log_levels: Floats) -> Floats:
        """Return the continuum in every bin, given its logarithm at the knots."""
        return np.asarray(np.interp(np.arange(1.0, bins + 1), knots, np.exp(log_levels)))

    # The mean logarithm of a periodogram lies below ln S by Euler's constant.
    log_levels: Floats = np.add.reduceat(dof * np.log(power / dof), starts) / cell_dof + np.euler_gamma
    log_levels = _fit_spline(log_knots, log_levels, cell_dof, whittle=False)
    for _ in range(2):
        ratio = power / interpolate(log_levels)
        line_factors = _line_factors(ratio, dof)
        log_levels += np.log(np.add.reduceat(ratio / line_factors, starts) / cell_dof)  # each cell's own best level
        log_levels = _fit_spline(log_knots, log_levels, cell_dof, whittle=True)
        if np.all(line_factors == 1):
            break
    continuum = interpolate(log_levels)
    density = continuum * _line_factors(power / continuum, dof)
    return _tabulate(density, continuum, knots, spacing)


def narrow_peak_heights(log_psd: Floats, width: int) -> Floats:
    """Return how far ln S stands above its baseline in each bin, counting only the peaks under `width` bins wide.

    log_psd: ln S at evenly spaced frequencies, from zero to the Nyquist frequency.

    This is the top-hat transform: the baseline is the morphological opening of ln S. A rise towards zero frequency is
    no peak. A rise towards the Nyquist frequency is one, since the spectrum is mirrored there.
    """
    padded = np.pad(log_psd, (0, width), "reflect")
    padded = np.pad(padded, (width, 0), "edge")
    baseline = ndimage.grey_opening(padded, (width,))[width:-width]
    return np.asarray(log_psd - baseline)


def without_lines(spectrum: Spectrum, samples: int, fs: float, width: int = MAX_LINE_BINS) -> Spectrum:
    """Return `spectrum` without its peaks that are under `width` bins wide, where one bin is fs/samples Hz.

    If it has no such peak worth removing, the very same object is returned.
    """
    frequencies = np.r_[0.25, 1 : samples // 2 + 1] * fs / samples  # a quarter of a bin stands for zero frequency
    log_psd = np.log(spectrum(frequencies))
    peak_heights = narrow_peak_heights(log_psd, width)
    if peak_heights.max() < _NEGLIGIBLE_PEAK:
        return spectrum
    return Spectrum(frequencies, np.exp(log_psd - peak_heights))


def _logarithmic_cells(bins: int) -> tuple[Indices, Floats]:
    """Group the frequency bins 1 to `bins` into cells of equal width in ln f, but of at least one bin each.

    Returns the index at which each cell starts in an array whose first entry is bin 1, and each cell's knot. The knot
    is the geometric mean of the cell's first and last bin numbers.
    """
    edge_count = int(np.log(bins + 1) / np.log(_CELL_RATIO)) + 2
    edges = np.unique(np.r_[np.geomspace(1, bins + 1, edge_count), bins + 1] // 1)
    starts = edges[:-1].astype(np.intp) - 1
    knots = np.sqrt(edges[:-1] * (edges[1:] - 1))
    return starts, knots


def _tabulate(density: Floats, continuum: Floats, knots: Floats, spacing: float) -> Spectrum:
    """Return a compact `Spectrum` that holds `density` only at the knots and on both sides of each edge of a line.

    density, continuum: the PSD with and without its lines, in the bins 1, 2, …, which are `spacing` Hz apart.
    """
    line_edges = np.flatnonzero(np.abs(np.diff(density / continuum)) > 1e-9)
    knot_indices = np.rint(knots).astype(np.intp) - 1
    indices: Indices = np.unique(np.r_[knot_indices, line_edges, line_edges + 1, len(density) - 1])
    # One more point, at a quarter of the first bin, stands for everything slower than that bin. It continues the
    # continuum's power law for two octaves.
    rise_per_octave = min(continuum[0] / continuum[1], _MAX_RISE_PER_OCTAVE)
    below_first_bin = continuum[0] * rise_per_octave**2
    return Spectrum(np.r_[0.25, indices + 1] * spacing, np.r_[below_first_bin, density[indices]])


def _fit_spline(log_knots: Floats, measured: Floats, dof: Floats, *, whittle: bool) -> Floats:
    """Return ln S at the knots: a smoothing spline through the cells' `measured` log levels, by Newton's method.

    log_knots: the logarithm of each cell's frequency, in bins.
    dof: each cell's total effective degrees of freedom, which is its weight.
    whittle: measure the misfit by Whittle's likelihood. If false, use the squared difference of the logarithms.

    After each step the penalty is reweighted, so that it relaxes where the spline bends sharply.
    """
    intervals = np.diff(log_knots)
    spans = (intervals[:-1] + intervals[1:]) / 2  # the stretch of ln f that each inner knot stands for
    # The three coefficients of the second derivative at each inner knot, shape (3, inner knots).
    stencil = np.array([1 / intervals[:-1], -1 / intervals[:-1] - 1 / intervals[1:], 1 / intervals[1:]]) / spans
    inner_knots = len(spans)
    may_bend_sharply = log_knots[1:-1] > np.log(_FIRST_BIN_OF_SHARP_BENDS)

    levels = measured
    penalty_weights = _PENALTY_WEIGHT * spans
    for iteration in range(_NEWTON_STEPS):
        if whittle and iteration > 0:
            ratio = np.exp(np.clip(measured - levels, -30, 30))
            # The misfit's second derivative is dof × ratio. Never taking less than its expected value, dof, keeps a
            # step from overshooting.
            data_weights = dof * np.maximum(ratio, 1.0)
            right_side = data_weights * levels + dof * (ratio - 1)
        else:
            data_weights = dof
            right_side = dof * measured
        band = np.zeros((3, len(levels)))  # the Hessian's diagonal and the two below it
        band[0] = data_weights
        for i in range(3):
            for j in range(i, 3):
                band[j - i, i : i + inner_knots] += penalty_weights * stencil[i] * stencil[j]
        levels = linalg.solveh_banded(band, right_side, lower=True, check_finite=False)
        curvature = stencil[0] * levels[:-2] + stencil[1] * levels[1:-1] + stencil[2] * levels[2:]
        sharpness = np.where(may_bend_sharply, curvature / _SHARP_CURVATURE, 0.0)
        penalty_weights = _PENALTY_WEIGHT * spans / np.hypot(1, sharpness)
    return levels


def _line_factors(ratio: Floats, dof: Floats) -> Floats:
    """Return the factor by which the PSD differs from the continuum in each bin. It is 1 outside lines and dips.

    ratio: the periodogram divided by the continuum.
    dof: each bin's effective degrees of freedom.

    The bins are split into dyadic blocks by dynamic programming, from the narrowest blocks up. A block of total ratio P
    and total degrees of freedom N has the best level P/N, which raises the log-likelihood by N (P/N − 1 − ln(P/N)). It
    pays a penalty that exceeds what the luckiest of all the bins would gain by chance. It gets a level of its own if it
    then still gains more than the best choice within its two halves.
    """
    bins = len(ratio)
    widest_block = 1 << (_LINE_WIDTHS - 1)
    padded_bins = bins + -bins % widest_block
    penalty = np.log(bins) + _LINE_MARGIN
    # The padding has a ratio of exactly 1 and next to no weight, so it changes no block's level.
    block_power: Floats = np.full(padded_bins, 1e-9, np.float32)
    block_dof: Floats = np.full(padded_bins, 1e-9, np.float32)
    block_power[:bins] = ratio.clip(1e-17, 1e17)  # so that its square fits in single precision
    block_dof[:bins] = dof
    best_gain: Floats = np.zeros(padded_bins, np.float32)
    chosen = []  # for each width, the indices and the levels of the blocks that won
    for depth in range(_LINE_WIDTHS):
        if depth > 0:
            block_power = _sum_pairs(block_power)
            block_dof = _sum_pairs(block_dof)
            best_gain = _sum_pairs(best_gain)
        # (P − N)²/(2 min(P, N)) bounds the gain from above, which spares most of the logarithms.
        candidates = np.flatnonzero(
            (block_power - block_dof) ** 2 > np.float32(2 * penalty) * np.minimum(block_power, block_dof)
        )
        levels = block_power[candidates] / block_dof[candidates]
        gain = block_dof[candidates] * (levels - 1 - np.log(levels)) - penalty
        is_believable = (levels > 1) | (block_dof[candidates] > _MIN_DOF_OF_DIP)
        first_block = _FIRST_LINE_BLOCK if depth > 0 else 0
        wins = (gain > best_gain[candidates]) & is_believable & (candidates >= first_block)
        best_gain[candidates[wins]] = gain[wins]
        chosen.append((candidates[wins], levels[wins]))
    factors = np.ones(padded_bins)
    for depth, (blocks, levels) in enumerate(chosen):  # a wider block overwrites the narrower ones inside it
        factors.reshape(-1, 1 << depth)[blocks] = levels[:, None]
    return factors[:bins]


def _sum_pairs(values: Floats) -> Floats:
    """Return the sums of entries 0 and 1, of entries 2 and 3, and so on."""
    return values[::2] + values[1::2]
