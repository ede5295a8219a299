"""Run the notebooks, at a small size where they have one."""

from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
RUNS = {
    "1-from-files-to-a-map": ("", 3, "Estimated"),
    "2-uncertainty-and-misfit": ("RESAMPLES, STRIDE = 10, 6", 5, "estimates have no flag"),
    "3-your-own-process": ("SETS, EPOCHS, CHECKS = 128, 1, 8", 1, "freedom: mean error"),
}


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """Shared, so that the libraries are imported once."""
    manager = KernelManager()
    manager.start_kernel(cwd=tmp_path_factory.mktemp("notebooks"))
    yield manager
    manager.shutdown_kernel(now=True)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, kernel):
    smaller, figures, text = RUNS[path.stem]
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in code), "Clear the outputs."
    assert code[0].source.startswith("DATA = None")
    code[0].source = f"%reset -f\n{code[0].source}\n{smaller}"
    client = NotebookClient(notebook, km=kernel, timeout=600)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    outputs = [output for cell in code for output in cell.outputs]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == figures
    assert text in "".join(output.get("text", "") for output in outputs)
