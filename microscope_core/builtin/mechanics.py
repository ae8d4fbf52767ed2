"""The terms of the form a_c · (relative acceleration of the two masses), with a_c = (1, a_c12, a_c13)."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.calibration import Parameter
from microscope_core.data.session import Session
from microscope_core.interfaces import Role

# The largest values are those that the paper's table of calibrations allows before calibration.
_ALIGNMENT = (Parameter("a_c12", "rad", largest=2.6e-3), Parameter("a_c13", "rad", largest=2.6e-3))
_OFFCENTRING = tuple(Parameter(f"offcentring_{axis}", "m", largest=20e-6) for axis in "xyz")
_SYMMETRIC = ((0, 1, 2), (1, 3, 4), (2, 4, 5))


def _sensitive_axis(values: Mapping[str, float]) -> Floats:
    return np.array([1.0, values["a_c12"], values["a_c13"]])


def _cross_matrix(vector: Floats) -> Floats:
    """The matrix that takes u to vector × u."""
    x, y, z = vector
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def _dot(first: Floats, second: Floats) -> Floats:
    product: Floats = np.einsum("in,in->n", first, second)
    return product


class _TensorTerm:
    """a_c · M(t) Δ, with Δ = (Δ′x, Δ′y − a_c12 Δ′x, Δ′z − a_c13 Δ′x) + the measured displacement."""

    role: ClassVar[Role] = "instrument"
    parameters: ClassVar = _OFFCENTRING + _ALIGNMENT

    def _row(self, session: Session, axis: Floats) -> Floats:
        """axis · M, shape (3, n)."""
        raise NotImplementedError

    def _on_separation(self, row: Floats, session: Session, values: Mapping[str, float]) -> Floats:
        x, y, z = (values[parameter.name] for parameter in _OFFCENTRING)
        fixed: Floats = np.array([x, y - values["a_c12"] * x, z - values["a_c13"] * x]) @ row
        return fixed + _dot(row, session["displacement"]) if "displacement" in session else fixed

    def value(self, session: Session, values: Mapping[str, float]) -> Floats:
        return self._on_separation(self._row(session, _sensitive_axis(values)), session, values)

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        row = self._row(session, _sensitive_axis(values))
        partials = {
            "offcentring_x": row[0] - values["a_c12"] * row[1] - values["a_c13"] * row[2],
            "offcentring_y": row[1],
            "offcentring_z": row[2],
        }
        for index, parameter in enumerate(_ALIGNMENT, start=1):
            turned = self._on_separation(self._row(session, np.eye(3)[index]), session, values)
            partials[parameter.name] = turned - values["offcentring_x"] * row[index]
        return partials


@frozen
class GravityGradient(_TensorTerm):
    """The Earth's tide between the two masses: a_c · T Δ."""

    channels: ClassVar = ("gradient",)

    def _row(self, session: Session, axis: Floats) -> Floats:
        mixing = np.zeros((3, 6))
        for row, components in enumerate(_SYMMETRIC):
            mixing[row, list(components)] = axis
        return mixing @ session["gradient"]


@frozen
class Inertia(_TensorTerm):
    """The Euler and centrifugal accelerations: −a_c · [Ω̇×Δ + Ω×(Ω×Δ)]."""

    channels: ClassVar = ("omega", "omega_dot")

    def _row(self, session: Session, axis: Floats) -> Floats:
        omega = session["omega"]
        row: Floats = -_cross_matrix(axis) @ session["omega_dot"]
        row -= (axis @ omega) * omega
        row += axis[:, None] * _dot(omega, omega)
        return row


@frozen
class MassMotion:
    """The Coriolis and direct accelerations of a moving mass: −a_c · [2 Ω×Δ̇ + Δ̈].

    Zero in a session without positions, where the masses are held still.
    """

    role: ClassVar[Role] = "instrument"
    parameters: ClassVar = _ALIGNMENT
    channels: ClassVar = ("omega",)

    def _acceleration(self, session: Session) -> Floats:
        coriolis = 2 * np.cross(session["omega"], session["displacement_rate"], axis=0)
        return -(coriolis + session["displacement_acceleration"])

    def value(self, session: Session, values: Mapping[str, float]) -> Floats:
        if "displacement" not in session:
            return np.zeros(len(session))
        return _sensitive_axis(values) @ self._acceleration(session)

    def partials(self, session: Session, values: Mapping[str, float]) -> Mapping[str, Floats]:
        if "displacement" not in session:
            return {}
        return {p.name: signal for p, signal in zip(_ALIGNMENT, self._acceleration(session)[1:], strict=True)}
