"""Zarr stores, with their groups."""

from pathlib import Path

import xarray as xr

from pm25map.errors import InputError
from pm25map.raster.limits import check_axes
from pm25map.raster.variables import Header, Variable


def zarr_header(path: Path) -> Header:
    import zarr

    root = zarr.open_group(path, mode="r", use_consolidated=False)
    groups = set()
    # xarray reads the coordinates of a group as it opens it, so their sizes are checked first.
    for name, member in root.members(max_depth=None):
        if isinstance(member, zarr.Array):
            check_axes({name: member.shape[0]} if member.ndim == 1 else {})
            named = getattr(member.metadata, "dimension_names", None) or member.ndim == 0
            if named or "_ARRAY_DIMENSIONS" in member.attrs:
                groups.add(name.rpartition("/")[0])
    if not groups:
        raise InputError("its arrays do not name their dimensions: write it with xarray.")
    variables: dict[str, Variable] = {}
    for group in sorted(groups):
        options = {"group": group or None, "consolidated": False, "decode_cf": False}
        with xr.open_dataset(path, engine="zarr", **options) as data:  # type: ignore[arg-type]
            variables |= {
                f"{group}/{n}".lstrip("/"): Variable.of(v) for n, v in data.variables.items()
            }
    return Header(variables, root.attrs.asdict())
