"""How fast training sets are simulated, and what each shipped estimator therefore costs."""

import time

from pm25map import Recipe, get_process, load_estimator
from pm25map.engine.allocator import reuse_freed_memory
from pm25map.training.simulation import Stream, simulate_sets

reuse_freed_memory()
for window, count in {4: 1200, 8: 800, 16: 480, 24: 320, 32: 160}.items():
    estimator, start = load_estimator(window), time.process_time()
    made = estimator.metadata.recipe
    simulate_sets(
        get_process("hw", "wide"),
        Recipe(window=window),
        Stream("train"),
        count,
    )
    rate = count / (time.process_time() - start)
    print(
        f"G = {window}: {rate:.0f} sets a second, so {made['sets'] / rate / 60:.1f} minutes for "
        f"{made['sets']:,}; the file records {made['fit_seconds'] / 60:.1f} minutes of fitting"
    )
