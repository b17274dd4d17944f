import csv
from typing import get_args

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from optlayers.recipes.diet import Data, Method, Model
from optlayers.recipes.foods import read_foods
from optlayers.recipes.studies.stigler import cheapest_diet
from tests.recipes.running import checkpoint, command, train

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


def test_prices_and_maxima_are_used(tmp_path):
    foods = [["a", "$2", 3, 1000], ["b", "$1.5", 1, 4000], ["c", "$0.5", 2, 2000]]
    needs = [["energy", "2 kcal", 2.5], ["iron (g)", 3, ""]]
    write(tmp_path / "foods.csv", ["Name", "Price", "Energy (kcal)", "iron_mg"], foods)
    write(tmp_path / "needs.csv", ["Nutrient", "Minimum", "Maximum"], needs)
    files = {"foods": tmp_path / "foods.csv", "requirements": tmp_path / "needs.csv"}
    best = linprog([2, 1.5, 0.5], [[-3, -1, -2], [-1, -4, -2], [3, 1, 2]], [-2, -3, 2.5])
    diet = cheapest_diet(read_foods(**files))
    assert diet.yearly_cost == pytest.approx(365 * best.fun)
    assert diet.maximum_prices[0] == pytest.approx(best.ineqlin.marginals[2]) and best.x[1] > 0

    data = Data(**files, samples=3, swing=0, noise=0)
    Model(instance=data.instance).begin(data)
    np.testing.assert_allclose(data.sets["test"]["best"][0], best.x, atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*the price is per")
@pytest.mark.parametrize(
    ("header", "price"),
    [("Price in EUR", 50), ("price_per_100g", 50), ("Preis/Portion", 50), ("Cost (p)", 0.5)],
)
def test_a_price_may_name_its_currency_and_amount(tables, header, price):
    write(tables["foods"], ["food", "energy", "iron", header], [["a", 1, 1, 50]])
    write(
        tables["requirements"], ["nutrient", "min", "max"], [["energy", 1, "Inf"], ["iron", 1, 2]]
    )
    foods = read_foods(**tables)
    assert (foods.prices.tolist(), foods.maximum.tolist()) == ([price], [np.inf, 2])


def test_unused_columns_are_named_and_impossible_maxima_refused(tables):
    write(tables["foods"], ["food", "energy", "iron", "price_1939"], [["a", 1, 1, 5]])
    with pytest.warns(UserWarning, match="columns left out: 'price_1939'|a dollar's worth"):
        assert read_foods(**tables).prices is None
    write(tables["foods"], ["food", "energy", "iron"], [["a", 1, 1]])
    write(tables["requirements"], ["nutrient", "min", "max"], [["energy", 1, 2], ["iron", 3, ""]])
    with pytest.raises(ValueError, match="within the maxima of 'energy'"):
        read_foods(**tables)


def history(path, features=(), gaps=()):
    """Twenty months, latest first. In month k, food j costs k + j/10."""
    rows = [
        [f"{2020 + k // 12}-{k % 12 + 1:02}", *(k ** (i + 1) % 7 for i in range(len(features)))]
        + ["" if (k, j) in gaps else k + j / 10 for j in range(4)]
        for k in range(20, 0, -1)
    ]
    return write(path, ["month", *features, *(f"price_{name}" for name in NAMES)], rows)


def test_dated_rows_are_split_in_time_or_else_with_a_warning(tmp_path, tables):
    days = history(tmp_path / "days.csv", ["feature_rain"])
    with pytest.warns(UserWarning, match="dated by 'month' but is split at random"):
        Data(**tables, train=days)
    sets = Data(**tables, train=days, split="time").sets
    months = [sets[part]["prices"][:, 0].tolist() for part in ("train", "validation", "test")]
    assert months == [list(range(1, 15)), [15, 16, 17], [18, 19, 20]]


def test_a_history_with_gaps_is_never_filled_from_the_future(tmp_path, tables, capsys):
    days = history(tmp_path / "days.csv", gaps=[(1, 2), (2, 2), (19, 0)])
    files = [f"--data.{name}={path}" for name, path in (tables | {"train": days}).items()]
    scores = train("diet", tmp_path / "run", *files, "--trainer.max_epochs", 1)["scores"]
    assert "rows 20-21: left out, as before any price for 'Rice'" in capsys.readouterr().err
    test = np.load(tmp_path / "run/test.npz")
    assert test["last_prices"][:, 0].tolist() == [17, 18, 18]
    assert test["prices"][:, 0].tolist() == [18, 18, 20]
    assert "last_prices" in scores

    assert command("predict", tmp_path / "run", "--input", days, "--out", tmp_path / "a.csv") == 0
    header, *rows = read(tmp_path / "a.csv")
    assert (header[0], rows[-1][0], len(rows)) == ("month", "2021-09", 18)
    assert not any("e-" in cell or cell.startswith("-") for row in rows for cell in row[1:])


def test_an_array_of_features_is_in_the_order_of_the_training_file(tmp_path, tables):
    days = history(tmp_path / "days.csv", ["wind", "rain"])
    files = [f"--data.{name}={path}" for name, path in (tables | {"train": days}).items()]
    result = train("diet", tmp_path / "run", *files, "--trainer.max_epochs", 0, "--data.test", days)
    assert "Training did not improve on the first weights" in result["verdict"]
    np.save(tmp_path / "days.npy", np.array([row[1:3] for row in read(days)[1:]], float))
    model = Model.restore(checkpoint(tmp_path / "run"))
    with pytest.warns(UserWarning, match="training file's order: 'wind', 'rain'"):
        from_array = model.read(tmp_path / "days.npy").fields["features"]
    np.testing.assert_array_equal(from_array, model.read(days).fields["features"])
