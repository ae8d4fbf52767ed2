"""The terms of the measurement equation that are linear in their parameters.

The measurement equation models Γ1x − Γ2x, the difference of the inner and the outer accelerometer along their sensitive
axis x, as a sum of terms (Bergé et al., arXiv:2012.06484, Eq. 1). The analysis subtracts each term's `value` from the
data of a session (one uninterrupted measurement), and uses its `partials` as regressors. Throughout, `values` holds the
parameters' values by name, in SI units.

Where a parameter has a `largest` value, it is what that paper's table of calibrations allows before calibration.
"""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.calibration import Parameter
from microscope_core.data.session import Session
from microscope_core.interfaces import Role


class LinearTerm:
    """The base of the terms Σ parameter × regressor. A subclass gives the regressors, and the value follows.

    The role "instrument" means that the term is always subtracted from the data.
    """

    role: ClassVar[Role] = "instrument"

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        """Return each parameter's regressor, shape (n,), by name. It is the term's derivative by that parameter."""
        raise NotImplementedError

    def value(self, session: Session, values: Mapping[str, float]) -> Floats:
        """Return the term in m/s², shape (n,). A parameter that `values` lacks counts as zero."""
        total = np.zeros(len(session))
        for name, regressor in self.partials(session, values).items():
            if values.get(name):
                total += values[name] * regressor
        return total


@frozen
class Equivalence(LinearTerm):
    """A violation of the equivalence principle: δ_x g_x + δ_z g_z.

    g is the Earth's gravity in the instrument's frame, and δ_x is the Eötvös parameter that the mission measures. δ_z
    should be near zero even if there is a violation, so it serves as a check.
    """

    parameters: ClassVar = (Parameter("delta_x"), Parameter("delta_z"))
    channels: ClassVar = ("gravity",)
    required: ClassVar = True

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        """Return the regressors g_x and g_z."""
        return {"delta_x": session["gravity"][0], "delta_z": session["gravity"][2]}


@frozen
class CommonMode(LinearTerm):
    """The common acceleration that unequal sensors let into their difference: 2 a_d · Γc.

    Γc = (Γ1 + Γ2)/2 is the common mode, and a_d = (a_d11, a_d12, a_d13). a_d11 is half the difference of the sensors'
    scale factors along x. The other two are half the angle between their x axes, towards y and towards z.
    """

    parameters: ClassVar = (
        Parameter("a_d11", largest=0.01),
        Parameter("a_d12", "rad", largest=1.5e-3),
        Parameter("a_d13", "rad", largest=1.5e-3),
    )
    channels: ClassVar = ("common",)
    required: ClassVar = True

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        """Return the regressors 2 Γc along x, y and z."""
        x, y, z = session["common"]
        return {"a_d11": 2 * x, "a_d12": 2 * y, "a_d13": 2 * z}


@frozen
class AngularCoupling(LinearTerm):
    """The satellite's angular acceleration, misread as a linear one: 2 c_d · Ω̇.

    c_d = (c_d11, c_d12, c_d13) is half the difference of the sensors' responses to Ω̇. No session is expected to measure
    it, so it is `assumed` to have its prior value.
    """

    parameters: ClassVar = tuple(Parameter(f"c_d1{axis}", "m/rad", assumed=True) for axis in (1, 2, 3))
    channels: ClassVar = ("omega_dot",)
    required: ClassVar = True

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        """Return the regressors 2 Ω̇ about x, y and z."""
        x, y, z = session["omega_dot"]
        return {"c_d11": 2 * x, "c_d12": 2 * y, "c_d13": 2 * z}


@frozen
class Quadratic(LinearTerm):
    """The sensors' quadratic response: (k2c + k2d) Γ1x² − (k2c − k2d) Γ2x².

    k2c is the mean of the two sensors' quadratic factors, and k2d is half their difference.
    """

    parameters: ClassVar = (Parameter("k2d", "s²/m", largest=14_000.0), Parameter("k2c", "s²/m"))
    channels: ClassVar = ("common", "half_difference")
    required: ClassVar = True

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        """Return the regressors Γ1x² + Γ2x² for k2d, and Γ1x² − Γ2x² for k2c."""
        # Γ1x is common + half_difference, and Γ2x is common − half_difference.
        common = session["common"][0]
        half_difference = session["half_difference"]
        return {"k2d": 2 * (common**2 + half_difference**2), "k2c": 4 * common * half_difference}
