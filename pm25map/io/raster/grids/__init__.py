"""Regular grids: their axes, their CRS, and parts of them."""
