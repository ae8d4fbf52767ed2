"""The named kinds of noise, each as a filter of unit white noise."""

import re
from collections.abc import Callable

import numpy as np
from attrs import evolve, frozen
from scipy import special

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError
from microscope_core.numerics.state_space import Source

# A power law's response is matched by decays whose rates are this factor apart, from 0.15 in the whole series to 6
# in a sample. That is good to 0.1 % at every lag.
_RATE_RATIO, _SLOWEST_RATE, _FASTEST_RATE = 2.5, 0.15, 6.0
_MATCHED_LAGS = 300
# In continuous time a power law has no finite variance unless it ends. It turns to 1/f² at this rate, in radians a
# step, at which white and flicker noise have the variance that they have on a grid.
_CORNER = 2.0
_FAR = 300.0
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


def _continuous_power_law(index: float, steps: int) -> Source:
    """The filter s^−α (s + c)^(α − 1) c^(1 − α), with α = −index/2 and c the corner, responds as Kummer's function."""
    order, count = -index / 2, int(np.log(_CORNER * steps / _SLOWEST_RATE) / np.log(_RATE_RATIO)) + 2
    rates = np.r_[0, np.geomspace(_SLOWEST_RATE / steps, _CORNER, count), 0.7 * _CORNER]
    lags = np.r_[0, np.geomspace(0.05, steps, _MATCHED_LAGS)]
    response = _CORNER ** (1 - order) * _kummer(1 - order, _CORNER * lags)
    sizes = (lags + 1) ** (order - 1)
    weights = np.linalg.lstsq(np.exp(-np.outer(lags, rates)) / sizes[:, None], response / sizes, rcond=1e-14)
    return Source(np.exp(-rates), weights[0])


def _kummer(a: float, x: Floats) -> Floats:
    """₁F₁(a; 1; −x). Far out, where SciPy's gives NaN in places, its asymptotic series is good to 1e-6."""
    far = np.maximum(x, _FAR)
    series = far**-a * special.rgamma(1 - a) * (1 + a**2 / far + (a * (a + 1) / far) ** 2 / 2)
    return np.where(x < _FAR, special.hyp1f1(a, 1, -np.minimum(x, _FAR)), series)


def _continuous_power_law_gain(index: float, cycles: Floats) -> Floats:
    return np.asarray((2 * np.pi * cycles) ** index / (1 + (2 * np.pi * cycles / _CORNER) ** 2) ** (1 + index / 2))


def _relaxing(coefficient: float, steps: int) -> Source:
    return Source(np.array([coefficient]), np.sqrt([-2 * np.log(coefficient)]), stationary=True)


def _relaxing_gain(coefficient: float, cycles: Floats) -> Floats:
    return np.asarray(-2 * np.log(coefficient) / (np.log(coefficient) ** 2 + (2 * np.pi * cycles) ** 2))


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


def _positive_coefficient_of(free: float) -> float:
    """As `_coefficient_of` where that is near one. Between uneven times, a negative one has no meaning."""
    return float(np.exp(-2 * np.exp(-2 * np.clip(free, -1.5, 10))))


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


def in_continuous_time(component: Component) -> Component:
    """The same kind of noise between any two times. Its parameters are still for one step."""
    if component.source is None:
        return component
    if component.source is _autoregressive:
        assert component.shape
        shape = evolve(component.shape, of=_positive_coefficient_of)
        return evolve(component, source=_relaxing, gain=_relaxing_gain, shape=shape)
    source = _continuous_power_law if component.source is _power_law else component.source
    return evolve(component, source=source, gain=_continuous_power_law_gain)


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
