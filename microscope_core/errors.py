"""The errors that a user is meant to read."""


class MicroscopeError(Exception):
    """Base of every deliberate error. The message names the cause and the mend."""


class InputError(MicroscopeError, ValueError):
    """Bad input or usage (exit status 2)."""


class AnalysisError(MicroscopeError, RuntimeError):
    """The input was read, but the analysis has no answer (exit status 1)."""


class PluginError(AnalysisError):
    """A plugin could not be loaded, raised an exception or returned something malformed."""
