"""Tiles, the Dask graph, workers and resuming, for any per-tile job. It knows no statistics."""
