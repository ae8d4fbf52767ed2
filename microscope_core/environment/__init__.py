"""Orbit, frames, attitude and gravity. Times are UTC seconds since 2000-01-01, leap seconds not counted."""
