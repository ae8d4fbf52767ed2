"""The search of a whole campaign for a sinusoidal signal at every frequency: a semi-coherent GLS periodogram.

`run.py` takes the steps in order. `combination.py` combines the sessions at each frequency, `trials.py` corrects the
p-values for the number of frequencies searched, and `peaks.py` lists the peaks.
"""
