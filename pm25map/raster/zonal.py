"""An import path that released programs use. The names are also at the top of `pm25map`."""

from pm25map.outputs.polygon_tables import polygon_table, write_table

__all__ = ["polygon_table", "write_table"]
