import numpy as np
import pytest
import torch
from scipy.optimize import linprog, minimize

from optlayers.recipes._wireless.classical import best_known, greedy, wmmse
from optlayers.recipes._wireless.network import LinkNetwork
from optlayers.recipes._wireless.step import ConvexStep, tangent_prices
from tests.recipes.running import command, train

SMALL = ("--data.links", 4, "--data.samples", 200, "--trainer.max_epochs", 4)
GAINS = np.random.default_rng(0).exponential(size=(12, 4, 4))


def bits(gains, powers, noise=1):
    own = np.einsum("...ii,...i->...i", gains, powers)
    return np.log2(1 + own / (np.einsum("...ij,...j->...i", gains, powers) - own + noise))


def predict(run, source):
    assert command("predict", run, "--input", source, "--out", run / "powers.npy") == 0
    return np.load(run / "powers.npy")


def test_predict_gives_the_reported_rate_in_the_users_units(tmp_path):
    np.savez(
        tmp_path / "a.npz", gains=1e-10 * np.random.default_rng(0).exponential(size=(200, 4, 4))
    )
    options = ("--data.train", tmp_path / "a.npz", "--data.noise", 2e-11, "--data.cap", 0.2)
    result = train("rayleigh", tmp_path / "run", *SMALL, *options)
    powers = predict(tmp_path / "run", tmp_path / "run/test.npz")
    gains = np.load(tmp_path / "run/test.npz")["gains"].reshape(-1, 4, 4)
    assert ((powers >= 0) & (powers <= 0.2)).all()
    assert result["scores"]["learned"] == pytest.approx(bits(gains, powers, 2e-11).sum(1).mean())
    assert result["scores"]["best_known"] >= result["scores"]["learned"] > result["before_training"]


def test_no_rate_is_missed_and_hopeless_channels_are_named(tmp_path, capsys):
    result = train("minimum-rates", tmp_path, *SMALL)
    assert result["rate_missed"]["learned"] == 0 < result["rate_missed"]["penalty_network"]
    gains = GAINS * np.where(np.eye(4), 2, 1)
    np.savez(tmp_path / "new.npz", gains=gains)
    powers = predict(tmp_path, tmp_path / "new.npz")

    ratio, own = 2**0.25 - 1, gains * np.eye(4)
    programs = (
        linprog([0] * 4, M, [-ratio] * 4, bounds=(0, 1)) for M in ratio * (gains - own) - own
    )
    possible = np.array([program.success for program in programs])
    assert 0 < possible.sum() < len(gains)
    assert np.isnan(powers[~possible]).all()
    assert (bits(gains, powers)[possible] >= 0.25).all()
    assert f"{np.argmin(possible) + 1}" in capsys.readouterr().err.split("new.npz")[1]


def test_wmmse_reaches_a_local_maximum_and_the_best_known_is_no_worse():
    gains = torch.tensor(GAINS)
    found = wmmse(gains, torch.ones(12, 4).double()).numpy()
    for G, p in zip(GAINS, found, strict=True):
        polished = minimize(lambda p, G=G: -bits(G, p).sum(), p, bounds=[(0, 1)] * 4)
        assert bits(G, p).sum() == pytest.approx(-polished.fun, abs=1e-3)
    best = bits(GAINS, best_known(gains).numpy()).sum(1)
    for powers in (found, greedy(gains).numpy()):
        assert (best >= bits(GAINS, powers).sum(1) - 1e-12).all()


def test_a_step_at_tangent_prices_never_lowers_the_sum_rate():
    gains, start = torch.tensor(100 * GAINS), torch.rand(12, 4).double()
    powers = ConvexStep(4)(gains, tangent_prices(gains, start))
    assert (
        bits(100 * GAINS, powers.numpy()).sum(1) > bits(100 * GAINS, start.numpy()).sum(1)
    ).all()


def test_the_network_does_not_care_how_links_are_numbered():
    network, order = LinkNetwork(3, 8).double(), [2, 0, 3, 1]
    for weight in network.heads.parameters():
        torch.nn.init.normal_(weight)
    gains = torch.tensor(GAINS)
    torch.testing.assert_close(network(gains[:, order][:, :, order]), network(gains)[:, order])
