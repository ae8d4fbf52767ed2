"""The plugin that turns MICROSCOPE's results into limits on new physics. docs/limits.md has the derivations.

`bounds` gives one-sided bounds on the Eötvös parameter δ, and `forces` turns them into limits on a new force.
`dark_matter` gives limits on vector dark matter from a scan over frequencies. `command` offers all three as
`microscope limits`. `annual` is a signal that can be fitted beside δ.
"""

from microscope_core import Plugin, hookimpl


@hookimpl
def microscope_systematics() -> list[Plugin]:
    """Return the one term that this package adds to the model: an annual modulation of δ."""
    return [Plugin("annual", f"{__name__}.annual:Annual")]
