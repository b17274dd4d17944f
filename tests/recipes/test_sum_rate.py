import numpy as np
import pytest
import torch
from scipy.io import savemat
from scipy.optimize import minimize

from optlayers.recipes.power_control import PowerControl
from optlayers.recipes.sum_rate import Data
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


def channels(count=30):
    random = np.random.default_rng(0)
    return random.uniform(0.3, 2, (count, 3, 3)) * np.where(np.eye(3), 1, 0.01)


def read(path, **options):
    return Data(train=path, validation=path, test=path, **options).sets["test"]


def test_channels_beyond_the_convex_form_are_named_and_may_be_left_out(tmp_path):
    gains = channels()
    gains[[2, 6, 7], 0, 1] = 5
    np.savez(tmp_path / "a.npz", gains=gains, estimates=gains)
    with pytest.warns(UserWarning, match="samples 3, 7-8: the convex form .* --data.exact_only"):
        assert len(read(tmp_path / "a.npz")["gains"]) == 30
    with pytest.warns(UserWarning, match="samples 3, 7-8: .* left out"):
        assert len(read(tmp_path / "a.npz", exact_only=True)["gains"]) == 27


@pytest.mark.filterwarnings("ignore:.*(complex|read as dB)")
@pytest.mark.parametrize(
    ("ending", "stored"),
    [
        ("", lambda gains: gains**0.5 * np.exp(1j)),
        ("", lambda gains: 10 * np.log10(gains)),
        ("_dB", lambda gains: 10 * np.log10(gains)),
        ("", lambda gains: np.moveaxis(gains, 0, -1)),
    ],
)
def test_channels_as_they_are_measured(tmp_path, ending, stored, recwarn):
    savemat(
        tmp_path / "a.mat", {name + ending: stored(channels()) for name in ("gains", "estimates")}
    )
    found = read(tmp_path / "a.mat")
    np.testing.assert_allclose(found["gains"], channels().reshape(30, 9))
    assert (found["weights"] == 1).all()


def test_signed_amplitudes_are_not_taken_for_decibels(tmp_path):
    amplitudes = np.random.default_rng(0).normal(size=(30, 3, 3))
    np.savez(tmp_path / "a.npz", gains=amplitudes, estimates=amplitudes)
    with pytest.raises(ValueError, match=r"negative power gain.*abs\(h\)\*\*2"):
        read(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("gains", "warning"),
    [
        (1e-10 * channels(), "SNR"),
        (channels() * np.tri(3), ""),
        (np.random.default_rng(0).exponential(size=(30, 3, 3)), "WMMSE"),
    ],
    ids=["faint", "zero cross gains", "rayleigh"],
)
def test_no_method_beats_the_reference(tmp_path, capsys, gains, warning):
    estimates = gains * np.random.default_rng(1).lognormal(0, 0.3, gains.shape)
    np.savez(tmp_path / "a.npz", gains=gains, estimates=estimates)
    options = ("--data.train", tmp_path / "a.npz", "--trainer.max_epochs", 1)
    result = train("sum-rate", tmp_path / "run", *options)
    assert warning in capsys.readouterr().err
    assert all(-1e-7 < score < 1 for score in result["scores"].values())
    shares = np.array([s for s in np.ndindex(21, 21, 21) if sum(s) == 20]) / 10
    test = np.load(tmp_path / "run/test.npz")["gains"].reshape(-1, 3, 3)
    on_a_grid = np.mean([max(sum_rate(p, G, np.ones(3)) for p in shares) for G in test])
    assert 1 - 1e-6 < result["best_sum_rate"] / on_a_grid < 1.01


def test_a_predicted_channel_beyond_the_convex_form_warns_and_keeps_the_budget():
    control = PowerControl([0.1, 0.1], [[0.5, 0.5]])
    gains, weights = torch.tensor([[[1, 0.5], [0.4, 1]]]).double(), torch.ones(1, 2).double()
    with pytest.warns(UserWarning, match="not exact"):
        assert control(gains, weights).sum().item() == pytest.approx(2)
