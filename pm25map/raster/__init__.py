"""From files or arrays to one clean (time, y, x) raster. Input only."""
