"""Tests whether the low and the high frequencies agree on each coefficient: a CUSUM of the score, or Hausman test.

Generalised least squares favours the frequencies at which the series is quiet. A regressor that is itself measured may
hold nothing but its own noise there, and its coefficient then shrinks. A regressor that lags, or that was filtered
differently from the series, also has a coefficient that depends on frequency.

1. A fitted parameter is θ = Σ w(t) y(t). With W and R the Fourier transforms of w and of the residual, each frequency
   adds Re(W* R) to the score, and |W|² S to the variance, where S is the noise spectrum.
2. Let B be the score, and t the fraction of the variance, below a cut-off frequency. The frequencies below it would
   give θ + B/t, and those above it θ − B/(1 − t). If the model is true, B is a Brownian bridge in t, and
   z = B / (σ √(t (1 − t))) is a standard normal variable (Hausman 1978).
3. Take the side of the cut-off that holds most of the regressor's power, since its own noise matters least there. Find
   the cut-off with the largest |z| among those at which that side's value differs materially from θ.
4. Confirm that z against the scatter of the same difference at neighbouring frequencies, which holds whether or not
   the noise is stationary and Gaussian.

A gross fault can hide from that test. The fit then leaves the signal in the residual, the spectrum takes it for noise,
and the frequencies that would disagree get no weight. So the plain correlation of the regressor with the residual is
also compared with its scatter at neighbouring frequencies, which needs no spectrum.

The remedy gives the other side a coefficient of its own. A `Subject` is the fit under test.
"""

from collections.abc import Container

import numpy as np
from attrs import evolve, frozen
from scipy import fft

from microscope_core.data.arrays import Complexes, Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import doubt, note
from microscope_core.numerics.bands import end_taper
from microscope_core.numerics.fourier import irfft, rfft
from microscope_core.series.bias.finding import MATERIAL_SHIFT, Finding, Subject, how_to_ask_for
from microscope_core.series.error_bar_check import significance_of_sum
from microscope_core.series.uneven.innovations import whiten_fit

# The |z| from which the two sides disagree. The largest |z| over all cut-offs passes it for about one true model in
# 2,000.
_THRESHOLD_Z = 4.3
# The |z| that the confirmation needs. It is lower, because a true disagreement adds to the scatter.
_CONFIRMING_Z = 3.0
# Each side has at least this many frequency bins, because the spectrum is poorly known in fewer.
_MIN_BINS = 8
# Each side has at least this fraction of the variance. Less is lost in the solvers' errors.
_MIN_VARIANCE_FRACTION = 1e-4
# This fraction of the residual is tapered at each end, so that the ends do not leak across its spectrum.
_END_TAPER = 0.01
# The remedy moves the cut-off by this factor into the side that is kept. A disagreement grows gradually with frequency,
# so some of it lies on that side too.
_SAFETY_FACTOR = 2.0
# The plain correlation counts from this many times its scatter. Red noise can double that ratio, so this is 4σ at
# least.
_CORRELATION_Z = 8.0
# That scatter is measured at 1 to this many cycles in the record, by a median, which a few beats do not move.
_NEARBY_CYCLES = 12
# The plain correlation is tested only if half of the regressor's power lies above this many cycles in the record. A
# slower regressor correlates with red noise by chance.
_MIN_CYCLES = _NEARBY_CYCLES // 2
# The products of the regressor and the residual are summed in this many blocks, which resolve the nearby frequencies.
_PRODUCT_BLOCKS = 512


@frozen
class Disagreement:
    """The most significant disagreement on one parameter.

    index: the parameter's place in the design.
    cutoff: in cycles per sample.
    keeps_low: whether the regressor has most of its power below the cut-off.
    shift: the value that the side with most of that power gives, less the fitted value.
    z: the significance of that shift.
    """

    index: int
    cutoff: float
    keeps_low: bool
    shift: float
    z: float

    def describe(self, subject: Subject) -> str:
        """Return the sentences that tell a user of this disagreement, and of its likely cause."""
        problem = subject.problem
        side = "below" if self.keeps_low else "above"
        unit = "Hz" if problem.times is None else "Hz, at the typical sampling rate,"
        return (
            f"The frequencies disagree on {problem.names[self.index]}: those {side} {self.cutoff * problem.fs:.3g} "
            f"{unit} move it by {self.shift:+.3g}, which is {abs(self.shift) / subject.sigmas[self.index]:.1f}σ. Its "
            "regressor may be measured with noise, or may lag behind the series."
        )


