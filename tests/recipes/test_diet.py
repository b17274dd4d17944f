import csv
from typing import get_args

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from optlayers.recipes.diet import Data, Method, Model
from optlayers.recipes.foods import read_foods
from optlayers.recipes.studies.stigler import cheapest_diet
from tests.recipes.running import command, train

NAMES = ["=1+1", r"$\frac$ meal", "Rice", "Crème"]
CONTENTS, MINIMUM = np.array([[3, 1, 2, 0.5], [1, 4, 2, 3]]), np.array([2, 3])


def write(path, header, rows):
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    return path


def read(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.fixture
def tables(tmp_path):
    foods = zip(NAMES, *CONTENTS, strict=True)
    needs = zip(["energy", "iron"], MINIMUM, strict=True)
    return {
        "foods": write(tmp_path / "foods.csv", ["food", "energy", "iron"], foods),
        "requirements": write(tmp_path / "needs.csv", ["nutrient", "daily_minimum"], needs),
    }


def test_stiglers_diet_and_its_shadow_prices():
    diet = cheapest_diet(read_foods())
    assert diet.yearly_cost == pytest.approx(39.661732, abs=1e-5)
    dollars = [10.774458, 0.690783, 4.093269, 1.827796, 22.275426]
    np.testing.assert_allclose(365 * diet.spending[diet.spending > 0], dollars, atol=1e-5)
    prices = [0.0087651473, 0, 0.0317377134, 0, 0.0004002327, 0, 0.0163580327, 0, 0.0001441175]
    np.testing.assert_allclose(diet.shadow_prices, prices, rtol=1e-5)


def test_the_papers_config_buys_stiglers_diet(tmp_path):
    result = train("diet-paper", tmp_path)
    assert result["best_yearly_cost"] == pytest.approx(39.661732, abs=1e-5)
    assert result["scores"] == pytest.approx(dict.fromkeys(result["scores"], 0), abs=1e-6)


def test_the_study_keeps_a_users_names_as_text(tmp_path, tables, capsys):
    write(tables["foods"], ["food", "energy", "iron"], [[NAMES[0], 3, 1], [NAMES[1], 1, 4]])
    files = [f"--{name}={path}" for name, path in tables.items()]
    assert command("study", "stigler", *files, "--out", tmp_path / "study") == 0
    assert f"${365 * 12 / 11:.2f} a year" in capsys.readouterr().out
    assert [row[0] for row in read(tmp_path / "study/diet.csv")] == ["food", NAMES[1], "'=1+1"]
    assert (tmp_path / "study/report.png").exists()
    assert command("study", "stigler", "--out", tmp_path / "study") == 2


def test_predict_gives_the_reported_score(tmp_path, tables):
    random = np.random.default_rng(0)
    features = random.normal(size=(200, 2))
    prices = np.exp(random.normal(features @ random.normal(size=(2, 4)), 0.2))
    header = ["feature_wind", "feature_rain", *(f"price_{name}" for name in NAMES)]
    rows = np.hstack([features, prices])
    tables["train"] = write(tmp_path / "train.csv", header, rows[30:])
    tables["test"] = write(tmp_path / "test.csv", header[::-1], rows[:30, ::-1])
    files = [f"--data.{name}={path}" for name, path in tables.items()]
    scores = train("diet", tmp_path / "run", *files, "--trainer.max_epochs", 5)["scores"]
    arguments = ("--input", tables["test"], "--out", tmp_path / "diets.csv")
    assert command("predict", tmp_path / "run", *arguments) == 0

    header, *rows = read(tmp_path / "diets.csv")
    diets = np.array(rows, dtype=float)
    least = [linprog(c, -CONTENTS, -MINIMUM).fun for c in prices[:30]]
    assert header == ["'=1+1", *NAMES[1:]]
    assert (diets @ CONTENTS.T >= MINIMUM - 1e-6).all()
    regret = np.mean((prices[:30] * diets).sum(1) / least - 1)
    assert scores["learned"] == pytest.approx(regret, abs=1e-6)


@pytest.mark.parametrize("method", get_args(Method))
def test_every_method_lowers_the_regret_of_mean_prices(tables, method):
    torch.manual_seed(0)
    data = Data(**tables, samples=100)
    model = Model(instance=data.instance, method=method, perturbations=4)
    model.begin(data)
    model.weight.data[:-1] = 0
    before = model.evaluate(model, data.sets["train"])
    optimizer = torch.optim.Adam(model.parameters(), 0.03)
    for _ in range(12):
        optimizer.zero_grad()
        model.loss(data.sets["train"]).mean().backward()
        optimizer.step()
    assert model.evaluate(model, data.sets["train"]) < before / 2
