"""What a search is to look for."""

from collections.abc import Mapping

from attrs import field, frozen

from microscope_core.data.arrays import Flags
from microscope_core.series.cleaning.findings import Findings


@frozen(eq=False, kw_only=True)
class Targets:
    """lines: the frequencies (Hz) at which to look, by label. frequency: where the noise matters to the fit, in Hz.
    band_width: the half width (Hz) of a line's band, for an estimator that uses bands.
    signals: the frequencies (Hz) near which strays are looked for, and at which nothing is fitted.
    orbit: in Hz, for what repeats. drift: look for a warm-up. crowd: so many sudden leaps are dealt with together.
    given: events to start from. vetoed: samples at which none may be found. clipped: those of earlier glitch masks.
    """

    leaps: bool = True
    glitches: bool = True
    noise: bool = True
    lines: Mapping[str, float] = field(factory=dict)
    signals: tuple[float, ...] = ()
    orbit: float = 0.0
    drift: bool = False
    crowd: int = 0
    frequency: float = 0.0
    band_width: float = 0.0
    given: Findings = field(factory=Findings)
    vetoed: Flags | None = None
    clipped: Flags

    @property
    def any(self) -> bool:
        return self.leaps or self.glitches or self.noise or self.drift or bool(self.lines) or not self.given.is_empty
