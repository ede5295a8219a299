"""An import path that released programs use. The name is also `pm25map.standardize`."""

from pm25map.raster.arrays import standardize

__all__ = ["standardize"]
