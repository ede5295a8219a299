"""The simulated tables of docs/accuracy.md: python workflows/accuracy.py

Each case sends fresh simulations through the mapping pipeline. Finished cases are kept in
results/accuracy, under the estimator's checksum.
"""

import argparse
import zlib
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import records

from pm25map import assess, get_process, load_estimator, save_figure
from pm25map.engine.allocator import reuse_freed_memory
from pm25map.layers import DOUBTFUL, Flag
from pm25map.processes.gaussian import gaussian_fields
from pm25map.processes.huser_wadsworth import HuserWadsworth
from pm25map.training.assessment import CELL_KM, Scenario, chance_of_high_delta, reliability, score
from pm25map.training.figure import plot_assessment

RESULTS = Path("results/accuracy")
WIDE = ["chi_fitted", "mean_range", "smoothness", "delta", "range", "stretch", "rotation"]
LOGARITHMIC = {"mean_range", "smoothness", "range", "stretch"}
BOTH = {"deseasonalize": True, "detrend": True}


def seasonal(z, rng):
    angle = np.arange(len(z))[:, None, None] * np.pi / 6
    return 0.6 * z + 0.9 * np.cos(angle) + 0.3 * np.sin(2 * angle)


class Persistent(HuserWadsworth):
    """Each field has the model's law, but the Gaussian scores behind R and W are autoregressive."""

    def simulate(self, parameters, lattice, steps, rng):
        scores = np.vstack(
            [gaussian_fields(parameters, lattice, steps, rng), rng.normal(size=steps)]
        ).T
        for step in range(1, steps):
            scores[step] = 0.5 * scores[step - 1] + 0.75**0.5 * scores[step]
        u = records.huser_wadsworth(scores[:, :-1], scores[:, -1], parameters["delta"])
        return u.reshape(steps, lattice.rows, lattice.columns)


@dataclass(frozen=True)
class Case:
    sets: int
    options: dict = field(default_factory=dict)
    window: int = 16
    prior: str = "wide"
    chi: bool = True
    """Whether the process's formula gives the record's true chi."""


def real_like(sets, *, process=records.RealLike, spoil=None, prior="wide", **options):
    def alter(z, rng):
        return records.own_climates(spoil(z, rng) if spoil else z, rng)

    given = {"process": process(), "alter": alter, "steps": 300, "rounding": 0.1, **BOTH, **options}
    return Case(sets, given, prior=prior, chi=False)


RAW = dict.fromkeys(BOTH, False)
REAL_LIKE = {
    "Anomalies": real_like(1000),
    "Anomalies with noise": real_like(1000, process=records.Noisy),
    "Raw values": real_like(300, **RAW),
    "Anomalies, `--prior map`": real_like(200, prior="map"),
    "Raw values, `--prior map`": real_like(200, prior="map", **RAW),
}
UNSEEN = {
    "Ridges": real_like(300, process=records.Ridged),
    "Noise as strong as the signal": real_like(100, spoil=records.nugget(0.5, 0.5)),
    "Two unrelated halves": real_like(100, spoil=records.unrelated_halves),
    "Cells repeated 2 x 2": real_like(100, spoil=records.repeated_cells),
}
SETS = {4: 2000, 8: 2000, 16: 3000, 24: 1000, 32: 1000}
SIZES = {f"G = {g}": Case(sets, window=g) for g, sets in SETS.items()}
CONDITIONS = {
    "60 steps": Case(2000, {"steps": 60}),
    "1,200 steps": Case(2000, {"steps": 1200}),
    "7,305 days": Case(300, {"steps": 7305}),
    "Equator": Case(2000, {"latitude": 0}),
    "60 degrees": Case(2000, {"latitude": 60}),
    "tau 0.8": Case(2000, {"tau": 0.8}),
    "tau 0.95": Case(2000, {"tau": 0.95}),
    "Rounded to 0.1": Case(2000, {"rounding": 0.1}),
    "Rounded to 1": Case(2000, {"rounding": 1}),
    "10% gaps": Case(2000, {"gaps": 0.1}),
    "Half land": Case(2000, {"land": 0.5}),
    "Seasonal, rounded, left in": Case(2000, {"alter": seasonal, "rounding": 0.1}, chi=False),
    "Seasonal, rounded, removed": Case(
        2000, {"alter": seasonal, "rounding": 0.1, "deseasonalize": True}
    ),
    "Seasonal, unrounded, removed": Case(2000, {"alter": seasonal, "deseasonalize": True}),
    "Serially dependent": Case(
        2000, {"process": Persistent(get_process("hw", "wide").priors["wide"])}
    ),
}
TRUTHS = [  # range in km, smoothness, delta, stretch, rotation
    (100, 0.7, 0.2, 2.5, -0.8),
    (400, 1.0, 0.4, 1.5, -0.4),
    (800, 2.5, 0.7, 0.7, -1.1),
]


