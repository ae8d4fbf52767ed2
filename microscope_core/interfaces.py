"""The contracts of the five kinds of plugin.

A plugin is a frozen attrs class that meets one of these contracts. The fields of the class are the plugin's options.

Gap fillers and estimators work on any series. The other three kinds belong to the MICROSCOPE analysis, which fits a
model, the measurement equation, to Γ1x − Γ2x: the difference of two test masses' accelerations along their sensitive
axis x.

- A violation of the equivalence principle (EP) would add δ g_x, where g is the Earth's gravity and δ is sought.
- A session is one stretch of measurement. EP sessions measure δ, and the others calibrate the instrument.
- A campaign is the set of sessions that `run` analyses together.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Literal, Protocol

import numpy as np

from microscope_core.data.arrays import Floats
from microscope_core.data.calibration import Manoeuvre, Parameter, Plan
from microscope_core.data.problem import Fit, Problem, Series
from microscope_core.data.session import Session, StoredSession

# How a term of the measurement equation enters the analysis. `SystematicsModel.role` explains each value.
Role = Literal["instrument", "signal", "drift"]


class GapFiller(Protocol):
    """A method that puts values into the gaps of a series.

    Any object with a `fill` method will do. It may also have `takes_times`, `only_on_request` and `declines(series)`,
    which mean what they do for an `Estimator`. This one puts the median in the gaps:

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

        Leave the input unchanged, ignore the values that are not valid, and take all randomness from `rng`.
        """
        ...


class Estimator(Protocol):
    """A method that estimates θ in the linear regression y = design @ θ + coloured noise.

    It may ignore the problem's `bands`, `drift` and `noise`, which are only hints. Its `Fit` needs only the values,
    their covariance and the noise spectrum. The rest has defaults. For example, if it leaves out the `weights`, ∂θ/∂y,
    those of generalised least squares (GLS) in its noise are used to check and propagate the errors.

    An estimator may have a method `declines(problem)`, which is called before `fit`. It returns None to accept the
    problem, or else a sentence that says why it cannot take it. The user gets that sentence as an InputError.

    An estimator may also set any of these attributes to True:

    extrapolates_spectrum: it estimates the noise spectrum from the data, and so has to extrapolate it to the lowest
        frequencies. `fit` then takes offsets and trends from an average over noise models instead.
    takes_errors: it uses the samples' measurement uncertainties itself, and is given them as the problem's `errors`.
        Otherwise the data are weighted by them before the estimator sees them.
    takes_times: it fits samples at uneven times, and is given them as the problem's `times`. Otherwise such a series
        is refused.
    knows_noise: its spectrum is given, and not estimated from the data. `scan` then keeps that spectrum's peaks and
        level.
    knows_noise_level: not even a factor on that spectrum is fitted. The separate runs of a series then all have that
        noise, and get no levels of their own.
    needs_exact_rate: it depends on frequencies in Hz, as a given spectrum does. Runs whose sampling rates differ
        slightly are then fitted apart.
    only_on_request: `compare` includes it only if it is named. That suits a method that is slow.

    If the estimator is GLS in a named noise model, it may give that name as `equivalent_noise`, such as "white". The
    model's own Kalman filter then stands in for it at uneven times. An estimator or a gap filler may also give its
    references as BibTeX in the attribute `bibtex`, for `publish`.

    This estimator does least squares for white noise of variance 1, whose one-sided spectrum is 2/fs:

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
        """Whether `fit` accepts missing samples. If not, a gap filler runs first, and `fit` sees complete data."""
        ...

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        """Return an unbiased estimate of θ, with a covariance that matches its scatter. Leave the input unchanged."""
        ...


