"""Settings and fixtures that spare work which no test examines."""

import gc

import pytest

from pm25map.engine.allocator import reuse_freed_memory


def pytest_configure():
    reuse_freed_memory()
    # At Python's own threshold of 700 objects, collecting garbage takes 5% of the tests' time.
    gc.set_threshold(100_000)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What the libraries make as they load is never garbage, so it is never searched."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="module")
def coarse_figures():
    """For the rest of the module, figures are saved at 50 dpi, whatever is asked for."""
    from matplotlib.figure import Figure

    save = Figure.savefig
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "savefig", lambda *given, **how: save(*given, **how | {"dpi": 50}))
        yield


@pytest.fixture
def brief_finishing(monkeypatch):
    """The misfit score gets one epoch. Its full fit is most of the work of a tiny training."""
    from pm25map.training import finishing

    descend = finishing._descend
    monkeypatch.setattr(finishing, "_descend", lambda *given, epochs: descend(*given, epochs=1))
