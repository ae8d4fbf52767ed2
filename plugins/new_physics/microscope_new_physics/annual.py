"""An annual modulation of the Eötvös parameter δ, which `microscope run --signal annual` estimates beside δ itself.

A violation of the equivalence principle adds δ g_x to the difference of the two accelerometers, where g_x is the
Earth's gravity along their sensitive axis. A session is one uninterrupted measurement, of at most about a week.
"""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from microscope_core import Parameter, Session

# The Julian year, in s.
_YEAR = 365.25 * 86400


@frozen
class Annual:
    """δ(t) = δ + annual_cos cos ωt + annual_sin sin ωt, with a period of 365.25 days.

    t is the date on the sessions' own clock. It takes sessions from three or more seasons to tell the two amplitudes
    from a constant δ. The role "signal" means that they are fitted only on request.

    >>> import microscope_core as mc
    >>> (session,) = mc.simulate("paper", sessions=[{"purpose": "ep", "orbits": 1}])
    >>> sorted(Annual().partials(session, {}))
    ['annual_cos', 'annual_sin']
    """

    role: ClassVar = "signal"
    parameters: ClassVar = (Parameter("annual_cos"), Parameter("annual_sin"))
    channels: ClassVar = ("gravity",)

    def value(self, session: Session, values: Mapping[str, float]) -> NDArray[np.floating]:
        """Return the modulation's acceleration, in m/s², shape (n,), for the two amplitudes in `values`."""
        regressors = self.partials(session, values)
        return np.asarray(sum(values[name] * regressor for name, regressor in regressors.items()))

    def partials(self, session: Session, values: Mapping[str, float]) -> dict[str, NDArray[np.floating]]:
        """Return the regressors g_x cos ωt and g_x sin ωt, in m/s², each of shape (n,), by the amplitudes' names."""
        phase = 2 * np.pi * (session.start + session.times) / _YEAR
        g_x = session["gravity"][0]
        return {"annual_cos": g_x * np.cos(phase), "annual_sin": g_x * np.sin(phase)}
