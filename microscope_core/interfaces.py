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
    """Completes a series.

    Any object with a `fill` method will do. This one puts the median in the gaps:

    >>> import numpy as np
    >>> import microscope_core as mc
    >>> class Median:
    ...     def fill(self, series, rng):
    ...         return np.where(series.valid, series.values, np.median(series.values[series.valid]))
    >>> mc.fill([1.0, np.nan, 2.0, 9.0], method=Median()).tolist()
    [1.0, 2.0, 2.0, 9.0]
    """

    def fill(self, series: Series, rng: np.random.Generator) -> Floats:
        """Return a new finite array, shape (n,), equal to `series.values` wherever `series.valid`.

        Leave the input unchanged, ignore the values under the mask, and take all randomness from `rng`.
        """
        ...


class Estimator(Protocol):
    """Solves a regression in coloured noise.

    It may ignore the problem's `bands`, `drift` and `noise`. If its `Fit` has no `weights`, errors are checked and
    propagated with those of GLS in its spectrum. It may set any of these attributes to True:

    extrapolates_spectrum: `fit` then averages its offsets and trends over noise models.
    takes_errors: it is given the stated `errors`. Otherwise the data are weighted by them first.
    knows_noise: its spectrum is given, not learnt, so `scan` keeps its peaks and level.

    Least squares for white noise of variance 1, whose one-sided spectrum is 2/fs:

    >>> import numpy as np
    >>> import microscope_core as mc
    >>> class UnitNoise:
    ...     handles_gaps = True
    ...
    ...     def fit(self, problem, rng):
    ...         design, y = problem.design[problem.valid], problem.y[problem.valid]
    ...         covariance = np.linalg.inv(design.T @ design)
    ...         noise = mc.Spectrum(np.array([problem.fs / 2]), np.array([2 / problem.fs]))
    ...         return mc.Fit(covariance @ design.T @ y, covariance, noise)
    >>> fit = mc.fit([1.0, 2.0, np.nan, 4.0, 5.0], np.ones((5, 1)), estimator=UnitNoise())
    >>> print(f"{fit.values[0]:.1f} ± {fit.sigmas[0]:.1f}")
    3.0 ± 0.5
    """

    @property
    def handles_gaps(self) -> bool:
        """Whether `fit` takes missing samples. If not, a filler runs first and `fit` sees complete data."""
        ...

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        """Return an unbiased θ with a covariance that matches its scatter. Leave the input unchanged."""
        ...


class SystematicsModel(Protocol):
    """One term of the measurement equation for the full difference Γ1x − Γ2x.

    It may also have a method `systematics(session, values)`, which gives its `Systematic` lines for an EP session.

    A violation along the spin axis, δ_y g_y, which `run(..., signals=[AlongY()])` would estimate:

    >>> import numpy as np
    >>> import microscope_core as mc
    >>> class AlongY:
    ...     role = "signal"
    ...     parameters = (mc.Parameter("delta_y"),)
    ...     channels = ("gravity",)
    ...
    ...     def value(self, session, values):
    ...         return values["delta_y"] * session["gravity"][1]
    ...
    ...     def partials(self, session, values):
    ...         return {"delta_y": session["gravity"][1]}
    >>> from microscope_core.testing import checks
    >>> {check.verdict()[0] for check in checks(AlongY())}
    {'passed'}
    """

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
    """A purpose that a session can have. All the calibrations of one session are fitted together.

    If it has the attribute `optional = True`, a session that cannot serve it is left out with a notice, and is not bad.

    A faster way to a_d12: push the satellite along y at 4 mHz. Give the object to `simulate` and to `run`.

    >>> import microscope_core as mc
    >>> from microscope_core.numerics import strongest_line
    >>> class FastPush:
    ...     name = "fast_push"
    ...     parameters = {"a_d12": 5e-5}
    ...     manoeuvre = mc.Manoeuvre("CAL_fast_01", 1, push=mc.Oscillation((0, 1, 0), 5e-8, 4e-3))
    ...
    ...     def recognises(self, name):
    ...         return "_CAL_fast_" in name
    ...
    ...     def plan(self, session):
    ...         line = strongest_line(session["common"][1], session.valid, session.fs)
    ...         if line.share < 0.3:
    ...             raise mc.InputError(f"{session.name} has no oscillation along y.")
    ...         return mc.Plan({"f_push": line.frequency})
    >>> (session,) = mc.simulate("paper", calibrations=[FastPush()], sessions=[{"purpose": "fast_push"}])
    >>> round(FastPush().plan(session).lines["f_push"], 5)
    0.004
    """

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
