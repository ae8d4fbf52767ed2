"""A job on its way to a worker. It travels as bytes, so that a failure to load it is an error, not the worker's end."""

import pickle
from collections.abc import Callable
from typing import Any

from attrs import frozen

from microscope_core.errors import InputError


@frozen(eq=False)
class Parcel:
    """Pickles as plain bytes. It is packed only when it is sent, so jobs that wait take no more memory."""

    function: Callable[[Any], Any]
    job: Any
    dumps: Callable[[Any], bytes] = pickle.dumps

    def packed(self) -> bytes:
        try:
            return self.dumps((self.function, self.job))
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InputError(
                f"A job cannot be sent to a worker ({error}). "
                "Define your method at the top of a module, with no lambda or open file in it, or use workers=1."
            ) from error

    def __reduce__(self) -> tuple[type[bytes], tuple[bytes]]:
        return bytes, (self.packed(),)


def unpack_and_run(packed: Any) -> Any:
    """`packed` is a Parcel as it arrives: its bytes."""
    try:
        function, job = pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"A worker cannot load its job ({error}). "
            "Put each method in a package or module that the workers can import, or use workers=1 and no scheduler."
        ) from error
    return function(job)
