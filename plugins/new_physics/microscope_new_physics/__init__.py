"""What δ and a scan say of new physics: `bounds`, `forces`, `dark_matter` and the signal `annual` (docs/limits.md)."""

from microscope_core import Plugin, hookimpl


@hookimpl
def microscope_systematics() -> list[Plugin]:
    return [Plugin("annual", f"{__name__}.annual:Annual")]
