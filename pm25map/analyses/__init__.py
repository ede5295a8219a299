"""The questions that pm25map answers. Each is a module or a package here that has an `ANALYSIS`."""

import importlib
import pkgutil
from typing import TYPE_CHECKING

from pm25map.analyses.common.analysis import Analysis
from pm25map.layers import OF_KINDS, kind_of

if TYPE_CHECKING:
    from pm25map.io.results.maps import MapLike

_MODULES = [importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)]
ANALYSES: dict[str, Analysis] = {
    module.ANALYSIS.name: module.ANALYSIS for module in _MODULES if hasattr(module, "ANALYSIS")
}
_BY_KIND = {analysis.kind: analysis for analysis in ANALYSES.values()}
OF_KINDS.update(
    {
        kind: {**one.layers, **(one.for_monitors or {}).get("layers", {})}
        for kind, one in _BY_KIND.items()
        if kind
    }
)


def describe_map(source: "MapLike") -> str:
    """The lines that end a command, for a map or for any other result.

    For a map of dependence they count its estimates and flags, and say if its steps show a season,
    a trend or memory.

    Parameters
    ----------
    source
        A result, or the file of any but an exposure.

    Returns
    -------
    str
        Text to print.

    Examples
    --------
    >>> print(pm25map.describe_map(result))
    Estimated 25 of 25 windows...
    """
    from pm25map.io.results.maps import using_map

    analysis = _BY_KIND.get(kind_of(getattr(source, "attrs", {})))
    if analysis and not analysis.output.is_map:
        return analysis.summary(source)
    with using_map(source, sites=True) as result:
        analysis = _BY_KIND.get(kind_of(result.attrs), _BY_KIND[""])
        return (analysis.of_monitors() if "site" in result.dims else analysis).summary(result)
