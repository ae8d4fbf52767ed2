"""The kinds of noise that a user can name, as in "walk+white". `named_model.py` fits sums of them.

Each kind is a linear filter applied to white noise of unit variance:

- Power-law noise has a spectrum that goes as f^index. Its filter is the fractional integration (1 − B)^(index/2), with
  B the delay by one sample (Hosking 1981). Flicker noise has index −1, and a random walk −2.
- "ar1" is a first-order autoregression. In continuous time it is the Ornstein–Uhlenbeck process.

The Kalman filter needs each impulse response as a sum of decaying exponentials, h(lag) = Σ weights × poles^lag, which
is called a `Source`. A power law's response is approximated by such a sum, by least squares.

Time is counted in sampling steps, and a "normalised frequency" in cycles per step. A "gain" is the filter's power
gain: the component's spectrum divided by that of unit white noise. Uneven times use the continuous-time forms.
"""

import re
from collections.abc import Callable

import numpy as np
from attrs import evolve, frozen
from scipy import special

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError
from microscope_core.numerics.state_space import Source

# The ratio between successive decay rates of the exponentials that approximate a power law. With the two limits below,
# the approximation is good to 0.1 % at every lag.
_RATE_RATIO = 2.5
# The slowest of those decay rates, in e-folds over the whole record.
_SLOWEST_RATE = 0.15
# The fastest of those decay rates, in e-folds per sample.
_FASTEST_RATE = 6.0
# The number of logarithmically spaced lags at which the approximation is fitted. It far exceeds the number of rates.
_FITTED_LAGS = 300
# In continuous time a power law needs a high-frequency cut-off to have a finite variance. It turns to 1/f² at this
# angular frequency, in radians per step, which gives white and flicker noise the variance that they have on a grid.
_CORNER = 2.0
# From this argument on, Kummer's function is computed from its asymptotic series, which is then good to 1e-6.
_ASYMPTOTIC_FROM = 300.0
# The lower end of the range in which a power law's index is fitted: one power of f steeper than a random walk.
MIN_INDEX = -3.0
# The upper end of that range: noise whose power rises in proportion to f.
_MAX_INDEX = 1.0
# Other spellings that users may give, such as the abbreviations of geodesy.
_ALIASES = {"wn": "white", "fn": "flicker", "rw": "walk", "randomwalk": "walk", "pl": "powerlaw"}


def power_law_response(index: float, lags: Floats) -> Floats:
    """Return the impulse response of (1 − B)^(index/2) at the whole-numbered `lags`.

    With d = −index/2, it is Γ(lag + d) / (Γ(lag + 1) Γ(d)), and 1 at lag zero.
    """
    order = -index / 2
    positive_lags = np.maximum(lags, 1)
    log_ratio = special.gammaln(positive_lags + order) - special.gammaln(positive_lags + 1)
    response = np.exp(log_ratio) * special.rgamma(order)
    return np.where(lags > 0, response * special.gammasgn(positive_lags + order), 1.0)


def _power_law_source(index: float, samples: int) -> Source:
    """Return the sum of exponentials that matches a power law's impulse response over a record of `samples`."""
    rate_count = int(np.log(_FASTEST_RATE * samples / _SLOWEST_RATE) / np.log(_RATE_RATIO)) + 1
    rates = np.geomspace(_SLOWEST_RATE / samples, _FASTEST_RATE, rate_count)
    poles = np.r_[0, 1, np.exp(-rates)]  # pole 0 is white noise, and pole 1 a random walk
    lags = np.unique(np.r_[0:20, np.geomspace(1, samples, _FITTED_LAGS)].round())
    # Dividing by the response's rough size makes the fit minimise the relative error.
    envelope = (lags + 1) ** (-index / 2 - 1)
    exponentials = poles ** lags[:, None] / envelope[:, None]
    weights = np.linalg.lstsq(exponentials, power_law_response(index, lags) / envelope, rcond=1e-14)[0]
    return Source(poles, weights)


