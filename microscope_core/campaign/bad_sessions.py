"""Sessions that cannot be fitted: reported together, or left out on request."""

from collections.abc import Sequence

from microscope_core.data.result import LeftOut
from microscope_core.errors import AnalysisError, InputError, MicroscopeError


class SessionsFailed(AnalysisError):
    """The fits of some sessions failed. `bad_input`: because of their data, not of the fit."""

    def __init__(self, bad: Sequence[LeftOut], bad_input: bool) -> None:
        super().__init__("\n".join(session.reason for session in bad))
        self.bad, self.bad_input = tuple(bad), bad_input


def refusal(bad: Sequence[LeftOut], *, bad_input: bool = True, nothing_left: bool = False) -> MicroscopeError:
    count, them = (f"{len(bad)} sessions", "them") if len(bad) > 1 else ("1 session", "it")
    lines = [f"{count} cannot be used:", *(f"- {described(session)}" for session in bad)]
    if nothing_left:
        lines.append(f"Without {them}, there is nothing to measure.")
    else:
        lines.append(f"Mend {them}, list {them} under `exclude` in a campaign file, or go on with --skip-bad.")
    return (InputError if bad_input else AnalysisError)("\n".join(lines))


def described(session: LeftOut) -> str:
    return session.reason if session.name in session.reason else f"{session.name}: {session.reason}"
