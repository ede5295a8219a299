"""Maps as files: NetCDF, Zarr, GeoTIFF, styles and tables."""
