"""Check the notebooks' stored outputs, and run those that need no data, at a small size."""

import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
RUNS = {
    "1-from-files-to-a-map": ("STRIDE = 6", 3, "Estimated"),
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
def test_stored_outputs_are_whole_small_and_free_of_paths(path):
    code = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    counts = [cell.execution_count for cell in code]
    assert counts == list(range(1, len(code) + 1)), "Run `make notebooks`."
    outputs = [output for cell in code for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert path.stat().st_size < 1_000_000
    texts = [out.get("text") or out.get("data", {}).get("text/plain", "") for out in outputs]
    assert "100%|" in "".join(texts), "A progress bar is missing."
    assert not re.search(r"(?<![\w.])(/[\w.-]+){2}|\b[A-Z]:\\", "\n".join(texts))


@pytest.mark.parametrize("name", RUNS)
def test_notebook(name, kernel):
    smaller, figures, text = RUNS[name]
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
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
