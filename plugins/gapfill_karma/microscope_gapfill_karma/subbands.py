"""KARMA's estimate of the noise's power spectral density (PSD): a cascade of autoregressive (AR) models of subbands.

A single AR(p) model of N samples resolves only 1/p of the band, and its ln S has a variance of about 2p/N. So no one
order serves both a slow signal and a precise error bar. Here the PSD is a product of models of low order instead. Each
is fitted to one band of the periodogram (`linear_prediction.py`), after division by the models before it, and is 1
unless the data ask for more. The steps are:

1. Find the narrow features, such as lines, resonances and notches, which would distort the model of a wide band. They
   are the blocks of bins that differ from a running median by more than chance would. Model a band round each, and
   repeat until none is left. A line too narrow to resolve needs no model: its bins keep their measured power.
2. Divide them out, and fit the continuum. Model the whole band, then its lowest quarter, then the lowest quarter of
   that, and so on. Each of these models includes a power law.
3. Model the narrow features afresh, with the continuum in place of the running median.

Nothing here comes from the smoothing spline that `mecm` uses, so a fault in either shows as a difference between the
two methods' error bars.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from microscope_core import Spectrum
from microscope_core.numerics import frequency_groups
from microscope_gapfill_karma.linear_prediction import fit_band

Floats = NDArray[np.floating]
Indices = NDArray[np.intp]

# A periodogram's bins are raised to this fraction of the highest. Anything lower is the rounding of double precision.
_POWER_FLOOR = 1e-16
# The continuum is fitted to cells of bins, whose width is their frequency divided by this number. That is about a third
# of the shortest ripple of a band's model.
_CELL_DIVISOR = 50
# The running median spans this many cells, so it passes over a peak of up to seven.
_MEDIAN_CELLS = 15
# Each band of the continuum is this many times narrower than the last. From 2 to 6 the accuracy is much the same.
_BAND_RATIO = 4
# The narrowest of those bands has at least this many degrees of freedom, two each for its level and its slope.
_MIN_BAND_DOF = 4
# A block is a misfit if a level of its own would raise the log-likelihood by ln(bins) plus this margin. Noise alone
# does so in a few spectra of a hundred.
_MISFIT_MARGIN = 4.0
# The widest block that is tested, in bins. The continuum follows anything wider.
_MAX_BLOCK_WIDTH = 1024
# A low block counts as a notch only if it has more degrees of freedom than this. The fit can empty a few bins.
_MIN_NOTCH_DOF = 6
# A block holds an unresolved line if one bin has over this fraction of its power. A sinusoid that falls between the
# bins of a series padded to twice its length puts 0.4 in its highest.
_LINE_FRACTION = 0.15
# The band round a misfit reaches this many block widths to each side, so that it holds the flanks of a resonance.
# A wider band spreads the ripples of its model: with 8, they reached 10 % in σ at a quarter of a resonance's frequency.
_BLOCKS_EACH_SIDE = 3
# That band is fitted in cells, of which a block has up to this many.
_CELLS_PER_BLOCK = 4
# The most rounds of the search for misfits, which bounds its cost. Two or three are usual where there are lines.
_MAX_ROUNDS = 6
# Below the first bin the PSD rises as at most this power of the period, which is that of a random walk.
_MAX_EXPONENT = 2.0
# That rise ends at this fraction of the first bin's frequency. The data cannot tell anything slower from an offset.
_LOWEST_BIN = 0.25


def estimate_psd(power: Floats, dof: Floats, spacing: float) -> Spectrum:
    """Return the PSD S of the noise whose periodogram is `power`. This is the `smoother` that `alternate` takes.

    power: a one-sided periodogram in unit²/Hz, at 0, spacing, 2 × spacing, … Hz. The bin at zero is not used.
    dof: each bin's effective degrees of freedom, such that the mean of `power` is dof × S.
    spacing: the distance between bins, in Hz.
    """
    power = np.maximum(power[1:], _POWER_FLOOR * power[1:].max())
    dof = dof[1:]
    bins = np.arange(1.0, len(power) + 1)
    threshold = np.log(len(power)) + _MISFIT_MARGIN
    starts = frequency_groups(len(power), lambda start: 1 + start // _CELL_DIVISOR)
    centres = _cell_means(bins, starts)
    cell_dof = np.add.reduceat(dof, starts)

    # The mean logarithm of a periodogram is hardly moved by a line. It lies below ln S by Euler's constant.
    log_levels = _cell_means(np.log(power / dof), starts) + np.euler_gamma
    running_median = np.interp(bins, centres, np.exp(ndimage.median_filter(log_levels, _MEDIAN_CELLS, mode="nearest")))
    power_of_continuum = power / _fit_narrow_features(power / running_median, dof, threshold)
    levels = np.add.reduceat(power_of_continuum, starts) / cell_dof
    continuum = np.interp(bins, centres, _fit_continuum(levels, cell_dof, centres))
    factors = _fit_narrow_features(power / continuum, dof, threshold)

    # A `Spectrum` interpolates, so it needs only a bin of each cell, and the features with their neighbours.
    is_tabulated = ndimage.binary_dilation(factors != 1)
    is_tabulated[centres.astype(np.intp) - 1] = True
    is_tabulated[-1] = True
    exponent = min(np.log2(continuum[0] / continuum[1]), _MAX_EXPONENT)
    lowest_density = continuum[0] * _LOWEST_BIN**-exponent
    density = continuum[is_tabulated] * factors[is_tabulated]
    return Spectrum(np.r_[_LOWEST_BIN, bins[is_tabulated]] * spacing, np.r_[lowest_density, density])


def _fit_continuum(levels: Floats, dof: Floats, centres: Floats) -> Floats:
    """Return the PSD in each cell, as a product of models of ever narrower bands that all start at zero frequency.

    levels: each cell's periodogram per degree of freedom.
    dof: each cell's total effective degrees of freedom.
    centres: each cell's frequency, in bins.
    """
    psd = np.full(len(levels), dof @ levels / dof.sum())

    def fit_below(top: float) -> Floats:
        """Return the logarithm of the correction to `psd` in the cells under the frequency `top`."""
        band = centres < top
        log_base = np.log(np.sin(np.pi / 2 * centres[band] / top))
        return fit_band(levels[band] / psd[band], dof[band], log_base)

    top = centres[-1] + 0.5
    psd *= np.exp(fit_below(top))
    top /= _BAND_RATIO
    while dof[centres < top].sum() >= _MIN_BAND_DOF:
        band = centres < top
        psd[band] *= np.exp(fit_below(top) * _taper(centres[band] / top))
        top /= _BAND_RATIO
    return psd


def _fit_narrow_features(ratio: Floats, dof: Floats, threshold: float) -> Floats:
    """Return the factor by which the PSD differs from the continuum in each bin. It is 1 away from any misfit.

    ratio: the periodogram divided by the continuum.
    dof: each bin's effective degrees of freedom.
    threshold: the gain in log-likelihood that makes a block a misfit.
    """
    factors = np.ones(len(ratio))
    for _ in range(_MAX_ROUNDS):
        remaining = ratio / factors
        misfits = _find_misfits(remaining, dof, threshold)
        if not misfits:
            break
        is_refitted = np.zeros(len(ratio), bool)
        for start, width in misfits:
            if is_refitted[start : start + width].any():  # the next round will tell whether it is still a misfit
                continue
            line = start + _line_bins(remaining[start : start + width], dof[start : start + width], threshold)
            if len(line):
                # An AR model would give the line broad flanks. The gaps would then be filled with power in those
                # flanks, which would keep them up, and with them the error bar of any signal nearby.
                factors[line] = ratio[line] / dof[line]
                is_refitted[start : start + width] = True
            else:
                band, correction = _fit_round_block(ratio, factors, dof, start, width)
                factors[band] *= correction
                is_refitted[band] = True
    return factors


def _line_bins(ratio: Floats, dof: Floats, threshold: float) -> Indices:
    """Return the bins of a block that are each too high for chance, if it holds an unresolved line, or else none."""
    holds_line = ratio.max() > _LINE_FRACTION * ratio.sum()
    return np.flatnonzero(holds_line & (ratio > dof) & (_gains(ratio, dof) > threshold))


def _fit_round_block(ratio: Floats, factors: Floats, dof: Floats, start: int, width: int) -> tuple[Indices, Floats]:
    """Return the bins of a band round the `width` bins from `start`, and the AR model of ratio/factors in them."""
    reach = _BLOCKS_EACH_SIDE * width
    band = np.arange(max(start - reach, 0), min(start + width + reach, len(ratio)))
    starts = np.arange(0, len(band), max(width // _CELLS_PER_BLOCK, 1))
    cell_dof = np.add.reduceat(dof[band], starts)
    levels = np.add.reduceat(ratio[band] / factors[band], starts) / cell_dof
    # An AR peak can be narrower than a cell. Its height would then overstate the cell's power.
    log_model = np.minimum(fit_band(levels, cell_dof), np.log(levels.max()))
    log_correction = np.interp(band, _cell_means(band.astype(float), starts), log_model)
    distance = np.abs(band - start - (width - 1) / 2) / (reach + width / 2)
    return band, np.exp(log_correction * _taper(distance))


def _find_misfits(ratio: Floats, dof: Floats, threshold: float) -> list[tuple[int, int]]:
    """Return the first bin and the width of each block whose `ratio` is far from its `dof`, the worst block first.

    The blocks have 1, 2, 4, … bins, and overlap by half, so that a narrow one fits a line wherever that lies. A block
    is a misfit if a level of its own would raise the log-likelihood by more than `threshold`.
    """
    misfits: list[tuple[float, int, int]] = []
    bins = len(ratio)
    width = 1
    while width <= _MAX_BLOCK_WIDTH and 2 * _BLOCKS_EACH_SIDE * width < bins:
        gains = _gains(ratio, dof)
        stride = max(width // 2, 1)
        for block in np.flatnonzero(gains > threshold):
            if ratio[block] > dof[block] or dof[block] > _MIN_NOTCH_DOF:
                misfits.append((gains[block], int(block) * stride, width))
        # A block of twice the width is the sum of two that adjoin.
        adjoining = slice(None, None, width // stride)
        ratio = ratio[adjoining][:-1] + ratio[adjoining][1:]
        dof = dof[adjoining][:-1] + dof[adjoining][1:]
        width *= 2
    return [(start, width) for _, start, width in sorted(misfits, reverse=True)]


def _gains(ratio: Floats, dof: Floats) -> Floats:
    """Return how much Whittle's log-likelihood would rise if each block had its best level, ratio/dof, and not 1."""
    return np.asarray(ratio - dof - dof * np.log(ratio / dof))


def _taper(distance: Floats) -> Floats:
    """Return a Tukey window, which is 1 up to a `distance` of ½ and falls to 0 at 1, the edge of a band.

    It keeps the PSD continuous where a band's model ends.
    """
    return np.asarray(np.sin(np.pi * np.clip(distance, 0.5, 1)) ** 2)


def _cell_means(values: Floats, starts: Indices) -> Floats:
    """Return the mean of `values` over each cell of bins, given the index at which each cell starts."""
    return np.asarray(np.add.reduceat(values, starts) / np.diff(starts, append=len(values)))
