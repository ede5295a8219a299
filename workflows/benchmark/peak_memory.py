"""Run a command, and print its peak memory in bytes, with that of any children. For Linux."""

import resource
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

peak = 0


def kilobytes(pid):
    """The process's memory, in which shared pages count in proportion."""
    lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith("Pss:"))


def watch(pid):
    """The kernel keeps only each process's own peak, so the sum is sampled."""
    global peak
    while True:
        time.sleep(0.5)
        with suppress(OSError):
            if forks := Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
                peak = max(peak, sum(kilobytes(one) for one in [pid, *forks]))


if __name__ == "__main__":
    process = subprocess.Popen(sys.argv[1:])
    threading.Thread(target=watch, args=[process.pid], daemon=True).start()
    if status := process.wait():
        sys.exit(status)
    print(1024 * max(peak, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss))
