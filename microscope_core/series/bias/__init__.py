"""The checks for bias, which test whether the model of a fit is true. Every estimator gets them.

- `bands.py` tests whether the low and the high frequencies agree on each coefficient.
- `unmeasured.py` and `saturation.py` test whether the samples were really measured. `patterns.py` finds such samples.
- `lines.py` tests whether a spectral line that is left in the residual moves a value.

`checks.py` runs them. Each returns a `Finding`, defined in `finding.py`, which also holds the remedy if there is one.
"""
