"""Sparse inpainting (Bergé et al. 2015, arXiv:1512.00492) and ICON (Pires et al. 2016, arXiv:1612.05452).

Both fill the gaps of a series so that its cosine transform is sparse. ICON also gives the gaps the noise level of the
observed samples. This file registers them with the pipeline. `methods.py` holds both, and is imported only when needed.
"""

from microscope_core import Plugin, hookimpl


@hookimpl
def microscope_gap_fillers() -> list[Plugin]:
    """Return the gap fillers `inpainting` and `icon`, and the two methods as they were published."""
    return [
        Plugin("inpainting", f"{__name__}.methods:Inpainting"),
        Plugin("icon", f"{__name__}.methods:Icon"),
        Plugin("inpainting2015", f"{__name__}.published:Inpainting2015"),
        Plugin("icon2016", f"{__name__}.published:Icon2016"),
    ]