def measure(name, case):
    estimator = load_estimator(case.window, prior=case.prior)
    seed = zlib.crc32(f"{name} {estimator.checksum}".encode())  # new weights get new test sets
    path = RESULTS / f"{estimator.checksum[:12]}-{seed}-{case.sets}.csv"
    if not path.exists():
        found = assess(estimator, case.sets, seed=seed, **case.options)
        RESULTS.mkdir(parents=True, exist_ok=True)
        pd.concat(found, axis=1, keys=["estimates", "truth"]).to_csv(path, index=False)
    table = pd.read_csv(path, header=[0, 1])
    estimates, truth = table["estimates"].copy(), table["truth"].copy()
    for columns in (estimates, truth):
        if "mean_range" not in columns:
            columns["mean_range"] = columns["range"] * columns["stretch"] ** 0.5
    if "nugget" in estimates and "nugget" not in truth:
        truth["nugget"] = 0.0
    if case.chi:
        half, aspect = (
            CELL_KM * (case.window // 2),
            Scenario(latitude=case.options.get("latitude", 24)).aspect,
        )
        separations = np.array([[[half * aspect], [0]], [[0], [half]]])
        tau = case.options.get("tau", 0.9)
        truth["chi_fitted"] = HuserWadsworth.chi(truth, *separations, tau).mean(axis=0)
    return estimates, truth


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def risk(estimates, truth, name):
    """Mean absolute error, and coverage where there is an interval."""
    if name not in truth or truth.empty:
        return ""
    scale = np.log if name in LOGARITHMIC else np.asarray
    digits = 4 if name == "nugget" else 3
    text = f"{np.abs(scale(estimates[name]) - scale(truth[name])).mean():.{digits}f}"
    if f"{name}_lower" not in estimates:
        return text
    held = truth[name].between(estimates[f"{name}_lower"], estimates[f"{name}_upper"])
    return f"{text} ({held.mean():.1%})"


def flagged(estimates, bits=DOUBTFUL):
    return estimates["flag"].astype(int) & int(bits) != 0


def risks(cases, names=WIDE, bits=Flag.MISFIT):
    header("", "sets", *names, "misfit" if bits == Flag.MISFIT else "doubtful")
    for label, case in cases.items():
        estimates, truth = measure(label, case)
        cells = [risk(estimates, truth, name) for name in names]
        row(label, f"{case.sets:,}", *cells, f"{flagged(estimates, bits).mean():.1%}")


def flags():
    """Errors of the flagged and of the other windows, for each kind of record."""
    names = WIDE[1:4]
    header("", "", "share", *names)
    for label, case in ({name: REAL_LIKE[name] for name in list(REAL_LIKE)[:2]} | UNSEEN).items():
        estimates, truth = measure(label, case)
        for group, some in (("doubtful", flagged(estimates)), ("not", ~flagged(estimates))):
            if some.sum() >= 10:
                cells = [risk(estimates[some], truth[some], name) for name in names]
                row(label, group, f"{some.mean():.0%}", *cells)
                label = ""
    estimates, truth = measure("G = 16", SIZES["G = 16"])
    header("Flag", "share", *names)
    for bit in (Flag(0), Flag.MISFIT, Flag.AT_PRIOR_BOUND):
        some = flagged(estimates, bit) if bit else ~flagged(estimates)
        row(
            bit.name or "none",
            f"{some.mean():.1%}",
            *(risk(estimates[some], truth[some], n) for n in names),
        )


def probability():
    estimates, truth = measure("G = 16", SIZES["G = 16"])
    tenths = pd.DataFrame(reliability(chance_of_high_delta(estimates), truth["delta"] >= 0.5))
    header("Tenth", *range(1, len(tenths) + 1))
    row("Sets", *tenths["sets"])
    for name in ("stated", "observed"):
        row(name.capitalize(), *(f"{value:.2f}" for value in tenths[name]))
    figure = plot_assessment(estimates, truth[WIDE[:4]], "km")
    save_figure(figure, RESULTS / "assessment.png", dpi=100, overwrite=True)


def papers_prior():
    names = list(get_process().prior)
    header("", "sets", *names)
    estimates, truth = measure("The paper's prior", Case(12000, prior="map"))
    scores = score(estimates, truth[names]).values()
    row("G = 16", "12,000", *(f"{s['mae']:.3g} ({s['coverage']:.1%})" for s in scores))


def bootstrap():
    """Mean bootstrap standard deviation over the true one, and the percentiles' coverage."""
    names = WIDE[:4]
    header("Truth", "steps, --block", *names)
    runs = [(truth, HuserWadsworth, 1) for truth in TRUTHS]
    for values, kind, block in [*runs, (TRUTHS[1], Persistent, 1), (TRUTHS[1], Persistent, 12)]:
        fixed = zip(get_process().prior, np.divide(values, [CELL_KM, 1, 1, 1, 1]), strict=True)
        process = kind({name: (v, v + 1e-9) for name, v in fixed})
        case = Case(150, {"bootstrap": 200, "block": block, "process": process})
        estimates, truth = measure(f"{values} {block} {kind.__name__}", case)
        cells = []
        for name in names:
            ratio = estimates[f"{name}_boot_sd"].mean() / estimates[name].std()
            bounds = (estimates[f"{name}_boot_{side}"] for side in ("lower", "upper"))
            cells.append(f"{ratio:.2f} ({truth[name].between(*bounds).mean():.0%})")
        steps = "dependent" if kind is Persistent else "independent"
        row(", ".join(map(str, values)), f"{steps}, {block}", *cells)


TABLES = {
    "real-like": lambda: risks(REAL_LIKE, [*WIDE[1:], "nugget"], DOUBTFUL),
    "flags": flags,
    "conditions": lambda: risks(CONDITIONS),
    "probability": probability,
    "bootstrap": bootstrap,
    "paper": papers_prior,
    "sizes": lambda: risks(SIZES),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    reuse_freed_memory()
    for table in parser.parse_args().only:
        TABLES[table]()
