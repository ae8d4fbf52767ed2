"""What the result of a campaign holds for each of its segments: estimates, tests of the fit, events and curves.

A session is one stretch of measurement, and a segment is a part of one that is fitted on its own. EP sessions measure
δ, the violation of the equivalence principle, whose signal lies at the frequency f_EP. The other sessions calibrate the
instrument. The fields' names are keys of result.json, under "sessions".
"""

from collections.abc import Mapping
from typing import Literal

from attrs import field, frozen

from microscope_core.data.estimate import Estimate


@frozen
class Curve:
    """The points (x[i], y[i]) of one line in a figure."""

    x: tuple[float, ...]
    y: tuple[float, ...]


@frozen
class SignalZoom:
    """The Fourier transforms of an EP segment at full resolution around f_EP, scaled as amplitude spectra.

    The amplitude spectrum of the calibrated data is |residual + δ × gravity|, so these curves hold for any δ.

    frequencies: in Hz.
    residual_real, residual_imaginary: the transform of the filled residual, in m/s²/√Hz.
    gravity_real, gravity_imaginary: that of g_x, the regressor of δ.
    """

    frequencies: tuple[float, ...]
    residual_real: tuple[float, ...]
    residual_imaginary: tuple[float, ...]
    gravity_real: tuple[float, ...]
    gravity_imaginary: tuple[float, ...]


@frozen
class SessionCurves:
    """The curves for the figures of one segment, thinned out in a way that keeps their peaks.

    A mapping holds several curves of one figure, by label. Spectra are against frequency in Hz. Times are in seconds
    since the segment's start, except in `noise_level`.

    spectra: the amplitude spectra of the data at each stage, and of the noise model, in m/s²/√Hz.
    terms: the amplitude spectrum of each term of the model, in m/s²/√Hz.
    mask: the amplitude spectrum of the mask, which is 1 at a sample that is used and 0 elsewhere, in 1/√Hz.
    drift: the slow drift of the data, and its model, in m/s².
    glitch: the largest transient that was masked, and the values that filled its gap, in m/s².
    whitened: the lower and the upper envelope of the whitened residuals.
    histogram: the probability density of the whitened residuals.
    noise_level: the noise's amplitude over its usual one, against the seconds since the whole session's first sample.
    signal_terms: the names of those `terms` that are signals, such as δ's, and not defects of the instrument.
    zoom: for an EP segment, its spectrum around f_EP.
    """

    spectra: Mapping[str, Curve]
    terms: Mapping[str, Curve]
    mask: Curve
    drift: Mapping[str, Curve]
    glitch: Mapping[str, Curve]
    whitened: Mapping[str, Curve]
    histogram: Curve
    noise_level: Mapping[str, Curve] = field(factory=dict)
    signal_terms: tuple[str, ...] = ()
    zoom: SignalZoom | None = None


@frozen(kw_only=True)
class Quality:
    """How well the model fits one segment.

    chi2: the sum of the squared whitened residuals.
    dof: the expected value of `chi2`. Zero means that the estimator has no such test.
    converged: whether the estimator's iterations met their tolerance.
    notes: the messages of all the fit's diagnostics.
    doubts: those of the messages that make the fit not trusted.
    outliers: the number of whitened residuals beyond 6σ.
    unmodelled_line: the frequency (Hz) of a spectral line that remains in the residuals beside a signal, if there is
        one.
    mask_line: the amplitude with which the masked fraction of the samples is modulated at f_EP, if that is significant.
    cost: δ's error, divided by the error that it would have if the whole segment were as quiet as its quiet stretches.
    loud: the stretches that are not quiet, each as (from, to) in seconds since the session's first sample.
    codes: the code of each of the `notes`. It is empty in a result that was stored without them.
    """

    chi2: float
    dof: float
    converged: bool
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    outliers: int = 0
    unmodelled_line: float | None = None
    mask_line: float | None = None
    cost: float | None = None
    loud: tuple[tuple[float, float], ...] = ()
    codes: tuple[str, ...] = ()


@frozen
class Event:
    """A disturbance in a session, which the cleaning has allowed for.

    kind: a "leap" is a step in the bias, and a "glitch" is a short transient. "noise" is a stretch with another level
        of noise, and "frozen" is one in which the value is stuck. A "drift" is an exponential decay, such as a warm-up.
    time: its start, in seconds since the session's first sample.
    duration: the length in seconds of its mask or its stretch. For a drift, it is the time constant.
    size: in m/s². For "noise", it is the noise's amplitude divided by its usual amplitude.
    significance: of its detection, in σ, or zero if it has none.
    given: whether the user added it.
    relaxations: the time constants, in seconds, of the decays that were fitted after a step.
    """

    kind: Literal["leap", "glitch", "noise", "frozen", "drift"]
    time: float
    duration: float
    size: float
    significance: float = 0.0
    given: bool = False
    relaxations: tuple[float, ...] = ()


@frozen
class FittedLine:
    """A spectral line that no term of the model explains, and that was fitted as a nuisance.

    label: a description, such as its combination of the orbital and spin frequencies.
    frequency: in Hz.
    amplitude: in m/s².
    significance: of its detection, in σ.
    """

    label: str
    frequency: float
    amplitude: float
    significance: float


@frozen(kw_only=True)
class SessionResult:
    """The outcome of fitting one session, or one segment of it.

    name: the session's name, followed by the range of orbits if this is only a part of it.
    purposes: the names of the calibrations that it was fitted for. The measurement of δ is "ep".
    science: whether it is of an EP session.
    samples: the number of its samples, masked ones included.
    orbits: its length, in orbits.
    masked: the fraction of its samples that were not used.
    frequencies: the frequencies that were measured in it, such as f_EP, by name and in Hz.
    quality: the tests of its fit.
    parameters: its own estimates, with every other parameter held at its final value.
    start: the date of its first sample, in seconds on the files' clock.
    events: the disturbances that were allowed for, beyond the σ-clipping of outliers.
    lines: the spectral lines that were fitted as nuisances.
    glitch_threshold: the lowest threshold, in σ, that the search for glitches used.
    calibration: the values that it took for the parameters which differ between epochs.
    diagnostics: the curves for its figures. Warnings about the session are among the result's own `diagnostics`.
    dates: the UTC dates of its first and its last sample, as ISO 8601.
    weight: for an EP segment, its weight in the campaign's δ. These add up to one.
    """

    name: str
    purposes: tuple[str, ...]
    science: bool
    samples: int
    orbits: float
    masked: float
    frequencies: Mapping[str, float]
    quality: Quality
    parameters: Mapping[str, Estimate] = field(factory=dict)
    start: float | None = None
    events: tuple[Event, ...] = field(default=(), repr=False)
    lines: tuple[FittedLine, ...] = ()
    glitch_threshold: float | None = None
    calibration: Mapping[str, Estimate] = field(factory=dict)
    diagnostics: SessionCurves | None = field(default=None, repr=False)
    dates: tuple[str, ...] = ()
    weight: float | None = None
