"""KARMA (Baghi et al. 2015, arXiv:1503.01470): generalised least squares under an autoregressive noise model.

The name stands for Kalman-autoregressive model analysis. This file registers the method with the pipeline as two
estimators and a gap filler. `methods.py` holds them, and is imported only when needed.
"""

from microscope_core import Plugin, hookimpl


@hookimpl
def microscope_estimators() -> list[Plugin]:
    """Return the estimator `karma`, and `karma2015`, which is the algorithm as published."""
    return [Plugin("karma", f"{__name__}.methods:Karma"), Plugin("karma2015", f"{__name__}.methods:Karma2015")]


@hookimpl
def microscope_gap_fillers() -> list[Plugin]:
    """Return the gap filler `karma`."""
    return [Plugin("karma", f"{__name__}.methods:KarmaFiller")]
