"""The analysis: correct, mask, fill, fit, combine."""
