"""The two accelerometers: what each reads, and which combinations of their defects can be measured."""

import numpy as np
from attrs import frozen
from scipy.spatial.transform import Rotation

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError
from microscope_core.simulation.scenario import Instrument


@frozen(eq=False)
class Sensor:
    """reading = bias + matrix Γ + angular Ω̇, and along x also quadratic × reading². Vectors have shape (3,).

    position: the test mass's place from the centre of mass, m. excess: its m_g/m_i − 1.
    """

    matrix: Floats
    bias: Floats
    angular: Floats
    quadratic: float
    position: Floats
    excess: float

    def read(self, acceleration: Floats, omega_dot: Floats, drift: Floats) -> Floats:
        """The noise-free output, shape (3, n), for the applied acceleration and a drift of the bias along x."""
        reading = self.matrix @ acceleration
        reading += self.bias[:, None]
        linear = reading[0] + self.angular @ omega_dot + drift
        room = 1 - 4 * self.quadratic * linear
        if room.min() <= 0:
            raise InputError(
                "The quadratic factor is too large for these accelerations. Lower k2d, k2c or glitch_size."
            )
        reading[0] = 2 * linear / (1 + np.sqrt(room))
        return reading


def build_sensors(instrument: Instrument) -> tuple[Sensor, Sensor]:
    """The inner and the outer, with the matrices A_c + A_d and A_c − A_d."""
    (a_c12, a_c13), (a_d11, a_d12, a_d13) = instrument.a_c, instrument.a_d
    # The first rows are the instrument's; the rest is a misalignment about x and scale errors of the other axes.
    common = np.diag([1, 0.996, 1.005]) @ Rotation.from_rotvec([7e-4, a_c13, -a_c12]).as_matrix()
    differential = np.array([[a_d11, a_d12, a_d13], [-a_d12, -5e-3, 3e-4], [-a_d13, -3e-4, 7e-3]])
    # No measurement can find the common scale along x. It is set to one, which defines the unit of acceleration.
    (scale, _, _), (seen_a_d11, _, _) = _measured_rows(common, differential)
    inner, outer = (
        Sensor(
            (common + sign * differential) / scale,
            np.array([bias, 6e-8 + sign * 2e-8, -4e-8 + sign * 1e-8]),
            sign * np.array(instrument.c_d),
            # So that k2c = 0 is zero as measured too: a campaign without its sessions then has no bias from it.
            (instrument.k2c + sign * instrument.k2d) / (1 - sign * seen_a_d11),
            -sign * np.array(instrument.offcentring) / 2,
            -sign * instrument.delta / 2,
        )
        for sign, bias in zip((1, -1), instrument.bias, strict=True)
    )
    return inner, outer


def _measured_rows(common: Floats, differential: Floats) -> tuple[Floats, Floats]:
    """a_c and a_d as the measurement sees them: it knows the common mode only as the sensors read it."""
    a_d = np.linalg.solve(common.T, differential[0])
    return common[0] - a_d @ differential, a_d


def measurable_truth(inner: Sensor, outer: Sensor) -> dict[str, float]:
    """The parameters of the measurement equation that these two sensors obey."""
    a_c, a_d = _measured_rows((inner.matrix + outer.matrix) / 2, (inner.matrix - outer.matrix) / 2)
    delta, (x, y, z) = outer.excess - inner.excess, outer.position - inner.position
    # Whatever a sensor adds along x is in the common mode too, and a_d11 takes part of it out again.
    inner_share, outer_share = 1 - a_d[0], 1 + a_d[0]
    k21, k22 = inner_share * inner.quadratic, outer_share * outer.quadratic
    c_d = (inner_share * inner.angular - outer_share * outer.angular) / 2
    truth = {
        "delta_x": delta,
        "delta_z": a_c[2] * delta,
        "offcentring_x": x,
        "offcentring_y": y + a_c[1] * x,
        "offcentring_z": z + a_c[2] * x,
        "a_c12": a_c[1],
        "a_c13": a_c[2],
        **{f"a_d1{axis}": value for axis, value in enumerate(a_d, start=1)},
        "k2d": (k21 - k22) / 2,
        "k2c": (k21 + k22) / 2,
        **{f"c_d1{axis}": value for axis, value in enumerate(c_d, start=1)},
    }
    return {name: float(value) for name, value in truth.items()}
