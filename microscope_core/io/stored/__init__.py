"""What the project itself stores, each with its format version."""
