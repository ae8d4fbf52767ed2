"""The expected errors of a planned campaign, from its Fisher information, with no noise drawn and no fit.

`information.py` turns each planned session into linear equations, as a fit would. `gap_loss.py` says how much of the
information the gaps take. `errors.py` solves the equations of all the sessions, and `run.py` has the public function.
"""
