"""The data classes that every layer of the pipeline shares, and the rules for reading numbers and missing values."""
