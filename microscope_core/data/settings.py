"""The settings of a campaign's analysis, as a campaign file (TOML) or the arguments of `run` give them.

A campaign is a set of sessions, or stretches of measurement, and a segment is a part of a session that is fitted on its
own. The EP sessions measure δ, the violation of the equivalence principle, and the others calibrate the instrument.
The analysis goes in passes: each solves every calibration in turn, with the latest values of the others.

The fields' names are the keys of the file. docs/campaign.md and docs/cleaning.md show them in use.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, TypeGuard

from attrs import Attribute, field, frozen, validators

from microscope_core.data.arrays import Band
from microscope_core.data.conventions import Conventions
from microscope_core.data.systematic import Systematic
from microscope_core.errors import InputError

# The value of a plugin's option, before it is converted to that option's own type.
Option = bool | int | float | str
# The choices for `Settings.propagate`.
Propagation = Literal["none", "analytic", "monte-carlo"]
# The choices for `Settings.combine`.
Domain = Literal["frequency", "time"]
# The choices for `Settings.fill`, and for the argument `fill` of `fit`: the series that the gap filler is given.
FillRoute = Literal["residual", "data"]


def is_spectrum_file(noise: object) -> TypeGuard[str | Path]:
    """Return whether a given `noise` is the path of a file that holds a spectrum. A model's name has no suffix."""
    return isinstance(noise, str | Path) and bool(Path(noise).suffix)


def require_positive(_: object, attribute: "Attribute[Any]", value: float) -> None:
    """Raise InputError unless the value is positive and finite. This is an attrs validator."""
    if not 0 < value < math.inf:
        raise InputError(f"{attribute.name} is {value}; give a positive number.")


def require_not_negative(_: object, attribute: "Attribute[Any]", value: float) -> None:
    """Raise InputError unless the value is finite and not negative. This is an attrs validator."""
    if not 0 <= value < math.inf:
        raise InputError(f"{attribute.name} is {value}; give zero or a positive number.")


def require_finite(_: object, attribute: "Attribute[Any]", value: float) -> None:
    """Raise InputError unless the value is finite. This is an attrs validator."""
    if not math.isfinite(value):
        raise InputError(f"{attribute.name} is {value}; give a finite number.")


def _check_intervals(_: object, attribute: "Attribute[Any]", ranges: tuple[Band, ...]) -> None:
    """Raise InputError unless every interval (low, high) has 0 ≤ low < high < ∞. This is an attrs validator."""
    for low, high in ranges:
        if not 0 <= low < high < math.inf:
            raise InputError(f"{attribute.name} holds [{low}, {high}]; give [from, to] with 0 ≤ from < to.")


@frozen(kw_only=True)
class Prior:
    """What is known of a parameter beforehand, in its SI unit. For an estimated one, this is only a starting point.

    value: the expected value.
    sigma: its standard error.
    """

    value: float = field(default=0.0, validator=require_finite)
    sigma: float = field(default=0.0, validator=require_not_negative)


@frozen(kw_only=True)
class Span:
    """A stretch of time in a session.

    session: the session's number or name, or a pattern that matches its name.
    time: the start, in seconds since the session's first sample.
    duration: the length, in seconds.
    """

    session: int | str
    time: float = field(validator=require_not_negative)
    duration: float = field(default=0.0, validator=require_not_negative)


def _check_durations(_: object, attribute: "Attribute[Any]", spans: tuple[Span, ...]) -> None:
    """Raise InputError if any span has no duration. This is an attrs validator."""
    if not all(span.duration for span in spans):
        raise InputError(f"Each entry of {attribute.name} needs a duration, in seconds.")


@frozen(kw_only=True)
class MaskSettings:
    """The settings of σ-clipping, which masks the samples around every outlier from a moving average.

    enabled: false leaves only the `spans`, and the flags that the files themselves carry.
    differential_sigma: the threshold for the difference of the two masses' accelerations, in standard deviations.
    common_sigma: the threshold for each axis of their mean (the common mode), in standard deviations.
    before: the seconds that are masked before an outlier.
    after: the seconds that are masked after it.
    average: the length of the moving average, in seconds.
    spans: stretches that the user masks.
    """

    enabled: bool = True
    differential_sigma: float = field(default=4.0, validator=require_positive)
    common_sigma: float = field(default=5.0, validator=require_positive)
    before: float = field(default=1.0, validator=require_not_negative)
    after: float = field(default=15.0, validator=require_not_negative)
    average: float = field(default=8.0, validator=require_positive)
    spans: tuple[Span, ...] = field(default=(), validator=_check_durations)


@frozen(kw_only=True)
class AddedEvent(Span):
    """A disturbance that the user knows of. Its span is masked, whether or not the search would have found it.

    kind: a "glitch" is a short transient. A "leap" is a lasting step in the bias, and also gets a step as a regressor.
    """

    kind: Literal["leap", "glitch"]


