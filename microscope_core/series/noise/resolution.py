"""Checks that a record is long enough to resolve its own noise spectrum at the frequency of each signal.

A spectrum that is estimated from the data is smoothed over neighbouring frequency bins. If a signal has only a few
cycles in the record, and the spectrum falls steeply across those bins, the noise at the signal is not known, and nor is
the error bar. `pipeline.check_fit` makes this check. Frequencies are counted in cycles per record.

A `Problem` is the regression y = design @ θ + noise. Its signals are the columns of the design that are not listed as
`drift`.
"""

from collections.abc import Iterator

import numpy as np

from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, doubt
from microscope_core.data.problem import Fit, Problem

# The spectrum at a signal is estimated from bins down to about this many cycles below it.
_CYCLES_BELOW = 2.0
# The estimate also draws on bins up to about this many cycles above the signal.
_CYCLES_ABOVE = 10.0
# If the spectrum falls by more than this factor between those two frequencies, it is unresolved. For a signal of five
# cycles, a random walk falls by 25, and noise that goes as 1/f⁴ by 625.
_MAX_FALL = 1500.0
# Only signals of up to this many cycles are checked. Faster ones have enough bins on both sides.
_MAX_CYCLES = 12
# A signal's frequency is found from its means in this many blocks, which is ample for so few cycles.
_BLOCKS = 256
# A signal's variance is estimated from at most this many evenly spaced samples, to save time on long records.
_VARIANCE_SAMPLES = 4099


def check_spectral_resolution(problem: Problem, fit: Fit) -> Iterator[Diagnostic]:
    """Yield one diagnostic that names the signals at which the spectrum `fit.noise` is unresolved, if there are any."""
    samples = len(problem.y)
    block_starts = np.unique(np.linspace(0, samples, _BLOCKS, endpoint=False).astype(np.intp))
    block_lengths = np.diff(block_starts, append=samples)
    signals = [index for index in range(len(problem.names)) if index not in problem.drift]
    unresolved = []
    for index in signals:
        column = problem.design[:, index]
        means = np.add.reduceat(column, block_starts) / block_lengths
        power = np.abs(np.fft.rfft(means - means.mean())) ** 2
        cycles = int(np.argmax(power))
        if cycles > _MAX_CYCLES:
            continue
        # Skip a signal whose strongest slow sinusoid holds less than a quarter of its variance.
        squared_amplitude = 4 * power[cycles] / len(means) ** 2
        if squared_amplitude < np.var(column[:: samples // _VARIANCE_SAMPLES + 1]) / 2:
            continue
        band_edges = np.array([max(cycles - _CYCLES_BELOW, cycles / 2), cycles + _CYCLES_ABOVE])
        density_below, density_above = fit.noise(band_edges * problem.fs / samples)
        if density_below > _MAX_FALL * density_above:
            unresolved.append(problem.names[index])
    if unresolved:
        yield doubt(
            Code.SLOW_NOISE,
            f"The error of {', '.join(unresolved)} is not to be trusted: the record is too short to resolve so steep a "
            "spectrum there. Give more data, or the noise itself with --noise (noise= in Python).",
        )
