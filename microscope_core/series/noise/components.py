"""The named kinds of noise, each as a filter of unit white noise."""

import re
from collections.abc import Callable

import numpy as np
from attrs import frozen
from scipy import special

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError
from microscope_core.numerics.state_space import Source

# A power law's response is matched by decays whose rates are this factor apart, from 0.15 in the whole series to 6
# in a sample. That is good to 0.1 % at every lag.
_RATE_RATIO, _SLOWEST_RATE, _FASTEST_RATE = 2.5, 0.15, 6.0
_MATCHED_LAGS = 300
STEEPEST, _BLUEST = -3.0, 1.0
_OTHER_NAMES = {"wn": "white", "fn": "flicker", "rw": "walk", "randomwalk": "walk", "pl": "powerlaw"}


def power_law_response(index: float, lags: Floats) -> Floats:
    """Of (1 − B)^(index/2), which sums white noise into noise whose spectrum goes as f^index."""
    order = -index / 2
    later = np.maximum(lags, 1)
    response = np.exp(special.gammaln(later + order) - special.gammaln(later + 1)) * special.rgamma(order)
    return np.where(lags > 0, response * special.gammasgn(later + order), 1.0)


def _power_law(index: float, samples: int) -> Source:
    count = int(np.log(_FASTEST_RATE * samples / _SLOWEST_RATE) / np.log(_RATE_RATIO)) + 1
    poles = np.r_[0, 1, np.exp(-np.geomspace(_SLOWEST_RATE / samples, _FASTEST_RATE, count))]
    lags = np.unique(np.r_[0:20, np.geomspace(1, samples, _MATCHED_LAGS)].round())
    sizes = (lags + 1) ** (-index / 2 - 1)
    weights = np.linalg.lstsq(
        poles ** lags[:, None] / sizes[:, None], power_law_response(index, lags) / sizes, rcond=1e-14
    )
    return Source(poles, weights[0])


def _autoregressive(coefficient: float, samples: int) -> Source:
    return Source(np.array([coefficient]), np.sqrt([1 - coefficient**2]), stationary=True)


def _power_law_gain(index: float, cycles: Floats) -> Floats:
    return np.asarray((2 * np.sin(np.pi * cycles)) ** index)


def _autoregressive_gain(coefficient: float, cycles: Floats) -> Floats:
    return np.asarray((1 - coefficient**2) / (1 + coefficient**2 - 2 * coefficient * np.cos(2 * np.pi * cycles)))


@frozen
class Shape:
    """A component's own parameter: `of` maps any real number into its range, and `starts` are such numbers to try."""

    name: str
    of: Callable[[float], float]
    starts: tuple[float, ...]


@frozen
class Component:
    """source(shape, samples): None for white noise. gain(shape, cycles per sample): its spectrum over white noise's."""

    name: str
    source: Callable[[float, int], Source] | None
    gain: Callable[[float, Floats], Floats]
    fixed: float = 0.0
    shape: Shape | None = None


def _index_of(free: float) -> float:
    return float(STEEPEST + (_BLUEST - STEEPEST) * special.expit(free))


def _coefficient_of(free: float) -> float:
    return float(np.tanh(np.clip(free, -10, 10)))


WHITE = Component("white", None, _power_law_gain)
COMPONENTS = (
    WHITE,
    Component("flicker", _power_law, _power_law_gain, fixed=-1.0),
    Component("walk", lambda _, samples: Source(np.ones(1), np.ones(1)), _power_law_gain, fixed=-2.0),
    Component("powerlaw", _power_law, _power_law_gain, shape=Shape("powerlaw_index", _index_of, (0.0, -1.1))),
    Component(
        "ar1", _autoregressive, _autoregressive_gain, shape=Shape("ar1_coefficient", _coefficient_of, (1.5, 0.4, 2.8))
    ),
)


def components_of(written: str) -> tuple[Component, ...]:
    """From a sum such as walk+white."""
    names = [re.sub(r"[-_\s()]", "", name) for name in re.split("[+,]", written.lower())]
    names = [_OTHER_NAMES.get(name, name) for name in names]
    known = [component.name for component in COMPONENTS]
    if not set(names) <= set(known) or len(set(names)) < len(names):
        raise InputError(
            f"The noise is {written!r}; give a sum such as flicker+white, with each of {', '.join(known)} once at most."
        )
    return tuple(component for component in COMPONENTS if component.name in names)
