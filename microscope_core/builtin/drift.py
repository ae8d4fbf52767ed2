"""Linear models of the bias of the two accelerometers' difference, and of its slow drift.

The setting `drift` chooses among them. Their coefficients are nuisance parameters that are fitted afresh in each
session (one uninterrupted measurement). So they declare no shared `parameters`: the keys of `partials` name them.
"""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from attrs import field, frozen, validators

from microscope_core.builtin.couplings import LinearTerm
from microscope_core.data.arrays import Floats
from microscope_core.data.session import Session
from microscope_core.interfaces import Role


@frozen
class Polynomial(LinearTerm):
    """Bias drift as a polynomial in time.

    The model is Σ drift_k P_k(u), where P_k are the Legendre polynomials and u runs from −1 to 1 over the session.

    degree: the highest k.
    """

    degree: int = field(default=3, validator=[validators.ge(0), validators.le(30)])

    role: ClassVar[Role] = "drift"
    parameters: ClassVar = ()
    channels: ClassVar = ()

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        """Return the regressor P_k(u) of each drift_k, shape (n,). `values` is not used."""
        basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(session)), self.degree)
        return {f"drift_{order}": column for order, column in enumerate(basis.T)}


@frozen
class Temperature(LinearTerm):
    """Bias drift as a linear model of the temperatures.

    The model is drift_0 + Σ sensitivity_k (T_k − mean T_k), where T_k is the reading of temperature probe k. A probe
    that does not vary is left out.
    """

    role: ClassVar[Role] = "drift"
    parameters: ClassVar = ()
    channels: ClassVar = ("temperatures",)

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        """Return the regressors by name, each of shape (n,): a constant, and each T_k − mean T_k in K."""
        regressors: dict[str, Floats] = {"drift_0": np.ones(len(session))}
        for number, probe in enumerate(session["temperatures"], start=1):
            if np.ptp(probe[session.valid]) > 0:
                regressors[f"sensitivity_{number}"] = probe - probe[session.valid].mean()
        return regressors
