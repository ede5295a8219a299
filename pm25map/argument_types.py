"""What an argument may be, for editors and type checkers. Nothing heavy is imported."""

import os
from collections.abc import Sequence
from typing import Any, Protocol

PathLike = str | os.PathLike[str]


class Geometry(Protocol):
    """A shapely geometry, a GeoSeries or a GeoDataFrame."""

    @property
    def __geo_interface__(self) -> Any: ...


Shapes = PathLike | Geometry | Sequence[Geometry]
"""A vector file, or geometries. Those without a CRS of their own are longitudes and latitudes."""
Box = Sequence[float] | Geometry
"""West, south, east and north in the grid's own units, or geometries to enclose."""
Place = Sequence[float] | Geometry
"""Two numbers in the grid's own units, x first, or one point."""
