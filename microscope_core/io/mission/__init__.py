"""Sessions in the mission's format: their file names, and finding, aligning, reading and writing them."""
