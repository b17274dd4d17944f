"""Whatever a release stored opens, and gives the outputs that it gave then."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.stored.samples import RECIPES, SAMPLES, predict, train

FOLDERS = sorted(Path(__file__).parent.glob("format-*"))
OUTPUTS = {folder: torch.load(folder / "outputs.pt", weights_only=True) for folder in FOLDERS}
FILES = [(folder, name) for folder, outputs in OUTPUTS.items() for name in outputs]
each_folder = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


@pytest.mark.parametrize(("folder", "name"), FILES, ids=lambda part: getattr(part, "name", part))
def test_a_pickle_gives_its_outputs(folder, name):
    found = SAMPLES[name][1](pickle.loads((folder / f"{name}.pickle").read_bytes()))
    # A fixed number of steps is one exact function; a solve is right only to its tolerance.
    tolerance = 1e-9 if name.startswith(("steps", "learned")) else 1e-5
    torch.testing.assert_close(found, OUTPUTS[folder][name], rtol=tolerance, atol=tolerance)


@each_folder
@pytest.mark.parametrize("name", RECIPES)
def test_a_checkpoint_gives_its_decisions(folder, name, tmp_path):
    found = predict(folder / name, tmp_path / "decisions.npy")
    np.testing.assert_allclose(found, np.load(folder / name / "decisions.npy"), atol=1e-6)


@each_folder
@pytest.mark.parametrize("name", RECIPES)
def test_a_config_repeats_its_run(folder, name, tmp_path):
    train(name, tmp_path, "--config", folder / name / "config.yaml")
    then, now = (
        json.loads((run / "metrics.json").read_text()) for run in (folder / name, tmp_path)
    )
    for method, score in then["scores"].items():
        assert now["scores"][method] == pytest.approx(score, rel=1e-4), method
