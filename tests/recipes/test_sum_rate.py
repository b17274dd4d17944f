import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from optlayers.recipes.power_control import PowerControl
from tests.recipes.running import command, train


def sum_rate(powers, gains, weights, noise=0.1):
    own = gains.diagonal() * powers
    return weights @ np.log1p(own / (gains @ powers - own + noise))


def best_sum_rate(gains, weights):
    """By a local search on the powers themselves, which knows nothing of the convex form."""
    budget = {"type": "ineq", "fun": lambda powers: 2 - powers.sum()}
    start, bounds = np.full(len(weights), 0.5), [(0, 2)] * len(weights)
    found = minimize(
        lambda p: -sum_rate(p, gains, weights), start, bounds=bounds, constraints=budget, tol=1e-12
    )
    return -found.fun


def test_the_papers_instance(tmp_path, capsys):
    result = train("sum-rate-paper", tmp_path / "run")
    arguments = ("--input", tmp_path / "run/test.npz", "--out", tmp_path / "powers.npz")
    assert command("predict", tmp_path / "run", *arguments) == 0
    assert result["best_sum_rate"] == pytest.approx(1.89616156, abs=1e-7)
    powers = np.load(tmp_path / "powers.npz")["decisions"]
    np.testing.assert_allclose(powers, [[0.110301, 0.654689, 0.322330, 0.253650]], atol=1e-4)

    np.savez(tmp_path / "loud.npz", estimates=[np.eye(4) + 0.8], weights=[np.ones(4)])
    arguments = ("--input", tmp_path / "loud.npz", "--out", tmp_path / "loud.csv")
    assert command("predict", tmp_path / "run", *arguments) == 0
    assert "not exact for 1 of the 1 channels" in capsys.readouterr().err


def test_predict_gives_the_reported_score(tmp_path):
    random = np.random.default_rng(0)
    gains = random.uniform(0.3, 2, (100, 3, 3)) * np.where(np.eye(3), 1, 0.01)
    estimates = gains * random.lognormal([0.7, 0, -0.7], 0.3, gains.shape)
    weights = random.uniform(0.5, 1.5, (100, 3))
    np.savez(
        tmp_path / "train.npz", gains=gains[20:], estimates=estimates[20:], weights=weights[20:]
    )
    header = [f"{name}_{i}_{j}" for name in ("gain", "estimate") for i, j in np.ndindex(3, 3)]
    rows = np.hstack([field[:20].reshape(20, -1) for field in (gains, estimates, weights)])
    header += ["weight_0", "weight_1", "weight_2"]
    np.savetxt(tmp_path / "test.csv", rows, delimiter=",", header=",".join(header))
    files = ("--data.train", tmp_path / "train.npz", "--data.test", tmp_path / "test.csv")
    scores = train("sum-rate", tmp_path / "run", *files, "--data.batch_size", 16)["scores"]
    arguments = ("--input", tmp_path / "test.csv", "--out", tmp_path / "powers.npy")
    assert command("predict", tmp_path / "run", *arguments) == 0

    powers = np.load(tmp_path / "powers.npy")
    kept = [sum_rate(*s) / best_sum_rate(*s[1:]) for s in zip(powers, gains, weights, strict=False)]
    assert (powers >= 0).all()
    assert (powers.sum(1) <= 2 + 1e-12).all()
    assert scores["learned"] == pytest.approx(1 - np.mean(kept), abs=1e-7)
    assert scores["learned"] < scores["plug_in"]


def test_true_channels_beyond_the_convex_form_are_refused(tmp_path, capsys):
    strong = ("--data.links", 2, "--data.gains", "[[1, 0.9], [0.9, 1]]", "--data.samples", 10)
    assert command("train", "sum-rate", "--out", tmp_path, *strong) == 2
    assert "the convex form is not exact for 6 of the 6" in capsys.readouterr().err


def test_a_predicted_channel_beyond_the_convex_form_warns_and_keeps_the_budget():
    control = PowerControl([0.1, 0.1], [[0.5, 0.5]])
    gains, weights = torch.tensor([[[1, 0.5], [0.4, 1]]]).double(), torch.ones(1, 2).double()
    with pytest.warns(UserWarning, match="not exact"):
        assert control(gains, weights).sum().item() == pytest.approx(2)
