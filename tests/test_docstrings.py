"""Every public name says what it takes and gives, and its examples run."""

import doctest
import inspect
import re

import pytest

import pm25map
import pm25map.accessor

NAMES = [
    name
    for name in pm25map.__all__
    if name == "Pm25mapError" or not name.endswith(("Error", "Warning"))
]


def run_examples(documented, names):
    """The names that the examples leave behind."""
    text, report = inspect.getdoc(documented), []
    test = doctest.DocTestParser().get_doctest(text, names, documented.__name__, None, None)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    outcome = runner.run(test, out=report.append, clear_globs=False)
    assert outcome.attempted and not outcome.failed, "".join(report)
    return test.globs


@pytest.fixture(scope="module")
def shared():
    return run_examples(pm25map, {})


@pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")
@pytest.mark.parametrize("name", [*NAMES, "accessor"])
@pytest.mark.usefixtures("brief_finishing", "coarse_figures")
def test_the_examples_run(name, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(getattr(pm25map, name), shared)


@pytest.mark.parametrize("name", sorted({*NAMES} - {"Flag", "Pm25mapError"}))
def test_each_parameter_and_the_result_are_described(name):
    public = getattr(pm25map, name)
    _, *parts = re.split(r"^(\w+)\n-+\n", inspect.getdoc(public), flags=re.MULTILINE)
    sections, signature = dict(zip(parts[::2], parts[1::2], strict=True)), inspect.signature(public)
    entries = re.findall(r"^\S.*", sections["Parameters"], re.MULTILINE)
    described = [word.lstrip("*") for entry in entries for word in entry.split(", ")]
    assert sorted(described) == sorted(signature.parameters)
    if inspect.isfunction(public) and signature.return_annotation is not None:
        assert re.match(r"\S.*\n    \S", sections["Returns"])
