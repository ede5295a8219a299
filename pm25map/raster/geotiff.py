"""An import path that released programs use. The name is also `pm25map.write_geotiffs`."""

from pm25map.outputs.geotiff import write_geotiffs

__all__ = ["write_geotiffs"]
