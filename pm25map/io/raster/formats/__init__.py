"""File formats, each opened as a dictionary of raw variables."""
