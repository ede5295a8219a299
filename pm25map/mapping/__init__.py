"""From a raster to estimates: maps, single windows, and checks of both."""
