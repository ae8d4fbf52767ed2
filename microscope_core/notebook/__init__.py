"""Working from Python: exploring one session of a campaign, data frames, saving a result, and comparing methods."""
