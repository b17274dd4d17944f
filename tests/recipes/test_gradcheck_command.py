import sys

import pytest

from optlayers.recipes.command import main

SOURCE = """\
import torch
from neighbour_of_checks import x

def right():
    return torch.atan2, (x, x.flip(0))

def wrong():
    return (lambda x: x * x.detach()), x

def broken():
    raise KeyError("no such weights")

def bare():
    return torch.sin
"""


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "neighbour_of_checks.py").write_text("import torch; x = torch.arange(1.0, 5)")
    (tmp_path / "checks.py").write_text(SOURCE)
    return tmp_path / "checks.py"


def test_the_exit_code_follows_the_report(file, capsys):
    plot = file.with_name("steps.png")
    assert main(["gradcheck", f"{file}:right", "--order", "2", "--plot", str(plot)]) == 0
    assert "gradcheck passed" in capsys.readouterr().out and plot.exists()
    assert main(["gradcheck", f"{file}:wrong"]) == 1
    assert "WRONG" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("ending", "words"),
    [
        ("", "expected FILE.py:NAME"),
        ("x:right", "there is no file"),
        (":absent", "defines no function absent"),
        (":bare", "must return a layer and its inputs"),
        (":broken", "line 11: KeyError"),
    ],
)
def test_a_mistake_is_one_line(file, capsys, ending, words):
    assert main(["gradcheck", f"{file}{ending}"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
