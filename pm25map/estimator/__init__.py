"""Ranks and censoring, the networks, the estimator file format and the shipped weights."""
