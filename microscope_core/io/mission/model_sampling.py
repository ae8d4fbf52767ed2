"""Checking that the model channels are sampled finely enough to be interpolated onto the accelerations' dates.

The model channels are the quantities that were computed on the ground: gravity g, its gradient T, and the satellite's
angular velocity Ω with its derivative. The reader of a session (one stretch of measurement) makes this check.

A spline of degree 5 through samples that are h apart turns a line at the frequency f into that line and an alias at
1/h − f. With x = f h, the alias takes the fraction (x / (1 − x))⁶ of the amplitude (Unser 1999, "Splines: a perfect
fit"). The fastest line of the model is the gravity gradient's, at 2 f_EP. Here f_EP is the frequency at which gravity
turns in the instrument's frame: the sum of the orbital frequency and the satellite's spin frequency.
"""

import numpy as np

from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic
from microscope_core.data.session import Session
from microscope_core.environment.orbit import ORBITAL_FREQUENCY

# From this fractional error on, the checks of the model channels against mechanics can fail for that reason alone.
_NOTICEABLE_ERROR = 5e-4
# From this fractional error on, the result is not trusted. The gradient measures the offcentring (the distance between
# the test masses' centres), and this fraction of 20 µm is 0.1 µm, the precision that the mission requires.
_HARMFUL_ERROR = 5e-3
# The samples per period of the gradient that the message advises. They keep the error under a tenth of the noticeable.
_ADVISED_SAMPLES = 7


def check_model_step(session: Session, step: float) -> list[Diagnostic]:
    """Return a list with one diagnostic if model channels sampled every `step` s are too coarse, or an empty list."""
    if "omega" not in session or step < 2 / session.fs:
        return []
    spin_frequency = float(np.linalg.norm(session["omega"].mean(axis=1, where=session.valid))) / (2 * np.pi)
    period = 1 / (2 * (spin_frequency + ORBITAL_FREQUENCY))
    # At the Nyquist frequency the error reaches 100 %, and the formula ends.
    cycles_per_step = min(step / period, 0.5)
    error = (cycles_per_step / (1 - cycles_per_step)) ** 6
    if error < _NOTICEABLE_ERROR:
        return []
    message = (
        f"Its model channels are sampled only every {step:.3g} s, and the gravity gradient turns once in "
        f"{period:.3g} s, so interpolating them is wrong by about {error:.1%}. Export g, T and Ω at least every "
        f"{period / _ADVISED_SAMPLES:.2g} s."
    )
    return [Diagnostic(Code.COARSE_MODEL, "doubt" if error > _HARMFUL_ERROR else "warning", message)]
