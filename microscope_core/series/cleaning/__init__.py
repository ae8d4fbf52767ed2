"""Finding what does not belong in a series, such as glitches and leaps."""
