"""The errors for measurement sessions that cannot be fitted.

An archive may hold several bad sessions. They are collected and reported in one error, so that the user does not meet
them one run at a time. With the setting `skip_bad`, `campaign/context.py` leaves them out and goes on instead.
"""

from collections.abc import Sequence

from microscope_core.data.result import LeftOut
from microscope_core.errors import AnalysisError, InputError, MicroscopeError


class SessionsFailed(AnalysisError):
    """The fits of some sessions failed. The caller may leave those out and try again.

    bad: each failed session's name, with the reason.
    bad_input: whether any of them failed because its data are faulty, rather than because the fit found no answer.
    """

    def __init__(self, bad: Sequence[LeftOut], bad_input: bool) -> None:
        super().__init__("\n".join(session.reason for session in bad))
        self.bad = tuple(bad)
        self.bad_input = bad_input


def bad_sessions_error(
    bad: Sequence[LeftOut], *, bad_input: bool = True, nothing_left: bool = False
) -> MicroscopeError:
    """Return the error, for the caller to raise, that lists the bad sessions and says what to do.

    bad_input: return an InputError if true, and an AnalysisError if false.
    nothing_left: whether skipping these sessions would leave nothing to measure, so that it is no remedy.
    """
    count = f"{len(bad)} sessions" if len(bad) > 1 else "1 session"
    pronoun = "them" if len(bad) > 1 else "it"
    lines = [f"{count} cannot be used:", *(f"- {describe_left_out(session)}" for session in bad)]
    if nothing_left:
        lines.append(f"Without {pronoun}, there is nothing to measure.")
    else:
        lines.append(f"Mend {pronoun}, list {pronoun} under `exclude` in a campaign file, or go on with --skip-bad.")
    error_class = InputError if bad_input else AnalysisError
    return error_class("\n".join(lines))


def describe_left_out(session: LeftOut) -> str:
    """Return the reason why a session is left out, with the session's name in front unless the reason has it."""
    return session.reason if session.name in session.reason else f"{session.name}: {session.reason}"
