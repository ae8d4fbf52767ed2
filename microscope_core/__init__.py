"""An open analysis pipeline for the MICROSCOPE satellite, and least-squares fits in coloured noise with gaps.

For any series, use `fit`, `fill` and `scan`. For the mission's test of the equivalence principle, use `simulate`, `run`
and `scan_campaign`, and then `robustness`, `unblind` and `publish`. `compare` ranks methods by Monte Carlo, and
`forecast` gives the errors of a planned campaign.

Each public name is imported from its module only when it is first used, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

# This import comes first because it starts the record of when each package is imported. The cache of finished jobs
# uses that record to tell whether a file has changed since Python read it.
import_module(f"{__name__}.registry.imports")

if TYPE_CHECKING:
    from microscope_core.campaign.blinding import unblind
    from microscope_core.campaign.run import read_sessions, run
    from microscope_core.campaign.scan.run import scan_campaign
    from microscope_core.data.calibration import Combination, Manoeuvre, Oscillation, Parameter, Plan
    from microscope_core.data.diagnostics import Diagnostic
    from microscope_core.data.forecast import Forecast
    from microscope_core.data.problem import Fit, Problem, Series
    from microscope_core.data.result import Result
    from microscope_core.data.robustness import Robustness
    from microscope_core.data.scan import Scan
    from microscope_core.data.session import Session, StoredSession
    from microscope_core.data.spectrum import Spectrum
    from microscope_core.data.systematic import Systematic
    from microscope_core.errors import AnalysisError, InputError, MicroscopeError, PluginError
    from microscope_core.forecasting.run import forecast
    from microscope_core.hookspecs import Plugin, hookimpl
    from microscope_core.interfaces import Calibration, Estimator, GapFiller, Reader, SystematicsModel
    from microscope_core.io.stored.results import load_result
    from microscope_core.io.stored.scans import load_scan
    from microscope_core.notebook.campaign import load_campaign
    from microscope_core.notebook.robustness import robustness
    from microscope_core.notebook.study import compare
    from microscope_core.report.publication.folder import publish
    from microscope_core.series.fit_and_fill import fill, fit
    from microscope_core.series.scan.sinusoids import scan
    from microscope_core.session.moments import calibrated_moments
    from microscope_core.simulation.campaign import Simulation, simulate
    from microscope_core.studies.records import Study
    from microscope_core.studies.store import load_study

# The public names that each module provides. The imports above repeat this table for type checkers.
_NAMES_BY_MODULE = {
    "data.calibration": ("Combination", "Manoeuvre", "Oscillation", "Parameter", "Plan"),
    "data.problem": ("Fit", "Problem", "Series"),
    "data.result": ("Result",),
    "data.scan": ("Scan",),
    "data.session": ("Session", "StoredSession"),
    "data.spectrum": ("Spectrum",),
    "data.systematic": ("Systematic",),
    "errors": ("AnalysisError", "InputError", "MicroscopeError", "PluginError"),
    "hookspecs": ("Plugin", "hookimpl"),
    "data.diagnostics": ("Diagnostic",),
    "interfaces": ("Calibration", "Estimator", "GapFiller", "Reader", "SystematicsModel"),
    "notebook.campaign": ("load_campaign",),
    "io.stored.results": ("load_result",),
    "io.stored.scans": ("load_scan",),
    "session.moments": ("calibrated_moments",),
    "campaign.run": ("read_sessions", "run"),
    "campaign.scan.run": ("scan_campaign",),
    "series.fit_and_fill": ("fill", "fit"),
    "series.scan.sinusoids": ("scan",),
    "simulation.campaign": ("Simulation", "simulate"),
    "studies.records": ("Study",),
    "studies.store": ("load_study",),
    "notebook.study": ("compare",),
    "campaign.blinding": ("unblind",),
    "data.robustness": ("Robustness",),
    "notebook.robustness": ("robustness",),
    "data.forecast": ("Forecast",),
    "forecasting.run": ("forecast",),
    "report.publication.folder": ("publish",),
}

__all__ = [
    "AnalysisError",
    "Calibration",
    "Combination",
    "Diagnostic",
    "Estimator",
    "Fit",
    "Forecast",
    "GapFiller",
    "InputError",
    "Manoeuvre",
    "MicroscopeError",
    "Oscillation",
    "Parameter",
    "Plan",
    "Plugin",
    "PluginError",
    "Problem",
    "Reader",
    "Result",
    "Robustness",
    "Scan",
    "Series",
    "Session",
    "Simulation",
    "Spectrum",
    "StoredSession",
    "Study",
    "Systematic",
    "SystematicsModel",
    "calibrated_moments",
    "compare",
    "fill",
    "fit",
    "forecast",
    "hookimpl",
    "load_campaign",
    "load_result",
    "load_scan",
    "load_study",
    "publish",
    "read_sessions",
    "robustness",
    "run",
    "scan",
    "scan_campaign",
    "simulate",
    "unblind",
]


def __dir__() -> list[str]:
    """Return the public names, including those that have not been imported yet."""
    return list(__all__)


# A type checker must not see `__getattr__`, or it would accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Return a public object, importing its module if need be (PEP 562)."""
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
