"""The four contracts. A plugin is a frozen attrs class that meets one; its fields are its options."""

from collections.abc import Mapping
from typing import Literal, Protocol

import numpy as np

from microscope_core.data.arrays import Floats
from microscope_core.data.calibration import Manoeuvre, Parameter, Plan
from microscope_core.data.problem import Fit, Problem, Series
from microscope_core.data.session import Session

Role = Literal["instrument", "signal", "drift"]


class GapFiller(Protocol):
    """Completes a series."""

    def fill(self, series: Series, rng: np.random.Generator) -> Floats:
        """Return a new finite array, shape (n,), equal to `series.values` wherever `series.valid`.

        Leave the input unchanged, ignore the values under the mask, and take all randomness from `rng`.
        """
        ...


class Estimator(Protocol):
    """Solves a regression in coloured noise."""

    @property
    def handles_gaps(self) -> bool:
        """Whether `fit` takes missing samples. If not, a filler runs first and `fit` sees complete data."""
        ...

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        """Return an unbiased θ with a covariance that matches its scatter. Leave the input unchanged."""
        ...


class SystematicsModel(Protocol):
    """One term of the measurement equation for the full difference Γ1x − Γ2x."""

    @property
    def role(self) -> Role:
        """How the term enters a run.

        instrument: always subtracted. signal: on request, estimated beside δ across the EP sessions.
        drift: on request, fitted afresh in each session; its parameters are the keys of `partials`.
        """
        ...

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The campaign-wide parameters that the term depends on. Terms may share them."""
        ...

    @property
    def channels(self) -> tuple[str, ...]:
        """The session channels that it cannot do without."""
        ...

    def value(self, session: Session, values: Mapping[str, float]) -> Floats:
        """The term in m/s², shape (n,), at these parameter values."""
        ...

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        """∂value/∂parameter by name, each of shape (n,). A parameter left out has a zero derivative."""
        ...


class Calibration(Protocol):
    """A purpose that a session can have. All the calibrations of one session are fitted together."""

    @property
    def parameters(self) -> Mapping[str, float | None]:
        """The parameters that it estimates, each with its required precision in SI units, or None."""
        ...

    @property
    def manoeuvre(self) -> Manoeuvre:
        """What the simulator must fly to give it a session."""
        ...

    def recognises(self, name: str) -> bool:
        """Whether a session of this name, such as Session_70_CAL_K1dxDFIS1_01_SUREF, serves it."""
        ...

    def plan(self, session: Session) -> Plan:
        """Measure the excitation on the valid samples. Raise InputError if the session lacks it."""
        ...
