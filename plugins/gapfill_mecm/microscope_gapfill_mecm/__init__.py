"""M-ECM (Baghi et al. 2016, arXiv:1608.08530): the parameters, the noise spectrum and the missing samples together."""

from microscope_core import Plugin, hookimpl


@hookimpl
def microscope_estimators() -> list[Plugin]:
    return [Plugin("mecm", f"{__name__}.methods:Mecm")]


@hookimpl
def microscope_gap_fillers() -> list[Plugin]:
    return [Plugin("mecm", f"{__name__}.methods:MecmFiller")]
