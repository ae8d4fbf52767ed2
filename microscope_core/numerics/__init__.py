"""The numerical core: generalised least squares (GLS) and spectrum estimation for series with gaps and coloured noise.

Everything here takes and returns arrays, and knows nothing of the mission. The names in `__all__` are public, so that a
plugin can build an estimator or a gap filler from them:

- `Regression` puts a least-squares problem in well-conditioned form.
- `burg` and `first_autoregression` fit an `Autoregression`, which gives a first power spectral density (PSD).
- `Circulant` turns a PSD into an inverse covariance that is applied by FFT. `Precision` is the interface of any such.
- `GapSolver` fills gaps with their conditional mean by preconditioned conjugate gradients, and gives a GLS `Solution`.
- `alternate` estimates the PSD and the parameters in turn, and `conditional_fill` makes a gap filler of that.
- `convolve`, `periodogram`, `frequency_groups` and `strongest_line`, which returns a `Line`, are spectral tools.
"""

from microscope_core.numerics.alternation import alternate, conditional_fill
from microscope_core.numerics.autoregression import Autoregression, burg, first_autoregression
from microscope_core.numerics.bands import frequency_groups
from microscope_core.numerics.fourier import convolve
from microscope_core.numerics.gaps import GapSolver
from microscope_core.numerics.gls import Solution
from microscope_core.numerics.lines import Line, strongest_line
from microscope_core.numerics.precision import Circulant, Precision, periodogram
from microscope_core.numerics.regression import Regression

__all__ = [
    "Autoregression",
    "Circulant",
    "GapSolver",
    "Line",
    "Precision",
    "Regression",
    "Solution",
    "alternate",
    "burg",
    "conditional_fill",
    "convolve",
    "first_autoregression",
    "frequency_groups",
    "periodogram",
    "strongest_line",
]
