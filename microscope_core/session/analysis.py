"""Everything that stays fixed through a run."""

import zlib
from collections.abc import Iterable, Sequence

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.settings import Settings
from microscope_core.data.spectrum import Spectrum
from microscope_core.series.cleaning.findings import Findings
from microscope_core.series.methods import Fitter
from microscope_core.session.equation import Equation, Term
from microscope_core.session.segments import Segment


@frozen(eq=False)
class Analysis:
    """The methods and settings of a run. Every vector of parameters follows the order of `names`."""

    settings: Settings
    fitter: Fitter
    equation: Equation
    drift: Term
    free: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        return list(self.equation.parameters)

    @property
    def priors(self) -> tuple[Floats, Floats]:
        """Values and sigmas."""
        priors = [self.settings.priors.get(name, default) for name, default in self.equation.parameters.items()]
        return np.array([prior.value for prior in priors], float), np.array([prior.sigma for prior in priors], float)

    def named(self, vector: Floats) -> dict[str, float]:
        return dict(zip(self.names, map(float, vector), strict=True))

    def places(self, names: Iterable[str]) -> list[int]:
        return [self.names.index(name) for name in names]

    def generator_for(self, segment: str) -> np.random.Generator:
        """Each segment has its own draws, whatever the other segments and the workers."""
        return np.random.default_rng([self.settings.seed, zlib.crc32(segment.encode(errors="replace"))])

    def for_segments(self, segments: Sequence[Segment]) -> "Analysis":
        """With `free` set to the parameters that these sessions measure."""
        measured = {name for segment in segments for name in segment.own}
        if any(segment.science for segment in segments):
            measured |= set(self.equation.signals)
        if self.settings.joint:
            measured |= set(self.settings.estimate or ())
        equation = self.equation.using({*measured, *self.settings.priors})
        return evolve(self, equation=equation, free=tuple(name for name in equation.parameters if name in measured))


@frozen(eq=False)
class StartingPoint:
    """What a fit starts from: the parameters' `values`; their `sigmas` and the session's `noise`, once known.

    findings: what cleaning is to allow for; None to search for it.
    """

    values: Floats
    sigmas: Floats | None = None
    noise: Spectrum | None = None
    findings: Findings | None = None

    @property
    def is_first_of_several(self) -> bool:
        """At the priors, with no spectrum yet and the search put off. That fit need only come close."""
        return self.noise is None and self.findings is not None