@frozen(eq=False)
class Transforms:
    """The Fourier transforms that this check shares with the search for lines.

    size: the FFT length.
    residual: the transform of the tapered residual.
    weights: the transform of each tested parameter's weights, by the parameter's index.
    """

    size: int
    residual: Complexes
    weights: dict[int, Complexes]

    @classmethod
    def of(cls, subject: Subject) -> "Transforms":
        """Return the transforms for a fit on an even grid."""
        size = fft.next_fast_len(len(subject.residuals), real=True)
        residual = rfft(_tapered(subject.residuals), size)
        return cls(size, residual, {index: rfft(subject.weights[index], size) for index in subject.sigmas})


def check_bands(subject: Subject, transforms: Transforms | None, skipped: Container[int]) -> Finding | None:
    """Return a finding if the frequency bands disagree on a parameter, and otherwise None. See `find_disagreement`."""
    disagreement = find_disagreement(subject, transforms, skipped)
    return None if disagreement is None else _finding_of(subject, disagreement)


def find_disagreement(
    subject: Subject, transforms: Transforms | None, skipped: Container[int] = ()
) -> Disagreement | None:
    """Return the clearest disagreement between the frequency bands on any parameter, or None if there is none.

    transforms: those of the subject, or None if its times are uneven. It is then tested on the innovations of its
        noise model, in which a frequency counts cycles per sample.
    skipped: the indices of parameters that are not to be tested.
    """
    tested = subject
    if transforms is None:
        whitened = whiten_fit(subject.problem, subject.fit, subject.fit)
        if whitened is None:
            return None
        problem, fit = whitened
        assert fit.weights is not None and fit.residuals is not None
        tested = evolve(subject, problem=problem, fit=fit, weights=fit.weights, residuals=fit.residuals)
        transforms = Transforms.of(tested)
    psd = tested.fit.noise(fft.rfftfreq(transforms.size, 1 / tested.problem.fs))
    found = []
    for index in subject.sigmas:
        if index not in skipped:
            disagreement = _strongest_disagreement(tested, transforms, psd, index, subject.problem.design[:, index])
            if disagreement is None or not _is_confirmed(tested, transforms, psd, disagreement):
                disagreement = _regressor_left_in_residual(subject, index) if tested is subject else None
            if disagreement is not None:
                found.append(disagreement)
    # One faulty regressor drags along those that resemble it, so only the clearest case is reported and mended.
    return max(found, key=lambda disagreement: disagreement.z, default=None)


def _tapered(residuals: Floats) -> Floats:
    """Return the residuals with their two ends tapered."""
    return residuals * end_taper(len(residuals), _END_TAPER)


def _bin_variances(weights: Complexes, psd: Floats) -> Floats:
    """Return |W|² S, which is proportional to each frequency bin's part in a parameter's variance."""
    variances: Floats = (weights.real**2 + weights.imag**2) * psd
    variances[0] /= 2  # zero frequency has no negative counterpart
    return variances


def _strongest_disagreement(
    subject: Subject, transforms: Transforms, psd: Floats, index: int, regressor: Floats
) -> Disagreement | None:
    """Return the significant and material disagreement on one parameter that has the largest |z|, if there is one."""
    weights = transforms.weights[index]
    variances = np.cumsum(_bin_variances(weights, psd))
    sigma = np.sqrt(variances[-1] * subject.problem.fs / transforms.size)
    if not sigma > 0:
        return None
    fractions = variances / variances[-1]
    scores = weights.real * transforms.residual.real + weights.imag * transforms.residual.imag
    scores[0] /= 2
    scores = np.cumsum(scores) * (2 / transforms.size)
    bridge = scores - fractions * scores[-1]  # the taper leaves a small total
    spreads = fractions * (1 - fractions)
    is_significant = (bridge**2 > (_THRESHOLD_Z * sigma) ** 2 * spreads) & (spreads > _MIN_VARIANCE_FRACTION)
    cuts = _MIN_BINS + np.flatnonzero(is_significant[_MIN_BINS:-_MIN_BINS])
    if not len(cuts):
        return None

    power = np.cumsum(np.abs(rfft(regressor - regressor.mean(), transforms.size)) ** 2)
    keeps_low = power[cuts] >= power[-1] / 2
    shifts = bridge[cuts] / np.where(keeps_low, fractions[cuts], fractions[cuts] - 1)
    z = np.abs(bridge[cuts]) / (sigma * np.sqrt(spreads[cuts]))
    z[np.abs(shifts) < MATERIAL_SHIFT * subject.sigmas[index]] = 0
    best = int(np.argmax(z))
    if not z[best]:
        return None
    cutoff = (cuts[best] + 0.5) / transforms.size
    return Disagreement(index, cutoff, bool(keeps_low[best]), float(shifts[best]), float(z[best]))


