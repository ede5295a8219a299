"""Threads and workers follow the memory that is free, and a container's limit."""

from types import SimpleNamespace

import dask
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pm25map import Pm25mapWarning
from pm25map.engine import cluster as resources
from pm25map.engine.cluster import connect, in_threads
from pm25map.engine.options import Cluster

GB = 10**9


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Of 32 cores and 100 GB free, on which this process has 1 GB. It writes a group's files."""
    process = SimpleNamespace(memory_info=lambda: SimpleNamespace(rss=GB))
    free = SimpleNamespace(available=100 * GB)
    system = SimpleNamespace(Process=lambda: process, virtual_memory=lambda: free)
    given = {"psutil": system, "CPU_COUNT": 32, "_GROUPS": tmp_path, "_OWN_GROUP": tmp_path / "own"}
    for name, value in given.items():
        monkeypatch.setattr(resources, name, value)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


@pytest.mark.parametrize(
    ("files", "threads"),
    [
        ({}, 32),
        ({"own": "0::/", "memory.max": "max"}, 32),
        ({"own": "0::/", "memory.max": 2 * GB}, 4),
        ({"own": "0::/job/step", "job/memory.max": 3 * GB, "job/step/memory.max": "max"}, 8),
        ({"own": "5:cpu:/a\n4:memory:/docker/a", "memory/memory.limit_in_bytes": 2 * GB}, 4),
        ({"own": "0::/", "memory.max": GB}, 1),
    ],
)
def test_threads_fit_into_the_limit(machine, files, threads):
    machine(files)
    assert resources.count_threads() == threads
    assert resources.count_threads(50 * GB) == (2 if threads == 32 else 1)
    with dask.config.set(num_workers=3):
        assert resources.count_threads() == 3


def test_local_workers_are_fewer_where_memory_is_short_and_each_has_a_limit(machine, monkeypatch):
    machine({"own": "0::/", "memory.max": 3 * GB})
    assert resources.count_workers(2) == (2, GB)

    def cluster(**given):
        raise LookupError(given["n_workers"], given["memory_limit"])

    monkeypatch.setattr("distributed.LocalCluster", cluster)
    with pytest.warns(Pm25mapWarning, match="3 of the 16"), pytest.raises(LookupError) as asked:
        connect(Cluster(workers=16)).__enter__()
    assert asked.value.args == (3, 2 * GB // 3)


def test_tasks_keep_matrix_products_to_one_thread_and_give_the_others_back():
    def threads():
        return min(own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas")

    with threadpool_limits(2, "blas"):
        before = threads()
        assert in_threads([threads] * 3) == [1] * 3
        assert threads() == before
