"""Files in and out: rasters and monitors become clean arrays, and results become files."""
