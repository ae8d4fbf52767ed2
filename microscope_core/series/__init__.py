"""Fitting, gap filling and frequency scans of any series with coloured noise and gaps.

Nothing here knows of the MICROSCOPE mission. `fit_and_fill.py` holds the public functions, and `pipeline.py` the steps
of one fit.
"""
