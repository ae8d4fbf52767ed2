"""Detecting what does not belong in a series, and fitting the series with that allowed for.

The disturbances are glitches (short transients), steps of the level, spectral lines, a warm-up drift and changes of
the noise level. Settings and stored results call a step a "leap". docs/cleaning.md describes each remedy.

Start with `search`, the loop that detects them in the residual of a fit. It is told what to look for by `Targets`, and
returns `Detections`. `fit_with_detections` then makes the fit that allows for them.
"""
