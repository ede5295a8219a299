"""The pipeline from a raster to a map: tiles, bootstrap, diagnostics, the Dask graph, resuming."""
