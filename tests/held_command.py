"""The command line with its tiles in two "threads" or "forks", as its first argument says.

While a file named "hold" lies beside the output, the run waits after three tiles.
"""

import sys
import time

import dask

from pm25map.cli import program
from pm25map.mapping.tiling import forks, resuming


def save_unless_held(path, tile, save=resuming._save):
    while (path.parents[2] / "hold").exists() and len(list(path.parent.glob("*.npz"))) >= 3:
        time.sleep(0.01)
    save(path, tile)


if __name__ == "__main__":
    if sys.argv.pop(1) == "forks":
        forks.allow()
        resuming.run_tasks = None  # threads must not stand in for them
    resuming._save = save_unless_held
    with dask.config.set(num_workers=2):
        program()
