"""Warnings of calls that are legal, but train nothing."""

import cvxpy as cp
import pytest
import torch

from optlayers import PDHG, ConvexLayer
from tests.support.layers import budget_layer, close, double, shift

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_a_column_of_scalars_beside_a_batch_warns_and_keeps_its_result():
    layer, points, totals = budget_layer(), torch.rand(4, 2), 2 + torch.rand(4, 1)
    for _ in range(2):
        with pytest.warns(UserWarning, match=r"'total' has the batch shape \(4, 1\).*squeeze\(1\)"):
            (found,) = layer(points, totals)
        close(found, shift(points, totals))


def test_every_pair_can_be_asked_for_without_a_warning():
    layer, points, totals = budget_layer(), torch.rand(4, 2), 2 + torch.rand(4, 1)
    close(layer(points[None], totals)[0], shift(points, totals))
    close(layer(points[:3], totals)[0], shift(points[:3], totals))
    close(torch.vmap(lambda total: layer(points, total)[0])(totals[:, 0]), shift(points, totals))


def cheapest(**options):
    x, cost, total = cp.Variable(3), cp.Parameter(3), cp.Parameter()
    budget = cp.sum(x) == total
    problem = cp.Problem(cp.Minimize(cost @ x), [x >= 0, budget])
    return ConvexLayer(problem, [cost, total], [x, budget.dual_variables[0]], **options)


def train(layer, cost, total, passes, output=0):
    for _ in range(passes):
        layer(cost, total)[output].square().sum().backward()


@pytest.mark.parametrize("backend", ["auto", PDHG(engine="torch")], ids=["direct", "general"])
def test_a_linear_program_warns_once_after_ten_passes_with_a_zero_gradient(backend):
    layer, cost = cheapest(backend=backend), double([1, 2, 3], grad=True)
    train(layer, cost, 1.0, 9)
    with pytest.warns(UserWarning, match="smoothing.*optlayers.decisions"):
        train(layer, cost, 1.0, 1)
    train(layer, cost, 1.0, 11)
    close(cost.grad, double([0, 0, 0]))


def test_a_linear_program_that_teaches_something_does_not_warn():
    layer, cost, total = cheapest(), double([1, 2, 3], grad=True), double(1, grad=True)
    train(layer, cost.detach(), total, 11)
    close(total.grad, double(22))
    for _ in range(3):  # the multiplier's gradient in the costs is not zero
        train(layer, cost, 1.0, 5)
        train(layer, cost, 1.0, 1, output=1)
    close(cost.grad, double([6, 0, 0]))
