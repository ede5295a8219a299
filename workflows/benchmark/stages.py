"""Run `pm25map map` with a clock on each stage, and count its matrix arithmetic.

Prints one line of JSON. The clocks are per thread, so their sum is CPU time.
"""

import functools
import json
import sys
import threading
import time
from collections import Counter

began = time.process_time()
from pm25map.cli import main  # noqa: E402
from pm25map.engine import plan, resuming, staging  # noqa: E402
from pm25map.engine.allocator import reuse_freed_memory  # noqa: E402
from pm25map.io.results import streaming  # noqa: E402
from pm25map.models.pooling import rings, second_pass  # noqa: E402
from pm25map.models.windows import bodies, bootstrap, chi, kernels, network, sweep  # noqa: E402
from pm25map.record import ranking  # noqa: E402

totals, lock = Counter({"Imports": time.process_time() - began}), threading.Lock()
operations = []


def clock(owner, name, stage):
    function = getattr(owner, name)

    @functools.wraps(function)
    def timed(*arguments, **keywords):
        start = time.thread_time()
        try:
            return function(*arguments, **keywords)
        finally:
            with lock:
                totals[stage] += time.thread_time() - start

    setattr(owner, name, timed)


def counted(product):
    def count(values, weight, bias=None):
        operations.append(2 * values.numel() * len(weight))
        return product(values, weight, bias)

    return count


clock(ranking, "prepare", "Ranks")
clock(bodies.PooledBody, "describe", "Window statistics")
clock(sweep, "window_means", "Window statistics")
clock(sweep, "blocks_of", "Window statistics")
clock(bodies.PooledBody, "_learned", "Step network")
clock(staging, "put", "Staging")
clock(staging, "gather", "Staging")
clock(sweep, "read_out", "Head and misfit")
for owner, name in [(network.Network, "linearize"), (sweep, "influence"), (sweep, "spread")]:
    clock(owner, name, "Resamples")
for owner, name in [
    (chi, "empirical_chi"),
    (chi, "fitted_chi"),
    (ranking, "time_structure"),
    (sweep, "context"),
]:
    clock(owner, name, "Conditions and diagnostics")
clock(resuming, "_save", "Writing")
clock(streaming, "_deflate", "Writing")
for owner, name in [
    (second_pass.Pooling, "measure"),
    (rings.Rings, "_pooled"),
    (plan.TileJob, "finish"),
]:
    clock(owner, name, "Pooling and reach")
for module in (bodies, bootstrap, kernels, network):
    module.linear = counted(module.linear)

reuse_freed_memory()
main(sys.argv[1:], standalone_mode=False)
totals["Reading and the rest"] = time.process_time() - began - totals.total()
print(json.dumps({"stages": totals, "operations": sum(operations)}))
