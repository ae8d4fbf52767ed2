"""Measuring the frequency of a session's own signals."""

import numpy as np
from attrs import frozen
from scipy import fft, optimize

from microscope_core.data.arrays import Flags, Floats

# Enough points to fix a frequency far finer than a bin; more only cost time.
_MOST_POINTS = 1 << 16
# Blocks of up to 16 samples keep every line of the mission (all under 0.02 Hz), and at least 2,048 blocks are kept.
_MOST_AVERAGED, _FEWEST_BLOCKS = 16, 2048
# Only whole blocks are used if they are over this share; their means have no error from the gaps.
_WHOLE_BLOCKS = 0.2
# Under this many cycles, a sinusoid cannot be told from a drift.
_FEWEST_CYCLES = 1.5


@frozen
class Line:
    """A sinusoid: `frequency` in Hz, `amplitude` in the series' unit, and its `share` of the variance, 0 to 1.

    `strongest_line` measures one. A sinusoid of amplitude 2 has variance 2, so two thirds of it and unit noise:

    >>> import numpy as np
    >>> from microscope_core.numerics import strongest_line
    >>> y = 2 * np.sin(2 * np.pi * 0.01 * np.arange(4000)) + np.random.default_rng(0).standard_normal(4000)
    >>> round(strongest_line(y, np.ones(4000, bool), fs=1.0).share, 1)
    0.7
    """

    frequency: float
    amplitude: float
    share: float


def strongest_line(values: Floats, valid: Flags, fs: float) -> Line:
    """The sinusoid that best fits the valid samples, shape (n,), beside a straight line.

    The series is first averaged over blocks of up to 16 samples, so a line above fs/32 is found only if it
    holds most of the variance.
    A series with no variation, or under 1.5 cycles of it, gives a share of zero.

    >>> import numpy as np
    >>> from microscope_core.numerics import strongest_line
    >>> t = np.arange(4000) / 4.0
    >>> line = strongest_line(3 * np.sin(2 * np.pi * 0.0123 * t), valid=(t < 400) | (t > 450), fs=4.0)
    >>> print(f"{line.frequency:.4f} Hz, amplitude {line.amplitude:.1f}")
    0.0123 Hz, amplitude 3.0
    """
    block = int(np.clip(len(values) // _FEWEST_BLOCKS, 1, _longest_block(values, valid)))
    count = len(values) // block
    weights = valid[: count * block].reshape(count, block)
    kept = weights.all(axis=1) if weights.all(axis=1).mean() > _WHOLE_BLOCKS else weights.any(axis=1)
    if kept.sum() < 8:
        return Line(0.0, 0.0, 0.0)
    sums = np.where(valid, values, 0.0)[: count * block].reshape(count, block).sum(axis=1)
    means, steps = sums[kept] / weights.sum(axis=1)[kept], np.flatnonzero(kept)
    varying = means - np.polynomial.Polynomial.fit(steps, means, 1)(steps)
    if varying.std() <= 1e-12 * np.abs(means).max():
        return Line(0.0, 0.0, 0.0)

    size = fft.next_fast_len(4 * count, real=True)
    spread = np.zeros(size)
    spread[steps] = varying
    peak = 1 + int(np.argmax(np.abs(fft.rfft(spread)[1:])))
    stride = -(-len(steps) // _MOST_POINTS)
    steps, varying = steps[::stride], varying[::stride] / varying.std()
    scale = float(np.std(spread[np.flatnonzero(kept)]))

    def fitted(index: float) -> tuple[float, float]:
        phase = 2 * np.pi * index / size * steps
        basis = np.array([np.cos(phase), np.sin(phase), np.ones(len(steps)), steps / count])
        amplitudes = np.linalg.lstsq(basis @ basis.T, basis @ varying)[0]
        return float(np.mean((varying - amplitudes @ basis) ** 2)), float(np.hypot(*amplitudes[:2]))

    # The search is over an offset from the peak: the optimiser's tolerance grows with its argument.
    best = optimize.minimize_scalar(lambda x: fitted(peak + x)[0], bounds=(-1.5, 1.5), options={"xatol": 1e-8})
    cycles_per_block = (peak + float(best.x)) / size
    if cycles_per_block * count < _FEWEST_CYCLES:
        return Line(0.0, 0.0, 0.0)
    left, amplitude = fitted(peak + float(best.x))
    averaging = float(np.sinc(cycles_per_block) / np.sinc(cycles_per_block / block))
    return Line(cycles_per_block * fs / block, amplitude * scale / averaging, max(0.0, 1 - left))


def _longest_block(values: Floats, valid: Flags) -> int:
    """In samples. Where one fast line is most of the series, as g is in a fast spin, four blocks span its period."""
    kept = valid[: 2 * _FEWEST_BLOCKS]
    if not kept.any():
        return _MOST_AVERAGED
    head = np.where(kept, values[: len(kept)] - values[: len(kept)][kept].mean(), 0.0)
    power = np.abs(fft.rfft(head)) ** 2
    peak = max(int(np.argmax(power)), 1)
    dominant = power[peak - 1 : peak + 2].sum() > 0.5 * power.sum()
    return int(np.clip(len(head) // (4 * peak), 1, _MOST_AVERAGED)) if dominant else _MOST_AVERAGED
