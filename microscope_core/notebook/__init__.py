"""Working with a campaign and its result from Python: exploring one session, data frames, and saving."""
