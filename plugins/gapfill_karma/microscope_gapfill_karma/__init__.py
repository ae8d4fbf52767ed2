"""KARMA (Baghi et al. 2015, arXiv:1503.01470): generalised least squares under an autoregressive noise model."""

from microscope_core import Plugin, hookimpl


@hookimpl
def microscope_estimators() -> list[Plugin]:
    return [Plugin("karma", f"{__name__}.methods:Karma")]


@hookimpl
def microscope_gap_fillers() -> list[Plugin]:
    return [Plugin("karma", f"{__name__}.methods:KarmaFiller")]
