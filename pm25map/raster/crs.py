"""Coordinate reference systems as WKT text, and distances on the sphere.

Plain latitude and longitude need no pyproj, which is slow to import.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pm25map.errors import InputError

if TYPE_CHECKING:
    import pyproj

EARTH_RADIUS_KM = 6371.0088
WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563,'
    'AUTHORITY["EPSG","7030"]],AUTHORITY["EPSG","6326"]],PRIMEM["Greenwich",0,'
    'AUTHORITY["EPSG","8901"]],UNIT["degree",0.0174532925199433,AUTHORITY["EPSG","9122"]],'
    'AXIS["Latitude",NORTH],AXIS["Longitude",EAST],AUTHORITY["EPSG","4326"]]'
)
_WGS84_ATTRS = {
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
}
# CF has no name for Web Mercator, which is the Mercator projection of a sphere.
_WEB_MERCATOR_ATTRS = {
    "grid_mapping_name": "mercator",
    "earth_radius": 6378137.0,
    "longitude_of_projection_origin": 0.0,
    "scale_factor_at_projection_origin": 1.0,
    "false_easting": 0.0,
    "false_northing": 0.0,
}
METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "US_survey_foot": 1200 / 3937}


@lru_cache(maxsize=32)
def parse(wkt: str) -> "pyproj.CRS":
    import pyproj

    return pyproj.CRS(wkt)


def from_text(text: str) -> str | None:
    """The WKT of an EPSG code, a PROJ string or WKT. None if it is none of them."""
    if text == WGS84:
        return WGS84
    from pyproj.exceptions import CRSError

    bare_code = text.startswith("+init=") and " " not in text  # pyproj warns of this old form
    try:
        crs = _usable(parse(text.replace("+init=", "") if bare_code else text))
    except CRSError:
        return None
    return text if text.endswith("]") else crs.to_wkt()


def from_parameters(attrs: Mapping[str, Any]) -> str | None:
    """The WKT of the parameters of a CF grid mapping. None if they are not understood."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    parameters = {k: v for k, v in attrs.items() if k not in ("crs_wkt", "spatial_ref")}
    try:
        crs = CRS.from_cf(parameters)
    except (CRSError, KeyError, ValueError, TypeError):
        return None
    return _usable(crs).to_wkt()


def _usable(crs: "pyproj.CRS") -> "pyproj.CRS":
    """Refuse a CRS that is neither a map projection nor plain degrees from Greenwich."""
    base = crs.source_crs if crs.is_bound and crs.source_crs else crs
    if base.is_geographic and not base.is_derived:
        degrees = abs(base.axis_info[0].unit_conversion_factor - math.radians(1)) < 1e-9
        if degrees and not (base.prime_meridian and base.prime_meridian.longitude):
            return crs
    if not crs.is_projected:
        raise InputError(
            "its CRS is rotated or local: regrid it to latitude and longitude or a map projection."
        )
    return crs


def satellite_height(wkt: str) -> float | None:
    """In metres, if the projection is the view from a geostationary satellite."""
    operation = parse(wkt).coordinate_operation
    heights = (
        (p for p in operation.params if p.name.lower() == "satellite height") if operation else ()
    )
    return next((float(p.value) * p.unit_conversion_factor for p in heights), None)


def is_geographic(wkt: str) -> bool:
    return wkt == WGS84 or parse(wkt).is_geographic


def same(first: str, second: str) -> bool:
    """Whether coordinates mean the same place. Datums of lat/lon grids differ by far too little."""
    if first == second or (is_geographic(first) and is_geographic(second)):
        return True
    return parse(first).equals(parse(second), ignore_axis_order=True)


def unit_metres(wkt: str) -> float:
    """Metres in one unit of a projected CRS."""
    return parse(wkt).axis_info[0].unit_conversion_factor


def unit_name(wkt: str) -> str:
    """The unit of a projected CRS, as CF spells it."""
    metres = unit_metres(wkt)
    names = (name for name, length in METRES.items() if abs(length / metres - 1) < 1e-9)
    return next(names, f"{metres!r} m")


def to_attrs(wkt: str) -> dict[str, Any]:
    """The attributes of a CF grid mapping variable."""
    attrs = _WGS84_ATTRS if wkt == WGS84 else parse(wkt).to_cf()
    if "grid_mapping_name" not in attrs and "Pseudo Mercator" in parse(wkt).to_wkt():
        attrs = _WEB_MERCATOR_ATTRS
    return {"long_name": "coordinate reference system", **attrs, "crs_wkt": wkt}


@lru_cache(maxsize=32)
def transformer(source: str, target: str) -> "pyproj.Transformer":
    """Converts (x, y), longitude first."""
    import pyproj

    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def sphere_positions(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """Positions in km from the Earth's centre, shaped (..., 3), of places given in degrees."""
    x, y = np.radians(np.broadcast_arrays(lon, lat), dtype=float)
    return EARTH_RADIUS_KM * np.stack([np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)], -1)


def great_circle_km(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Distances between two arrays of `sphere_positions`, which broadcast against each other."""
    chord = np.sqrt(sum((first[..., axis] - second[..., axis]) ** 2 for axis in range(3)))
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS_KM), 1))
