"""The tables of docs/accuracy.md: python workflows/accuracy.py

Each case sends fresh simulations from the map prior through the mapping pipeline. Finished cases
are kept in results/accuracy, under the estimator's checksum.
"""

import argparse
import zlib
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from pm25map import get_process, load_estimator
from pm25map.memory import reuse_freed_memory
from pm25map.plotting.assessment import plot_assessment
from pm25map.plotting.saving import save_figure
from pm25map.processes.gaussian import as_record, gaussian_fields
from pm25map.processes.huser_wadsworth import HuserWadsworth, survival
from pm25map.training.assessment import CELL_KM, Scenario, assess
from pm25map.training.scores import reliability, score

RESULTS = Path("results/accuracy")
PARAMETERS = list(get_process().prior)


def seasonal(z, rng):
    angle = np.arange(len(z))[:, None, None] * np.pi / 6
    return 0.6 * z + 0.9 * np.cos(angle) + 0.3 * np.sin(2 * angle)


def white_noise(z, rng):
    return z + rng.normal(size=z.shape)


def unrelated_halves(z, rng):
    return np.concatenate([z[..., :8], rng.permutation(z)[..., 8:]], axis=-1)


def repeated_cells(z, rng):
    return z[:, :8, :8].repeat(2, axis=1).repeat(2, axis=2)


class Persistent(HuserWadsworth):
    """Each field has the model's law, but the Gaussian scores behind R and W are autoregressive."""

    def simulate(self, parameters, lattice, steps, rng):
        scores = np.vstack(
            [gaussian_fields(parameters, lattice, steps, rng), rng.normal(size=steps)]
        )
        for step in range(1, steps):
            scores[:, step] = 0.5 * scores[:, step - 1] + 0.75**0.5 * scores[:, step]
        logs, delta = -special.log_ndtr(-scores), parameters["delta"]
        return as_record(1 - survival(delta * logs[-1] + (1 - delta) * logs[:-1], delta), lattice)


@dataclass(frozen=True)
class Case:
    sets: int
    scenario: Scenario = field(default_factory=Scenario)
    window: int = 16
    options: dict = field(default_factory=dict)
    process: HuserWadsworth | None = None


SIZES = {
    f"G = {g}": Case(n, window=g)
    for g, n in [(4, 2000), (8, 2000), (16, 12000), (24, 4000), (32, 4000)]
}
CONDITIONS = {
    "60 steps": Case(1000, Scenario(steps=60)),
    "1,200 steps": Case(1000, Scenario(steps=1200)),
    "Equator": Case(1000, Scenario(latitude=0)),
    "60 degrees": Case(1000, Scenario(latitude=60)),
    "tau 0.8": Case(1000, Scenario(tau=0.8)),
    "tau 0.95": Case(1000, Scenario(tau=0.95)),
    "Rounded to 0.1": Case(1000, Scenario(rounding=0.1)),
    "Rounded to 1": Case(1000, Scenario(rounding=1)),
    "10% gaps": Case(1000, Scenario(gaps=0.1)),
    "Half land": Case(1000, Scenario(land=0.5)),
    "7,305 days": Case(200, Scenario(steps=7305)),
    "Seasonal, rounded, left in": Case(300, Scenario(alter=seasonal, rounding=0.1)),
    "Seasonal, rounded, removed": Case(
        500, Scenario(alter=seasonal, rounding=0.1), options={"deseasonalize": True}
    ),
    "Seasonal, unrounded, removed": Case(
        500, Scenario(alter=seasonal), options={"deseasonalize": True}
    ),
    "Serially dependent": Case(300, process=Persistent(get_process().prior)),
}
WRONG = {
    "White noise as strong as the signal": Case(200, Scenario(alter=white_noise)),
    "Two unrelated halves": Case(200, Scenario(alter=unrelated_halves)),
    "Cells repeated 2 x 2": Case(200, Scenario(alter=repeated_cells)),
}
TRUTHS = [  # range in km, smoothness, delta, stretch, rotation
    (100, 0.7, 0.2, 2.5, -0.8),
    (400, 1.0, 0.4, 1.5, -0.4),
    (800, 2.5, 0.7, 0.7, -1.1),
]


def measure(name, case):
    estimator = load_estimator(case.window)
    seed = zlib.crc32(f"{name} {estimator.checksum}".encode())  # new weights get new test sets
    path = RESULTS / f"{estimator.checksum[:12]}-{seed}-{case.sets}.csv"
    if not path.exists():
        found = assess(
            estimator, case.scenario, case.sets, seed, process=case.process, **case.options
        )
        RESULTS.mkdir(parents=True, exist_ok=True)
        pd.concat(found, axis=1, keys=["estimates", "truth"]).to_csv(path, index=False)
    table = pd.read_csv(path, header=[0, 1])
    return table["estimates"], table["truth"]


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def risks(cases):
    header("", "sets", *PARAMETERS, "misfit flag")
    for name, case in cases.items():
        estimates, truth = measure(name, case)
        cells = [f"{s['mae']:.3g} ({s['coverage']:.1%})" for s in score(estimates, truth).values()]
        row(name, f"{case.sets:,}", *cells, f"{(estimates['misfit'] > 1).mean():.1%}")


def probability():
    estimates, truth = measure("G = 16", SIZES["G = 16"])
    tenths = pd.DataFrame(reliability(estimates["prob_dependent"], truth["delta"] >= 0.5))
    header("Tenth", *range(1, len(tenths) + 1))
    row("Sets", *tenths["sets"])
    for name in ("stated", "observed"):
        row(name.capitalize(), *(f"{value:.3f}" for value in tenths[name]))
    header("G = 16", *PARAMETERS)
    for key in ("mae_se", "bias"):
        row(key, *(f"{s[key]:.2g}" for s in score(estimates, truth).values()))
    figure = plot_assessment(estimates, truth, "km")
    save_figure(figure, RESULTS / "assessment.png", dpi=100, overwrite=True)


def misfit():
    header("Data", "misfit flag")
    for name, case in WRONG.items():
        row(name, f"{(measure(name, case)[0]['misfit'] > 1).mean():.0%}")


def bootstrap():
    """Mean bootstrap standard deviation over the true one, and the percentiles' coverage."""
    header("Truth", "steps, --block", *PARAMETERS)
    runs = [(truth, HuserWadsworth, 1) for truth in TRUTHS]
    for values, kind, block in [*runs, (TRUTHS[1], Persistent, 1), (TRUTHS[1], Persistent, 12)]:
        fixed = dict(zip(PARAMETERS, np.divide(values, [CELL_KM, 1, 1, 1, 1]), strict=True))
        process = kind({name: (v, v + 1e-9) for name, v in fixed.items()})
        case = Case(150, options={"bootstrap": 200, "block": block}, process=process)
        estimates, truth = measure(f"{values} {block} {kind.__name__}", case)
        cells = []
        for name in PARAMETERS:
            ratio = estimates[f"{name}_boot_sd"].mean() / estimates[name].std()
            bounds = (estimates[f"{name}_boot_{side}"] for side in ("lower", "upper"))
            cells.append(f"{ratio:.2f} ({truth[name].between(*bounds).mean():.0%})")
        steps = "dependent" if kind is Persistent else "independent"
        row(", ".join(map(str, values)), f"{steps}, {block}", *cells)


TABLES = {
    "probability": probability,
    "conditions": lambda: risks(CONDITIONS),
    "misfit": misfit,
    "bootstrap": bootstrap,
    "sizes": lambda: risks(SIZES),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    reuse_freed_memory()
    for table in parser.parse_args().only:
        TABLES[table]()
