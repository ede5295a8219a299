"""Simulation on the fly, the training loop, and assessment."""
