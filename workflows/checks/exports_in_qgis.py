"""Open and draw in headless QGIS what `exports_for_qgis.py` wrote, and leave pictures of it.

QT_QPA_PLATFORM=offscreen /usr/bin/python3 workflows/checks/exports_in_qgis.py FOLDER
"""

import json
import math
import sys
from pathlib import Path
from typing import Any

from osgeo import gdal
from qgis import core
from qgis.PyQt.QtCore import QSize
from qgis.PyQt.QtGui import QColor, QImage, QPainter

SIDE = 800


def draw(layers: list[Any], under: Any) -> tuple[QImage, Any]:
    """The picture, and the way from places to its pixels."""
    settings = core.QgsMapSettings()
    settings.setLayers([*layers, under])
    settings.setDestinationCrs(under.crs())
    settings.setOutputSize(QSize(SIDE, SIDE))
    settings.setExtent(under.extent())
    job = core.QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    assert not job.errors()
    return job.renderedImage(), core.QgsMapToPixel(settings.mapToPixel())


def save_with_legend(picture: QImage, layers: list[Any], path: Path) -> None:
    tree = core.QgsLayerTree()
    for layer in layers:
        tree.addLayer(layer)
    page = QImage(SIDE + 380, SIDE, QImage.Format_ARGB32)
    page.fill(QColor("white"))
    painter, model = QPainter(page), core.QgsLayerTreeModel(tree)
    painter.drawImage(380, 0, picture)
    context = core.QgsRenderContext.fromQPainter(painter)
    painter.scale(context.scaleFactor(), context.scaleFactor())
    core.QgsLegendRenderer(model, core.QgsLegendSettings()).drawLegend(context)
    painter.end()
    page.save(str(path))


def check_values(source: str, expected: dict[str, Any]) -> None:
    layer = core.QgsRasterLayer(source)
    assert layer.isValid() and layer.crs().isValid(), source
    own = core.QgsCoordinateReferenceSystem.fromWkt(expected["wkt"])
    assert layer.crs().toProj() == own.toProj(), source
    for place, chi in zip(expected["places"], expected["chi"], strict=True):
        assert layer.dataProvider().sample(core.QgsPointXY(*place), 1)[0] == chi, source


def check(folder: Path, expected: dict[str, Any]) -> None:
    rasters = {
        tiff.stem: core.QgsRasterLayer(str(tiff), tiff.stem) for tiff in folder.glob("*.tif")
    }
    for name, layer in rasters.items():
        assert layer.renderer().type() == (
            "paletted" if name == "flag" else "singlebandpseudocolor"
        )
    check_values(f"{folder}/chi_fitted.tif", expected)
    check_values(f'NETCDF:"{folder}/map.nc":chi_fitted', expected)
    check_values(f'ZARR:"{folder}/map.zarr":/chi_fitted', expected)

    flag, reach = rasters["flag"], rasters["mean_range"]
    assert reach.renderer().shader().rasterShaderFunction().legendSettings().suffix() == " km"
    assert len(flag.renderer().classes()) == expected["flags_set"]
    picture, to_pixel = draw([flag], rasters["chi_fitted"])
    for place, colour, bits in zip(*map(expected.get, ("places", "colours", "flags")), strict=True):
        at = to_pixel.transform(core.QgsPointXY(*place))
        found = picture.pixelColor(int(at.x()), int(at.y())).getRgb()[:3]
        assert (math.dist(found, colour) < 8) == (bits == 0), (place, found, colour)

    points, polygons = (
        core.QgsVectorLayer(f"{folder}/{n}.gpkg", n) for n in ("points", "polygons")
    )
    assert polygons.featureCount() == 1
    assert [feature["chi_fitted"] for feature in points.getFeatures()] == expected["chi"]
    shown = [points, flag, reach]
    save_with_legend(draw(shown[:-1], reach)[0], shown, folder.with_suffix(".png"))
    print(f"{folder.name}: {len(rasters)} styled GeoTIFFs, NetCDF, Zarr and both tables are right")


def main(folder: Path) -> None:
    application = core.QgsApplication([], False)
    application.initQgis()
    said: list[str] = []
    application.messageLog().messageReceived.connect(lambda text, *_: said.append(text))
    gdal.PushErrorHandler(lambda _level, _number, text: said.append(text))
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        check(folder / name, expected)
        for table in (folder / name).glob("*.gpkg"):
            gdal.OpenEx(str(table))  # QGIS hides GDAL's warnings from scripts, but not from users
    assert not said, said
    print(f"QGIS {core.Qgis.QGIS_VERSION} gave no warning. Pictures are in {folder}")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
