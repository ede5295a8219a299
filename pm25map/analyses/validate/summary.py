"""Whether the results hold in other years, in words and tables. The manual states the rule."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from pm25map.errors import join_with_and
from pm25map.layers import layer
from pm25map.models.site_pairs import band_name
from pm25map.models.windows.eras import describe_eras
from pm25map.options import named
from pm25map.report.advice import advice
from pm25map.report.summary import Column, Note, SummarizedDict, Summary, Table, Verdict

Card = Mapping[str, Any]
"""A scorecard, or one of its scores. Those of earlier releases lack some keys."""

REPEATS_WELL, REPEATS_BROADLY = 0.7, 0.4  # rank correlations between the halves
ALIKE_SIZES = 1.02
"""Window sizes are equally good if their errors are within this ratio."""
METHODS = {
    "pooled_error": "Pooled map",
    "model_error": "Model",
    "smoothed_error": "Smoothed correlation",
    "correlation_error": "Correlation",
    "gaussian_error": "Gaussian copula",
    "counting_error": "Counting",
}
"""The methods that predict chi, by the keys of their errors. The first two are ours."""
LEVEL_TRIALS = {"levels": "Years left out", "levels_next_year": "Next year"}

_FEWEST_SEPARATE_WINDOWS = 8
_LARGEST_Z = 1.2
_TIE, _CLEARLY_WORSE = 1.005, 1.05  # our error over a simple method's
_MISCALIBRATED = 1.6  # times as often, or as seldom, as predicted
_LARGEST_BIAS = 0.05  # in a chance
_AMBIGUOUS = ("range", "stretch", "rotation")  # one ellipse has two sets of these
_COMPARISONS: dict[str, tuple[str, str, tuple[float, float] | None]] = {
    "standard: Brier score": ("forecasts", "Forecasts against a limit: Brier score", None),
    "standard: in the 95% interval": ("forecasts", "Years within the 95% forecast", (0.9, 1)),
    "episodes: later ones per one foretold": (
        "episodes",
        "Later episodes over those predicted",
        (1 / _MISCALIBRATED, _MISCALIBRATED),
    ),
    "episodes: steps of the longest": ("episodes", "Steps in the longest episode", None),
    "airsheds: variance that 6 explain": ("airsheds", "Variance explained by six airsheds", None),
}
"""By each stored `measure`: the result that it tests, its name for a reader, and the range in which
it must lie. One without a range is judged against its simple method."""


class Scorecard(SummarizedDict):
    """The figures of `validate`, as its JSON file holds them. It prints as its summary."""

    def _summary(self) -> Summary:
        return summarize(self)


def summarize(card: Card) -> Summary:
    checks = _checks(card)
    columns = [
        Column("Result"),
        Column("Outcome"),
        Column("Error beside the best simple method's, at worst", "share", form="+.1f"),
    ]
    rows = [
        [subject.capitalize(), check.outcome, max(check.ratios) - 1 if check.ratios else None]
        for subject, check in checks.items()
    ]
    tables = [table for table in _tables(card) if table.rows]
    parts: list[str | Table] = [_design(card), Table("What was tested", columns, rows), *tables]
    refusals = card.get("not_tested", {}).items()
    notes = [Note(f"`{name}` was not tested. {reason}", "operator") for name, reason in refusals]
    if "sites" not in card:
        notes = [*_map_notes(card), *notes, *_advice(card)]
    return Summary(parts, verdict=_verdict(card, checks), notes=notes)


def _design(card: Card) -> str:
    if "sites" in card:
        places = f"{card['sites']:,} sites, {card['sites_in_pairs']:,} of them in scored pairs"
    else:
        size = card["options"]["window"]
        places = f"{card['windows']:,} windows of {size} x {size} cells"
    return (
        "Each result was fitted to part of the record, and tested on the rest. For dependence, the "
        f"record was split into two halves of {card['halves']} ({card['steps'][0]:,} and "
        f"{card['steps'][1]:,} steps). That test uses {card['shows']}, at {places}."
    )


class _Check(NamedTuple):
    """The tests of one result."""

    passes: list[bool]
    ratios: list[float]
    """For each comparison, our error over that of the best simple method."""

    @property
    def outcome(self) -> str:
        if not (self.passes or self.ratios):
            return "not tested"
        holds = all(self.passes) and max(self.ratios, default=0) <= _CLEARLY_WORSE
        return "holds" if holds else "falls short"


def _checks(card: Card) -> dict[str, _Check]:
    def is_calibrated(passed: float, quantile: float) -> bool:
        by_chance = 2.5 * (quantile * (1 - quantile) / sum(card["steps"])) ** 0.5  # at one place
        near = 1 / _MISCALIBRATED <= passed / (1 - quantile) <= _MISCALIBRATED
        return near or abs(passed - (1 - quantile)) <= by_chance

    checks = {} if "sites" in card else {"maps of reach": _map_check(card)}
    for subject, key in (("return levels", "levels"), ("next year's levels", "levels_next_year")):
        checks[subject] = _Check(
            [is_calibrated(scores["passed"], scores["quantile"]) for scores in card.get(key, ())],
            [scores["loss_over_monthly"] for scores in card.get(key, ())],
        )
    checks["footprints"] = _Check(
        [
            abs(s["model_bias"]) <= _LARGEST_BIAS and s["model_error"] <= s["counting_error"]
            for s in card["footprints"]
        ],
        [*map(_error_ratio, card["footprints"])],
    )
    if "exposure" in card:
        checks["exposure"] = _Check(
            [is_calibrated(s["passed"]["model"], s["quantile"]) for s in card["exposure"]],
            [_ratio(s["loss"]["model"], s["loss"]["history"]) for s in card["exposure"]],
        )
    for scores in card.get("regulatory", ()):
        subject, _, limits = _comparison(scores)
        check = checks.setdefault(subject, _Check([], []))
        if limits:
            check.passes.append(limits[0] <= scores["value"] <= limits[1])
        elif (best := scores["best"]) is not None:
            check.ratios.append(_ratio(abs(scores["value"] - best), abs(scores["plain"] - best)))
    return checks


def _map_check(card: Card) -> _Check:
    """The layers that say how far extremes reach must repeat, within their intervals."""
    if card["separate_windows"] < _FEWEST_SEPARATE_WINDOWS:
        return _Check([], [])
    leading = [scores for name, scores in card["layers"].items() if layer(name).leads]
    return _Check(
        [
            (s["repeats"] or 0) >= REPEATS_WELL and (s.get("rms_z") or 0) <= _LARGEST_Z
            for s in leading or [*card["layers"].values()][:1]
        ],
        [*map(_error_ratio, chi_trials(card).values())],
    )


def _comparison(scores: Card) -> tuple[str, str, tuple[float, float] | None]:
    return _COMPARISONS.get(scores["measure"], (scores["measure"], scores["measure"], None))


def _ratio(error: float, simple_error: float) -> float:
    return (error + 1e-12) / (simple_error + 1e-12)


def _error_ratio(scores: Card) -> float:
    """The error of the layer that users get, over the least error of a simple method."""
    simple = min(scores[key] for key in [*METHODS][2:] if key in scores)
    return _ratio(scores.get("pooled_error", scores.get("model_error")), simple)


def _verdict(card: Card, checks: Mapping[str, _Check]) -> Verdict:
    held, failed, untested = (
        [subject for subject, check in checks.items() if check.outcome == outcome]
        for outcome in ("holds", "falls short", "not tested")
    )
    other = "other years" if card["halves"] == "alternate years" else "other parts of the record"
    if not (failed or untested):
        beaten = [name for name, check in checks.items() if max(check.ratios, default=0) > _TIE]
        though = f", though a simpler method did slightly better for the {join_with_and(beaten)}"
        return Verdict("Yes", f"the main results also held in {other}{though if beaten else ''}.")
    groups = {"fell short": failed, "could not be tested": untested, f"held in {other}": held}
    clauses = [
        f"the {join_with_and(names)} {outcome}" for outcome, names in groups.items() if names
    ]
    return Verdict("Partly" if len(held) >= max(len(failed), 1) else "No", f"{'; '.join(clauses)}.")


def layer_heading(name: str) -> str:
    """A layer in words. Greek letters are avoided, since some terminals cannot print them."""
    about = layer(name)
    return about.heading if about.heading and about.heading.isascii() else about.long_name


def chi_trials(card: Card) -> dict[str, Card]:
    """The scores of the map's chi: within a window at each quantile, and at each distance."""
    trials = {f"Window, {scores['level']:g} quantile": scores for scores in card.get("chi", ())}
    return trials | {f"{s['km']:,} km away": s for s in card.get("reach", ()) if s["windows"]}