def _is_confirmed(subject: Subject, transforms: Transforms, psd: Floats, disagreement: Disagreement) -> bool:
    """Return whether the difference between the two sides stands out from its scatter at neighbouring frequencies."""
    weights = transforms.weights[disagreement.index]
    is_low = fft.rfftfreq(transforms.size) < disagreement.cutoff
    variances = _bin_variances(weights, psd)
    low_fraction = variances[is_low].sum() / variances.sum()
    contrast = irfft(weights * (is_low - low_fraction), transforms.size)[: len(subject.residuals)]
    return significance_of_sum(contrast * _tapered(subject.residuals)) > _CONFIRMING_Z


def _regressor_left_in_residual(subject: Subject, index: int) -> Disagreement | None:
    """Return a disagreement if the residual still follows a regressor, beyond chance and by enough to matter."""
    regressor = subject.problem.design[:, index]
    regressor = np.where(subject.valid, regressor - regressor.mean(), 0.0)
    samples = len(regressor)
    products = np.add.reduceat(regressor * subject.residuals, np.arange(0, samples, samples // _PRODUCT_BLOCKS + 1))
    # The median of a Rayleigh distribution is √ln 2 times its rms.
    scatter = np.median(np.abs(fft.rfft(products)[1 : _NEARBY_CYCLES + 1])) / np.sqrt(np.log(2))
    if not abs(products.sum()) > _CORRELATION_Z * scatter > 0:
        return None
    z = float(abs(products.sum()) / scatter)
    size = fft.next_fast_len(samples, real=True)
    power = np.cumsum(np.abs(rfft(regressor, size)) ** 2)
    median_bin = int(np.searchsorted(power, power[-1] / 2))
    if median_bin < _MIN_CYCLES:
        return None
    shift = float(products.sum() / (regressor @ regressor))
    if abs(shift) < MATERIAL_SHIFT * subject.sigmas[index]:
        return None
    # The cut-off lies well above the regressor's power, so that the remedy's safety factor does not cut into that.
    return Disagreement(index, min(2 * _SAFETY_FACTOR * median_bin / size, 0.5), True, shift, z)


def _finding_of(subject: Subject, disagreement: Disagreement) -> Finding:
    """Return the diagnostic on a disagreement, with the change to the design that removes it."""
    problem = subject.problem
    index = disagreement.index
    name = problem.names[index]
    kept_side, other_side = ("below", "above") if disagreement.keeps_low else ("above", "below")
    advice = f" To fit only the frequencies that agree, give {how_to_ask_for('bands')}."

    factor = 1 / _SAFETY_FACTOR if disagreement.keeps_low else _SAFETY_FACTOR
    cutoff = min(disagreement.cutoff * factor, (disagreement.cutoff + 0.5) / 2)
    regressor = problem.design[:, index] * subject.scale
    low_part = _low_pass(regressor, cutoff)
    rejected = regressor - low_part if disagreement.keeps_low else low_part
    frequency = f"{cutoff * problem.fs:.3g} Hz"
    applied = f"{name} was fitted only {kept_side} {frequency}, because the other frequencies disagree."
    return Finding(
        doubt(Code.BANDS_DISAGREE, disagreement.describe(subject) + advice),
        "bands",
        note(Code.REMEDY, applied),
        columns={f"{name} {other_side} {frequency}": rejected},
        subtracted={index: rejected},
    )


def _low_pass(values: Floats, cutoff: float) -> Floats:
    """Return the part of `values` below `cutoff`, in cycles per sample. The cosine transform leaves the ends apart."""
    coefficients = fft.dct(values)
    coefficients[int(2 * cutoff * len(values)) + 1 :] = 0
    return np.asarray(fft.idct(coefficients))
