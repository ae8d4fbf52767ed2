"""Finished work that a run keeps under its output folder, so that the next one need not repeat it."""
