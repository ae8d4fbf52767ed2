"""What the glitches under the threshold may still do to a parameter."""

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Floats
from microscope_core.numerics.noise import Noise
from microscope_core.series.checking import scatter_beside
from microscope_core.series.cleaning.findings import Findings
from microscope_core.series.cleaning.peaks import Output
from microscope_core.series.cleaning.residual import Residual, taper_of_filled
from microscope_core.series.cleaning.search import short_precision
from microscope_core.series.cleaning.shapes import glitch_filters

# In σ.
THRESHOLDS = (8.0, 6.0, 5.0, 4.5, 4.0, 3.5, 3.0)
# The skew is turned into a shift as if the glitches stood this high (σ): smaller ones would shift more for the same.
_ASSUMED_HEIGHT = 3.0
# The output is cut off here (σ), so that a few loud glitches do not decide the skew.
_LOUDEST = 4.0
_BLOCKS = 256
# The power is measured where the gaps leave this share of the information, so that the mask's rhythm is not in it.
_CLEAR = 0.9


@frozen
class Leftover:
    """shifts: how the parameter would change with glitches masked down to each of THRESHOLDS instead.

    errors: of those shifts, were the further peaks noise; zero for thresholds above the one that was used.
    skew, skew_error: the shift that the modulation of z³ − 3z at the parameter's own frequency implies.
    power, power_error: the size of the shift that the modulation of z² implies, were it made by glitches of 1σ.
    """

    shifts: tuple[float, ...]
    errors: tuple[float, ...]
    skew: float
    skew_error: float
    power: float = 0.0
    power_error: float = 0.0


def leftover_glitches(
    regressor: Floats, residuals: Floats, noise: Noise, weights: Floats, findings: Findings, scale: Floats | None
) -> Leftover | None:
    """weights: ∂parameter/∂y, shape (n,), of the parameter of `regressor`. None if the series is too short.

    All but `findings` are over the noise's amplitude `scale`.
    """
    residual = Residual.of_filled(residuals, noise)
    matched = next(glitch_filters(short_precision(residual), residual.samples), None)
    if matched is None:
        return None
    output = Output.of(matched, residual)
    # The parameter's response to a glitch that stands 1σ high, at each onset.
    per_z = output.amplitude_per_z * output.spread * output.loudness / np.sqrt(np.maximum(output.kept, 0.3))
    response = matched.shape.correlate(weights) * per_z * noise.valid
    places = output.maxima(THRESHOLDS[-1])
    places = places[np.diff(places, prepend=-len(weights)) > matched.resolution]
    effects, heights = -response[places] * output.z[places], np.abs(output.z[places])
    found = [glitch for glitch in findings.glitches if not glitch.given]
    starts = np.array([glitch.start for glitch in found], np.intp)
    areas = np.array([glitch.area for glitch in found]) / (1.0 if scale is None else scale[starts])
    masked_effects, masked_heights = (
        areas * regressor[starts] / (regressor @ regressor),
        np.array([g.significance for g in found]),
    )
    shifts, errors = [], []
    for threshold in THRESHOLDS:
        passed = findings.threshold is not None and threshold > findings.threshold
        shifts.append(
            float(masked_effects[masked_heights < threshold].sum())
            if passed
            else float(effects[heights > threshold].sum())
        )
        errors.append(0.0 if passed else float(np.linalg.norm(effects[heights > threshold])))

    # For Gaussian z, z³ − 3z has mean zero and is independent of z itself; a glitch of height a adds a³ to it.
    z = output.z.clip(-_LOUDEST, _LOUDEST)
    skew = (z**2 - 3) * z
    cubes = 2 * float(np.sum(matched.correlation**3)) - 1
    parts = response * (skew - skew[noise.valid].mean()) / (_ASSUMED_HEIGHT**2 * cubes)
    sums = np.add.reduceat(parts, np.unique(np.linspace(0, len(z), _BLOCKS, endpoint=False).astype(int)))
    skewed = float(sums.sum()), float(np.sqrt(len(sums)) * sums.std())
    return Leftover(tuple(shifts), tuple(errors), *skewed, *_power_in_step(output, regressor, per_z))


def _power_in_step(output: Output, regressor: Floats, per_z: Floats) -> tuple[float, float]:
    """A swarm too faint to skew z still adds to z², which a true signal cannot do. A glitch of height a adds a²."""
    # The tapered ends lack power, which in a short segment would be taken for a modulation.
    clear = (output.kept > _CLEAR) & (taper_of_filled(len(regressor)) == 1)
    squares = np.zeros(len(regressor))
    if np.count_nonzero(clear) < _BLOCKS:
        return 0.0, 0.0
    raw = np.minimum((output.z * output.loudness) ** 2, _LOUDEST**2)
    squares[clear] = raw[clear] - raw[clear].mean()
    parts = squares * regressor
    spread = scatter_beside(parts)
    energy = 2 * float(np.sum(output.filter.correlation**2)) - 1
    unit = output.filter.shape.area * float(np.median(per_z[clear])) / (energy * np.sum(regressor[clear] ** 2))
    return float(parts.sum() * unit), float(spread * abs(unit))
