"""The calibration of the differences between the two accelerometers, by shaking the satellite along one axis.

The thrusters apply a sinusoidal acceleration at the frequency f_linear. Both sensors feel it, so it is in the common
mode Γc, the mean of their readings Γ1 and Γ2. Their difference along the sensitive axis x then holds

    2 (a_d11 Γcx + a_d12 Γcy + a_d13 Γcz) + k2d (Γ1x² + Γ2x²) + k2c (Γ1x² − Γ2x²)

a_d11 is half the difference of the sensors' scale factors. a_d12 and a_d13 are half the angle between their x axes,
towards y and towards z. Each of these three shows at f_linear. k2d is half the difference of the sensors' quadratic
factors, and shows at 2 f_linear. k2c, the mean of those factors, is calibrated elsewhere.

Each class below is a `Calibration`. Its `pattern` matches the names of the sessions (uninterrupted measurements) that
serve it. Its `parameters` map what it estimates to the precision, in SI units, that Bergé et al. (arXiv:2012.06484)
require. Its `manoeuvre` is what the simulator does for it: a session's name, its length in orbits, and the motion.
"""

from typing import ClassVar

from attrs import frozen

from microscope_calibrations.excitation import (
    Precisions,
    RecognisedByName,
    X,
    Y,
    Z,
    linear_oscillation,
    measure_excitation_frequency,
)
from microscope_core import Combination, Manoeuvre, Plan, Session

# The smallest amplitude of the common mode that counts as an excitation, in m/s². It is 2 % of the nominal one.
_LEAST_ACCELERATION = 1e-9


def _measure_f_linear(session: Session, axis: int) -> float:
    """Return the frequency in Hz at which the common mode oscillates along `axis`. Raise InputError if it does not."""
    return measure_excitation_frequency(session, "common", axis, _LEAST_ACCELERATION)


class _AlongX(RecognisedByName):
    """The base of the two calibrations that share the session in which the satellite oscillates along x."""

    pattern = "CAL_K1dx"
    manoeuvre: ClassVar = Manoeuvre("CAL_K1dxDFIS1_01", 5.07, push=linear_oscillation(X))


@frozen
class ScaleFactor(_AlongX):
    """a_d11, from the common mode while the satellite oscillates along x.

    About the sensors' mean readings m1 and m2, their quadratic response has a linear part too. So the effective value
    a′_d11 = a_d11 + k2d (m1 + m2) + k2c (m1 − m2) is also reported, as `a_d11_prime`.
    """

    parameters: ClassVar[Precisions] = {"a_d11": 1.5e-4}

    def plan(self, session: Session) -> Plan:
        """Return a plan to fit at f_linear, and to derive a′_d11 from the fitted parameters."""
        coefficients = {
            "a_d11": 1.0,
            "k2d": 2 * float(session["common"][X][session.valid].mean()),
            "k2c": 2 * float(session["half_difference"][session.valid].mean()),
        }
        return Plan({"f_linear": _measure_f_linear(session, X)}, derived={"a_d11_prime": Combination(coefficients)})


@frozen
class DifferentialQuadratic(_AlongX):
    """k2d, from the second harmonic of the satellite's oscillation along x."""

    parameters: ClassVar[Precisions] = {"k2d": 250.0}

    def plan(self, session: Session) -> Plan:
        """Return a plan to fit at twice the frequency of the oscillation along x."""
        return Plan({"2 f_linear": 2 * _measure_f_linear(session, X)})


@frozen
class MisalignmentY(RecognisedByName):
    """a_d12, from the common mode while the satellite oscillates along y."""

    pattern: ClassVar = "CAL_tetadZ"
    parameters: ClassVar[Precisions] = {"a_d12": 5e-5}
    manoeuvre: ClassVar = Manoeuvre("CAL_tetadZDFIS1_01", 5.07, push=linear_oscillation(Y))

    def plan(self, session: Session) -> Plan:
        """Return a plan to fit at the frequency of the oscillation along y."""
        return Plan({"f_linear": _measure_f_linear(session, Y)})


@frozen
class MisalignmentZ(RecognisedByName):
    """a_d13, from the common mode while the satellite oscillates along z."""

    pattern: ClassVar = "CAL_tetadY"
    parameters: ClassVar[Precisions] = {"a_d13": 5e-5}
    manoeuvre: ClassVar = Manoeuvre("CAL_tetadYDFIS1_01", 5.07, push=linear_oscillation(Z))

    def plan(self, session: Session) -> Plan:
        """Return a plan to fit at the frequency of the oscillation along z."""
        return Plan({"f_linear": _measure_f_linear(session, Z)})
