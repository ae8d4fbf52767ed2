"""Three estimates of the bias that glitches under the detection threshold may still give a fitted parameter.

Glitches are short transients. If their rate follows the parameter's regressor, they imitate a signal. The parameter is
in practice δ, the violation of the equivalence principle, and the estimates feed its null tests and its error budget.

All three use the output z of a matched filter for a short glitch, applied to the final residual. At each onset, z is
the glitch's fitted amplitude over its standard error, and its size is called the height. The three reach ever fainter:

1. Threshold scan: how the parameter would move if glitches were masked down to other thresholds.
2. Skewness: the Hermite polynomial z³ − 3z has zero mean in Gaussian noise and is uncorrelated with z, but a glitch of
   height a adds a³ to it. Its modulation with the regressor reveals glitches that are too faint to give peaks.
3. Power: a glitch of height a adds a² to z². A true signal cannot modulate the noise power, so a modulation reveals
   glitches that are too faint even to skew z. Results call these a "swarm".
"""

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Flags, Floats
from microscope_core.numerics.noise import Noise
from microscope_core.series.cleaning.detections import Detections
from microscope_core.series.cleaning.peaks import MIN_INFORMATION_FRACTION, FilterOutput
from microscope_core.series.cleaning.residual import Residual, taper_of_filled
from microscope_core.series.cleaning.search import short_precision
from microscope_core.series.cleaning.shapes import glitch_filters
from microscope_core.series.error_bar_check import standard_error_of_sum

# In σ: the thresholds of the scan. They reach from above the search's first threshold to below its last, 3.5σ.
THRESHOLDS = (8.0, 6.0, 5.0, 4.5, 4.0, 3.5, 3.0)
# In σ. The skewness is converted to a bias as if the glitches had this height. For the same skewness, fainter glitches
# would give a larger bias.
_ASSUMED_HEIGHT = 3.0
# In σ. z is clipped here, so that a few large glitches do not decide the skewness or the power.
_MAX_HEIGHT = 4.0
# The error of the skewness comes from its scatter among this many blocks of time, which fixes that error to about 4 %.
_BLOCKS = 256
# The power is measured only at onsets where the gaps leave more than this fraction of the filter's information.
# Otherwise a periodic pattern of gaps would itself modulate the power.
_MIN_CLEAR_FRACTION = 0.9
# With fewer such onsets than this, the power is not measured.
_MIN_CLEAR_ONSETS = 256


@frozen
class SubthresholdBias:
    """What glitches under the detection threshold may do to one parameter. Every field is in the parameter's unit.

    shifts: for each of `THRESHOLDS`, how the parameter would change if glitches were masked down to that threshold.
    errors: the standard error of each shift, if the further peaks were noise. It is zero for a threshold above the one
        that the search used.
    skew: the bias implied by the modulation of z³ − 3z with the parameter's regressor.
    skew_error: the standard error of `skew`.
    power: the bias implied by the modulation of z², if glitches of height 1σ cause it. The glitches' sign is unknown,
        so only the size of this bias has meaning.
    power_error: the standard error of `power`, or zero if the power could not be measured.
    """

    shifts: tuple[float, ...]
    errors: tuple[float, ...]
    skew: float
    skew_error: float
    power: float = 0.0
    power_error: float = 0.0


def estimate_subthreshold_bias(
    regressor: Floats, residuals: Floats, noise: Noise, weights: Floats, detections: Detections, scale: Floats | None
) -> SubthresholdBias | None:
    """Return the three estimates for one parameter, or None if the series is too short for any glitch filter.

    The first four arguments describe the regression after division by `scale`. Each array has shape (n,).

    regressor: the parameter's column of the design.
    residuals: the fit's residuals, with their gaps filled.
    noise: the noise model of the fit.
    weights: ∂parameter/∂y.
    detections: what the search detected, with sizes in the series' own unit.
    scale: the relative noise amplitude at each sample; None if the noise is stationary.
    """
    residual = Residual.of_filled(residuals, noise)
    matched = next(glitch_filters(short_precision(residual), residual.samples), None)
    if matched is None:
        return None
    output = FilterOutput.of(matched, residual)
    # At each onset: the amplitude of a glitch of height 1σ, and the change that it would make to the parameter.
    amplitude_per_z = (
        output.amplitude_per_z
        * output.overall_scale
        * output.local_scale
        / np.sqrt(np.maximum(output.information_fraction, MIN_INFORMATION_FRACTION))
    )
    response = matched.shape.correlate(weights) * amplitude_per_z * noise.valid

    shifts, errors = _scan_thresholds(output, response, regressor, detections, scale)
    skew, skew_error = _bias_from_skewness(output, response, noise.valid)
    power, power_error = _bias_from_power(output, regressor, amplitude_per_z)
    return SubthresholdBias(shifts, errors, skew, skew_error, power, power_error)


