"""A result's printed summary, figure and tables, as the page shows them."""

import base64
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyogrio
from PIL import Image

from pm25map.errors import blocks_of

_WIDEST = 1400  # pixels
_MOST_CELLS = 50_000


@dataclass(frozen=True)
class Report:
    key: str
    """It stands for the result in the page's address."""
    name: str
    about: str = ""
    verdict: str = ""
    summary: str = ""
    files: tuple[Path, ...] = ()
    """Its figure and its tables are shown."""

    def content(self) -> dict[str, Any]:
        found: dict[str, Any] = {"key": self.key, "name": self.name, "about": self.about}
        found |= {
            "verdict": blocks_of(self.verdict),
            "summary": blocks_of(self.summary),
            "tables": [],
        }
        for path in self.files:
            if (suffix := path.suffix.lower()) == ".png":
                found["figure"] = _picture(path)
            elif suffix == ".csv" or (
                suffix == ".gpkg" and path.with_suffix(".csv") not in self.files
            ):
                found["tables"].append(_table(path))
        return found


def _picture(path: Path) -> str:
    """As WebP, which is a fifth of the size."""
    with Image.open(path) as figure, io.BytesIO() as file:
        figure.thumbnail((_WIDEST, 4 * _WIDEST))
        figure.convert("RGB").save(file, "WEBP", quality=88)
        return f"data:image/webp;base64,{base64.b64encode(file.getvalue()).decode()}"


def _table(path: Path) -> dict[str, Any]:
    """From the column `region` on, if a user's own come before it. Rows with figures come first."""
    if path.suffix.lower() == ".csv":
        table = pd.read_csv(path, dtype=str, keep_default_na=False, encoding="utf-8-sig")
    else:
        table = pyogrio.read_dataframe(path, read_geometry=False).astype("string").fillna("")
    table = table.loc[:, "region":] if "region" in table else table
    if "status" in table:
        table = table.sort_values("status", key=lambda s: s.str.startswith("no "), kind="stable")
    shown = table[: _MOST_CELLS // table.shape[1]]
    name = path.name + f" ({len(shown):,} of its {len(table):,} rows)" * (len(shown) < len(table))
    return {"name": name, "rows": [list(table), *shown.to_numpy().tolist()]}
