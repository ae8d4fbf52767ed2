"""A mission simulator, written from the physics and independent of the analysis's terms."""
