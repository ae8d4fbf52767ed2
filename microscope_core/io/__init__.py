"""Files: the mission's format, tables, campaigns, results and products."""
