"""Maps of how far, and in which direction, air pollution extremes reach."""

__version__ = "0.1.0"
