"""Figures of maps, and of how well an estimator does."""
