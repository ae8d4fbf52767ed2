"""The files that the pipeline itself writes and reads back: results, calibrated data and scans.

Each has a format version, so that later releases can open it. docs/formats.md describes their keys.
"""
