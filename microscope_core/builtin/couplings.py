"""The terms of the measurement equation that are linear in their parameters."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.calibration import Parameter
from microscope_core.data.session import Session
from microscope_core.interfaces import Role


class LinearTerm:
    """A sum of parameter × signal, where the signals are the partial derivatives."""

    role: ClassVar[Role] = "instrument"

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        raise NotImplementedError

    def value(self, session: Session, values: Mapping[str, float]) -> Floats:
        total = np.zeros(len(session))
        for name, signal in self.partials(session, values).items():
            if values.get(name):
                total += values[name] * signal
        return total


@frozen
class Equivalence(LinearTerm):
    """A violation of the equivalence principle: δ_x g_x + δ_z g_z."""

    parameters: ClassVar = (Parameter("delta_x"), Parameter("delta_z"))
    channels: ClassVar = ("gravity",)

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        return {"delta_x": session["gravity"][0], "delta_z": session["gravity"][2]}


@frozen
class CommonMode(LinearTerm):
    """The common mode seen through unequal sensors: 2 a_d · Γc."""

    # The largest values, here and for k2d, are those that the paper's table of calibrations allows before calibration.
    parameters: ClassVar = (
        Parameter("a_d11", largest=0.01),
        Parameter("a_d12", "rad", largest=1.5e-3),
        Parameter("a_d13", "rad", largest=1.5e-3),
    )
    channels: ClassVar = ("common",)

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        return {p.name: 2 * signal for p, signal in zip(self.parameters, session["common"], strict=True)}


@frozen
class AngularCoupling(LinearTerm):
    """Angular acceleration read as linear: 2 c_d · Ω̇."""

    parameters: ClassVar = tuple(Parameter(f"c_d1{axis}", "m/rad", assumed=True) for axis in (1, 2, 3))
    channels: ClassVar = ("omega_dot",)

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        return {p.name: 2 * signal for p, signal in zip(self.parameters, session["omega_dot"], strict=True)}


@frozen
class Quadratic(LinearTerm):
    """The sensors' quadratic response: (k2c + k2d) Γ1x² − (k2c − k2d) Γ2x²."""

    parameters: ClassVar = (Parameter("k2d", "s²/m", largest=14_000.0), Parameter("k2c", "s²/m"))
    channels: ClassVar = ("common", "half_difference")

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        common, half_difference = session["common"][0], session["half_difference"]
        return {"k2d": 2 * (common**2 + half_difference**2), "k2c": 4 * common * half_difference}