def _scan_thresholds(
    output: FilterOutput, response: Floats, regressor: Floats, detections: Detections, scale: Floats | None
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the parameter's shift for each of `THRESHOLDS`, and the standard errors of those shifts.

    A lower threshold than the search's would mask further peaks. A higher one would let masked glitches back in.

    response: the change of the parameter for a glitch of height 1σ, at each onset.
    """
    onsets = output.resolved_maxima(THRESHOLDS[-1])
    peak_heights = np.abs(output.z[onsets])
    shifts_by_masking = -response[onsets] * output.z[onsets]

    glitches = [glitch for glitch in detections.glitches if not glitch.given]
    glitch_heights = np.array([glitch.significance for glitch in glitches])
    starts = np.array([glitch.start for glitch in glitches], np.intp)
    areas = np.array([glitch.area for glitch in glitches]) / (1.0 if scale is None else scale[starts])
    # The fit's weights are zero inside the masks, so these shifts are those of an unweighted fit of the regressor.
    shifts_by_unmasking = areas * regressor[starts] / (regressor @ regressor)

    shifts = []
    errors = []
    for threshold in THRESHOLDS:
        if detections.threshold is not None and threshold > detections.threshold:
            shifts.append(float(shifts_by_unmasking[glitch_heights < threshold].sum()))
            errors.append(0.0)
        else:
            contributions = shifts_by_masking[peak_heights > threshold]
            shifts.append(float(contributions.sum()))
            errors.append(float(np.linalg.norm(contributions)))
    return tuple(shifts), tuple(errors)


def _bias_from_skewness(output: FilterOutput, response: Floats, valid: Flags) -> tuple[float, float]:
    """Return the bias that the modulation of z³ − 3z implies, and its standard error.

    response: the change of the parameter for a glitch of height 1σ, at each onset.
    """
    z = output.z.clip(-_MAX_HEIGHT, _MAX_HEIGHT)
    hermite = (z**2 - 3) * z
    # In z, a glitch has the profile of the filter's autocorrelation. So one of height a adds a³ times this sum, over
    # lags of both signs, to Σ(z³ − 3z). Dividing by a² times the sum leaves the height a.
    profile_cubed = 2 * float(np.sum(output.filter.correlation**3)) - 1
    contributions = response * (hermite - hermite[valid].mean()) / (_ASSUMED_HEIGHT**2 * profile_cubed)
    block_starts = np.unique(np.linspace(0, len(z), _BLOCKS, endpoint=False).astype(int))
    block_sums = np.add.reduceat(contributions, block_starts)
    return float(block_sums.sum()), float(np.sqrt(len(block_sums)) * block_sums.std())


def _bias_from_power(output: FilterOutput, regressor: Floats, amplitude_per_z: Floats) -> tuple[float, float]:
    """Return the bias that the modulation of z² implies for glitches of height 1σ, and its standard error.

    Both are zero if too few onsets are clear of gaps.

    amplitude_per_z: the amplitude of a glitch of height 1σ, at each onset.
    """
    # The residual's tapered ends lack power, which in a short series would be mistaken for a modulation.
    clear = (output.information_fraction > _MIN_CLEAR_FRACTION) & (taper_of_filled(len(regressor)) == 1)
    if np.count_nonzero(clear) < _MIN_CLEAR_ONSETS:
        return 0.0, 0.0
    # z has been divided by the local noise level, which would hide the modulation, so that division is undone.
    power = np.minimum((output.z * output.local_scale) ** 2, _MAX_HEIGHT**2)
    excess_power = np.zeros(len(regressor))
    excess_power[clear] = power[clear] - power[clear].mean()
    contributions = excess_power * regressor
    # The standard error of their sum is taken from their sums at neighbouring frequencies.
    error = standard_error_of_sum(contributions)
    # One glitch of height 1σ adds `power_per_glitch` to Σz², and `area_per_glitch` to the sum of the series.
    power_per_glitch = 2 * float(np.sum(output.filter.correlation**2)) - 1
    area_per_glitch = output.filter.shape.area * float(np.median(amplitude_per_z[clear]))
    to_parameter = area_per_glitch / (power_per_glitch * np.sum(regressor[clear] ** 2))
    return float(contributions.sum() * to_parameter), float(error * abs(to_parameter))
