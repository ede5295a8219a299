"""Whole analyses: workflow files and the demo."""
