"""Each figure is a function that draws on the matplotlib axes `ax`, or on new ones, and returns them.

A `result` comes from `run`, which estimates the Eötvös parameter δ from a campaign: a set of sessions, the satellite's
continuous recordings. A `study` comes from `compare`, and a `fit` from `fit`.

The figures' examples all continue from this one. It makes the `result` of a small campaign with glitches,

>>> import numpy as np
>>> import microscope_core as mc
>>> from microscope_core.report import figures
>>> sessions = [{"purpose": "a_d11", "orbits": 1}, {"purpose": "ep", "orbits": 1}]
>>> result = mc.run(mc.simulate("demo", sessions=sessions).sessions)

a `study` of one method,

>>> study = mc.compare(methods=["mecm"], scenarios=["crackles"], orbits=0.5, seeds=3, workers=1)

and a series `y` with a gap, its `design` and its `fit`:

>>> design = np.cos(2 * np.pi * 0.05 * np.arange(1000) / 4.0)[:, None]
>>> y = 2 * design[:, 0] + np.random.default_rng(0).standard_normal(1000)
>>> y[400:450] = np.nan
>>> fit = mc.fit(y, design, fs=4.0)

To keep a figure, call `ax.figure.savefig("name.png")` on the axes that it returns.
"""

from microscope_core.report.figures.campaign import budget, correlations, passes, precision, segments
from microscope_core.report.figures.frequencies import scan
from microscope_core.report.figures.history import events, parameter_history
from microscope_core.report.figures.null_tests import null_test
from microscope_core.report.figures.runs_and_uneven import runs
from microscope_core.report.figures.series import filled_series, fit_spectrum, fitted_series
from microscope_core.report.figures.session import drift, glitch, mask_spectrum, spectra, terms, whitened
from microscope_core.report.figures.study import precision_against_time, pulls, quoted_variance
from microscope_core.report.figures.sweeps import recovered_spectra, sweep

__all__ = [
    "budget",
    "correlations",
    "drift",
    "events",
    "filled_series",
    "fit_spectrum",
    "fitted_series",
    "glitch",
    "mask_spectrum",
    "null_test",
    "parameter_history",
    "passes",
    "precision",
    "precision_against_time",
    "pulls",
    "quoted_variance",
    "recovered_spectra",
    "runs",
    "scan",
    "segments",
    "spectra",
    "sweep",
    "terms",
    "whitened",
]
