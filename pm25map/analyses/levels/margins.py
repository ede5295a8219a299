"""Each cell's distribution, for a user to read at any date."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pm25map.analyses.common.attributes import attributes
from pm25map.analyses.common.options import MarginOptions, Output
from pm25map.engine.engine import Engine
from pm25map.engine.plan import Tile
from pm25map.errors import InputError
from pm25map.models.margins.distributions import Distributions
from pm25map.models.margins.fitting import Cells
from pm25map.models.margins.job import MarginsJob, note_poor_fits, poor_fits
from pm25map.options import like, takes_options
from pm25map.raster.arrays import RasterLike, label_raster, standardize
from pm25map.raster.dates import Date, as_dates, fields, make_date
from pm25map.record.calendar import Unseen
from pm25map.record.record import Record

_YEARS: tuple[Unseen, ...] = (None, "within", "beyond")


@dataclass(frozen=True, eq=False)
class _AnyYearJob(MarginsJob):
    """Gives each cell's widening in each of `_YEARS`, and then its packed distribution."""

    @property
    def layers(self) -> tuple[str, ...]:
        return *map(str, _YEARS), *self.packed

    def measure(self, cells: Cells, values: np.ndarray, tile: Tile) -> tuple[np.ndarray, Any]:
        fitted = cells.fit()
        poor = poor_fits(fitted, values, cells.timeline, None)
        layers = *map(cells.widening, _YEARS), fitted.pack()
        return np.hstack(layers), {"poor": int(poor.sum())}


class Margins:
    """Each land cell's distribution, with its season and trend. See `fit_margins`."""

    def __init__(self, record: Record, options: MarginOptions) -> None:
        self._calendar, self._grid, self._name = record.calendar, record.grid, record.data.name
        job = _AnyYearJob(record.calendar, options.max_missing)
        packed, counts = job.gather(record, job.plan(record), "Fitting margins")
        note_poor_fits(counts["poor"], counts["land"], "the layer `poor_fit` of `levels`")
        self._land = np.isfinite(packed[..., 0])
        self._widening, packed = np.split(packed[self._land], [len(_YEARS)], axis=1)
        self._fitted = Distributions.unpack(packed, record.calendar.timeline)
        self._attrs = {"source": attributes("", record, {})["source"]}
        self._attrs |= {"units": record.units} if record.units else {}

    def __repr__(self) -> str:
        return f"<Margins of {len(self._fitted):,} cells, fitted to {self._calendar}>"

    def quantile(self, p: float, time: Any = None, *, extrapolate: bool = False) -> xr.DataArray:
        """The value that each cell stays at or below with probability `p`.

        For a year that the record lacks, it allows for the fit's errors in such years.

        Parameters
        ----------
        p
            Between 0 and 1.
        time
            A date or several, as text, datetimes or a time coordinate. By default the record's.
        extrapolate
            Continue the trend beyond the record, in place of holding it at the nearer end.

        Returns
        -------
        DataArray
            Of (time, lat, lon) or (time, y, x) in the data's units; without time for one date.
        """
        if not (isinstance(p, float | np.floating) and 0 < p < 1):
            raise InputError(f"p is {p!r}: give one probability between 0 and 1, such as 0.99.")
        dates = list(self._calendar.dates) if time is None else self._dates(time)
        self._calendar.note_beyond([date.year for date in dates], extrapolate)
        widening = self._widening[:, [_YEARS.index(self._calendar.unseen(d.year)) for d in dates]]
        dated = self._fitted.on(self._calendar.at(dates, extrapolate), widening)
        values = np.full((len(dates), *self._land.shape), np.nan, np.float32)
        values[:, self._land] = dated.value(special.ndtri(p)).T
        attrs = {**self._attrs, "long_name": f"{p:g} quantile"}
        result = label_raster(values, self._grid, dates, self._name, attrs)
        return result[0] if time is not None and not np.ndim(time) else result

    def _dates(self, time: Any) -> list[Date]:
        given, calendar = np.ravel(np.asarray(time)), self._calendar.dates[0].calendar
        try:
            if given.size and given.dtype.kind in "MOU":
                dates = as_dates(given) or as_dates(pd.to_datetime(given, format="ISO8601").values)
                if dates:
                    return [make_date(*fields(date), calendar=calendar) for date in dates]
        except (ValueError, TypeError):
            pass
        raise InputError(f'time is {str(time)[:60]!r}: give dates, such as "2020-11".')


@dataclass(frozen=True, kw_only=True)
class _MarginArguments(MarginOptions):
    progress: bool = like(Output, "progress")


@takes_options(_MarginArguments)
def fit_margins(raster: RasterLike, options: _MarginArguments) -> Margins:
    """Fit each cell's distribution: a season, a trend, and a tail shared with its neighbours.

    These are the margins behind `levels` and `exposure`. Read them with `.quantile(p, time)`.

    Parameters
    ----------
    raster
        Dated steps on a regular grid, over four years or more.
    {options}

    Returns
    -------
    Margins
        The distributions, in memory.

    Examples
    --------
    >>> margins = pm25map.fit_margins(raster[:, :8, :8])
    >>> margins.quantile(0.99, time=["2020-01", "2020-07"]).shape
    (2, 8, 8)
    """
    with Engine(progress=options.progress) as engine:
        return Margins(Record(standardize(raster), engine), options)