def _power_law_gain(index: float, normalised_frequencies: Floats) -> Floats:
    """Return the gain of power-law noise on a grid, (2 sin πf)^index."""
    return np.asarray((2 * np.sin(np.pi * normalised_frequencies)) ** index)


def _random_walk_source(index: float, samples: int) -> Source:
    """Return the exact source of a random walk, a single pole at 1. The arguments are not needed."""
    return Source(np.ones(1), np.ones(1))


def _continuous_power_law_source(index: float, steps: int) -> Source:
    """Return the sum of exponentials that matches a continuous-time power law over a record of so many `steps`.

    With α = −index/2 and c the corner, the transfer function is s^−α (s + c)^(α − 1) c^(1 − α). Its impulse response is
    c^(1 − α) ₁F₁(1 − α; 1; −c t).
    """
    order = -index / 2
    rate_count = int(np.log(_CORNER * steps / _SLOWEST_RATE) / np.log(_RATE_RATIO)) + 2
    rates = np.r_[0, np.geomspace(_SLOWEST_RATE / steps, _CORNER, rate_count), 0.7 * _CORNER]
    lags = np.r_[0, np.geomspace(0.05, steps, _FITTED_LAGS)]
    response = _CORNER ** (1 - order) * _kummer(1 - order, _CORNER * lags)
    # Dividing by the response's rough size makes the fit minimise the relative error.
    envelope = (lags + 1) ** (order - 1)
    exponentials = np.exp(-np.outer(lags, rates)) / envelope[:, None]
    weights = np.linalg.lstsq(exponentials, response / envelope, rcond=1e-14)[0]
    return Source(np.exp(-rates), weights)


def _kummer(a: float, x: Floats) -> Floats:
    """Return Kummer's function ₁F₁(a; 1; −x). Large x use the asymptotic series, as SciPy gives NaN for some."""
    large_x = np.maximum(x, _ASYMPTOTIC_FROM)
    asymptotic = large_x**-a * special.rgamma(1 - a) * (1 + a**2 / large_x + (a * (a + 1) / large_x) ** 2 / 2)
    return np.where(x < _ASYMPTOTIC_FROM, special.hyp1f1(a, 1, -np.minimum(x, _ASYMPTOTIC_FROM)), asymptotic)


def _continuous_power_law_gain(index: float, normalised_frequencies: Floats) -> Floats:
    """Return the gain of a continuous-time power law: ω^index below the corner, and falling as 1/ω² above it."""
    omega = 2 * np.pi * normalised_frequencies
    return np.asarray(omega**index / (1 + (omega / _CORNER) ** 2) ** (1 + index / 2))


def _ar1_source(coefficient: float, samples: int) -> Source:
    """Return the source of a stationary AR(1) process of unit variance, whose neighbours correlate by `coefficient`."""
    return Source(np.array([coefficient]), np.sqrt([1 - coefficient**2]), stationary=True)


def _ar1_gain(coefficient: float, normalised_frequencies: Floats) -> Floats:
    """Return the gain of an AR(1) process of unit variance."""
    omega = 2 * np.pi * normalised_frequencies
    return np.asarray((1 - coefficient**2) / (1 + coefficient**2 - 2 * coefficient * np.cos(omega)))


def _ornstein_uhlenbeck_source(coefficient: float, steps: int) -> Source:
    """Return the source of an Ornstein–Uhlenbeck process of unit variance, with correlation `coefficient` at a step."""
    return Source(np.array([coefficient]), np.sqrt([-2 * np.log(coefficient)]), stationary=True)


def _ornstein_uhlenbeck_gain(coefficient: float, normalised_frequencies: Floats) -> Floats:
    """Return the gain of an Ornstein–Uhlenbeck process of unit variance, which is a Lorentzian."""
    omega = 2 * np.pi * normalised_frequencies
    return np.asarray(-2 * np.log(coefficient) / (np.log(coefficient) ** 2 + omega**2))