class SystematicsModel(Protocol):
    """One term of the measurement equation, which models the full difference of accelerations Γ1x − Γ2x.

    A term may also have a method `systematics(session, values)`. For an EP session, that gives the term's contributions
    to the systematic error of δ, as `Systematic` objects.

    If a session lacks one of the term's channels, the term is left out of that session, with a diagnostic. A term that
    no analysis can do without sets `required = True`. Such a session is then refused instead.

    This term is a violation along the spin axis, δ_y g_y, which `run(..., signals=[AlongY()])` would estimate:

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
        """How the term enters the analysis.

        instrument: it is an effect of the instrument, and is always subtracted from the data.
        signal: if the user asks for it, it is estimated together with δ, across all the EP sessions.
        drift: if the user asks for it, it is fitted separately in each session. Its parameters are the keys that
            `partials` returns.
        """
        ...

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The campaign-wide parameters that the term depends on. Terms may share them."""
        ...

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of the session's channels that the term needs, such as "gravity".

        `Session` lists the mission's own. A campaign file can name further ones.
        """
        ...

    def value(self, session: Session, values: Mapping[str, float]) -> Floats:
        """Return the term in m/s², shape (n,). `values` gives each parameter's value by its name."""
        ...

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        """Return ∂value/∂parameter by name, each of shape (n,). A parameter that is left out has a zero derivative."""
        ...


class Calibration(Protocol):
    """A way to measure some parameters of the instrument, from a session in which the satellite excites their effect.

    The calibrations that a session serves are called its purposes, and they are all fitted together.

    A calibration may have the attribute `optional = True`. A session that turns out not to suit it is then left out
    with a notice. Otherwise such a session counts as bad, and stops the analysis.

    This is a faster way to measure a_d12, a misalignment that lets acceleration along y into the difference along x. It
    pushes the satellite along y at 4 mHz. Give the object both to `simulate` and to `run`.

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
        """The names of the parameters that it estimates, each with its required precision in SI units, or None."""
        ...

    @property
    def manoeuvre(self) -> Manoeuvre:
        """The motion of the satellite with which the simulator makes a session for this calibration."""
        ...

    def recognises(self, name: str) -> bool:
        """Return whether a session of this name, such as Session_70_CAL_K1dxDFIS1_01_SUREF, serves this calibration."""
        ...

    def plan(self, session: Session) -> Plan:
        """Measure the excitation on the session's valid samples, and return how the session is to be fitted.

        Raise InputError if the session lacks the excitation.
        """
        ...


class Reader(Protocol):
    """A way to read sessions from files of some format.

    `run` asks every installed reader whether it recognises the path that it was given. It then loads each session
    several times, perhaps in other processes. So a session must depend only on its files, which are hashed to tell
    whether earlier fits can be reused.

    For `microscope plugins check`, a reader also needs a method `write(session, folder)`, or else an attribute
    `example` with the path of some files in its format.

    This reader takes each .npz file in a folder for one session:

    >>> import tempfile
    >>> import numpy as np
    >>> import microscope_core as mc
    >>> class Npz:
    ...     def recognises(self, path):
    ...         return any(path.glob("*.npz"))
    ...
    ...     def sessions(self, path):
    ...         return [mc.StoredSession(file.stem, [file]) for file in sorted(path.glob("*.npz"))]
    ...
    ...     def load(self, stored):
    ...         difference = np.load(stored.files[0])["difference"]
    ...         return mc.Session(stored.name, 4.0, 0.0, difference != 0, {"half_difference": difference / 2})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savez(f"{folder}/Session_1_EPR_V3.npz", difference=np.ones(100))
    ...     [(session.name, len(session)) for session in mc.read_sessions(folder, reader=Npz())]
    [('Session_1_EPR_V3', 100)]
    """

    def recognises(self, path: Path) -> bool:
        """Return whether this folder or file is in the reader's format. It must be quick: every run asks."""
        ...

    def sessions(self, path: Path) -> Iterable[StoredSession]:
        """Return the sessions at `path`, each with its name and its files, without reading their samples."""
        ...

    def load(self, stored: StoredSession) -> Session:
        """Return the session, in SI units and the instrument's frame. Raise InputError if its files are damaged."""
        ...
