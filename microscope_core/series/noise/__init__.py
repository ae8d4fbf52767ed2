"""Parametric models of a series' noise, fits in a noise that the user specifies, and tests of the assumed noise."""
