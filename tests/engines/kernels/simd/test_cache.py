"""Compiled kernels are kept, work even where they cannot be, and are never served damaged."""

import contextlib
import os
import shutil
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest

import optlayers
from optlayers._engines.kernels import entries
from optlayers._engines.kernels.simd import cache
from optlayers._engines.kernels.simd.compiler import entry
from optlayers._engines.kernels.simd.spans import spans


def double(values):
    span = spans(values)
    span[0] *= 2


def run_afresh(dtype=float):
    """Double a number as a new process would, and count the hits in the cache."""
    values, compiled = np.array([21], dtype), entry(double)
    compiled(values)
    assert values[0] == 42
    return sum(compiled.stats.cache_hits.values())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache.Cache, "announced", False)
    monkeypatch.setattr(cache, "cache_folders", lambda: [tmp_path / "cache"])
    return tmp_path / "cache"


@contextlib.contextmanager
def largest_file(size):
    """Stands for a disk that is nearly full."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_only_the_first_run_compiles_and_says_so(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(cache.Cache, "announced", False)
    monkeypatch.setenv("OPTLAYERS_CACHE_DIR", str(tmp_path))
    assert [run_afresh(), run_afresh()] == [0, 1]
    (message,) = caplog.messages
    assert "compiling" in message
    assert str(tmp_path) in message


def test_runs_with_nowhere_to_write(folder, caplog):
    folder.touch()
    assert run_afresh() == 0
    assert "OPTLAYERS_CACHE_DIR" in caplog.text


def test_a_second_folder_serves_where_the_first_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(cache, "cache_folders", lambda: [tmp_path / "file", tmp_path / "spare"])
    assert [run_afresh(), run_afresh()] == [0, 1]


@pytest.mark.parametrize("kept", [0, 20, 1000])
def test_a_file_that_was_cut_short_is_compiled_anew(folder, kept):
    run_afresh()
    (file,) = folder.iterdir()
    file.write_bytes(file.read_bytes()[:kept])
    assert [run_afresh(), run_afresh()] == [0, 1]


def stamp(values):
    spans(values)[0] *= 1234.567


def test_code_that_has_changed_on_disk_is_compiled_anew(folder):
    entry(stamp)(np.ones(1))
    (file,) = folder.iterdir()
    constant = np.float64(1234.567).tobytes()
    assert constant in file.read_bytes()
    file.write_bytes(file.read_bytes().replace(constant, bytes(8)))
    entry(stamp)(values := np.ones(1))
    assert values[0] == 1234.567


def test_the_code_of_another_signature_is_never_served(folder):
    run_afresh(float), run_afresh(int)
    first, second = folder.iterdir()
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1]), second.write_bytes(contents[0])
    assert [run_afresh(float), run_afresh(int), run_afresh(float)] == [0, 0, 1]


def take_first(values, pair):
    spans(values)[0] = pair.first


def test_named_tuples_with_other_fields_get_other_code(folder):
    for fields, expected in (("first second", 1), ("second first", 2)):
        entry(take_first)(values := np.zeros(1), namedtuple("Pair", fields)(1.0, 2.0))
        assert values[0] == expected


def test_a_full_disk_leaves_no_part_of_a_file(folder):
    with largest_file(3000):
        assert run_afresh() == 0
    assert not list(folder.iterdir())
    assert [run_afresh(), run_afresh()] == [0, 1]


def test_the_key_covers_every_file_of_the_solver_and_none_that_only_calls_it():
    names = {path.name for path in cache.sources(Path(entries.__file__))}
    assert {"constants.py", "ldl.py", "lanes.py", "power.py", "newton.py", "compiler.py"} <= names
    assert not names & {"engine.py", "stages.py", "threads.py", "layer.py"}


def test_editing_anything_that_a_kernel_is_made_of_recompiles_it(folder, tmp_path, monkeypatch):
    package, ignore = tmp_path / "optlayers", shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(optlayers.__file__).parent, package, ignore=ignore)
    monkeypatch.setattr(cache, "_PACKAGE", package)
    assert [run_afresh(), run_afresh()] == [0, 1]
    # This file imports `entries`, and through it all of these but the last.
    edits = {"_conic/constants.py": 0, "_engines/kernels/linalg/ldl.py": 0, "layer.py": 1}
    for name, hits in edits.items():
        (package / name).write_text((package / name).read_text() + "# edited\n")
        assert run_afresh() == hits, name


WITHOUT_JIT = """
import cvxpy as cp, torch
from optlayers import ConvexLayer
x, p = cp.Variable(30), cp.Parameter(30)
layer = ConvexLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [x >= 0]), [p], [x])
points = torch.randn(8, 30, requires_grad=True)
(found,) = layer(points)
found.sum().backward()
assert torch.allclose(found, points.relu(), atol=1e-5)
assert torch.allclose(points.grad, (points > 0).float(), atol=1e-5)
"""


def test_solves_when_numbas_compiler_is_switched_off():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-c", WITHOUT_JIT], env=environment, check=True)
