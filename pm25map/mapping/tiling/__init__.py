"""Run any per-tile job over a raster: lazily, or into files with finished tiles kept."""
