"""Fits of a series whose times lie on no even grid, by a Kalman filter for noise models in continuous time."""