def _pattern(scores: Card) -> str:
    repeats = scores["repeats"] or 0
    if repeats >= REPEATS_WELL:
        return "repeats"
    return "broadly repeats" if repeats >= REPEATS_BROADLY else "mostly noise"


def _table(title: str, columns: Mapping[str, Column], rows: list[Card]) -> Table:
    """The columns are given by their keys in the rows. One that has no value is left out."""
    keys = [key for key in columns if any(row.get(key) is not None for row in rows)]
    return Table(title, [columns[k] for k in keys], [[row.get(k) for k in keys] for row in rows])


def _error_table(title: str, trials: Mapping[str, Card]) -> Table:
    columns = {
        "trial": Column("Where"),
        "pairs": Column("Pairs", "number"),
        **{key: Column(method, "number", form=".4f") for key, method in METHODS.items()},
        "model_bias": Column("Model's bias", "number", form="+.3f", in_terminal=False),
        "best": Column("Least error"),
    }
    rows: list[Card] = []
    for trial, scores in trials.items():
        best = min((key for key in METHODS if key in scores), key=scores.__getitem__)
        rows.append({**scores, "trial": trial, "best": METHODS[best]})
    return _table(f"{title}: typical error in the chance of a shared extreme", columns, rows)


def _tables(card: Card) -> Iterator[Table]:
    can_repeat = card.get("separate_windows", 0) >= _FEWEST_SEPARATE_WINDOWS
    yield _table(
        "Maps: do the two halves show the same pattern?",
        {
            "map": Column("Map"),
            "pattern": Column("Pattern"),
            "repeats": Column("Correlation", "number", form=".2f"),
            "intervals_agree": Column("Windows that agree within their intervals", "share"),
        },
        [
            {**s, "map": layer_heading(name), "pattern": _pattern(s) if can_repeat else None}
            for name, s in card.get("layers", {}).items()
        ],
    )
    yield _error_table("Maps", chi_trials(card))
    footprints = {f"{scores['level']:g} quantile": scores for scores in card["footprints"]}
    footprints |= {band_name(*s["km_apart"]): s for s in card.get("footprints_by_distance", ())}
    yield _error_table("Footprints", footprints)
    expected = Column("Should be exceeded", "share")
    yield _table(
        "Return levels, beside the quantiles of each calendar month's own values",
        {
            "trial": Column("Tested on"),
            "expected": expected,
            "passed": Column("Exceeded", "share", form=".1f"),
            "monthly_passed": Column("Monthly quantiles exceeded", "share", form=".1f"),
            "loss_over_monthly": Column("Error relative to theirs", "number", form=".2f"),
        },
        [
            {**scores, "trial": trial, "expected": 1 - scores["quantile"]}
            for key, trial in LEVEL_TRIALS.items()
            for scores in card.get(key, ())
        ],
    )
    yield Table(
        "Exposure: the predicted share of an area that is extreme at once",
        [
            Column("Method"),
            expected,
            Column("Exceeded", "share", form=".1f"),
            Column("Error relative to history's", "number", form=".2f"),
        ],
        [
            [
                method.replace("_", " ").capitalize(),
                1 - scores["quantile"],
                passed,
                _ratio(scores["loss"][method], scores["loss"]["history"]),
            ]
            for scores in card.get("exposure", ())
            for method, passed in scores["passed"].items()
        ],
    )
    yield _table(
        "Other results, each beside a simple method",
        {
            "name": Column("Measure"),
            "best": Column("Ideal", "number", form="g"),
            "value": Column("Result", "number", form=".3g"),
            "plain": Column("Simple result", "number", form=".3g"),
            "plain_method": Column("Simple method"),
        },
        [{**scores, "name": _comparison(scores)[1]} for scores in card.get("regulatory", ())],
    )
    yield _table(
        "Window sizes",
        {
            "window": Column("Side", "number", "cells"),
            "local_chi_error": Column("Error between nearby cells", "number", form=".4f"),
            "chi_repeats": Column("Correlation of the halves", "number", form=".2f"),
            "share_doubtful": Column("Doubtful windows", "share"),
        },
        card.get("sizes", []),
    )


