"""KARMA (Baghi et al. 2015, arXiv:1503.01470): generalised least squares under an autoregressive noise model.

The name stands for Kalman-autoregressive model analysis. This file registers the method with the pipeline as an
estimator and as a gap filler. `methods.py` holds both, and is imported only when needed.
"""

from microscope_core import Plugin, hookimpl


@hookimpl
def microscope_estimators() -> list[Plugin]:
    """Return the estimator `karma`."""
    return [Plugin("karma", f"{__name__}.methods:Karma")]


@hookimpl
def microscope_gap_fillers() -> list[Plugin]:
    """Return the gap filler `karma`."""
    return [Plugin("karma", f"{__name__}.methods:KarmaFiller")]
