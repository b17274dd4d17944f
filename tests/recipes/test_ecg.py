import cvxpy as cp
import numpy as np
import pytest
import torch
from sklearn.mixture import GaussianMixture

from optlayers.recipes._sensing.mixture import Mixture, fit_gaussians
from optlayers.recipes._sensing.refiner import correcting_layer, correcting_squares
from optlayers.recipes.ecg import Data, Model
from tests.recipes.running import command, train

SMALL = ("--data.window", 16, "--data.measurements", 6, "--model.width", 8, "--model.rounds", 1)
SMALL += ("--model.components", 12)


def test_predict_gives_the_reported_decibels(tmp_path):
    short = ("--trainer.max_epochs", 1, "--trainer.limit_train_batches", 10)
    scores = train("ecg", tmp_path / "run", *SMALL, *short)["scores"]
    test = tmp_path / "run/test.npz"
    assert command("predict", tmp_path / "run", "--input", test, "--out", tmp_path / "x.npy") == 0
    true = np.load(test)["signals"]
    ratio = np.sum(true**2) / np.sum((np.load(tmp_path / "x.npy") - true) ** 2)
    assert scores["learned"] == pytest.approx(10 * np.log10(ratio))
    assert scores["learned"] > scores["total_variation"] + 3
    assert scores["learned_admm_steps"] > scores["plain_admm_steps"]


def test_no_set_sees_any_of_another(tmp_path):
    signal = np.random.default_rng(0).normal(size=3000)
    np.savetxt(tmp_path / "a.csv", signal, header="'MLII' (mV)", comments="")
    signal[2100:] += 1
    np.savetxt(tmp_path / "b.csv", np.column_stack([np.arange(3000) / 250, signal]))
    with pytest.warns(UserWarning, match="taken from|left out as the time"):
        a, b = (Data(recording=tmp_path / f"{name}.csv", rate=250).sets for name in "ab")
    assert torch.equal(a["train"]["signals"], b["train"]["signals"])
    assert a["test"]["signals"].shape == (600 * 180 // 250 // 64, 64)


def test_the_score_is_the_same_in_any_units(tmp_path):
    random = np.random.default_rng(0)
    signals, matrix = random.normal(size=(60, 12)).cumsum(1), random.normal(size=(5, 12))
    measured, scores = random.normal(signals @ matrix.T, 0.1), []
    for volts, gain in ((1, 1), (1e-6, 1e3)):
        arrays = {"signals": volts * signals, "measurements": volts * gain * measured}
        np.savez(path := tmp_path / f"{gain}.npz", matrix=gain * matrix, **arrays)
        data = Data(train=path, matrix=path)
        (model := Model(instance=data.instance)).begin(data)
        scores.append(model.evaluate(model, data.sets["test"]))
    assert scores[0] == pytest.approx(scores[1], rel=1e-6)
    assert scores[0] < 0.2


@pytest.mark.parametrize("second", [cp.abs, cp.square])
def test_a_correction_minimizes_its_stated_cost(second):
    A, b = torch.randn(4, 9).double(), torch.randn(1, 4).double()
    weights = [torch.rand(1, 9 - order).double() for order in (1, 2, 3)]
    correct = correcting_layer(A, "auto") if second is cp.abs else correcting_squares(A)
    d, cost = cp.Variable(9), 0
    for order, (w, atom) in enumerate(zip(weights, (cp.square, second, cp.square), strict=True), 1):
        cost += w[0].numpy() @ atom(np.diff(np.eye(9), order, axis=0) @ d)
    cp.Problem(cp.Minimize(cp.sum_squares(A.numpy() @ d - b[0].numpy()) + cost)).solve("CLARABEL")
    np.testing.assert_allclose(correct(b, *weights)[0][0], d.value, atol=1e-5)


def test_the_mixture_finds_the_component_that_a_signal_came_from():
    """Each signal lies on one of two lines, which two measurements tell apart and one fixes."""
    lines, A = torch.randn(2, 6).double(), torch.randn(2, 6).double()
    signals = (2 + torch.rand(400, 1)) * lines[torch.arange(400) % 2]
    mixture = Mixture(2, 6, 12).double()
    mixture.fit(signals, A, 1e-3, seed=0)
    torch.testing.assert_close(mixture(signals @ A.T), signals, atol=0.02, rtol=0)


def test_the_mixture_is_fitted_as_scikit_learn_fits_it():
    random = np.random.default_rng(0)
    points = np.vstack([random.normal(0, 1, (600, 3)), random.normal(2, [0.3, 1, 2], (400, 3))])
    weights, means, covariances = fit_gaussians(torch.tensor(points), 2, seed=0)
    other = GaussianMixture(2, tol=1e-9, max_iter=1000, means_init=means.numpy(), random_state=0)
    other.fit(points)
    np.testing.assert_allclose(weights, other.weights_, atol=0.005)
    np.testing.assert_allclose(means, other.means_, atol=0.01)
    np.testing.assert_allclose(covariances, other.covariances_, atol=0.02)
