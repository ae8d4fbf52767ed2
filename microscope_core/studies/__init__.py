"""Monte Carlo studies, which compare estimators and gap fillers on the same simulated data over many seeds.

`runner.py` is the entry point, behind `compare` and its command. docs/studies.md is the user's guide.
"""
