"""The neural estimator of each window's dependence, its file format and its shipped weights."""
