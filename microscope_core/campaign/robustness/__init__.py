"""Repeating a campaign's analysis under variations, to see how far δ depends on the analyst's choices.

`run.py` is the entry. `variants.py` lists the changes of the settings, which need new fits. `subsets.py` leaves out
segments, which needs none. `shifts.py` gives the scatter that noise alone would give to each change of δ.
"""
