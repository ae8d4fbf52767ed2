"""Public numerics for plugins: arrays in, arrays out."""

from microscope_core.numerics.lines import Line, strongest_line

__all__ = ["Line", "strongest_line"]
