"""Whether a record is long enough to resolve its own spectrum at each signal."""

from collections.abc import Iterator

import numpy as np

from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    Diagnostic,
    doubt,
)
from microscope_core.data.problem import Fit, Problem

# The spectrum at a signal is learnt from the bins this far below and above it. If it falls by more than this factor
# between them, it is not known there. At five cycles, a random walk falls by 25 and noise that goes as 1/f⁴ by 625.
_BELOW, _ABOVE, _STEEPEST_FALL = 2.0, 10.0, 1500.0
# Only signals of fewer cycles are looked at, in so many means. Faster ones have bins enough on both sides.
_MOST_CYCLES, _POINTS = 12, 256


def unresolved_doubts(problem: Problem, fit: Fit) -> Iterator[Diagnostic]:
    samples, doubtful = len(problem.y), []
    starts = np.unique(np.linspace(0, samples, _POINTS, endpoint=False).astype(np.intp))
    lengths = np.diff(starts, append=samples)
    for index in sorted(set(range(len(problem.names))) - set(problem.drift)):
        column = problem.design[:, index]
        means = np.add.reduceat(column, starts) / lengths
        power = np.abs(np.fft.rfft(means - means.mean())) ** 2
        cycles = int(np.argmax(power))
        if cycles > _MOST_CYCLES or 4 * power[cycles] / len(means) ** 2 < np.var(column[:: samples // 4099 + 1]) / 2:
            continue
        below, above = fit.noise(np.array([max(cycles - _BELOW, cycles / 2), cycles + _ABOVE]) * problem.fs / samples)
        if below > _STEEPEST_FALL * above:
            doubtful.append(problem.names[index])
    if doubtful:
        yield doubt(
            Code.SLOW_NOISE,
            f"The error of {', '.join(doubtful)} is not to be trusted: the record is too short to resolve so steep a "
            "spectrum there. Give more data, or the noise itself with --noise (noise= in Python).",
        )
