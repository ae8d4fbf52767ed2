"""An annual modulation of δ."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from microscope_core import Parameter, Session

_YEAR = 365.25 * 86400


@frozen
class Annual:
    """δ(t) = δ + annual_cos cos ωt + annual_sin sin ωt, with a period of 365.25 days.

    t is the date on the sessions' own clock. Sessions from three or more seasons tell the two from δ.

    >>> import microscope_core as mc
    >>> (session,) = mc.simulate("paper", sessions=[{"purpose": "ep", "orbits": 1}])
    >>> sorted(Annual().partials(session, {}))
    ['annual_cos', 'annual_sin']
    """

    role: ClassVar = "signal"
    parameters: ClassVar = (Parameter("annual_cos"), Parameter("annual_sin"))
    channels: ClassVar = ("gravity",)

    def value(self, session: Session, values: Mapping[str, float]) -> NDArray[np.floating]:
        return np.asarray(sum(values[name] * partial for name, partial in self.partials(session, values).items()))

    def partials(self, session: Session, values: Mapping[str, float]) -> dict[str, NDArray[np.floating]]:
        phase, g_x = 2 * np.pi * (session.start + session.times) / _YEAR, session["gravity"][0]
        return {"annual_cos": g_x * np.cos(phase), "annual_sin": g_x * np.sin(phase)}
