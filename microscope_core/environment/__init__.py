"""The satellite's surroundings: its orbit, reference frames, attitude and gravity, and the instrument's noise spectra.

The simulator and the analysis share these models. Times are UTC seconds since 2000-01-01, without the leap seconds.
"""
