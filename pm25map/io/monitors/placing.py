"""Give each measurement its site, and each site its place."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pm25map.argument_types import Box
from pm25map.errors import InputError, listing
from pm25map.io.monitors.arrays import distances_km
from pm25map.io.monitors.columns import loosely
from pm25map.io.monitors.coordinates import read_coordinate
from pm25map.io.monitors.layouts import PLAIN, find_columns, has_role, heading_key
from pm25map.io.monitors.station_lists import read_stations
from pm25map.io.raster.geometries import edges_of
from pm25map.io.raster.grids import crs
from pm25map.options import named

# How far a site's coordinates may differ, if a column names it and if only its file does.
_SAME_SITE_KM, _SAME_FILE_KM = 5, 0.2


class StationList:
    """The user's list of stations, whose ids may be in any of its columns."""

    def __init__(self, source: Any) -> None:
        stations = read_stations(source).to_crs(crs.WGS84)
        self._points = stations.geometry
        table = pd.DataFrame(stations.drop(columns=self._points.name))
        table = table.reset_index() if table.index.name not in (None, *table) else table
        table = table.reset_index(drop=True).astype(object)
        self._table = table.map(lambda cell: str(cell).strip())
        self._keys = [heading_key(str(heading)) for heading in table]

    def likely_ids(self) -> set[str]:
        columns = [c for c, key in enumerate(self._keys) if not c or has_role(key, "site", "name")]
        return {*map(loosely, self._table.iloc[:, columns].to_numpy().ravel())} - {""}

    def matching(self, ids: Sequence[str]) -> pd.DataFrame:
        """The stations, by the column that holds most of the ids. The EEA's sampling points
        become their stations."""
        best: tuple[Any, ...] = ((0,), pd.Series("", self._table.index))
        for spell in (str, loosely):
            known = pd.Series(ids, [*map(spell, ids)], object)
            known = known[~known.index.duplicated(keep=False) & (known != "")]
            for key, (_, cells) in zip(self._keys, self._table.items(), strict=True):
                matches = cells.map(spell).map(known)
                if (merit := (matches.nunique(), has_role(key, "site"))) > best[0]:
                    best = merit, matches
        matches = best[1]
        station = find_columns(self._keys, "Air Quality Station EoI Code+Sampling Point Id")
        name = find_columns(self._keys, PLAIN.headings["name"])
        stations = {
            "id": matches,
            "site": self._table.iloc[:, station[0]] if station else matches,
            "name": self._table.iloc[:, name[0]] if name else "",
            "lon": self._points.x.to_numpy(),
            "lat": self._points.y.to_numpy(),
        }
        return pd.DataFrame(stations)[matches.notna() & (matches != "")].dropna()


def sites_of(
    descriptions: pd.DataFrame,
    counts: np.ndarray,
    stations: StationList | None,
    has_site_column: bool,
    notes: Counter[str],
) -> pd.DataFrame:
    """The `lon`, `lat` and any `name` of the sites that have a place, or of all if none has.
    Each description, which has `counts` values, gets the id of its site."""
    places = descriptions[["site", "name", "lon", "lat"]].drop_duplicates()
    listed = [stations.matching(places["site"].unique())] if stations else []
    if listed:
        places = places[~places["site"].isin(listed[0]["id"])]
        renamed = dict(zip(listed[0].pop("id"), listed[0]["site"], strict=True))
        descriptions["site"] = descriptions["site"].map(lambda site: renamed.get(site, site))
    for name, axis in (("lon", "longitude"), ("lat", "latitude")):
        numbers = []
        for site, text in zip(places["site"], places[name], strict=True):
            try:
                numbers.append(read_coordinate(text, axis, axis))
            except ValueError as error:
                raise InputError(f"The {axis} {text!r} of the site {site} {error}.") from error
        places[name] = np.array(numbers)
    places = places[(places["site"] != "") & ((places["lon"] != 0) | (places["lat"] != 0))]
    places = pd.concat([*listed, places.dropna()])
    for site, rows in places[places.duplicated("site", keep=False)].groupby("site"):
        km = distances_km(rows, *rows[["lon", "lat"]].iloc[0]).max()
        if km > (_SAME_SITE_KM if has_site_column else _SAME_FILE_KM):
            raise InputError(
                f"The site {site} is at places {km:,.1f} km apart: name the column of sites with "
                f"{named('column', 'site=HEADING')}, or give it one place with {named('sites')}."
            )
    places = places.sort_values(["lon", "lat"]).drop_duplicates("site").set_index("site")
    ids = descriptions["site"]
    is_placed = ids.isin(places.index) | places.empty
    lacking = listing(map(repr, ids[~is_placed].unique()), 3)
    cause = f"values are of sites without coordinates ({lacking}) and are dropped"
    notes[cause] += int(counts[~is_placed].sum())
    sites = places.reindex(ids[is_placed].unique()).rename_axis("site")
    return sites if sites["name"].any() else sites.drop(columns="name")


def in_box(sites: pd.DataFrame, box: Box | None) -> pd.DataFrame:
    if box is None or sites["lon"].isna().any():
        return sites
    west, south, east, north = edges_of(box, crs.WGS84)
    inside = (sites["lon"] - west) % 360 <= (east - west if east >= west else east - west + 360)
    if (sites := sites[inside & sites["lat"].between(south, north)]).empty:
        raise InputError(f"No site lies in {named('bbox')}: give west, south, east and north.")
    return sites
