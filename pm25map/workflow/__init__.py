"""Workflow files: maps, exports and figures from one reading of the data."""
