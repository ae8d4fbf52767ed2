"""Whether the model channels are sampled finely enough to be interpolated onto the accelerations' dates.

A spline of degree 5 through samples that are h apart turns a line at the frequency f into that line and an alias at
1/h − f. With x = f h, the alias takes the fraction (x / (1 − x))⁶ of the amplitude (Unser 1999, "Splines: a perfect
fit"). The fastest line of the model is the gravity gradient's, at 2 f_EP.
"""

import numpy as np

from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic
from microscope_core.data.session import Session
from microscope_core.environment.orbit import ORBITAL_FREQUENCY

# From this fractional error on, the checks of the model channels against mechanics can fail for that reason alone.
_NOTICEABLE_ERROR = 5e-4
# This fraction of an offcentring of 20 µm is 0.1 µm, the precision that the mission requires.
_HARMFUL_ERROR = 5e-3
# Samples for each period of the gradient that keep the error under a tenth of the noticeable one.
_ADVISED_SAMPLES = 7


def check_model_step(session: Session, step: float) -> list[Diagnostic]:
    """Return a diagnostic if model channels that were sampled every `step` seconds are too coarse for this session."""
    if "omega" not in session or step < 2 / session.fs:
        return []
    spin = float(np.linalg.norm(session["omega"].mean(axis=1, where=session.valid))) / (2 * np.pi)
    period = 1 / (2 * (spin + ORBITAL_FREQUENCY))
    fraction = min(step / period, 0.5)
    error = (fraction / (1 - fraction)) ** 6
    if error < _NOTICEABLE_ERROR:
        return []
    message = (
        f"Its model channels are sampled only every {step:.3g} s, and the gravity gradient turns once in "
        f"{period:.3g} s, so interpolating them is wrong by about {error:.1%}. Export g, T and Ω at least every "
        f"{period / _ADVISED_SAMPLES:.2g} s."
    )
    return [Diagnostic(Code.COARSE_MODEL, "doubt" if error > _HARMFUL_ERROR else "warning", message)]
