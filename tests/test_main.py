"""`python -m optlayers`."""

import pytest
import torch

from optlayers import __main__ as command
from optlayers._engines.cuda import driver


@pytest.fixture
def briefly(monkeypatch):
    """With only the kernels that other tests compile too."""
    monkeypatch.setattr(command, "SHAPES", command.SHAPES[:1])
    monkeypatch.setattr(command, "find_devices", lambda: {torch.device("cpu"): "a processor"})
    monkeypatch.setattr(driver, "is_installed", lambda: False)


def test_the_report_has_versions_and_a_row_for_each_check(briefly, capsys):
    assert command.main([]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert any(line.split() == ["torch", str(torch.__version__)] for line in lines)
    assert sum("64 x 20" in line for line in lines) == 6 and lines[-1] == "8 of 8 checks passed."


def test_a_wrong_result_or_an_error_fails_and_the_rest_go_on(briefly, monkeypatch, capsys):
    constraint, exact = command.SETS["orthant"]
    sets = {"wrong": (constraint, torch.abs), "empty": (lambda x: x <= x - 1, exact)}
    monkeypatch.setattr(command, "SETS", sets | {"right": (constraint, exact)})
    monkeypatch.setattr(command, "BACKENDS", {"auto": "auto"})
    assert command.main([]) == 1
    out = capsys.readouterr().out
    assert out.count("FAILED") == 2 and "SolveError" in out and "3 of 5 checks passed" in out


@pytest.mark.ptx
def test_the_gpu_kernels_are_written_without_a_gpu(tmp_path):
    assert command.main(["--ptx", str(tmp_path / "new")]) == 0
    files = list((tmp_path / "new").glob("*.ptx"))
    assert len(files) == 4 and all(".visible .entry" in file.read_text() for file in files)


def test_a_folder_that_cannot_be_made_is_named(tmp_path, capsys):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit):
        command.main(["--ptx", str(tmp_path / "file")])
    assert f"cannot write to {tmp_path / 'file'}" in capsys.readouterr().err
