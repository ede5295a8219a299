"""The outline of some cells of a grid."""

import numpy as np
import shapely
from rasterio import features

from pm25map.io.raster.grid import Grid


def outline(cells: np.ndarray, grid: Grid) -> shapely.MultiPolygon:
    """Of cells given by their flat places, in the grid's CRS. It is valid."""
    rows, columns = np.divmod(cells, grid.shape[1])
    marks = np.zeros((np.ptp(rows) + 1, np.ptp(columns) + 1), bool)
    marks[rows - rows.min(), columns - columns.min()] = True
    parts = [
        shapely.geometry.shape(part) for part, _ in features.shapes(marks.view(np.uint8), marks)
    ]
    corner, sizes = [columns.min(), rows.min()], [grid.columns.step, grid.rows.step]
    return shapely.transform(
        shapely.MultiPolygon(parts), lambda xy: ((xy + corner) * sizes + grid.bounds[:2]).round(9)
    )
