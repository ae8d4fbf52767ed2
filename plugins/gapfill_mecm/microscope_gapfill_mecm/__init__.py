"""M-ECM (Baghi et al. 2016, arXiv:1608.08530): modified expectation-conditional-maximisation, for series with gaps.

The method estimates a regression's parameters, the noise spectrum and the missing samples together. This file registers
it with the pipeline as an estimator and as a gap filler. `methods.py` holds both, and is imported only when needed.
"""

from microscope_core import Plugin, hookimpl


@hookimpl
def microscope_estimators() -> list[Plugin]:
    """Return the estimator `mecm`, and `mecm2016`, which is the method as it was published."""
    return [Plugin("mecm", f"{__name__}.methods:Mecm"), Plugin("mecm2016", f"{__name__}.published:Mecm2016")]


@hookimpl
def microscope_gap_fillers() -> list[Plugin]:
    """Return the gap filler `mecm`."""
    return [Plugin("mecm", f"{__name__}.methods:MecmFiller")]
