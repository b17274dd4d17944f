from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn

from optlayers.recipes.errors import InputError
from optlayers.recipes.studies.verification import bound, run


def maximum(network, lower, upper, c, exact):
    """By a mixed-integer program, which SciPy's `milp` solves; relaxed, it is the triangle LP."""
    z = cp.Variable(len(lower), bounds=[lower, upper])
    constraints = []
    *hidden, (W_out, bias_out) = (
        (m.weight.numpy(force=True), m.bias.numpy(force=True)) for m in network[::2]
    )
    for W, bias in hidden:
        ends = np.stack([W * lower, W * upper])
        low, high = ends.min(0).sum(1) + bias, ends.max(0).sum(1) + bias
        p, z, on = W @ z + bias, cp.Variable(len(W)), cp.Variable(len(W), integer=exact)
        constraints += [z >= 0, z >= p, on >= 0, on <= 1]
        constraints += [z <= cp.multiply(high, on), z <= p - cp.multiply(low, 1 - on)]
        lower, upper = low.clip(0), high.clip(0)
    return cp.Problem(cp.Maximize(c @ (W_out @ z + bias_out)), constraints).solve(solver=cp.SCIPY)


@pytest.mark.parametrize("widths", [(4, 6, 3), (3, 5, 5, 2)])
def test_the_bounds_are_ordered_around_the_exact_maximum(widths):
    torch.manual_seed(0)
    pairs = [(nn.Linear(*pair), nn.ReLU()) for pair in pairwise(widths)]
    network = nn.Sequential(*[module for pair in pairs for module in pair][:-1]).double()
    x, c = torch.randn(4, widths[0]).double(), torch.randn(4, widths[-1]).double()
    radius = torch.tensor([[0.0], [0.3], [1.0], [2.0]])
    found = {k: v.numpy() for k, v in bound(network, x - radius, x + radius, c).items()}
    questions = list(zip((x - radius).numpy(), (x + radius).numpy(), c.numpy(), strict=True))
    exact, triangle = (
        np.array([maximum(network, *q, e) for q in questions]) for e in (True, False)
    )

    chain = [found["attack"], exact, *(found[m] for m in ("semidefinite", "linear", "dual"))]
    assert np.diff([*chain, found["interval"]], axis=0).min() > -1e-5
    np.testing.assert_allclose(found["linear"], triangle, atol=1e-6)
    np.testing.assert_allclose(found["dual"], triangle, atol=2e-3)
    assert (found["semidefinite"] - triangle).min() < -1e-3


def test_other_networks_are_refused():
    network = nn.Sequential(nn.Linear(1, 1), nn.Tanh(), nn.Linear(1, 1))
    with pytest.raises(InputError, match="ReLU"):
        bound(network, [[0]], [[1]], [[1]])


def test_the_study_runs(tmp_path, capsys):
    run(tmp_path)
    out = capsys.readouterr().out
    interval, dual, linear, attack = (np.array(r.split()[1:], float) for r in out.split("\n")[2:6])
    assert np.diff([interval, dual, linear, attack], axis=0).min() >= 0
    assert "inf" not in out.split()
    assert (tmp_path / "report.png").exists()
