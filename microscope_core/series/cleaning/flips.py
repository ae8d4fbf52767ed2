"""A crowd of sudden leaps, as of a bias that flips. They are sized all at once and subtracted, with no regressors.

With b their products with the weighted residual and G those with one another, the sizes move by G⁻¹ b. They are drawn
towards one common size as far as they are alike, since free sizes take much of the information from a slow signal.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, linalg

from microscope_core.data.arrays import Floats, Indices
from microscope_core.series.cleaning.findings import Flips
from microscope_core.series.cleaning.peaks import STEP_FAVOUR, Output, sure_threshold
from microscope_core.series.cleaning.residual import Residual
from microscope_core.series.cleaning.shapes import STEP

MOST_FLIPS = 2000
# In samples: leaps within this of one another may be one level that wanders, and count once towards a crowd.
_APART = 4800
# In samples: how far one may be moved in a round.
_REDATED = 32
# A peak under this many times a higher one's sidelobe waits. A false one is soon dropped, so no more is asked.
_SIDELOBE_MARGIN = 2.0
# χ² that moving one must gain; and the σ under which one is dropped.
_WORTH_MOVING, _WORTH_KEEPING = 9.0, 3.0
# χ² for each: a smaller change of their sizes is not worth another round.
_SETTLED = 0.25
# A step's output is highest at its own onset for at least this many samples on each side.
_LEAST_REACH = 16
# So many steps may come from noise alone. A crowd is far more.
_FALSE_STEPS = 0.1


def threshold(step: Output, known: Flips) -> float:
    """In σ. A crowd's own power is in the spectrum, and keeps each member low until most have been taken out.

    Once some are known, it is where one more of their size is likelier than noise, at their rate.
    """
    cells = len(step.z) // max(step.filter.resolution, 1) + 1
    first = sure_threshold(cells, 1, _FALSE_STEPS)
    if not known.places:
        return first
    usual = float(np.median(np.abs(known.sizes))) / step.amplitude_per_z / step.spread
    likelier = usual / 2 + np.log(max(cells / len(known.places), 1)) / usual
    return float(np.clip(likelier, _WORTH_KEEPING, sure_threshold(len(step.z), 1, _FALSE_STEPS)))


def sudden_steps(step: Output, others: Sequence[Output], threshold: float) -> Indices:
    """The onsets at which a step stands above the threshold, and fits better than any other shape."""
    places = step.maxima(threshold)
    places = places[np.argsort(-np.abs(step.z[places]))][:MOST_FLIPS]
    reach, sidelobes = max(step.filter.resolution, _LEAST_REACH), step.filter.sidelobes
    heights, last, found = np.abs(step.z[places]), len(sidelobes) - 1, []
    shaded = np.zeros(len(places), bool)
    for index, place in enumerate(places.tolist()):
        if shaded[index]:
            continue
        near = slice(max(place - reach, 0), place + reach)
        if STEP_FAVOUR * _fit(step, slice(place, place + 1)) > max((_fit(one, near) for one in others), default=0):
            found.append(place)
        shaded |= heights < _SIDELOBE_MARGIN * heights[index] * sidelobes[np.abs(places - place).clip(max=last)]
    return np.array(sorted(found), np.intp)


def is_crowd(places: Indices, fewest: int) -> bool:
    return bool(0 < fewest <= np.count_nonzero(np.diff(places, prepend=-_APART) >= _APART))


def with_flips(residual: Residual, known: Flips, new: Indices, frequency: float, scale: Floats | None) -> Flips:
    """`known`, if that is still right. frequency: the signal's, in Hz."""
    size, weight = residual.precision.size, residual.precision.weight
    power = np.abs(STEP.transform(size)) ** 2
    products, after = fft.irfft(power * weight, size), STEP.correlate(residual.weighted)[: residual.samples]
    gains = np.ones(residual.samples) if scale is None else 1 / scale
    old = np.array(known.places, np.intp)
    held = np.array(known.sizes) * gains[old] / residual.unit
    moved = _redated(old, held, after, products)
    places = np.union1d(moved, new[~np.isin(new, old)])[:MOST_FLIPS]
    while True:
        gram = products[np.abs(places[:, None] - places)]
        whole = after[places] + products[np.abs(places[:, None] - old)] @ held
        covariance = linalg.pinvh(gram)
        sizes = covariance @ whole
        weak = np.abs(sizes) < _WORTH_KEEPING * np.sqrt(np.diag(covariance))
        if not weak.any():
            break
        # Two that stand for one are both weak, so only every second one goes.
        places = np.delete(places, np.flatnonzero(weak)[::2])
        if not len(places):
            return Flips()
    sizes, covariance = _drawn_together(sizes, covariance, gains[places])
    if np.array_equal(places, old) and (sizes - held) @ gram @ (sizes - held) < 1 + _SETTLED * len(places):
        return known
    # The share of a sinusoid's information that their sizes take.
    line = max(int(np.rint(frequency / residual.fs * size)), 1)
    waves = np.exp(2j * np.pi * line / size * places)
    taken = (waves.conj() @ covariance @ waves).real * power[line] * weight[line] / residual.samples
    sizes *= residual.unit / gains[places]
    return Flips(tuple(places.tolist()), tuple(sizes.tolist()), float(min(taken, 0.9)))


def _fit(output: Output, near: slice) -> float:
    """The highest z there, by the spectrum alone."""
    loudness = output.loudness[near] if isinstance(output.loudness, np.ndarray) else output.loudness
    return float(np.max(np.abs(output.z[near]) * loudness) * output.spread)


def _redated(places: Indices, sizes: Floats, after: Floats, products: Floats) -> Indices:
    lags = np.arange(-_REDATED, _REDATED + 1)
    tried = (places[:, None] + lags).clip(1, len(after) - 1)
    # The fall of χ² if a step of the same size stood there instead.
    gains = 2 * sizes[:, None] * (after[tried] - after[places, None])
    gains -= 2 * sizes[:, None] ** 2 * (products[0] - products[np.abs(lags)])
    return np.where(gains.max(axis=1) > _WORTH_MOVING, tried[np.arange(len(places)), gains.argmax(axis=1)], places)


def _drawn_together(sizes: Floats, covariance: Floats, gains: Floats) -> tuple[Floats, Floats]:
    """Under a Gaussian prior about ± one size, whose centre and width the sizes themselves give."""
    pattern, errors = np.sign(sizes) * gains, np.diag(covariance)
    excess = np.mean((sizes - pattern * np.mean(sizes / pattern)) ** 2 - errors)
    total = linalg.pinvh(covariance + max(float(excess), 0) * np.eye(len(sizes)))
    # The common size is free.
    total -= np.outer(total @ pattern, total @ pattern) / (pattern @ total @ pattern)
    return sizes - covariance @ total @ sizes, covariance - covariance @ total @ covariance
