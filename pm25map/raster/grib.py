"""GRIB 1 and 2, with a variable for each parameter.

GDAL decodes the values, message by message, but the headers are parsed here. GDAL gives PM2.5 and
PM10 of CAMS one name or those of cloud covers, puts every message on the grid of the first, and
silently returns zeros for some packings. ecCodes could read the headers, but took 0.34 ms for each
against 0.015 ms here, and its wheels install 300 MB.
"""

import mmap
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
from rasterio.windows import Window

from pm25map.errors import REGRID, InputError
from pm25map.raster.dates import Date, add_months, make_date
from pm25map.raster.tiff import gdal_grid
from pm25map.raster.variables import FACET, Header, Variable, check_chunk

_ECMWF, _NCEP = 98, 7
_CAMS = {72: "pm1", 73: "pm2p5", 74: "pm10"}  # ECMWF's table 210
_CONSTITUENTS = {40008: "pm10", 40009: "pm2p5", 40010: "pm1"}  # WMO's code table 4.230
_NAMES = {(0, 20, 0): "MASSDEN", (0, 20, 2): "MASSMR"}
_NCEP_NAMES = {(0, 13, 192): "PMTC", (0, 13, 193): "PMTF"}
_UNITS = {"MASSMR": "kg kg-1", "PMTC": "ug m-3", "PMTF": "ug m-3"}
_UNITS |= dict.fromkeys(("MASSDEN", *_CAMS.values()), "kg m-3")
_HOURS = {0: 1 / 60, 1: 1, 2: 24, 10: 3, 11: 6, 12: 12}
_MONTHS = {3: 1, 4: 12}
_PACKINGS = (0, 2, 3, 4, 40, 41, 42)  # simple, complex (two kinds), IEEE, JPEG 2000, PNG, CCSDS
# The grid templates that are read. Gaussian grids are not, since GDAL misplaces their rows by up
# to half a cell. It also misplaces rows that run westwards, so each template of edition 2 is
# mapped to the offset of its scanning mode.
_EDITION_1_GRIDS = (0, 1, 3, 5, 10)
_EDITION_2_GRIDS = {0: 71, 1: 71, 10: 59, 20: 64, 30: 64, 31: 64, 140: 63}

_MESSAGE = "message"


class _Template(NamedTuple):
    """How a product template of edition 2 differs from template 0: the bytes that describe a
    constituent, whether a member's number follows, and where an interval's end stands."""

    constituent: int = 0
    member: bool = False
    end: int | None = None


_TEMPLATES = {
    0: _Template(),
    1: _Template(member=True),
    8: _Template(end=34),
    11: _Template(member=True, end=37),
    40: _Template(2),
    41: _Template(2, member=True),
    42: _Template(2, end=36),
    43: _Template(2, member=True, end=39),
    45: _Template(13, member=True),
    46: _Template(13, end=47),
    48: _Template(24),
    49: _Template(24, member=True),
}


class Field(NamedTuple):
    """One 2-D field: band `band` of the message at bytes `span`.

    A mean is dated at its start. `points` is 0 unless the grid is regular. `decodable` is false
    for packings and orders of points that GDAL does not know, some of which it turns to noise.
    """

    span: range
    band: int
    name: str
    grid: bytes
    points: int
    date: Date
    hours: float
    facets: dict[str, str]
    decodable: bool

    @property
    def units(self) -> str | None:
        """A message holds none: they are those of its parameter's code table."""
        return _UNITS.get(self.name.partition("_")[0])


def list_fields(path: Path) -> list[Field]:
    """All fields but those of rare products, such as probabilities."""
    fields: list[Field] = []
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        position = 0
        while (start := content.find(b"GRIB", position)) >= 0:
            head = content[start : start + 16]
            if len(head) == 16 and head[7] not in (1, 2):  # the edition
                position = start + 4
                continue
            is_edition_1 = head[7:8] == b"\1"
            position = start + (_int(head, 4, 3) if is_edition_1 else _int(head, 8, 8))
            if position <= start + 16 or content[position - 4 : position] != b"7777":
                if is_edition_1 and position - start >= 2**23:  # GDAL would decode them as zeros
                    raise InputError(
                        "it has GRIB 1 messages of over 8 MB, which cannot be decoded: convert "
                        "it to NetCDF, with grib_to_netcdf or cdo."
                    )
                raise InputError("it is truncated: download it again.")
            try:
                parse = _edition_1 if is_edition_1 else _edition_2
                fields += parse(content, range(start, position))
            except IndexError as error:
                raise ValueError("a section is too short") from error
    return fields


def _int(content: bytes | mmap.mmap, start: int, size: int) -> int:
    return int.from_bytes(content[start : start + size])


