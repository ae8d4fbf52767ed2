"""The search of a whole campaign for a signal at every frequency."""
