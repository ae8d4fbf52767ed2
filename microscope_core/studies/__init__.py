"""Monte Carlo studies, which compare estimators and gap fillers on the same simulated data over many seeds.

`compare` is the entry point, behind the command `microscope compare`. docs/studies.md is the user's guide.
"""