def _signed(content: bytes, start: int, size: int) -> int:
    sign, magnitude = divmod(_int(content, start, size), 2 ** (8 * size - 1))
    return -magnitude if sign else magnitude


def _scaled(content: bytes, start: int) -> str:
    """A number given as a power of ten and four bytes, which are all ones if there is none."""
    if content[start + 1 : start + 5] == b"\xff" * 4:
        return "0"
    return f"{_signed(content, start + 1, 4) / 10 ** _signed(content, start, 1):g}"


def _after(start: Date, count: int, unit: int) -> Date:
    """The date that lies `count` of GRIB's time units after `start`."""
    if unit in _MONTHS:
        return add_months(start, count * _MONTHS[unit])
    if count and unit not in _HOURS:
        raise InputError(f"its GRIB time unit {unit} is not known: convert it to NetCDF, with cdo.")
    return start + timedelta(seconds=round(3600 * count * _HOURS.get(unit, 0)))


def _edition_1(content: mmap.mmap, span: range) -> Iterator[Field]:
    """The one field of a GRIB 1 message, from its product and grid definition sections."""
    start = span.start + 8
    product = content[start : start + _int(content, start, 3)]
    start += len(product)
    grid = content[start : start + _int(content, start, 3)] if product[7] & 128 else b""
    if len(grid) < 28:
        raise InputError("a message of it does not describe its grid: convert it, with cdo.")
    start += len(grid)
    start += _int(content, start, 3) if product[7] & 64 else 0  # past the bitmap
    decodable = not content[start + 3] & 0b1101_0000 and not grid[27] & 0b1010_0000
    grid = grid[5 : max(grid[4] - 1, 28)]  # without the vertical coordinates that may follow
    table, centre, parameter = product[3], product[4], product[8]
    known = _CAMS.get(parameter) if (centre, table) == (_ECMWF, 210) else None
    reference = make_date(100 * (product[24] - 1) + product[12], *product[13:17])
    count = {4: product[19], 5: product[19], 10: _int(product, 18, 2)}.get(product[20], product[18])
    date = _after(reference, count, product[17])
    facets = {
        "level_type": str(product[9]),
        "level": str(_int(product, 10, 2)),
        "member": str(product[49] if centre == _ECMWF and product[40:41] == b"\1" else 0),
        "centre": f"{centre}-{product[25]}",
        "product": str(0 if product[20] in (1, 10) else product[20]),
    }
    regular = grid[0] in _EDITION_1_GRIDS and b"\xff\xff" not in (grid[1:3], grid[3:5])
    points = _int(grid, 1, 2) * _int(grid, 3, 2) if regular else 0
    hours = (date - reference) / timedelta(hours=1)
    name = known or f"var{table}_{parameter}"
    yield Field(span, 1, name, grid, points, date, hours, facets, decodable)


def _edition_2(content: mmap.mmap, span: range) -> Iterator[Field]:
    """The fields of a GRIB 2 message. Each data section (7) ends one field."""
    sections: dict[int, bytes] = {}
    position = span.start + 16
    band = 0
    while position < span.stop - 4:
        length, number = _int(content, position, 4), content[position + 4]
        if length < 5:
            raise ValueError("a section is too short")
        sections[number] = content[position : position + min(length, 256)]
        position += length
        band += number == 7
        if number == 7 and (template := _TEMPLATES.get(_int(sections[4], 7, 2))):
            yield _field(span, band, content[span.start + 6], sections, template)


def _field(
    span: range, band: int, discipline: int, sections: dict[int, bytes], template: _Template
) -> Field:
    """A GRIB 2 field, from its sections: identification (1), grid (3), product (4), packing (5)."""
    origin, grid, product = sections[1], sections[3], sections[4]
    reference = make_date(_int(origin, 12, 2), *origin[14:19])
    rest = product[template.constituent :]  # in the places that template 0 has
    date = _after(reference, _signed(rest, 18, 4), rest[17])
    statistic = product[template.end + 12] if template.end else None
    if template.end and statistic == 1:  # sums often share their start
        date = make_date(_int(product, template.end, 2), *product[template.end + 2 :][:5])
    facets = {
        "level_type": str(rest[22]),
        "level": _scaled(rest, 23) + (f"-{_scaled(rest, 29)}" if rest[28] != 255 else ""),
        "member": str(rest[35] if template.member else 0),
        "centre": f"{_int(origin, 5, 2)}-{_int(origin, 7, 2)}",
        "product": {None: "instant", 0: "mean", 1: "sum", 2: "max"}.get(statistic, str(statistic)),
    }
    scanning = _EDITION_2_GRIDS.get(_int(grid, 12, 2), 0)
    name = _name((discipline, product[9], product[10]), _int(origin, 5, 2), product, template)
    hours = (date - reference) / timedelta(hours=1)
    points = _int(grid, 6, 4) if scanning and not grid[10] else 0
    decodable = _int(sections[5], 9, 2) in _PACKINGS and not grid[scanning] & 128
    return Field(span, band, name, grid, points, date, hours, facets, decodable)


