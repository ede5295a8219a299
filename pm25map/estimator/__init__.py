"""The networks, the estimator file format and the shipped weights."""
