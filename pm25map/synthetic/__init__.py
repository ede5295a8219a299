"""Simulated rasters whose true parameters are known."""
