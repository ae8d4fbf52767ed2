"""What δ says of new forces: `bounds`, `forces`, and the signal `annual`. docs/limits.md derives them."""

from microscope_core import Plugin, hookimpl


@hookimpl
def microscope_systematics() -> list[Plugin]:
    return [Plugin("annual", f"{__name__}.annual:Annual")]