def _name(parameter: tuple[int, int, int], centre: int, product: bytes, template: _Template) -> str:
    """The variable's name, from its (discipline, category, number) and any chemical constituent."""
    if parameter[:2] == (192, 210) and parameter[2] in _CAMS:
        return _CAMS[parameter[2]]
    known = _NAMES | _NCEP_NAMES if centre == _NCEP else _NAMES
    name = known.get(parameter, "var{}_{}_{}".format(*parameter))
    if not template.constituent:
        return name
    constituent = _int(product, 11, 2)
    if template.constituent == 2:
        plain = _CONSTITUENTS.get(constituent) if name == "MASSDEN" else None
        return plain or f"{name}_{constituent}"
    # An aerosol's limits of size and then of wavelength, from metres to micrometres.
    places = (14, 19, 25, 30) if template.constituent == 24 else (14, 19)
    sizes = [f"{1e6 * size:g}um" for place in places if (size := float(_scaled(product, place)))]
    return "_".join([name, str(constituent), *sizes])


def open_grib(path: Path) -> Header:
    """Each parameter is a group with its own grid, dates, levels and members."""
    status = path.stat()
    return _header(path, status.st_size, status.st_mtime_ns)


@lru_cache(maxsize=4)
def _header(path: Path, size: int, changed: int) -> Header:
    """The file's `size` and the time when it `changed` only serve as keys of the cache."""
    series: dict[str, dict[bytes, list[Field]]] = defaultdict(lambda: defaultdict(list))
    for field in list_fields(path):
        check_chunk((field.points,), 8)
        if field.points and not field.decodable:
            raise InputError(
                f"its {field.name} is packed or ordered in a way that cannot be decoded: "
                "convert it to NetCDF, with grib_to_netcdf or cdo."
            )
        if field.points:
            series[field.name][field.grid].append(field)
    if not series:
        raise InputError(
            "it holds no plain field on a regular grid (Gaussian and spectral ones are "
            f"not): {REGRID}."
        )
    grids: dict[bytes, dict[str, Variable]] = {}
    variables: dict[str, Variable] = {}
    for parameter, by_grid in series.items():
        for number, (grid, fields) in enumerate(by_grid.items(), 1):
            if grid not in grids:
                with _open_message(path, fields[0]) as file:
                    grids[grid] = gdal_grid(file, "the GRIB messages")
            name = f"{parameter}_grid{number}" if len(by_grid) > 1 else parameter
            shape = grids[grid]["y"].shape + grids[grid]["x"].shape
            group = {name: _values(path, fields, shape), **grids[grid], **_labels(fields)}
            variables |= {f"{name}/{key}": variable for key, variable in group.items()}
    return Header(variables)


def _labels(fields: list[Field]) -> dict[str, Variable]:
    dims = (_MESSAGE,)
    labels = {
        key: Variable.holding(dims, [field.facets[key] for field in fields], **{FACET: 1})
        for key in fields[0].facets
    }
    dates = [field.date for field in fields]
    labels["valid_time"] = Variable.holding(dims, dates, _origin="the GRIB messages' valid_time")
    return labels | {"step": Variable.holding(dims, [field.hours for field in fields])}


def _values(path: Path, fields: list[Field], shape: tuple[int, ...]) -> Variable:
    def read(key: tuple[slice, slice, slice]) -> np.ndarray:
        layers = []
        for field in fields[key[0]]:
            with _open_message(path, field) as file:
                layer = file.read(field.band, window=Window.from_slices(*key[1:]), masked=True)
            layers.append(layer.astype(np.float32))
        return np.ma.stack(layers)

    dims = (_MESSAGE, "y", "x")
    dtype = np.dtype(np.float32)
    attrs = {"units": fields[0].units} if fields[0].units else {}
    return Variable(dims, (len(fields), *shape), dtype, attrs, read, (1, *shape))


@contextmanager
def _open_message(path: Path, field: Field) -> Iterator[rasterio.DatasetReader]:
    """Open one message as a file of its own, so that GDAL gives it its own grid."""
    with path.open("rb") as whole:
        whole.seek(field.span.start)
        content = whole.read(len(field.span))
    with (
        rasterio.Env(GRIB_NORMALIZE_UNITS="NO"),
        rasterio.MemoryFile(content, ext=".grb") as memory,
        memory.open(driver="GRIB") as file,
    ):
        yield file
