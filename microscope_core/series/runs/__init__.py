"""A series in several runs, which share its signals."""
