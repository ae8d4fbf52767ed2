"""The parts of a `Fit` that describe the noise: a fitted model, the tests of the error bars, and any disturbances."""

from collections.abc import Mapping
from typing import Literal

from attrs import field, frozen


@frozen
class NoiseEstimate:
    """A parametric model of the noise, as it was fitted.

    model: its name, such as "flicker+white".
    values: its parameters' estimates, by name.
    sigmas: their standard errors, by name.
    log_likelihood: the logarithm of the restricted likelihood (REML), or None for a model that the user supplied.
    bic: the Bayesian information criterion, −2 log_likelihood + parameters × ln(samples − regressors), or None
        likewise. Among models of the same data and regressors, the one with the lowest is best.
    """

    model: str
    values: Mapping[str, float]
    sigmas: Mapping[str, float]
    log_likelihood: float | None = None
    bic: float | None = None


@frozen
class ErrorCheck:
    """An empirical test of one parameter's error bar.

    The same estimator is applied at nearby frequencies, where there is no signal. If the error bar is right, those
    estimates scatter about zero by just that much.

    name: the parameter's name.
    ratio: the rms of those estimates, over the error bar that was first quoted.
    p_value: the probability of so high a ratio if that error bar was right.
    widened: the factor by which the error bar has been multiplied as a result. It is 1 if the error bar passed,
        and under 1 if it was far too large.
    pulls: each of those estimates, over the error bar that was first quoted.
    """

    name: str
    ratio: float
    p_value: float
    widened: float
    pulls: tuple[float, ...] = field(repr=False)


@frozen
class SeriesEvent:
    """A disturbance that was detected in a series.

    kind: an "outlier", a "step" in the series' level, or a stretch in which the "noise" has another amplitude.
    sample: the index of the sample that dates the event best.
    time: that sample's time, as text for the user.
    start, stop: the event covers the samples start ≤ i < stop.
    size: in the series' unit. For "noise", it is the noise's amplitude divided by its usual amplitude.
    cleaned: whether the fit has allowed for the event, by a mask, a regressor or weights.
    """

    kind: Literal["outlier", "step", "noise"]
    sample: int
    time: str
    start: int
    stop: int
    size: float
    cleaned: bool
