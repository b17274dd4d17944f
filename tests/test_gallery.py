"""Runs the gallery's scripts for a few training steps, and checks what each of them claims."""

import re
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest
import torch

SCRIPTS = sorted((Path(__file__).parent.parent / "docs" / "examples").glob("*.py"))


def portfolio(run):
    assert run.breaches["With the layer"] == 0 < run.breaches["Softmax, weak penalty"]


def controller(run):
    assert run.with_layer[run.STEPS] < run.with_layer[0] < run.with_network[run.STEPS]


def safety_filter(run):
    paths, crashed = run.results["With the layer"]
    assert crashed == run.crashes(paths) == 0 < run.results["A network alone"][1]


def shortest_path(run):
    (exact, _), (smoothed, routes) = run.results.values()
    assert smoothed[run.STEPS] < exact[run.STEPS] / 2
    assert torch.allclose(routes, routes.round(), atol=1e-3)


def transport(run):
    assert run.accuracy["With the layer"] > run.accuracy["Softmax"]


def denoising(run):
    assert run.errors["The layer"] < run.errors["A convolutional network"]
    assert run.models["The layer"].log_strength != 0


# Each script's check, and the steps after which it holds.
CLAIMS = {
    "portfolio": (portfolio, 20),
    "controller": (controller, 5),
    "safety_filter": (safety_filter, 3),
    "shortest_path": (shortest_path, 5),
    "transport": (transport, 40),
    "denoising": (denoising, 5),
}


@pytest.mark.filterwarnings("error::optlayers.SolveWarning", "error::optlayers.GradientWarning")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_example_shows_what_it_claims(script, tmp_path, monkeypatch):
    check, steps = CLAIMS[script.stem]
    code, changes = re.subn(r"(?m)^STEPS = \d+$", f"STEPS = {steps}", script.read_text("utf-8"))
    assert changes == 1
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    exec(compile(code, str(script), "exec"), names)
    plt.close(names["figure"])

    check(SimpleNamespace(**names))
    assert [file.name for file in tmp_path.iterdir()] == [f"{script.stem}.png"]
    assert plt.imread(f"{script.stem}.png").std() > 0
