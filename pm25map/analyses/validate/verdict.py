"""A scorecard in plain words."""

from collections.abc import Mapping, Sequence
from typing import Any

from pm25map.layers import chi_at_distance
from pm25map.models.windows.eras import describe_eras
from pm25map.options import named
from pm25map.report.advice import advice

Card = Mapping[str, Any]

WELL, BROADLY = 0.7, 0.4
"""The correlation between the halves from which a layer repeats well, or in broad patterns."""
_FEWEST_PLACES = 8  # windows that would fit without overlap
_AGREEING_Z = 1.2
_NOTABLE = 1.05  # the ratio of two errors
_TIE = 0.005  # the share by which an error must differ from a baseline's
_ALIKE = 1.02  # the same, for two window sizes
_MISCALIBRATED = 1.6  # times as often, or as seldom, as a quantile should be passed
_BIASED = 0.05  # of a chance
_JUMPING = ("range", "stretch", "rotation")
_RIVALS = {
    "smoothed_error": "a smoothed correlation map",
    "correlation_error": "a plain correlation map",
    "counting_error": "counting",
}


def verdict(card: Card) -> list[str]:
    """What to know of the record, and last of all which layers and which window to use."""
    if "sites" in card:
        return [*map(_pairs, card["footprints"]), *_answers(card)]
    means = {name: card[name] for name in ("seasonality", "trend") if name in card}
    return [
        *advice({**card["options"], "steps": min(card["steps"])}, means),
        *describe_eras(card["roughness_by_year"], card["halves"] == "alternate years"),
        _intervals(card["layers"]),
        *(_at_level(scores, card["options"]["tau"]) for scores in card["chi"]),
        *map(_on_ring, card.get("reach", ())),
        _flags(card["flags"]),
        *_answers(card),
        *_layers(card),
        _window(card),
    ]


def _at_level(scores: Card, tau: float) -> str:
    pooled = "chi_pooled" if scores["level"] == tau else "chi at that return period"
    return _chi(scores, f"At the {scores['level']:g} quantile", pooled)


def _on_ring(scores: Card) -> str:
    return _chi(scores, f"{scores['km']:,} km away", chi_at_distance(scores["km"]))


def _pairs(scores: Card) -> str:
    return _chi(scores, f"At the {scores['level']:g} quantile, within {scores['km_apart'][1]} km")


def _intervals(layers: Card) -> str:
    z = {name: scores["rms_z"] for name, scores in layers.items() if scores.get("rms_z")}
    if narrow := [
        f"{name} ({value:.1f} times)" for name, value in z.items() if value > _AGREEING_Z
    ]:
        return (
            f"The halves differ more than the intervals allow for {', '.join(narrow)}: widen them."
        )
    return (
        "The halves agree within their intervals. They share their ground and their product, so "
        "errors that come from those cannot show here."
    )


def _chi(scores: Card, where: str, pooled: str = "") -> str:
    """Our best layer against each plain method: the `pooled` one, if it was scored."""
    if "counting_error" not in scores:
        return f"{where}, chi cannot be scored: the area is too small, or its cells too large."
    ours = pooled if "pooled_error" in scores else "the model"
    error, parts, winners = scores.get("pooled_error", scores.get("model_error")), [], []
    for key, rival in _RIVALS.items():
        if scores.get(key):
            more = error / scores[key] - 1
            size = f"{abs(more):.0%} {'more' if more > 0 else 'less'}"
            parts.append(
                f"{size} error than {rival}" if abs(more) >= _TIE else f"the error of {rival}"
            )
            winners += [(scores[key], rival)] if more >= _TIE else []
    text = f"{where}, {ours} predicts the other half's chi with {'; '.join(parts)}."
    return text + (f" The baseline wins: {min(winners)[1]} is better here." if winners else "")


def _flags(scores: Card) -> str:
    text = f"{scores['share_doubtful']:.0%} of windows are doubtful"
    if "flagged" not in scores:
        return f"{text}; too few are, or too many, to see here what the flags mark."
    flagged, others = scores["flagged"], scores["unflagged"]
    worse = [
        words
        for key, words in (
            ("rms_z", "agree less between halves"),
            ("chi_error", "predict chi worse"),
        )
        if flagged[key] > 1.1 * others[key]
    ]
    if worse:
        return f"{text}, and they {' and '.join(worse)}: leave them out."
    return f"{text}. They repeat and predict as well as the rest, but may be biased in both halves."


def _answers(card: Card) -> list[str]:
    """Whether levels, footprints and exposure hold on held-out years."""

    def off(passed: float, quantile: float) -> bool:
        chance = 2.5 * (quantile * (1 - quantile) / sum(card["steps"])) ** 0.5  # of one place
        near = 1 / _MISCALIBRATED <= passed / (1 - quantile) <= _MISCALIBRATED
        return not near and abs(passed + quantile - 1) > chance

    doubts = {
        **{
            name: [
                off(s["passed"], s["quantile"]) or s["loss_over_monthly"] > _NOTABLE
                for s in card[key]
            ]
            for name, key in (("levels", "levels"), ("next year's levels", "levels_next_year"))
            if key in card  # which a stored scorecard may lack
        },
        "footprints": [
            abs(s["model_bias"]) > _BIASED or s["model_error"] > s["counting_error"]
            for s in card["footprints"]
        ],
    }
    if "exposure" in card:  # which monitors have not
        doubts["exposure"] = [off(s["passed"]["model"], s["quantile"]) for s in card["exposure"]]
    groups = {
        "On held-out years these hold: {}.": [k for k, v in doubts.items() if v and not any(v)],
        "Take care with {}: they miss on held-out years, as the tables show.": [
            name for name, found in doubts.items() if any(found)
        ],
        "The record is too short, too small or undated to try {}.": [
            k for k, v in doubts.items() if not v
        ],
    }
    lines = [text.format(", ".join(names)) for text, names in groups.items() if names]
    return lines + [
        f"For {s['measure']}, the baseline wins: {s['plain_method']}."
        for s in card.get("regulatory", ())
        if s["best"] is not None and abs(s["plain"] - s["best"]) < abs(s["value"] - s["best"])
    ]


def _layers(card: Card) -> list[str]:
    if card["separate_windows"] < _FEWEST_PLACES:
        return [
            "The area holds too few separate windows to say which layers repeat: take a larger one."
        ]
    left_out = _JUMPING if "mean_range" in card["layers"] else ()
    repeats = {n: s["repeats"] or 0 for n, s in card["layers"].items() if n not in left_out}
    lines = []
    for low, high, text in (
        (WELL, 2, "Use {}: the patterns repeat."),
        (BROADLY, WELL, "Read only broad patterns in {}."),
        (-2, BROADLY, "Do not map {}: differences between places are mostly noise."),
    ):
        if names := [name for name, value in repeats.items() if low <= value < high]:
            lines.append(text.format(", ".join(names)))
    return lines


def best_window(sizes: Sequence[Card]) -> int | None:
    """The size that predicts best or, among those that do so alike, the largest and steadiest."""
    least = min((scores["local_chi_error"] for scores in sizes), default=0)
    return max((s["window"] for s in sizes if s["local_chi_error"] <= _ALIKE * least), default=None)


def _window(card: Card) -> str:
    why = f"no size predicts the other half's local chi over {_ALIKE - 1:.0%} better"
    why = why if card["sizes"] else "no other size was compared"
    return f"Use {named('window', card['best_window'])}: {why}."
