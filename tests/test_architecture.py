"""Which package may import which, and how little it takes to add an option or a process."""

import ast
import inspect
import re
from collections import Counter
from dataclasses import fields
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
from samples import concentrations, run

import pm25map
from pm25map.analyses import NAMES, question_named
from pm25map.cli import main
from pm25map.engine.options import Cluster
from pm25map.models.windows.options import ReachOptions, Settings
from pm25map.monitors.options import MonitorOptions
from pm25map.processes import catalogue
from pm25map.processes.base import BuiltIn
from pm25map.raster.selection import Selection
from pm25map.record.options import Preparation
from pm25map.workflow.workflow_file import keys_of

SOURCE = Path(pm25map.__file__).parent
FILES = sorted(SOURCE.rglob("*.py"))
ORDER = ["", "io", "raster", "monitors", "engine", "record", "processes", "models"]
ORDER += ["io.results", "synthetic", "report", "analyses", "training", "workflow", "cli"]
"""Each imports only from those before it. The first is the top level."""
ENTRANCES = {SOURCE / f"{name}.py" for name in ("__init__", "__main__", "accessor")}


def package_of(path):
    folders = path.relative_to(SOURCE).parts[:-1]
    return ".".join(folders[: 2 if folders[:1] == ("io",) else 1])


@cache
def nodes(path):
    """The imports, functions and attributes in a file."""
    kinds = ast.Import, ast.ImportFrom, ast.FunctionDef, ast.Attribute
    return [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kinds)]


def imports(path):
    """Each import from pm25map, wherever in the file, as its dotted parts."""
    for node in nodes(path):
        if isinstance(node, ast.ImportFrom):
            assert not node.level
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1:] for name in names if name.startswith("pm25map."))


def module_of(parts):
    """The file that an import's dotted parts end in."""
    for count in range(len(parts), -1, -1):
        base = SOURCE.joinpath(*parts[:count])
        for path in (base / "__init__.py", base.with_suffix(".py")):
            if path in FILES:
                return path


@cache
def imported(path):
    """The files that this one imports, also inside functions."""
    return {*map(module_of, imports(path))}


def test_imports_point_one_way():
    for path in set(FILES) - ENTRANCES:
        for other in imported(path):
            uses_public_names = package_of(path) in ("workflow", "cli")
            assert other not in ENTRANCES or uses_public_names, path
            assert ORDER.index(package_of(other)) <= ORDER.index(package_of(path)), (path, other)


def test_no_imports_form_a_circle():
    graph = {path: imported(path) for path in FILES}
    assert set(TopologicalSorter(graph).static_order()) == set(FILES)


def analysis_of(path):
    """The name of the analysis that a file belongs to, if any."""
    package, *rest = path.relative_to(SOURCE).with_suffix("").parts
    return rest[0] if package == "analyses" and rest[0] in NAMES else None


def test_nothing_imports_an_analysis_but_itself():
    for path in FILES:
        assert {analysis_of(other) for other in imported(path)} <= {None, analysis_of(path)}, path


WRITING = re.compile(
    r"\b(atomic|write_text|write_bytes|to_netcdf|to_zarr|to_csv|to_file|to_parquet|savefig|savez|"
    r"save_file|torch\.save|np\.save|json\.dump)\(|\bopen\([^)]*\"[wax]b?\""
)


def code_of(path):
    return re.sub(r'(?s)""".*?"""', "", path.read_text())


def test_only_the_writers_write():
    """The engine keeps the tiles of unfinished work, which are no result."""
    for path in FILES:
        if package_of(path) not in ("io", "io.results", "engine"):
            assert not WRITING.search(code_of(path)), path


def test_computations_return_data_and_neither_store_nor_print_it():
    storing = re.compile(r"\b(store|write_\w+|save_figure|print|echo)\(")
    for path in FILES:
        if analysis_of(path) or package_of(path) in ("record", "processes", "models"):
            assert not storing.search(code_of(path).replace(".write_on(", "")), path


def test_the_engine_knows_no_statistics_and_leaves_processes_to_dask():
    for path in FILES:
        text = path.read_text()
        assert not re.search(r"os\.fork|os\._exit|prctl|multiprocessing|torch\.ops", text), path
        assert package_of(path) != "engine" or not re.search("import (torch|scipy)", text), path


