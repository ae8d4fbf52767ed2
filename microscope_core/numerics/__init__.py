"""Public numerics for plugins: arrays in, arrays out."""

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
