"""What a Monte Carlo study asks of its data. `datasets.py` and `user_series.py` have the kinds of data themselves.

A trial runs one method on the data of one seed. The data are a single series, or a campaign: a set of MICROSCOPE
sessions, whose analysis repeats its calibrations in rounds that are called passes.
"""

from collections.abc import Callable
from typing import Protocol

from attrs import frozen

from microscope_core.data.spectrum import Spectrum
from microscope_core.studies.methods import ComparedMethod
from microscope_core.studies.records import Measure


@frozen
class Outcome:
    """What one method gave on the data of one seed.

    stages: the estimates, indexed as [stage][parameter]. The stage is a suffix for the method's label: "" for the final
        estimates, and for example ", pass 2" for those after a campaign's second pass.
    doubted, spectrum, span: these are passed on to `Draw`, which describes them.
    """

    stages: dict[str, dict[str, Measure]]
    doubted: bool = False
    spectrum: tuple[float, ...] = ()
    span: tuple[int, int] | None = None


# A function that runs a method on one seed's data.
Trial = Callable[[ComparedMethod], Outcome]


class Dataset(Protocol):
    """A source of data for a study."""

    @property
    def name(self) -> str:
        """Return the name that the study's table shows as the scenario."""
        ...

    @property
    def cache_key(self) -> str:
        """Return a text that changes whenever the data would, so that stale cached results are not reused."""
        ...

    @property
    def parameters(self) -> tuple[str, ...]:
        """Return the names of a series' parameters. A campaign gives none, since its analysis decides on them."""
        ...

    @property
    def true_spectrum(self) -> Spectrum | None:
        """Return the noise spectrum at the frequencies at which each method's is recorded, if it is known."""
        ...

    def prepare_trial(self, seed: int) -> Trial:
        """Make the data of `seed` once, and return a function that runs any method on those data."""
        ...
