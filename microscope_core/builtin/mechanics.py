"""The terms of the measurement equation that come from the two test masses not being at the same place.

The measurement equation models Γ1x − Γ2x, the difference of the two accelerometers along their sensitive axis x, as a
sum of terms (Bergé et al., arXiv:2012.06484, Eq. 1). The analysis subtracts each term's `value` from the data of a
session (one uninterrupted measurement), and uses its `partials` as regressors. The terms in this module add up to

    a_c · [T Δ − Ω̇×Δ − Ω×(Ω×Δ) − 2 Ω×Δ̇ − Δ̈]

T is the Earth's gravity gradient, and Ω the satellite's angular velocity. a_c = (1, a_c12, a_c13) is the true direction
of the sensitive axis, which is slightly misaligned. Δ is the vector from the inner mass to the outer:

    Δ = (Δ′x, Δ′y − a_c12 Δ′x, Δ′z − a_c13 Δ′x) + the measured displacement of the masses

The constant Δ′ is the offcentring. Throughout, `values` holds the parameters' values by name, in SI units.
"""

from collections.abc import Iterator, Mapping
from typing import ClassVar

import numpy as np
from attrs import field, frozen, validators

from microscope_core.data.arrays import Floats
from microscope_core.data.calibration import Parameter
from microscope_core.data.session import Session
from microscope_core.data.systematic import Systematic
from microscope_core.interfaces import Role
from microscope_core.numerics.lines import strongest_line

# The misalignment of the sensitive axis. `largest` is what the table of calibrations in Bergé et al. allows before
# calibration.
_ALIGNMENT = (Parameter("a_c12", "rad", largest=2.6e-3), Parameter("a_c13", "rad", largest=2.6e-3))
# The components of Δ′. Their `largest` value comes from that table too.
_OFFCENTRING = tuple(Parameter(f"offcentring_{axis}", "m", largest=20e-6) for axis in "xyz")
# A session stores the symmetric T as the six series xx, xy, xz, yy, yz, zz. Entry [i][j] is the index of T_ij there.
_GRADIENT_INDICES = ((0, 1, 2), (1, 3, 4), (2, 4, 5))


def _sensitive_axis(values: Mapping[str, float]) -> Floats:
    """Return the vector a_c, shape (3,)."""
    return np.array([1.0, values["a_c12"], values["a_c13"]])


def _cross_matrix(vector: Floats) -> Floats:
    """Return the 3 × 3 matrix that takes any u to the cross product `vector` × u."""
    x, y, z = vector
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def _dot(first: Floats, second: Floats) -> Floats:
    """Return the scalar product at each sample, shape (n,), of two series of vectors of shape (3, n)."""
    product: Floats = np.einsum("in,in->n", first, second)
    return product


class _TensorTerm:
    """The base of the terms a_c · M(t) Δ, where M is a 3 × 3 tensor that a subclass defines."""

    role: ClassVar[Role] = "instrument"
    parameters: ClassVar = _OFFCENTRING + _ALIGNMENT

    def _project_tensor(self, session: Session, axis: Floats) -> Floats:
        """Return the row vector axis · M at each sample, in 1/s², shape (3, n). `axis` has shape (3,)."""
        raise NotImplementedError

    def _dot_with_separation(self, row: Floats, session: Session, values: Mapping[str, float]) -> Floats:
        """Return row · Δ at each sample, shape (n,), for a series of vectors `row` of shape (3, n)."""
        x, y, z = (values[parameter.name] for parameter in _OFFCENTRING)
        separation_at_rest = np.array([x, y - values["a_c12"] * x, z - values["a_c13"] * x])
        at_rest: Floats = separation_at_rest @ row
        if "displacement" not in session:
            return at_rest
        return at_rest + _dot(row, session["displacement"])

    def value(self, session: Session, values: Mapping[str, float]) -> Floats:
        """Return the term in m/s², shape (n,)."""
        row = self._project_tensor(session, _sensitive_axis(values))
        return self._dot_with_separation(row, session, values)

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        """Return the term's derivatives by the offcentring and the misalignment, by name, each of shape (n,)."""
        row = self._project_tensor(session, _sensitive_axis(values))
        partials = {
            "offcentring_x": row[0] - values["a_c12"] * row[1] - values["a_c13"] * row[2],
            "offcentring_y": row[1],
            "offcentring_z": row[2],
        }
        # a_c12 and a_c13 each enter twice: as a component of a_c, and in Δ, where they multiply −Δ′x.
        for index, parameter in enumerate(_ALIGNMENT, start=1):
            unit_vector = np.eye(3)[index]
            through_axis = self._dot_with_separation(self._project_tensor(session, unit_vector), session, values)
            partials[parameter.name] = through_axis - values["offcentring_x"] * row[index]
        return partials


