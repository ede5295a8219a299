"""Map on a cluster of separate network hosts, lose a worker midway, and compare with threads.

    python workflows/checks/cluster.py

It needs Linux, iproute2 and root. The scheduler and two workers each get a network namespace, with
no route out; they share the file system. All that is made is removed, whatever the outcome.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import special

import pm25map

HUB, WORKERS = "scheduler", ("first", "second")
HOSTS = {name: f"10.77.0.{number}" for number, name in enumerate((HUB, *WORKERS), 1)}
ADDRESS = f"tcp://{HOSTS[HUB]}:8786"
JOBS = {"map": "--stride 4 --min-land 0.5 --bootstrap 100", "levels": "--threshold 60"}
CELLS = 256  # along a side: 64 tiles of the map, and 16 of the levels
PATIENCE = 600  # seconds for any one wait
SILENCE = 20  # seconds after which the scheduler gives a worker up; Dask's default is 300


def namespace(host: str) -> str:
    return f"pm25map-{os.getpid()}-{host}"


def ip(host: str, command: str) -> None:
    subprocess.run(["ip", "-n", namespace(host), *command.split()], check=True)


@contextmanager
def network() -> Iterator[None]:
    """The hosts, joined by a bridge on the scheduler's."""
    with ExitStack() as stack:
        for host in HOSTS:
            subprocess.run(["ip", "netns", "add", namespace(host)], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", namespace(host)])
            ip(host, "link set lo up")
        ip(HUB, "link add name wire type bridge")
        for host in WORKERS:
            ip(HUB, f"link add name {host} type veth peer name wire netns {namespace(host)}")
            ip(HUB, f"link set {host} master wire up")
        for host, address in HOSTS.items():
            ip(host, f"address add {address}/24 dev wire")
            ip(host, "link set wire up")
        yield


@contextmanager
def running(host: str, folder: Path, *words: str) -> Iterator[subprocess.Popen[bytes]]:
    """A Python module on that host. Its log is shown if the check fails."""
    command = ["ip", "netns", "exec", namespace(host), sys.executable, "-m", *words]
    settings = {
        "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": f"{SILENCE}s",
        "DASK_TEMPORARY_DIRECTORY": str(folder),
    }
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(
            command, cwd=folder, env=os.environ | settings, stdout=log, stderr=log
        )
        try:
            yield process
        except Exception:
            log.seek(0)
            print(f"--- {words[0]} on {host}\n{log.read().decode()[-3000:]}", file=sys.stderr)
            raise
        finally:
            process.kill()
            process.wait()


def wait_until(done: Callable[[], bool], process: subprocess.Popen[bytes], what: str) -> None:
    deadline = time.monotonic() + PATIENCE
    while not done():
        if process.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError(f"Waited in vain for {what}.")
        time.sleep(0.01)


def write_raster(path: Path) -> None:
    """Ten years of months with a bay, in several chunks, so that workers exchange pieces.

    A small field is reflected to fill it, and noise keeps any two tiles from being alike.
    """
    truth = {"range": 80.0, "smoothness": 1.0, "delta": 0.3}
    u = pm25map.simulate_raster(pm25map.get_process(), truth, size=(32, 32), steps=120)["u"]
    scores = np.pad(special.ndtri(u.values), [(0, 0), *[(0, CELLS - 32)] * 2], "reflect")
    values = 30 * np.exp(0.4 * np.random.default_rng(0).normal(scores, 0.05))
    values[:, :20, :30] = np.nan
    degrees = 0.1 * np.arange(CELLS)
    coords = {"time": xr.date_range("2000", periods=120, freq="MS"), "lat": degrees, "lon": degrees}
    raster = xr.DataArray(values.astype("f4"), coords, tuple(coords), "pm25", {"units": "ug m-3"})
    raster.to_netcdf(path, encoding={"pm25": {"chunksizes": (30, 100, 100)}})


def run_and_lose_a_worker(folder: Path, words: list[str], output: Path, unplug: bool) -> str:
    """Kill the first worker; if `unplug`, after cutting its link, so that nobody is told."""
    with ExitStack() as stack:
        stack.enter_context(network())
        quiet = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        scheduler = ("dask", "scheduler", "--host", HOSTS[HUB], *quiet)
        stack.enter_context(running(HUB, folder, *scheduler))
        workers = []
        for host in WORKERS:
            worker = ("dask", "worker", ADDRESS, "--host", HOSTS[host], "--no-nanny", *quiet)
            workers.append(stack.enter_context(running(host, folder, *worker, "--nthreads", "1")))
        joined = f"import distributed; distributed.Client('{ADDRESS}').wait_for_workers(2)"
        in_hub = ["ip", "netns", "exec", namespace(HUB), sys.executable]
        subprocess.run([*in_hub, "-c", joined], check=True, timeout=PATIENCE)
        client = stack.enter_context(
            running(HUB, folder, *words, "-o", str(output), "--scheduler", ADDRESS)
        )

        def finished() -> int:
            return len(list(folder.glob(f"{output.name}.work/*/tile-*.npz")))

        wait_until(lambda: finished() >= 5, client, "the first tiles")
        if unplug:
            ip(HUB, f"link set {WORKERS[0]} down")
        workers[0].kill()
        workers[0].wait()
        at_loss, lost = finished(), time.monotonic()
        wait_until(lambda: finished() > at_loss + len(WORKERS), client, "more tiles")
        if client.wait(PATIENCE):
            raise RuntimeError("The run did not survive the loss.")
        return f"after {at_loss} tiles; done {time.monotonic() - lost:.0f} s later"


def main() -> None:
    if sys.platform != "linux" or os.geteuid() or not shutil.which("ip"):
        sys.exit("Network namespaces need Linux, iproute2 and root: install it, and use sudo.")
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, lambda *_: sys.exit("Stopped."))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_raster(folder / "raster.nc")
        for job, options in JOBS.items():
            words = ["pm25map", job, str(folder / "raster.nc"), *options.split(), "-q"]
            expected = folder / f"{job}.nc"
            on_threads = [sys.executable, "-m", *words, "-o", str(expected)]
            subprocess.run(on_threads, check=True, stdout=subprocess.DEVNULL)
            for loss in ("killed", "unplugged"):
                found = folder / f"{job}-{loss}.nc"
                story = run_and_lose_a_worker(folder, words, found, loss == "unplugged")
                xr.testing.assert_equal(xr.load_dataset(found), xr.load_dataset(expected))
                print(f"{job}: a worker {loss} {story}. Equal to the threads' result.", flush=True)


if __name__ == "__main__":
    main()
