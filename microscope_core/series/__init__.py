"""Fitting and filling any series. Nothing here knows of the mission."""
