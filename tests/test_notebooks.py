"""Check the notebooks' stored outputs, and run those that need no data, at a small size."""

import ast
import re
from pathlib import Path

import nbformat
import pytest
from IPython.core.formatters import DisplayFormatter

import pm25map

FOLDER = Path(__file__).parents[1] / "notebooks"
RUNS = {
    "1-from-files-to-a-map": ("STRIDE = 6", 3, "Estimated"),
    "2-uncertainty-and-misfit": ("RESAMPLES, STRIDE = 10, 6", 5, "estimates have no flag"),
    "3-your-own-process": ("SETS, EPOCHS, CHECKS = 128, 1, 8", 1, "freedom: mean error"),
}


@pytest.fixture(scope="module")
def small_islands():
    """Twenty years of a part of the northern island, with its coast and a seam."""
    return pm25map.simulate_islands()[-240:, 52:92, 32:72]


def run_cell(source, names):
    """What Jupyter would show of the cell's last expression, by media type."""
    cell = ast.parse(source)
    last = cell.body.pop().value if isinstance(cell.body[-1], ast.Expr) else None
    exec(compile(cell, "<cell>", "exec"), names)
    shown = eval(compile(ast.Expression(last), "<cell>", "eval"), names) if last else None
    return {} if shown is None else DisplayFormatter().format(shown)[0]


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
@pytest.mark.usefixtures("brief_finishing", "coarse_figures")
@pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")
def test_notebook(name, small_islands, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pm25map, "simulate_islands", small_islands.copy)
    smaller, figures, text = RUNS[name]
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    first, *others = (cell.source for cell in notebook.cells if cell.cell_type == "code")
    assert first.startswith("DATA = None")
    names = {"__name__": "__main__"}
    outputs = [run_cell(source, names) for source in (first, smaller, *others)]
    assert sum("image/png" in output for output in outputs) == figures
    assert text in capsys.readouterr().out
