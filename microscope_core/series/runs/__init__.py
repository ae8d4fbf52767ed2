"""Fits of a series that consists of several runs: stretches with their own grid, offset and noise level.

The runs share the fitted parameters. `joint.py` describes the method and calls the other modules.
"""
