"""The analysis of a campaign, which is the set of measurement sessions of one instrument that are analysed together.

`run.py` is the entry point. It opens the campaign (`opening.py`, `planning.py`), checks every session
(`screening.py`), fits them and solves for all the parameters (`driver.py`), and builds the result (`summary.py`).
"""
