"""Analysing one session: correct, mask, fit, and reduce it to a few linear equations."""
