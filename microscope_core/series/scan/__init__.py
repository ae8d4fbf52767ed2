"""The search of a series for a sinusoid at every frequency."""
