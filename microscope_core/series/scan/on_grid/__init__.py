"""The fit and the periodogram of a series whose samples lie on one grid. `series.py` is the entry."""
