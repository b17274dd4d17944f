"""Ill-conditioned problems, on which a small residual does not show that x is right."""

import cvxpy as cp
import pytest
import torch

from optlayers import ConvexLayer
from tests.support.closed_forms import minimize


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


@pytest.mark.parametrize("orders", [5, 7, 8])
def test_least_squares_with_a_small_residual(orders):
    U, _, V = torch.linalg.svd(randn(64, 8, 4), full_matrices=False)
    design = U * torch.logspace(0, -orders, 4, dtype=torch.float64) @ V
    target = design @ randn(64, 4, 1) + 10.0**-orders * randn(64, 8, 1)
    x, A, b = cp.Variable(4), cp.Parameter((8, 4)), cp.Parameter(8)
    (found,) = ConvexLayer(minimize(cp.sum_squares(A @ x - b)), [A, b], [x])(design, target[..., 0])
    exact = torch.linalg.lstsq(design, target, driver="gels").solution[..., 0]
    assert ((found - exact).abs().amax(1) <= 1e-6 * exact.abs().amax(1)).all()


@pytest.mark.parametrize("offset", [1e9, 1e11])
def test_costs_with_an_offset_that_the_budget_cancels(offset):
    x, cost = cp.Variable(6), cp.Parameter(6)
    layer = ConvexLayer(minimize(cost @ x, x >= 0, cp.sum(x) == 1), [cost], [x])
    ranks = randn(8, 6).argsort(1).double()
    torch.testing.assert_close(layer(ranks + offset)[0], (ranks == 0).double(), atol=1e-6, rtol=0)
