"""What a fit says of a series' noise: a model's parameters, and the events that do not belong to it."""

from collections.abc import Mapping
from typing import Literal

from attrs import field, frozen


@frozen
class NoiseEstimate:
    """A noise model as fitted. `values` and `sigmas` are by the parameter's name.

    log_likelihood: the restricted one. bic: −2 log_likelihood + parameters × ln(samples − regressors). Among models
    of the same data and regressors, the lowest is best. Both are None for a model of the user's own.
    """

    model: str
    values: Mapping[str, float]
    sigmas: Mapping[str, float]
    log_likelihood: float | None = None
    bic: float | None = None


@frozen
class ErrorCheck:
    """One parameter's error bar, against the same fit at nearby frequencies where there is no signal.

    pulls: those fits over the error bar that was first quoted. ratio: their rms. p_value: the chance of as high a one.
    widened: the factor by which the error bar has been multiplied.
    """

    name: str
    ratio: float
    p_value: float
    widened: float
    pulls: tuple[float, ...] = field(repr=False)


@frozen
class SeriesEvent:
    """An event over the samples start ≤ i < stop, of which `sample` dates it best; `time` is that one's own.

    size: in the series' unit; for noise, its amplitude over the usual one. cleaned: the fit has allowed for it.
    """

    kind: Literal["outlier", "step", "noise"]
    sample: int
    time: str
    start: int
    stop: int
    size: float
    cleaned: bool