def _map_notes(card: Card) -> list[Note]:
    texts = [
        "Both halves come from the same product and the same places. Their agreement shows that a "
        "map is not noise, but cannot show that it is unbiased.",
        *describe_eras(card["roughness_by_year"], card["halves"] == "alternate years"),
        *(
            f"Nothing can be scored {scores['km']:,} km away: the area is too small, or its cells "
            "are too large."
            for scores in card.get("reach", ())
            if not scores["windows"]
        ),
    ]
    if card["separate_windows"] < _FEWEST_SEPARATE_WINDOWS:
        texts.append("The area holds too few separate windows to tell whether the maps repeat.")
    return [Note(text) for text in texts]


def _advice(card: Card) -> list[Note]:
    """For the operator. It ends with the layers and the window to use."""
    structure = {name: card[name] for name in ("seasonality", "trend") if name in card}
    texts = advice({**card["options"], "steps": min(card["steps"])}, structure)
    z = {name: scores.get("rms_z") or 0 for name, scores in card["layers"].items()}
    if narrow := [f"{name} ({z[name]:.1f} times)" for name in z if z[name] > _LARGEST_Z]:
        texts.append(f"The halves differ more than the intervals allow for {', '.join(narrow)}.")
    texts.append(_describe_flags(card["flags"]))
    ignored = _AMBIGUOUS if "mean_range" in card["layers"] else ()
    patterns = {name: _pattern(s) for name, s in card["layers"].items() if name not in ignored}
    templates = {
        "repeats": "Use {}: the patterns repeat.",
        "broadly repeats": "Read only broad patterns in {}.",
        "mostly noise": "Do not map {}: differences between places are mostly noise.",
    }
    for pattern, template in templates.items():
        names = [name for name in patterns if patterns[name] == pattern]
        if names and card["separate_windows"] >= _FEWEST_SEPARATE_WINDOWS:
            texts.append(template.format(", ".join(names)))
    compared = f"no size predicts the other half's local chi over {ALIKE_SIZES - 1:.0%} better"
    reason = compared if card["sizes"] else "no other size was compared"
    texts.append(f"Use {named('window', card['best_window'])}: {reason}.")
    return [Note(text, "operator") for text in texts]


def _describe_flags(scores: Card) -> str:
    text = f"{scores['share_doubtful']:.0%} of windows are flagged as doubtful"
    if "flagged" not in scores:
        return f"{text}. That is too few, or too many, to compare them with the others."
    faults = {"rms_z": "agree less between halves", "chi_error": "predict chi worse"}
    if worse := [faults[k] for k in faults if scores["flagged"][k] > 1.1 * scores["unflagged"][k]]:
        return f"{text}, and they {' and '.join(worse)}: leave them out."
    return f"{text}. They repeat and predict as well as the rest, but may be biased in both halves."
