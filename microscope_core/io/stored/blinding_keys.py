"""The key file of a blind analysis, from which the hidden offset in δ is computed.

The file holds a random secret, and the statistical error that δ was expected to have. The offset is a function of
both, so that a glance at the file does not show it. Anyone who sets out to compute it can: blinding guards against an
analyst's unconscious bias, not against cheating.
"""

import hashlib
import json
import os
import secrets
from pathlib import Path

from attrs import field, frozen, validators

from microscope_core.data.settings import require_positive
from microscope_core.errors import InputError
from microscope_core.io.stored.documents import FORMAT, read_json

# The offset's size is drawn uniformly between these multiples of the expected σ, and its sign is random. The range is
# wide enough that a blind δ says nothing about a true δ of a few σ.
_OFFSET_SIGMAS = (20.0, 100.0)
# The length of the secret, in bytes.
_SECRET_BYTES = 32
# The hexadecimal digits of a fingerprint. They only have to tell apart the keys that one group of people has.
_FINGERPRINT_DIGITS = 16


@frozen(kw_only=True, repr=False)
class BlindingKey:
    """The content of a key file.

    secret: random hexadecimal digits.
    expected_sigma: a rough statistical error of δ, in the campaign for which the key was made.
    """

    secret: str = field(validator=validators.matches_re(f"[0-9a-f]{{{2 * _SECRET_BYTES}}}"))
    expected_sigma: float = field(validator=require_positive)

    @property
    def fingerprint(self) -> str:
        """Return the text by which a result names this key. It says nothing about the offset."""
        return self._hash("fingerprint").hex()[:_FINGERPRINT_DIGITS]

    @property
    def offset(self) -> float:
        """Return the δ that is added to the data."""
        digest = self._hash("offset")
        fraction = int.from_bytes(digest[:7]) / 256**7
        sign = 1 if digest[7] % 2 else -1
        lowest, highest = _OFFSET_SIGMAS
        return sign * (lowest + fraction * (highest - lowest)) * self.expected_sigma

    def _hash(self, purpose: str) -> bytes:
        """Return a hash of the whole key. Those for different purposes are unrelated."""
        return hashlib.sha256(f"{purpose} {self.secret} {self.expected_sigma!r}".encode()).digest()


def read_key(path: Path) -> BlindingKey:
    """Return the key in the file `path`, or raise InputError."""
    if not path.is_file():
        raise InputError(f"The key file {path} does not exist. Give the file that was named after --blind.")
    try:
        return read_json(path, BlindingKey)
    except InputError:
        # The cause is left out, because it may quote the file's content.
        raise InputError(
            f"{path} is not a key file of this release, or is damaged. It was left as it is. Give the file that a "
            "blind run made, or restore that from a backup; to start a new blind analysis, give a new file name."
        ) from None


def create_key(path: Path, expected_sigma: float) -> BlindingKey:
    """Write a new key to `path` and return it. If another process has just made that file, return its key instead.

    The secret comes from the operating system and not from the run's seed, which the result records.
    """
    key = BlindingKey(secret=secrets.token_hex(_SECRET_BYTES), expected_sigma=float(f"{expected_sigma:.2g}"))
    document = {"format": FORMAT, "secret": key.secret, "expected_sigma": key.expected_sigma}
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        return read_key(path)
    except OSError as error:
        raise InputError(f"Cannot write the key file {path}: {error.strerror}. Choose another place.") from error
    try:
        with os.fdopen(descriptor, "w", encoding="utf-8") as file:
            file.write(json.dumps(document, indent=1) + "\n")
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        path.unlink()  # no result depends on it yet
        raise InputError(f"Cannot write the key file {path}: {error.strerror}. Free some space.") from error
    return key
