"""The instructions for `search`, which looks for disturbances in the residual of a fit.

A "signal" is a sinusoid that the fit is there to measure. A "line" is any other sinusoid in the series.
"""

from collections.abc import Mapping

from attrs import field, frozen

from microscope_core.data.arrays import Flags
from microscope_core.series.cleaning.detections import Detections


@frozen(eq=False, kw_only=True)
class Targets:
    """What a search is to look for, and what is known before it starts. Frequencies are in Hz.

    steps: look for steps of the level.
    glitches: look for glitches, which are short transients.
    noise: look for changes of the noise level.
    lines: the known frequencies at which to look for a line, by the line's label.
    signals: the signals' frequencies, with the main one first. Unidentified lines are looked for near them, but no line
        is fitted or subtracted at them.
    orbital_frequency: the satellite's orbital frequency, whose harmonics are looked for. With 0, they are not.
    warm_up: look for a drift that decays from the first sample on.
    min_telegraph_steps: from this many sudden steps on, they are treated as telegraph noise: they are sized together
        and subtracted, instead of each getting a regressor. With 0, they never are.
    frequency: the frequency at which the noise matters to the fit, and at which its level is therefore measured.
    band_width: the half width of the band that each detected line gets, for an estimator that fits in bands.
    given: the events from which the search starts.
    vetoed: shape (n,), true at the samples where no event may be detected; None if there are no such samples.
    clipped: shape (n,), true at the samples that σ-clipping masked before the search.
    """

    steps: bool = True
    glitches: bool = True
    noise: bool = True
    lines: Mapping[str, float] = field(factory=dict)
    signals: tuple[float, ...] = ()
    orbital_frequency: float = 0.0
    warm_up: bool = False
    min_telegraph_steps: int = 0
    frequency: float = 0.0
    band_width: float = 0.0
    given: Detections = field(factory=Detections)
    vetoed: Flags | None = None
    clipped: Flags

    @property
    def needs_search(self) -> bool:
        """Return whether there is anything to look for, or any given event to fit."""
        looks_for_something = self.steps or self.glitches or self.noise or self.warm_up or bool(self.lines)
        return looks_for_something or not self.given.is_empty
