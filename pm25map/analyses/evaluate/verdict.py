"""From which distance a product's dependence agrees with the monitors'."""

from collections.abc import Mapping, Sequence
from typing import Any

from pm25map.models.site_pairs import band_name

Band = Mapping[str, Any]

_MEASURES = ("correlation", "chi")
_NEAR_KM = 50
CAUTIONS = (
    "A monitor's own noise and its immediate surroundings lower its correlations, so part of any "
    "gap is no fault of the product.",
    "A product that was calibrated to monitors is not independent of them, and may agree less "
    "well elsewhere.",
)


def judge(band: Band, tolerance: float) -> str:
    """A band "differs" if either gap passes the tolerance and is surely not zero. It "agrees" if
    both are within it, and that in correlation is surely within twice as much."""
    gaps = [[band[f"{name}_gap{end}"] for end in ("", "_lower", "_upper")] for name in _MEASURES]
    if any(abs(gap) > tolerance and low * high > 0 for gap, low, high in gaps):
        return "differs"
    close = all(abs(gap) <= tolerance for gap, _, _ in gaps)
    return "agrees" if close and all(abs(end) <= 2 * tolerance for end in gaps[0]) else "unclear"


def trusted_from(bands: Sequence[Band]) -> int | None:
    """The start of the nearest band that agrees, and beyond which none differs."""
    start = None
    for band in reversed(bands):
        if band["agreement"] == "differs":
            break
        start = band["from_km"] if band["agreement"] == "agrees" else start
    return start


def noise_share(bands: Sequence[Band]) -> float | None:
    """Noise of a share s of the monitors' variance multiplies their correlations by 1 - s. This
    is the s that would explain all of the gap between the nearest sites, if any are near."""
    for band in bands:
        if band["to_km"] <= _NEAR_KM and band["correlation_raster"] > 0.3:
            return min(max(band["correlation_gap"] / band["correlation_raster"], 0.0), 1.0)
    return None


def verdict(bands: Sequence[Band], tolerance: float) -> str:
    if not bands:
        return "No two sites share enough steps, so nothing can be said of the dependence."
    start, lines = trusted_from(bands), []
    differing = [band for band in bands if band["agreement"] == "differs"]
    if start is None and differing:
        lines.append(
            f"The product's dependence cannot be trusted at {_spans(differing)}, and these "
            "monitors show no distance from which it can."
        )
    elif start is None:
        lines.append("The record is too short to tell where the product's dependence holds.")
    else:
        lines.append(
            f"The product's dependence can be trusted from {start:,} km on: its "
            f"correlation and chi are within {tolerance:g} of the monitors'."
        )
    for word, sign in (("more", 1), ("less", -1)):
        if own := [band for band in differing if sign * _larger_gap(band) > 0]:
            first = own[0]
            where = f"{_spans([first])}: " * (len(own) > 1)
            lines.append(
                f"At {_spans(own)} its places move together {word} than the monitors do "
                f"({where}correlation {first['correlation_raster']:.2f} against "
                f"{first['correlation_monitors']:.2f}, chi {first['chi_raster']:.2f} against "
                f"{first['chi_monitors']:.2f})."
            )
    unclear = [band for band in bands if band["agreement"] == "unclear"]
    if unclear and (differing or start is not None):
        lines.append(f"At {_spans(unclear)} the record is too short to tell.")
    if empty := [band for band in bands if not band["pairs"]]:
        lines.append(f"No pair of monitors with enough shared steps is {_spans(empty)} apart.")
    return " ".join(lines)


def _larger_gap(band: Band) -> float:
    return max((band[f"{name}_gap"] for name in _MEASURES), key=abs)


def _spans(bands: Sequence[Band]) -> str:
    """Their distances, with neighbouring bands as one."""
    spans: list[list[int]] = []
    for band in bands:
        if spans and spans[-1][1] == band["from_km"]:
            spans[-1][1] = band["to_km"]
        else:
            spans.append([band["from_km"], band["to_km"]])
    return " and ".join(band_name(low, high) for low, high in spans)
