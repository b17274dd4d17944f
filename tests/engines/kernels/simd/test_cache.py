"""Compiled kernels are kept, and work even where they cannot be."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import optlayers
from optlayers._engines.kernels.simd import cache
from optlayers._engines.kernels.simd.compiler import entry
from optlayers._engines.kernels.simd.spans import spans


def double(values):
    span = spans(values)
    span[0] *= 2


def run_afresh():
    values, compiled = np.array([21.0]), entry(double)
    compiled(values)
    assert values[0] == 42
    return sum(compiled.stats.cache_hits.values())


@pytest.fixture(autouse=True)
def forgetful(monkeypatch):
    monkeypatch.setattr(cache.Cache, "announced", False)
    monkeypatch.setattr(cache, "cache_folder", cache.cache_folder.__wrapped__)


def test_only_the_first_run_compiles_and_says_so(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("OPTLAYERS_CACHE_DIR", str(tmp_path))
    assert [run_afresh(), run_afresh()] == [0, 1]
    (message,) = caplog.messages
    assert "compiling" in message
    assert str(tmp_path) in message


def test_runs_with_nowhere_to_write(tmp_path, monkeypatch, caplog):
    (tmp_path / "file").touch()
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path / "file" / "folder")
    assert run_afresh() == 0
    assert "OPTLAYERS_CACHE_DIR" in caplog.text


def test_a_damaged_file_is_compiled_anew(tmp_path, monkeypatch):
    monkeypatch.setenv("OPTLAYERS_CACHE_DIR", str(tmp_path))
    run_afresh()
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(b"damaged")
    assert [run_afresh(), run_afresh()] == [0, 1]


def test_editing_anything_that_the_kernels_are_made_of_recompiles_them(tmp_path, monkeypatch):
    package, ignore = tmp_path / "optlayers", shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(optlayers.__file__).parent, package, ignore=ignore)
    kernels = package / "_engines" / "kernels"
    monkeypatch.setenv("OPTLAYERS_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "_KERNELS", kernels)
    # Every module that defines a kernel, and every module of ours that those import.
    sources = {path for path in kernels.rglob("*.py") if "simd.compiler" in path.read_text()}
    for path in list(sources):
        for module in re.findall(r"^from (optlayers\S*) import", path.read_text(), re.MULTILINE):
            sources |= set(tmp_path.glob(module.replace(".", "/") + ".py"))
    assert {"constants.py", "ldl.py", "lanes.py", "power.py"} <= {path.name for path in sources}
    assert [run_afresh(), run_afresh()] == [0, 1]
    for path in sources:
        path.write_text(path.read_text() + "# edited\n")
        assert run_afresh() == 0, path
