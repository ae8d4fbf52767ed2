"""Models of the bias and its slow drift, fitted afresh in each session."""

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

    Σ drift_k P_k(u), with P_k the Legendre polynomials and u from −1 to 1 over the session.
    """

    degree: int = field(default=3, validator=[validators.ge(0), validators.le(30)])

    role: ClassVar[Role] = "drift"
    parameters: ClassVar = ()
    channels: ClassVar = ()

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(session)), self.degree)
        return {f"drift_{order}": column for order, column in enumerate(basis.T)}


@frozen
class Temperature(LinearTerm):
    """Bias drift as a linear model of the temperatures.

    drift_0 + Σ sensitivity_k (T_k − mean T_k). A probe that does not vary is left out.
    """

    role: ClassVar[Role] = "drift"
    parameters: ClassVar = ()
    channels: ClassVar = ("temperatures",)

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        signals: dict[str, Floats] = {"drift_0": np.ones(len(session))}
        for number, probe in enumerate(session["temperatures"], start=1):
            if np.ptp(probe[session.valid]) > 0:
                signals[f"sensitivity_{number}"] = probe - probe[session.valid].mean()
        return signals
