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
from pm25map.estimator import bodies, bootstrap, estimator, network, sweep  # noqa: E402
from pm25map.mapping import diagnostics, kernel, running, seasons, staging  # noqa: E402, F401
from pm25map.raster import reading  # noqa: E402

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


clock(reading, "open_raster", "Opening files")
clock(estimator.Estimator, "_censor", "Ranks")
clock(bodies.PooledBody, "describe", "Window statistics")
clock(bodies.PooledBody, "terms", "Step network")
clock(sweep, "read_out", "Head and misfit")
clock(bootstrap.Bootstrap, "moves", "Resamples")
clock(bootstrap.Bootstrap, "spread", "Resamples")
for owner, name in [
    (diagnostics, "empirical_chi"),
    (diagnostics, "fitted_chi"),
    (seasons, "time_structure"),
    (sweep, "conditions"),
    (sweep, "unevenness"),
]:
    clock(owner, name, "Conditions and diagnostics")
clock(running, "_save", "Writing")
clock(running, "_assemble", "Writing")
for module in (bodies, bootstrap, network):
    module.linear = counted(module.linear)

main(sys.argv[1:], standalone_mode=False)
totals["Decompression and the rest"] = time.process_time() - began - totals.total()
print(json.dumps({"stages": totals, "operations": sum(operations)}))