@frozen
class GravityGradient(_TensorTerm):
    """The Earth's tidal acceleration between the two masses: a_c · T Δ."""

    channels: ClassVar = ("gradient",)
    required: ClassVar = True

    def _project_tensor(self, session: Session, axis: Floats) -> Floats:
        """Return axis · T, shape (3, n)."""
        coefficients = np.zeros((3, 6))
        for row, indices in enumerate(_GRADIENT_INDICES):
            coefficients[row, list(indices)] = axis
        return coefficients @ session["gradient"]


@frozen
class Inertia(_TensorTerm):
    """The Euler and centrifugal accelerations: −a_c · [Ω̇×Δ + Ω×(Ω×Δ)].

    omega_error: the standard error, in rad/s, of each component of the given Ω in its amplitude at f_EP, the frequency
        of a violation. No fit can tell such an error from a violation, so it becomes a line of the systematic budget.
    """

    omega_error: float = field(default=0.0, validator=[validators.ge(0), validators.lt(1)])

    channels: ClassVar = ("omega", "omega_dot")
    required: ClassVar = True

    def _project_tensor(self, session: Session, axis: Floats) -> Floats:
        """Return −axis × Ω̇ − (axis · Ω) Ω + |Ω|² axis, shape (3, n), whose scalar product with Δ is the term."""
        omega = session["omega"]
        row: Floats = -_cross_matrix(axis) @ session["omega_dot"]
        row -= (axis @ omega) * omega
        row += axis[:, None] * _dot(omega, omega)
        return row

    def systematics(self, session: Session, values: Mapping[str, float]) -> Iterator[Systematic]:
        """Yield the budget's line for `omega_error`, unless that is zero.

        An error e of Ω changes the term by the x component of ė×Δ + e×(Ω×Δ) + Ω×(e×Δ).
        """
        if not self.omega_error:
            return
        f_ep = strongest_line(session["gravity"][0], session.valid, session.fs).frequency
        offcentring = np.array([values[parameter.name] for parameter in _OFFCENTRING])
        spin = session["omega"].mean(axis=1, where=session.valid)
        # Each row of these is for an error along one axis. The two parts are in quadrature.
        turned = np.cross(np.eye(3), offcentring)
        euler = 2 * np.pi * f_ep * turned
        centrifugal = np.cross(np.eye(3), np.cross(spin, offcentring)) + np.cross(spin, turned)
        acceleration = self.omega_error * float(np.linalg.norm([euler[:, 0], centrifugal[:, 0]]))
        method = f"the stated error of {self.omega_error:g} rad/s at f_EP, through the offcentring"
        yield Systematic("angular velocity", acceleration=acceleration, method=method)


@frozen
class MassMotion:
    """The Coriolis and direct accelerations of a moving mass: −a_c · [2 Ω×Δ̇ + Δ̈].

    The term is zero in a session that records no displacement, since the masses are then held still.
    """

    role: ClassVar[Role] = "instrument"
    parameters: ClassVar = _ALIGNMENT
    channels: ClassVar = ("omega",)
    required: ClassVar = True

    def _acceleration(self, session: Session) -> Floats:
        """Return the vector −(2 Ω×Δ̇ + Δ̈), in m/s², shape (3, n)."""
        coriolis = 2 * np.cross(session["omega"], session["displacement_rate"], axis=0)
        return -(coriolis + session["displacement_acceleration"])

    def value(self, session: Session, values: Mapping[str, float]) -> Floats:
        """Return the term in m/s², shape (n,)."""
        if "displacement" not in session:
            return np.zeros(len(session))
        return _sensitive_axis(values) @ self._acceleration(session)

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        """Return the term's derivatives by a_c12 and a_c13, each of shape (n,). Return none if no mass moves."""
        if "displacement" not in session:
            return {}
        acceleration = self._acceleration(session)
        return {"a_c12": acceleration[1], "a_c13": acceleration[2]}
