"""The errors that the pipeline raises on purpose, whose messages are written for the user.

The command line prints such an error as one line, without a traceback.
"""


class MicroscopeError(Exception):
    """The base class of every deliberate error. Its message names the cause, and says what to do.

    >>> import microscope_core as mc
    >>> try:
    ...     mc.simulate("demo", seed=-1)
    ... except mc.MicroscopeError as error:
    ...     print(error)
    seed is -1; give a whole number from 0 up.
    """


class InputError(MicroscopeError, ValueError):
    """The data, a setting or an argument is not valid. The command line exits with status 2.

    >>> import microscope_core as mc
    >>> mc.fill([1.0, 2.0, 3.0], method="magic")
    Traceback (most recent call last):
    microscope_core.errors.InputError: No gapfill is named 'magic'. Known: ...
    """


class Declined(InputError):
    """A gap filler or an estimator has said that it cannot take this problem."""


class AnalysisError(MicroscopeError, RuntimeError):
    """The input was read, but the analysis could not give an answer. The command line exits with status 1.

    >>> import numpy as np
    >>> import microscope_core as mc
    >>> mc.fit(np.arange(100.0), np.ones((100, 2)), names=["offset", "twin"])
    Traceback (most recent call last):
    microscope_core.errors.AnalysisError: The fit cannot tell apart offset, twin: ...
    """


class PluginError(AnalysisError):
    """A plugin could not be loaded, raised an exception or returned something malformed.

    >>> import microscope_core as mc
    >>> class Broken:
    ...     def fill(self, series, rng):
    ...         return 1 / 0
    >>> mc.fill([1.0, float("nan"), 3.0], method=Broken())
    Traceback (most recent call last):
    microscope_core.errors.PluginError: The gapfill Broken raised ZeroDivisionError: ...
    """
