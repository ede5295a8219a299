"""One data set at a time: write a simulated raster, or fit one window of any raster."""
