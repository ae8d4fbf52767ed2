"""The public function `load_campaign`, and the campaign that it returns.

A campaign is a set of measurement sessions that are analysed together, with the settings of that analysis.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from attrs import field, frozen

from microscope_core.campaign.context import Context, Opener
from microscope_core.campaign.exploration import explore_segment
from microscope_core.campaign.opening import PathLike, given_methods, open_campaign
from microscope_core.campaign.run import run
from microscope_core.data.markup import html_table
from microscope_core.data.progress import ignore_progress
from microscope_core.data.result import Result
from microscope_core.data.session import Session
from microscope_core.io.stored.documents import merge_documents
from microscope_core.notebook.session import ExploredSession

# The arguments of `run` that choose methods, in the order in which `given_methods` takes them.
_METHOD_ARGUMENTS = ("estimator", "gapfill", "drift", "signals", "calibrations")


def load_campaign(path: PathLike | Sequence[Session], **arguments: Any) -> "LoadedCampaign":
    """Return a campaign whose sessions can be explored one at a time, and which can then be run.

    path, arguments: as for `run`. They are checked at once, but no samples are read yet.

    The campaign has these members:

    sessions: the purposes of each session that would be fitted, by its name.
    explore(session, calibrated=False): fit one session, which is given by its name, its number or a pattern. By default
        it is fitted alone, with the other sessions' parameters at their priors. With `calibrated`, the whole campaign
        is solved first, and the series are exactly those that `run` exports.
    run(**changes): analyse the whole campaign, and return the result.

    An explored session of n samples has these members. The series have shape (n,), and are in m/s²:

    times: the seconds since its first sample.
    raw: the measured difference Γ1x − Γ2x.
    terms: the contribution of each term of the measurement equation, by name.
    corrected: the difference less the instrument's terms. It keeps the drift and the signals that the session measures.
    valid: the mask, which is true for each sample that the fit used.
    filled: `corrected`, with the fitted model and the residual's conditional mean in the gaps.
    residuals: what the fit leaves, with NaN where the mask is false.
    spectrum, noise: the residual's averaged periodogram, and the fitted noise spectrum. Each is a `Spectrum`.
    result: the `Result` whose parameter values the session was corrected with.
    plot(): draw all of these, and return the matplotlib figure.

    >>> import microscope_core as mc
    >>> simulation = mc.simulate("paper", sessions=[{"purpose": "ep", "orbits": 1}])
    >>> campaign = mc.load_campaign(simulation.sessions, fixed={"a_d11": 0.0099})
    >>> list(campaign.sessions)
    ['Session_2_EPR_V3DFIS1_01_SUEP']
    >>> session = campaign.explore("EPR_*")
    >>> print(f"{abs(session.terms['gravity_gradient']).max():.0e} m/s²", len(session.residuals))
    9e-11 m/s² 23784
    """
    return LoadedCampaign.of(path, arguments)


@frozen(eq=False)
class LoadedCampaign:
    """A campaign with its settings, as `load_campaign` returns and describes it."""

    sessions: Mapping[str, tuple[str, ...]]
    _path: PathLike | Sequence[Session] = field(repr=False)
    _arguments: Mapping[str, Any] = field(repr=False)

    @classmethod
    def of(cls, path: PathLike | Sequence[Session], arguments: Mapping[str, Any]) -> "LoadedCampaign":
        """Check the arguments, and list the sessions."""
        opener, _ = _opener_and_context(path, **arguments)
        _, segments, _ = opener()
        purposes = {segment.name: tuple(purpose.name for purpose in segment.purposes) for segment in segments}
        return cls(purposes, path, arguments)

    def explore(self, session: int | str, *, calibrated: bool = False) -> ExploredSession:
        """Fit one session, and return its series at each step of the analysis.

        session: its name, its number, or a pattern such as "EPR_*" that matches only it.
        calibrated: solve the whole campaign first, as `run` does. If `out` was given, the fits cached there are reused.
            Otherwise the session is fitted alone, with the other sessions' parameters at their priors.
        """
        opener, context = _opener_and_context(self._path, **self._arguments)
        return ExploredSession.of(context.work_on(opener, partial(explore_segment, session, calibrated)))

    def run(self, **changes: Any) -> Result:
        """Return the result of the whole campaign. `changes` are further arguments of `microscope_core.run`."""
        return run(self._path, **merge_documents(self._arguments, changes))

    def _repr_html_(self) -> str:
        """Return the table of sessions that a notebook displays."""
        return html_table(("session", "purposes"), [(name, ", ".join(one)) for name, one in self.sessions.items()])


def _opener_and_context(path: PathLike | Sequence[Session], **arguments: Any) -> tuple[Opener, Context]:
    """Sort the arguments of `run` into the function that opens the campaign, and the context of the work."""
    arguments.pop("export", None)  # exploring writes no products
    context = Context(
        out=arguments.pop("out", None),
        fresh=arguments.pop("fresh", False),
        workers=arguments.pop("workers", 1),
        scheduler=arguments.pop("scheduler", None),
        progress=arguments.pop("progress", ignore_progress),
    )
    methods = given_methods(*(arguments.pop(key, None) for key in _METHOD_ARGUMENTS))
    unit = arguments.pop("unit", None)
    return partial(open_campaign, path, unit, arguments, methods), context