def test_nothing_outside_their_package_names_the_analyses():
    for path in (path for path in FILES if package_of(path) != "analyses"):
        texts = {n.value for n in ast.walk(ast.parse(path.read_text())) if type(n) is ast.Constant}
        texts -= {"standard"} if "calendar" in path.read_text() else set()  # a CF calendar
        texts -= set(NAMES) if path.name == "layers.py" else set()  # the kinds of stored maps
        assert not texts & (set(NAMES) - {"map"}), path  # [map] is a workflow's own table


def test_no_two_classes_share_a_name():
    classes = [
        name for path in FILES for name in re.findall(r"^class (\w+)", path.read_text(), re.M)
    ]
    assert [name for name, times in Counter(classes).items() if times > 1] == []


def test_no_package_uses_anothers_private_names():
    def private(name):
        return name.startswith("_") and not name.startswith("__")

    defined, used = {}, []
    for path in FILES:
        assert not [parts for parts in imports(path) if private(parts[-1])], path
        for node in nodes(path):
            if isinstance(node, ast.FunctionDef):
                defined.setdefault(node.name, set()).add(package_of(path))
            elif isinstance(node, ast.Attribute) and private(node.attr):
                if isinstance(node.ctx, ast.Store):
                    defined.setdefault(node.attr, set()).add(package_of(path))
                used.append((package_of(path), node.attr))
    assert not [(at, name) for at, name in used if at not in defined.get(name, {at})]


def names(*classes):
    return {field.name for declaring in classes for field in fields(declaring)}


def flags(command):
    return {option.name for option in main.get_command(None, command).params}


def test_flag_key_argument_and_attribute_follow_from_an_options_declaration():
    every = names(Selection, MonitorOptions, *question_named("map").classes)
    assert every <= flags("map")
    assert every == {key.replace("-", "_") for key in keys_of("map")}
    for function, declared in (
        (pm25map.open_raster, names(Selection)),
        (pm25map.map_dependence, names(ReachOptions)),
        (pm25map.map_to_file, names(ReachOptions, Cluster)),
        (pm25map.fit_window, names(Preparation)),
    ):
        assert declared <= inspect.signature(function).parameters.keys()
        assert all(f"\n{name}\n" in function.__doc__ for name in declared)
    assert names(Selection, Preparation) <= flags("fit")
    assert names(Settings) <= pm25map.map_dependence(concentrations(16, 16)).attrs.keys()


def test_an_unknown_argument_is_named():
    with pytest.raises(TypeError, match=r"map_dependence.*detrnd"):
        pm25map.map_dependence(concentrations(16, 16), detrnd=True)


class Patches(BuiltIn):
    """A whole new process: all cells move as one, at a share of the steps that grows with range."""

    name = "patches"
    limits: ClassVar = {"range": (0.001, 1000)}
    priors: ClassVar = {"study": {"range": (1, 10)}}

    def simulate(self, parameters, lattice, steps, rng):
        self.check(parameters)
        noise = rng.random((steps, lattice.rows, lattice.columns))
        return np.where(
            rng.random((steps, 1, 1)) < parameters["range"] / 11, noise[:, :1, :1], noise
        )


@pytest.mark.usefixtures("brief_finishing")
def test_a_new_process_is_one_class_and_one_registration(monkeypatch, tmp_path):
    monkeypatch.setitem(catalogue.PROCESSES, "patches", f"{__name__}.Patches")
    process = pm25map.get_process("patches", "study")
    with pytest.raises(pm25map.InputError, match="between"):
        pm25map.get_process("patches", "study", bounds={"range": (1, 2000)})
    assert process.chi({"range": 3}, 1, 0, 0.9) is None  # and not another's formula
    recipe = pm25map.Recipe(window=4, sets=16, validation_sets=8, test_sets=8, epochs=1)
    pm25map.train(process, recipe, tmp_path / "e")
    pm25map.simulate_raster(process, size=(4, 4)).to_netcdf(tmp_path / "a.nc")
    fitted = run("fit", tmp_path / "a.nc", "--estimator", tmp_path / "e").stdout
    assert "patches by the neural" in fitted and "chi_fitted" not in fitted


def test_a_users_process_with_a_built_in_name_gets_no_formula():
    class Own(pm25map.Process):
        name, simulate = "gp", None

    about = pm25map.Recipe().metadata(Own({"range": (1, 2), "smoothness": (1, 2)}))
    assert catalogue.with_chi(about.process, about.prior) is None
