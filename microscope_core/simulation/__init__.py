"""The mission simulator, which makes MICROSCOPE sessions whose true parameter values are known.

It moves each test mass by Newton's law and reads its acceleration through an imperfect sensor. It shares no code with
the measurement equation that the analysis fits, so a wrong sign in either one shows as a disagreement.

`simulate` is the entry point. A `Scenario` says what to simulate, and `Mission.session` assembles one session.
"""
