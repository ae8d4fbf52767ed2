"""Each figure is a function that draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from microscope_core.report.figures.campaign import budget, correlations, passes, precision, segments
from microscope_core.report.figures.series import filled_series, fit_spectrum, fitted_series
from microscope_core.report.figures.session import drift, glitch, mask_spectrum, spectra, terms, whitened
from microscope_core.report.figures.study import precision_against_time, pulls, quoted_variance

__all__ = [
    "budget",
    "correlations",
    "drift",
    "filled_series",
    "fit_spectrum",
    "fitted_series",
    "glitch",
    "mask_spectrum",
    "passes",
    "precision",
    "precision_against_time",
    "pulls",
    "quoted_variance",
    "segments",
    "spectra",
    "terms",
    "whitened",
]
