"""A scorecard's figures as tables of text."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pm25map.errors import table
from pm25map.models.site_pairs import band_name

Card = Mapping[str, Any]

METHODS = {
    "pooled": "pooled",
    "model": "each window's fit",
    "smoothed": "smoothed map",
    "correlation": "correlation map",
    "counting": "counting",
}
"""Those that predict chi, by the start of their keys in a scorecard."""


def _table(
    heading: str, rows: Iterable[tuple[str, Card]], columns: Sequence[tuple[str, str, str]]
) -> list[str]:
    """Each column is its heading, its key and its format."""
    cells = [
        [label, *("" if s.get(key) is None else format(s[key], form) for _, key, form in columns)]
        for label, s in rows
    ]
    if not cells:
        return []
    filled = [
        own for own in zip([heading, *(c[0] for c in columns)], *cells, strict=True) if any(own[1:])
    ]
    return ["", *table(list(zip(*filled, strict=True)))]


def _at(scores: Iterable[Card], key: str) -> list[tuple[str, Card]]:
    return [(f"at the {s[key]:g} quantile", s) for s in scores]


def tables(card: Card) -> list[str]:
    steps = " and ".join(f"{n:,}" for n in card["steps"])
    if "sites" in card:
        places = f"{card['sites']:,} sites, {card['sites_in_pairs']:,} of them in scored pairs"
    else:
        size = card["options"]["window"]
        places = f"{card['windows']:,} windows of {size} x {size} cells"
    errors = [("model", "model_error", ".3f"), ("counting", "counting_error", ".3f")]
    bias = ("model's bias", "model_bias", "+.3f")
    methods = ("model", "history", "independence", "total_dependence")
    levels = [
        ("passed", "passed", ".1%"),
        ("each month's own quantile", "monthly_passed", ".1%"),
        ("loss over that one's", "loss_over_monthly", ".2f"),
    ]
    shares = []
    for scores in card.get("exposure", ()):
        losses = {
            name: loss / (scores["loss"]["history"] or 1) for name, loss in scores["loss"].items()
        }
        cells = {name: f"{scores['passed'][name]:.1%} ({losses[name]:.2f})" for name in methods}
        shares.append({"quantile": scores["quantile"], **cells})
    return [
        f"{places}, {card['shows']}, in {card['halves']} ({steps} steps).",
        *_table(
            "Layer",
            card.get("layers", {}).items(),
            [
                ("repeats", "repeats", ".2f"),
                ("rms z", "rms_z", ".2f"),
                ("intervals agree", "intervals_agree", ".0%"),
                ("error over a window's own", "error_over_own", ".2f"),
            ],
        ),
        *_table(
            "Error in the other half's chi",
            _at(card.get("chi", ()), "level")
            + [(f"{s['km']:,} km away", s) for s in card.get("reach", ())],
            [(label, f"{key}_error", ".4f") for key, label in METHODS.items()],
        ),
        *_table(
            "Window",
            [(str(scores["window"]), scores) for scores in card.get("sizes", ())],
            [
                ("error in local chi", "local_chi_error", ".4f"),
                ("chi repeats", "chi_repeats", ".2f"),
                ("doubtful", "share_doubtful", ".0%"),
            ],
        ),
        *_table("Levels in held-out years", _at(card["levels"], "quantile"), levels),
        *_table(
            "Levels in the next year", _at(card.get("levels_next_year", ()), "quantile"), levels
        ),
        *_table(
            "Error in the other half's footprints",
            _at(card["footprints"], "level")
            + [(band_name(*s["km_apart"]), s) for s in card.get("footprints_by_distance", ())],
            [
                ("pairs", "pairs", ","),
                *errors,
                ("Gaussian", "gaussian_error", ".3f"),
                ("and a constant", "correlation_error", ".3f"),
                bias,
            ],
        ),
        *_table(
            "Share extreme: passed (loss)",
            _at(shares, "quantile"),
            [(name.replace("_", " "), name, "") for name in methods],
        ),
        *_table(
            "On held-out years",
            [(scores["measure"], scores) for scores in card.get("regulatory", ())],
            [("ours", "value", ".3g"), ("plain", "plain", ".3g"), ("method", "plain_method", "")],
        ),
    ]
