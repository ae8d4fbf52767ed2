"""Find the installed plugins, build them with their options, and report their faults under their own names."""
