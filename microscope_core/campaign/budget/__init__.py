"""The error budgets of δ, the parameter that measures a violation of the equivalence principle.

`statistical.py` splits δ's standard error by its sources. `systematic.py` and `uncalibrated.py` size the errors that
the standard error does not include.
"""
