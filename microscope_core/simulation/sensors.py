"""The simulator's model of the two accelerometers, and the combinations of their defects that can be measured.

Sensor 1 holds the inner test mass and sensor 2 the outer, and x is their sensitive axis. Their scale factors and
misalignments are the 3 × 3 sensitivity matrices A_c + A_d and A_c − A_d, where c means common and d differential. The
parameters a_c1k and a_d1k belong to the first rows. Likewise the quadratic factors are k2c ± k2d, and the couplings to
angular acceleration are ±c_d. `Instrument` describes each of them.

The analysis never sees the true common acceleration, only the mean of the two readings (the common mode). So it
measures combinations of the defects: for example the first row of A_d A_c⁻¹, and not that of A_d. `measurable_truth`
returns those combinations, and estimates must be compared with them.
"""

import numpy as np
from attrs import frozen
from scipy.spatial.transform import Rotation

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError
from microscope_core.simulation.scenario import Instrument


@frozen(eq=False)
class Sensor:
    """One accelerometer with its test mass.

    For an applied acceleration Γ, it reads bias + sensitivity @ Γ. The reading along x also holds
    angular_coupling · Ω̇ + quadratic_factor × (the reading along x)², where Ω̇ is the satellite's angular acceleration.

    sensitivity: the scale factors and misalignments, shape (3, 3).
    bias: the constant offset, in m/s², shape (3,).
    angular_coupling: in m/rad, shape (3,).
    quadratic_factor: in s²/m.
    position: the test mass's rest position relative to the satellite's centre of mass, in m, shape (3,).
    mass_excess: m_g/m_i − 1, where m_g and m_i are the test mass's gravitational and inertial masses.
    """

    sensitivity: Floats
    bias: Floats
    angular_coupling: Floats
    quadratic_factor: float
    position: Floats
    mass_excess: float

    def read(self, acceleration: Floats, omega_dot: Floats, drift: Floats) -> Floats:
        """Return the noise-free reading, in m/s², shape (3, n).

        acceleration: the applied acceleration Γ, in m/s², shape (3, n).
        omega_dot: Ω̇, in rad/s², shape (3, n).
        drift: the varying part of the bias along x, in m/s², shape (n,).
        """
        reading = self.sensitivity @ acceleration
        reading += self.bias[:, None]
        linear = reading[0] + self.angular_coupling @ omega_dot + drift
        # The reading r along x solves r = linear + quadratic_factor r². Take the root that is near `linear`, in the
        # form that loses no digits when the factor is small.
        discriminant = 1 - 4 * self.quadratic_factor * linear
        if discriminant.min() <= 0:
            raise InputError(
                "The quadratic factor is too large for these accelerations. Lower k2d, k2c or glitch_size."
            )
        reading[0] = 2 * linear / (1 + np.sqrt(discriminant))
        return reading


def build_sensors(instrument: Instrument) -> tuple[Sensor, Sensor]:
    """Return the inner sensor and the outer sensor that have the instrument's defects."""
    a_c12, a_c13 = instrument.a_c
    a_d11, a_d12, a_d13 = instrument.a_d
    # `instrument` gives only what concerns the readings along x. The fixed numbers here and in the bias below complete
    # the model: a misalignment about x, and the scale errors and biases of the y and z axes.
    common = np.diag([1, 0.996, 1.005]) @ Rotation.from_rotvec([7e-4, a_c13, -a_c12]).as_matrix()
    differential = np.array([[a_d11, a_d12, a_d13], [-a_d12, -5e-3, 3e-4], [-a_d13, -3e-4, 7e-3]])
    measurable_a_c, measurable_a_d = _measurable_rows(common, differential)
    # No measurement can find the common scale along x. It is divided out, which defines the unit of acceleration.
    common_scale = measurable_a_c[0]

    def build(sign: int, bias_x: float) -> Sensor:
        """Return the inner sensor if `sign` is 1, and the outer if it is −1."""
        return Sensor(
            sensitivity=(common + sign * differential) / common_scale,
            bias=np.array([bias_x, 6e-8 + sign * 2e-8, -4e-8 + sign * 1e-8]),
            angular_coupling=sign * np.array(instrument.c_d),
            # The divisor cancels the weight in `measurable_truth`, so that k2c = 0 is also zero as measured. A
            # campaign that does not calibrate k2c then has no bias from it.
            quadratic_factor=(instrument.k2c + sign * instrument.k2d) / (1 - sign * measurable_a_d[0]),
            position=-sign * np.array(instrument.offcentring) / 2,
            mass_excess=-sign * instrument.delta / 2,
        )

    return build(1, instrument.bias[0]), build(-1, instrument.bias[1])


def _measurable_rows(common: Floats, differential: Floats) -> tuple[Floats, Floats]:
    """Return the vectors a_c and a_d that the analysis measures, each of shape (3,), from the matrices A_c and A_d.

    a_d is the first row of A_d A_c⁻¹, and a_c is the first row of A_c − A_d A_c⁻¹ A_d.
    """
    a_d = np.linalg.solve(common.T, differential[0])
    a_c = common[0] - a_d @ differential
    return a_c, a_d


def measurable_truth(inner: Sensor, outer: Sensor) -> dict[str, float]:
    """Return the values, by name and in SI units, at which the analysis's equation describes these two sensors."""
    common = (inner.sensitivity + outer.sensitivity) / 2
    differential = (inner.sensitivity - outer.sensitivity) / 2
    a_c, a_d = _measurable_rows(common, differential)
    delta = outer.mass_excess - inner.mass_excess
    x, y, z = outer.position - inner.position
    # Whatever a sensor adds along x is in the common mode too. The analysis subtracts 2 a_d11 times the common mode
    # from the difference, so each sensor's addition remains with this weight.
    inner_weight = 1 - a_d[0]
    outer_weight = 1 + a_d[0]
    k2_inner = inner_weight * inner.quadratic_factor
    k2_outer = outer_weight * outer.quadratic_factor
    c_d = (inner_weight * inner.angular_coupling - outer_weight * outer.angular_coupling) / 2
    truth = {
        "delta_x": delta,
        "delta_z": a_c[2] * delta,
        "offcentring_x": x,
        "offcentring_y": y + a_c[1] * x,
        "offcentring_z": z + a_c[2] * x,
        "a_c12": a_c[1],
        "a_c13": a_c[2],
        "a_d11": a_d[0],
        "a_d12": a_d[1],
        "a_d13": a_d[2],
        "k2d": (k2_inner - k2_outer) / 2,
        "k2c": (k2_inner + k2_outer) / 2,
        "c_d11": c_d[0],
        "c_d12": c_d[1],
        "c_d13": c_d[2],
    }
    return {name: float(value) for name, value in truth.items()}
