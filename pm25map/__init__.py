"""Maps of how far, and in which direction, air pollution extremes reach.

The names that ``dir(pm25map)`` lists, and ``pm25map.accessor``, are the public interface.
Everything in the subpackages is internal.

Examples
--------
The examples of the other names use this `raster`, a corner of the demo's simulated data, and this
`result`, its map.

>>> import pm25map
>>> islands = pm25map.simulate_islands()
>>> raster = islands.sel(time=slice("2001", "2020"), lat=slice(1, 3.4), lon=slice(-133, -130.6))
>>> result = pm25map.map_dependence(raster, stride=2).compute()
>>> dict(raster.sizes), dict(result.sizes)
({'time': 240, 'lat': 24, 'lon': 24}, {'lat': 5, 'lon': 5})
"""

import lazy_loader

from pm25map.version import __version__ as __version__

# The names are listed in __init__.pyi. Each is imported on first use, so that the command line
# starts at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
