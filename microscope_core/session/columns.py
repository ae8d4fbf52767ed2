"""Which parameters get a column in a session's fit, beyond its own."""

import numpy as np
from scipy import fft

from microscope_core.data.arrays import Floats
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.bands import end_taper
from microscope_core.numerics.precision import Circulant
from microscope_core.session.analysis import Analysis, StartingPoint
from microscope_core.session.segments import Segment

# A further parameter gets a column if this much of its signal is unlike the columns already there...
_DISTINCT = 1e-4
# ...and, in a joint fit, if the session adds this share to what is known of it.
_WORTHWHILE = 1e-3


def further_columns(
    segment: Segment, analysis: Analysis, start: StartingPoint, partials: Floats, local: list[Floats], fs: float
) -> list[str]:
    """The signals, and in a joint fit any parameter, that this session can tell from its own.

    The others still count, through what they do to the session's own estimates. Leaving out those that it barely
    sees also keeps the noise of a measured regressor, summed over millions of samples, from biasing them.
    """
    joint = analysis.settings.joint and start.sigmas is not None
    wanted = analysis.free if joint else analysis.equation.signals if segment.science else []
    candidates = [name for name in wanted if name not in segment.own]
    if not candidates:
        return []
    fixed = [*local, *(partials[place] for place in analysis.places(segment.own))]
    gram = _whitened_gram([*fixed, *(partials[place] for place in analysis.places(candidates))], start.noise, fs)
    total = np.diag(gram).copy()
    needed = _DISTINCT * total
    if joint and start.sigmas is not None:
        with np.errstate(divide="ignore"):
            worthwhile = _WORTHWHILE / start.sigmas[analysis.places(candidates)] ** 2
        needed[len(fixed) :] = np.maximum(needed[len(fixed) :], worthwhile)
    chosen = []
    for index in range(len(gram)):
        if gram[index, index] > (1e-12 * total[index] if index < len(fixed) else needed[index]):
            gram = gram - np.outer(gram[index], gram[index]) / gram[index, index]
            chosen.append(index - len(fixed))
    return [candidates[index] for index in chosen if index >= 0]


def _whitened_gram(rows: list[Floats], noise: Spectrum | None, fs: float) -> Floats:
    samples = len(rows[0])
    size, taper = fft.next_fast_len(samples, real=True), end_taper(samples, 0.05)
    gain = np.sqrt(2 / size * (Circulant.of(noise, fs, size).weight if noise else 1.0))
    modes = np.empty((len(rows), size // 2 + 1), complex)
    for target, row in zip(modes, rows, strict=True):
        target[:] = fft.rfft((row - row.mean()) * taper, size) * gain
    gram: Floats = modes.view(float) @ modes.view(float).T
    return gram
