"""The command line with its tiles in two threads.

While a file named "hold" lies beside the output, the run waits after three tiles.
"""

import time

import dask

from pm25map.cli import program
from pm25map.engine import resuming


def save_unless_held(path, tile, save=resuming._save):
    while (path.parents[2] / "hold").exists() and len(list(path.parent.glob("*.npz"))) >= 3:
        time.sleep(0.01)
    save(path, tile)


if __name__ == "__main__":
    resuming._save = save_unless_held
    with dask.config.set(num_workers=2):
        program()
