"""Serialise a job for a worker process, in such a way that a failure gives a message the user can act on.

A process pool and Dask both unpickle a job in their own code. If that fails, say because the worker cannot import a
user's class, the worker dies without saying why. So the job is sent as plain bytes, which always arrive, and
`unpack_and_run` unpickles it on the worker, where a failure is an ordinary exception.
"""

import pickle
from collections.abc import Callable
from typing import Any

from attrs import frozen

from microscope_core.errors import InputError


@frozen(eq=False)
class SerialisedCall:
    """The call function(job), to be sent to a worker. Pickling this object and unpickling it gives plain bytes.

    The call is serialised only at the moment that it is sent, so jobs that wait in a queue take no extra memory.

    function: what the worker is to call.
    job: the function's only argument.
    dumps: the serialiser. A Dask cluster is given cloudpickle's.
    """

    function: Callable[[Any], Any]
    job: Any
    dumps: Callable[[Any], bytes] = pickle.dumps

    def serialise(self) -> bytes:
        """Return the function and its argument as pickled bytes. Raise InputError if they cannot be pickled."""
        try:
            return self.dumps((self.function, self.job))
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InputError(
                f"A job cannot be sent to a worker ({error}). "
                "Define your method at the top of a module, with no lambda or open file in it, or use workers=1."
            ) from error

    def __reduce__(self) -> tuple[type[bytes], tuple[bytes]]:
        """Tell pickle to rebuild this object as the bytes of the serialised call."""
        return bytes, (self.serialise(),)


def unpack_and_run(serialised_call: Any) -> Any:
    """Unpickle a call on the worker, make it, and return its result.

    serialised_call: the bytes of a `SerialisedCall`. A process pool is given the object itself, which arrives as those
        bytes.
    """
    try:
        function, job = pickle.loads(serialised_call)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"A worker cannot load its job ({error}). "
            "Put each method in a package or module that the workers can import, or use workers=1 and no scheduler."
        ) from error
    return function(job)
