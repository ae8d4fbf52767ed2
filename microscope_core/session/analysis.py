"""The inputs of a session's fit other than its data: the methods of the run, and the point that the fit starts from.

A run is one analysis of a set of sessions. It fits each segment (a session, or a part of one) several times, at
better and better values of the instrument's parameters. `Analysis` stays the same through all those fits, while
`StartingPoint` changes from one to the next.
"""

import zlib
from collections.abc import Iterable, Sequence

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.settings import Prior, Settings
from microscope_core.data.spectrum import Spectrum
from microscope_core.series.cleaning.detections import Detections
from microscope_core.series.methods import Fitter
from microscope_core.session.equation import Equation, Term
from microscope_core.session.segments import Segment


@frozen(eq=False)
class Analysis:
    """The methods and settings of a run. Every vector of its P parameters follows the order of `names`.

    settings: the user's settings.
    fitter: the estimator, and the gap filler that runs before it, if any.
    equation: the measurement equation, which declares the parameters.
    drift: the model of the slow drift of the bias. Its coefficients are fitted anew in each segment.
    free: the names of the parameters that the run estimates. The others stay at their priors.
    """

    settings: Settings
    fitter: Fitter
    equation: Equation
    drift: Term
    free: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        """Return the names of all P parameters, estimated or not."""
        return list(self.equation.parameters)

    @property
    def priors(self) -> tuple[Floats, Floats]:
        """Return the prior values and their standard errors, each of shape (P,).

        A prior in the settings replaces the default that the parameter itself declares. A fixed value replaces both,
        and has no error.
        """
        given = {**self.settings.priors, **{name: Prior(value=value) for name, value in self.settings.fixed.items()}}
        priors = [given.get(name, default) for name, default in self.equation.parameters.items()]
        values = np.array([prior.value for prior in priors], float)
        sigmas = np.array([prior.sigma for prior in priors], float)
        return values, sigmas

    def values_by_name(self, vector: Floats) -> dict[str, float]:
        """Return a vector of shape (P,) as a mapping from each parameter's name to its value."""
        return dict(zip(self.names, map(float, vector), strict=True))

    def indices_of(self, names: Iterable[str]) -> list[int]:
        """Return the index of each named parameter in a vector of all the parameters."""
        return [self.names.index(name) for name in names]

    def rng_for(self, segment_name: str) -> np.random.Generator:
        """Return a new random generator that is seeded by the run's seed and the segment's name.

        A segment's draws therefore depend neither on the other segments nor on the process that fits it.
        """
        name_hash = zlib.crc32(segment_name.encode(errors="replace"))
        return np.random.default_rng([self.settings.seed, name_hash])

    def for_segments(self, segments: Sequence[Segment]) -> "Analysis":
        """Return a copy in which `free` lists the parameters that `segments` measure.

        The copy's equation drops the terms that every segment omits for lack of a channel, and the optional parameters
        that are neither measured nor given a value.
        """
        omitted = set.intersection(*(set(segment.omitted_terms) for segment in segments)) if segments else set()
        equation = self.equation.without_terms(omitted) if omitted else self.equation
        measured = {name for segment in segments for name in segment.own_parameters}
        # Signals that the user adds to the equation are fitted in the sessions that test the equivalence principle.
        if any(segment.science for segment in segments):
            measured |= set(equation.signal_parameters)
        # A joint fit solves for everything at once, so it can also free parameters that have no session of their own.
        if self.settings.joint:
            measured |= set(self.settings.estimate or ())
        equation = equation.with_optional_parameters({*measured, *self.settings.priors, *self.settings.fixed})
        free = tuple(name for name in equation.parameters if name in measured)
        return evolve(self, equation=equation, free=free)


@frozen(eq=False)
class StartingPoint:
    """What is already known when a segment's fit begins.

    values: the parameter values with which the data are corrected, shape (P,).
    sigmas: their standard errors, shape (P,). A joint fit uses them to choose which further parameters the segment
        should fit. With None, it makes no such choice.
    noise: the noise PSD that the segment's previous fit estimated, or None if there was no previous fit.
    detections: the glitches, steps and lines that the fit is to allow for. With None, the fit searches for them.
    """

    values: Floats
    sigmas: Floats | None = None
    noise: Spectrum | None = None
    detections: Detections | None = None

    @property
    def is_preliminary(self) -> bool:
        """Return whether this is the first of several fits, which only has to come near the solution.

        That fit is made at the priors. It has no PSD yet, and it is given empty detections to put the search off.
        """
        return self.noise is None and self.detections is not None
