"""The keys under which a Monte Carlo study caches its draws. A draw is the outcome of one method on one seed's data.

A key joins a hash of the data's description, the fingerprint of the method, and the seed. That fingerprint is the one
that a campaign's cache uses. It covers the method's options and state, every file of its package, the core, and the
libraries that they import. So an edit redoes the draws that it could change, and no others.
"""

import hashlib
from collections.abc import Sequence

from attrs import define, field

from microscope_core.campaign.cache.code_digest import RunningCode, Uncacheable
from microscope_core.campaign.cache.own_code import fingerprint_with_own_code
from microscope_core.registry.methods import load_all
from microscope_core.studies.methods import ComparedMethod
from microscope_core.studies.trials import Dataset

# A key holds this many hexadecimal digits of a hash, which is too many for two to agree by chance.
_KEY_DIGITS = 16


def short_hash(text: str) -> str:
    """Return a few hexadecimal digits that identify `text`, for use in a file's name."""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:_KEY_DIGITS]


@define(eq=False)
class MethodKeys:
    """Computes the fingerprints of a study's methods. Each study needs a new one, since it reads each package once.

    code: supplies the digests of packages.
    problems: for each method that has no fingerprint, the reason as a clause, by the method's label.
    """

    code: RunningCode = field(factory=RunningCode)
    problems: dict[str, str] = field(factory=dict)

    def of(self, method: ComparedMethod, dataset: Dataset) -> str | None:
        """Return the fingerprint of a method as it is now, or None if a change in it could not be seen."""
        try:
            return fingerprint_with_own_code(self.code, method, _campaign_plugins(dataset))[:_KEY_DIGITS]
        except (Uncacheable, RecursionError) as reason:
            self.problems[method.label] = str(reason)
            return None


def _campaign_plugins(dataset: Dataset) -> Sequence[object]:
    """Return the installed terms and calibrations, which take part if the dataset is a campaign."""
    return () if dataset.parameters else [*load_all("systematic")[0], *load_all("calibration")[0]]
