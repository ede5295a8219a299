"""Lists of stations and polygons as agencies publish them."""

import json
import zipfile

import geopandas
import pytest
import shapely

from pm25map import InputError, Pm25mapWarning
from pm25map.monitors.stations import read_stations
from pm25map.raster.polygons import read_polygons

pytestmark = pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")


def stations(tmp_path, *lines):
    (tmp_path / "a.csv").write_text("\n".join(lines), "utf-8")
    return read_stations(tmp_path / "a.csv")


def test_a_second_header_and_notes_are_skipped_but_no_station(tmp_path):
    lines = "id,lat,lon", "Nr,Breite,Länge", "1,50,20", "2,,", "Notes:,,", "id,Seven digits,"
    with pytest.warns(Pm25mapWarning, match="row 2, 5, 6 is taken as a heading or a note"):
        assert stations(tmp_path, *lines)["id"].tolist() == ["1", "2"]
    assert len(stations(tmp_path, "id,lat,lon", "1,NA,NA", "2,50,20")) == 2


@pytest.mark.parametrize(
    "header", ["ETRS89 φ,ETRS89 λ", "Szerokość geograficzna,Długość geograficzna"]
)
def test_agencies_headings(tmp_path, header):
    assert stations(tmp_path, header, "50,20").geometry[0] == shapely.Point(20, 50)


def test_zero_zero_is_no_place(tmp_path):
    table = stations(tmp_path, "lat,lon", "0,0", "0,9", "51,0")
    points = read_stations(shapely.points([(0, 0), (9, 0), (0, 51)]))
    for found in (table, points):
        assert found.geometry.isna().tolist() == [True, False, False]


def test_open_rings_and_rings_over_the_date_line(tmp_path):
    rings = [
        [[[179, 0], [-178, 0], [-178, 2], [179, 2]], [[-179.5, 0.5], [-179, 0.5], [-179, 1.5]]],
        [[[-180, 0], [180, 0], [180, 1], [-180, 1]]],
        [[[-100, 0], [100, 0], [100, 1], [-100, 1]]],
    ]
    shapes = [{"type": "Polygon", "coordinates": own} for own in rings]
    features = [{"type": "Feature", "properties": {}, "geometry": shape} for shape in shapes]
    (tmp_path / "a.json").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    assert shapely.area(read_polygons(tmp_path / "a.json").geometry).tolist() == [5.75, 360, 200]


def test_a_zipped_folder(tmp_path):
    geopandas.GeoDataFrame(geometry=[shapely.box(0, 0, 1, 2)], crs=4326).to_file(tmp_path / "a.shp")
    parts = sorted(tmp_path.iterdir())
    with zipfile.ZipFile(tmp_path / "my places.zip", "w") as archive:
        for part in parts:
            archive.write(part, f"in/side/{part.name}")
            archive.writestr(f"__MACOSX/in/side/._{part.name}", "")
    assert read_polygons(tmp_path / "my places.zip").total_bounds.tolist() == [0, 0, 1, 2]
    with zipfile.ZipFile(tmp_path / "my places.zip", "a") as archive:
        archive.writestr("other/b.shp", "")
    with pytest.raises(InputError, match=r"in/side/a\.shp, other/b\.shp: unzip it"):
        read_polygons(tmp_path / "my places.zip")