@frozen(kw_only=True)
class CleanSettings:
    """Which disturbances are searched for and allowed for, beyond the σ-clipping of `MaskSettings`.

    enabled: false turns every search off, and leaves the σ-clipping alone.
    leaps: find steps in the bias, and fit them.
    glitches: find short transients that are too faint for the clipping, and mask them.
    lines: find spectral lines that the model lacks, and fit them.
    noise: find changes in the level of the noise, and weight the samples to match.
    ageing: if repeated calibrations of a parameter disagree, let each segment take the one that is nearest in time.
    add: disturbances that the user knows of. They apply even if the search is off.
    veto: spans in which the search may find nothing.
    """

    enabled: bool = True
    leaps: bool = True
    glitches: bool = True
    lines: bool = True
    noise: bool = True
    ageing: bool = True
    add: tuple[AddedEvent, ...] = ()
    veto: tuple[Span, ...] = field(default=(), validator=_check_durations)


@frozen(kw_only=True)
class Settings:
    """How a campaign is analysed.

    estimator: the name of the method that fits each segment. None chooses the default.
    gapfill: the name of the method that fills the gaps, for an estimator that needs one. None chooses the default.
    fill: "residual" fills the residual, and corrects the fit for the filler's gain. "data" fills the corrected
        difference and fits it as complete data, with no such correction, as the published analysis does.
    noise: a noise model's name, or the file of a known spectrum, to use in place of the estimator's own spectrum.
    drift: the name of the model of the bias's slow drift, which is fitted in each segment.
    signals: the names of further terms that are estimated together with δ.
    without: the names of installed terms and calibrations to leave out.
    options: the methods' options, each as "key" or as "method.key".
    exclude: sessions to leave out, as numbers, ranges, names or patterns.
    skip_bad: go on without any session that cannot be used. Otherwise such a session stops the analysis.
    check_channels: a session whose channels fail the checks of plausibility cannot be used. If false, it is only
        reported.
    conventions: the units, signs, axes and clocks of the files.
    calibrate: false keeps the instrument's parameters at their priors.
    estimate: the parameters to estimate. None means all that have a session.
    per_session: the parameters that take a value of their own in each EP segment.
    priors: by the parameter's name.
    fixed: the value at which to hold each of these parameters, whether or not a session could measure it.
    mask: the σ-clipping of outliers.
    clean: the search for further disturbances.
    systematics: entries that the user adds to the budget of δ's systematic error.
    inject: a fake δ to add to the raw data, as a test that the analysis recovers it.
    band_bins: for an estimator that fits in bands around each signal, a band's half-width in Fourier bins.
    min_passes: the fewest passes.
    max_passes: the most passes.
    tolerance: the passes end once no parameter moves by this many σ.
    combine: "frequency" takes each segment's equations from the estimator's own fit. "time" takes them from generalised
        least squares in the time domain, with the estimator's noise spectrum.
    joint: solve for all the parameters at once, and not in passes.
    exact: let the solvers use no approximation, and lift their compute budget.
    propagate: how the calibrations' errors reach δ: "analytic" (linearly), "monte-carlo" (by drawing sets of
        parameters), or "none".
    draws: the number of those Monte Carlo draws.
    seed: the seed of all the random numbers.
    """

    estimator: str | None = None
    gapfill: str | None = None
    fill: FillRoute = "residual"
    noise: str | None = None
    drift: str = "polynomial"
    signals: tuple[str, ...] = ()
    without: tuple[str, ...] = ()
    options: Mapping[str, Option] = field(factory=dict)
    exclude: tuple[int | str, ...] = ()
    skip_bad: bool = False
    check_channels: bool = True
    conventions: Conventions = field(factory=Conventions)
    calibrate: bool = True
    estimate: tuple[str, ...] | None = None
    per_session: tuple[str, ...] = ()
    priors: Mapping[str, Prior] = field(factory=dict)
    fixed: Mapping[str, float] = field(
        factory=dict,
        validator=validators.deep_mapping(value_validator=require_finite, key_validator=validators.instance_of(str)),
    )
    mask: MaskSettings = MaskSettings()
    clean: CleanSettings = CleanSettings()
    systematics: tuple[Systematic, ...] = ()
    inject: float | None = field(default=None, validator=validators.optional(require_finite))
    band_bins: float = field(default=12.0, validator=require_positive)
    min_passes: int = field(default=2, validator=require_positive)
    max_passes: int = field(default=5, validator=require_positive)
    tolerance: float = field(default=0.1, validator=require_positive)
    combine: Domain = "frequency"
    joint: bool = False
    exact: bool = False
    propagate: Propagation = "analytic"
    draws: int = field(default=100, validator=require_positive)
    seed: int = field(default=0, validator=require_not_negative)


@frozen(kw_only=True)
class SessionEntry:
    """One entry in a campaign file's list of sessions.

    path: the session's folder, or a folder of several sessions.
    purposes: the names of the calibrations that it serves. Empty means those that recognise the session's name.
    segments: the parts to fit, each as [from, to] in orbits since the first sample. Empty means the whole session.
    bands: the frequency bands to fit in, each as [low, high] in Hz. Empty means bands around the measured signals.
    level: the folder of the processing level to read, or the start of its name (such as N2a), where there are several.
    channels: paths to use in place of the files that would be found, each under the file's usual name.
    epoch: the UTC date from which the session's dates count. It is 2000-01-01 unless the campaign file gives another.
    """

    path: str
    purposes: tuple[str, ...] = ()
    segments: tuple[Band, ...] = field(default=(), validator=_check_intervals)
    bands: tuple[Band, ...] = field(default=(), validator=_check_intervals)
    level: str | None = None
    channels: Mapping[str, str] = field(factory=dict)
    epoch: str | None = None
