"""What a catalogue of episodes says, in a few lines."""

from typing import Any

import geopandas
import numpy as np

from pm25map.errors import roughly, table
from pm25map.options import named

_MOST_ROWS = 10


def dates_of_episode(row: Any, cadence: str) -> str:
    """No more precise than the steps."""
    length = {"annual": 4, "monthly": 7}.get(cadence, 16 if cadence.endswith(" h") else 10)
    return " to ".join(dict.fromkeys(str(date)[:length] for date in (row.start, row.end)))


def years(value: float) -> str:
    return roughly(value, 2) if value >= 9.95 else f"{value:.2g}"


def summarize(worst: geopandas.GeoDataFrame) -> str:
    attrs = worst.attrs
    length, count = attrs["record_years"], attrs["count"]
    lines = [
        f"{count:,} episode{'s' * (count != 1)} in "
        f"{f'{years(length)} years' if length > 1.05 else 'a year or less'}: "
        f"{attrs['thresholds']}, over {roughly(attrs['min_area'])} km² or more."
    ]
    if attrs["share_left_out"]:
        lines.append(f"{attrs['share_left_out']:.1%} of the high values are in smaller patches.")
    if attrs["cells_left_out"]:
        lines.append(f"{attrs['cells_left_out']:,} cells have too few values, or never vary.")
    if filled := attrs.get("values_filled"):
        lines.append(f"{filled:,} missing values are taken to be high, as those on both sides are.")
    if worst.empty:
        return "\n".join([*lines, f"For some, lower the threshold or {named('min_area')}."])
    sizes = {"area_km2": "km²"} | ({"people": "people"} if "people" in worst else {})
    rows = [["Episode", "days", "peak", "at lon, lat", *sizes.values(), "years between (95%)"]]
    for row in worst[:_MOST_ROWS].itertuples():
        period = row.return_period, row.return_period_lower, row.return_period_upper
        text = "{} ({} to {})".format(*map(years, period)) + "*" * row.beyond_record
        rows.append(
            [
                f"{row.rank}. {dates_of_episode(row, attrs['cadence'])}" + " (cut)" * row.cut_short,
                f"{row.duration_days:,.4g}",
                roughly(row.peak) if row.peak >= 100 else f"{row.peak:.3g}",
                f"{row.peak_lon:.2f}, {row.peak_lat:.2f}",
                *(roughly(getattr(row, name)) for name in sizes),
                text if np.isfinite(row.return_period) else "none",
            ]
        )
    lines += table(rows)
    if worst["return_period"].isna().all():
        lines.append("A return period needs a year of values.")
    elif worst["beyond_record"].any():
        lines.append("* Nothing in the record is worse, so its return period may be far beyond it.")
    if trend := attrs.get("trend"):
        lines.append(trend)
    if worst["cut_short"][:_MOST_ROWS].any():
        lines.append("(cut): it may have begun earlier or ended later, where there are no values.")
    order = f"They are ranked by their excess, summed over {attrs['weights']} and days."
    return "\n".join([*lines, f"{order} Peaks are in {attrs['units']}."])
