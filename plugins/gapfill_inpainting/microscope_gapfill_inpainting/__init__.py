"""Sparse inpainting (Bergé et al. 2015, arXiv:1512.00492) and ICON (Pires et al. 2016, arXiv:1612.05452)."""

from microscope_core import Plugin, hookimpl


@hookimpl
def microscope_gap_fillers() -> list[Plugin]:
    return [Plugin("inpainting", f"{__name__}.methods:Inpainting"), Plugin("icon", f"{__name__}.methods:Icon")]
