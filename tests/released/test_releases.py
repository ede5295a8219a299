"""What users wrote and stored against each release still works. The folders are never edited."""

import json
import os
import runpy
import shutil
import sys
from pathlib import Path

import pytest

from pm25map.cli import main

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/program.py"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


@each_release
def test_the_program_runs_on_the_stored_files(release, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(release, tmp_path / "copy"))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    runpy.run_path("program.py")
    assert Path("results", "windows.png").exists()


@each_release
def test_every_flag_is_kept(release):
    for name, flags in json.loads((release / "flags.json").read_text()).items():
        options = main.get_command(None, name).params
        assert set(flags) <= {flag for own in options for flag in (*own.opts, *own.secondary_opts)}
