"""The record of a blind analysis, in which a hidden offset was added to δ, the violation of the equivalence principle.

The offset itself is known only to a key file (`io/stored/blinding_keys.py`). A blind result holds just that key's
fingerprint, from which the offset cannot be computed. The fields' names are keys of result.json, under "blinding".
"""

from attrs import frozen

from microscope_core.data.settings import Settings


@frozen(kw_only=True)
class Unblinding:
    """The record that a result's offset was removed.

    date: when that was done, in UTC, as ISO 8601.
    offset: the δ that had been added to the data.
    blind_result: the identifier of the blind result, which is a hash of its δ, its settings and its input files.
    settings: the settings of the analysis at that moment, which were chosen without knowing δ.
    """

    date: str
    offset: float
    blind_result: str
    settings: Settings


@frozen(kw_only=True)
class Blinding:
    """How an analysis was blinded.

    key: the fingerprint of the key file.
    unblinded: the record of the unblinding, or None while the result is still blind.
    """

    key: str
    unblinded: Unblinding | None = None