@frozen
class Shape:
    """A fitted parameter that sets the shape of a component's spectrum.

    name: the name under which it is reported.
    from_unconstrained: maps the optimiser's variable, which may be any real number, into the parameter's range.
    starts: values of that variable from which the optimiser may start.
    """

    name: str
    from_unconstrained: Callable[[float], float]
    starts: tuple[float, ...]


@frozen
class Component:
    """One kind of noise, at unit amplitude.

    name: the name by which a user asks for it.
    source: returns its filter, given the shape parameter and the record's length in steps. It is None for white noise.
    gain: returns its power gain, given the shape parameter and normalised frequencies.
    fixed_shape: the value of the shape parameter, if that is not fitted.
    shape: the shape parameter, if it is fitted.
    """

    name: str
    source: Callable[[float, int], Source] | None
    gain: Callable[[float, Floats], Floats]
    fixed_shape: float = 0.0
    shape: Shape | None = None


def _to_power_law_index(unconstrained: float) -> float:
    """Map any real number to a power law's index, by the logistic function."""
    return float(MIN_INDEX + (_MAX_INDEX - MIN_INDEX) * special.expit(unconstrained))


def _to_ar1_coefficient(unconstrained: float) -> float:
    """Map any real number to an AR(1) coefficient strictly between −1 and 1."""
    return float(np.tanh(np.clip(unconstrained, -10, 10)))


def _to_positive_ar1_coefficient(unconstrained: float) -> float:
    """Map any real number to an AR(1) coefficient between 0 and 1, since a negative one has no meaning off a grid.

    Near 1 this agrees with `_to_ar1_coefficient`, so that the same starting values serve.
    """
    return float(np.exp(-2 * np.exp(-2 * np.clip(unconstrained, -1.5, 10))))


# White noise, which is the power law of index 0.
WHITE = Component("white", None, _power_law_gain)
# Every kind that can be named. The fits start from indices of −1 and −2, and AR(1) coefficients of 0.9, 0.38 and 0.99.
COMPONENTS = (
    WHITE,
    Component("flicker", _power_law_source, _power_law_gain, fixed_shape=-1.0),
    Component("walk", _random_walk_source, _power_law_gain, fixed_shape=-2.0),
    Component(
        "powerlaw", _power_law_source, _power_law_gain, shape=Shape("powerlaw_index", _to_power_law_index, (0.0, -1.1))
    ),
    Component("ar1", _ar1_source, _ar1_gain, shape=Shape("ar1_coefficient", _to_ar1_coefficient, (1.5, 0.4, 2.8))),
)


def in_continuous_time(component: Component) -> Component:
    """Return the continuous-time form of `component`, for uneven times. Its parameters still refer to one step."""
    if component.source is None:
        return component
    if component.source is _ar1_source:
        assert component.shape
        shape = evolve(component.shape, from_unconstrained=_to_positive_ar1_coefficient)
        return evolve(component, source=_ornstein_uhlenbeck_source, gain=_ornstein_uhlenbeck_gain, shape=shape)
    # A random walk's source is the same in continuous time.
    source = _continuous_power_law_source if component.source is _power_law_source else component.source
    return evolve(component, source=source, gain=_continuous_power_law_gain)


def components_of(written: str) -> tuple[Component, ...]:
    """Return the components of a sum such as "walk+white", in the order of `COMPONENTS`.

    Letter case, spaces, hyphens, underscores and parentheses are ignored. Raise InputError if a name is unknown or
    repeated.
    """
    names = [re.sub(r"[-_\s()]", "", name) for name in re.split("[+,]", written.lower())]
    names = [_ALIASES.get(name, name) for name in names]
    known = [component.name for component in COMPONENTS]
    if not set(names) <= set(known) or len(set(names)) < len(names):
        raise InputError(
            f"The noise is {written!r}; give a sum such as flicker+white, with each of {', '.join(known)} once at most."
        )
    return tuple(component for component in COMPONENTS if component.name in names)
