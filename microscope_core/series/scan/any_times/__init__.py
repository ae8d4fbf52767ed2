"""The fit and the periodogram of samples that lie on no one grid: runs, or uneven times. `series.py` is the entry."""
