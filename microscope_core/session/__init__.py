"""The analysis of one session, which is one uninterrupted measurement of the satellite in one configuration.

`segments.py` says which part of a session is fitted, and for which parameters. `fit.py` corrects that part with the
measurement equation of `equation.py`, masks its glitches and fits it. `reduction.py` turns the fit into a few linear
equations, which the package `campaign` solves together with those of the other sessions.
"""
