"""Data as a network gives it: with rounding errors for zeros, and sums that nearly agree."""

import math
import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch

from optlayers import ConvexLayer, Status
from optlayers._engines.repair import Repair
from tests.support.closed_forms import assert_follows, minimize


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def projection(rows):
    u, G, point, h = cp.Variable(2), cp.Parameter((rows, 2)), cp.Parameter(2), cp.Parameter(rows)
    return ConvexLayer(minimize(cp.sum_squares(u - point), G @ u <= h), [G, point, h], [u])


@pytest.mark.parametrize("tiny", [1e-14, math.cos(math.pi / 2), 1e-30])
def test_noise_for_a_zero_in_a_constraint(tiny):
    def formula(G, point, h):
        return [point - (G @ point - h).relu() * G[0] / G.square().sum()]

    G, points = double([[[tiny, 1.0]]] * 3), double([[1, 2], [1, -2], [-0.5, 0.8]])
    assert_follows(projection(1), formula, G, points, double([[0.3]] * 3))


@pytest.mark.parametrize("tiny", [1e-13, 1e-16])
def test_a_slack_row_of_noise_has_no_gradient(tiny):
    G, point, h = double([[[-tiny, tiny], [3, 1]]]), double([[-0.75, -3.75]]), double([[2, 2]])
    assert_follows(projection(2), lambda G, point, h: [point], G, point, h)


def test_a_layer_solves_what_another_gives_it():
    z, copy = cp.Variable(20), cp.Variable((20, 20))
    W, b, x = cp.Parameter((20, 20)), cp.Parameter(20), cp.Parameter(20)
    problem = minimize(cp.sum_squares(z - copy @ x - b), z >= 0, copy == W)
    layer, found = ConvexLayer(problem, [W, b, x], [z]), randn(32, 20)
    expected = found
    for _ in range(2):
        weight, bias = 1e-3 * randn(20, 20), 1e-3 * randn(20)
        (found,), expected = layer(weight, bias, found), (expected @ weight.T + bias).relu()
    torch.testing.assert_close(found, expected, atol=1e-9, rtol=0)


def test_a_dead_feature_disturbs_no_other():
    design = torch.linalg.qr(randn(12, 4)).Q * double([1e-16, 1, 1, 1])
    x, y = cp.Variable(4), cp.Parameter(12)
    problem = minimize(cp.sum_squares(design.numpy() @ x - y) / 2 + 0.2 * cp.norm1(x))
    layer = ConvexLayer(problem, [y], [x])
    assert_follows(layer, lambda y: [torch.nn.functional.softshrink(y @ design, 0.2)], randn(4, 12))


def test_least_squares_on_a_sine_basis():
    basis = np.sin(np.pi * np.outer(np.linspace(0, 1, 50), [1, 2, 3, 4]))  # its last row is 1e-16
    x, y = cp.Variable(4), cp.Parameter(50)
    layer = ConvexLayer(minimize(cp.sum_squares(basis @ x - y)), [y], [x])
    assert_follows(layer, lambda y: [double(np.linalg.pinv(basis)) @ y], randn(4, 50))


def ring():
    incidence = np.eye(6) - np.roll(np.eye(6), 1, axis=0)
    flow, demand = cp.Variable(6), cp.Parameter(6)
    problem = minimize(cp.sum_squares(flow), incidence @ flow == demand)
    return ConvexLayer(problem, [demand], [flow]), double(np.linalg.pinv(incidence))


@pytest.mark.parametrize("total", [1e-15, 1e-12, 1e-9])
def test_demands_that_nearly_sum_to_zero(total):
    layer, inverse = ring()

    def balanced(demand):
        return layer(demand - demand.mean(-1, keepdim=True) + total / 6)

    assert_follows(balanced, lambda demand: [inverse @ demand], randn(8, 6))


def test_demands_that_do_not_sum_to_zero_are_infeasible():
    demand = randn(8, 6)
    solution = ring()[0].solve(demand - demand.mean(-1, keepdim=True) + 1e-4)
    assert (solution.status == Status.INFEASIBLE).all()


def test_float32_marginals_need_no_repair(monkeypatch):
    plan, rows, columns, cost = cp.Variable((4, 4)), cp.Parameter(4), cp.Parameter(4), randn(4, 4)
    objective = cp.sum(cp.multiply(cost.numpy(), plan) - cp.entr(plan))
    problem = minimize(objective, cp.sum(plan, axis=1) == rows, cp.sum(plan, axis=0) == columns)
    layer, kernel = ConvexLayer(problem, [rows, columns], [plan]), (-cost).exp()

    def sinkhorn(a, b):
        right = torch.ones_like(b)
        for _ in range(200):
            left = a.softmax(0) / (kernel @ right)
            right = b.softmax(0) / (left @ kernel)
        return [left[:, None] * kernel * right]

    def transport(a, b):
        return layer(a.softmax(-1), b.softmax(-1))

    monkeypatch.delattr(Repair, "answers")
    assert_follows(transport, sinkhorn, torch.randn(6, 4), torch.randn(6, 4), tolerance=1e-5)


def test_an_equality_repeated_in_float32_counts_once():
    x, p, A, b = cp.Variable(5), cp.Parameter(5), cp.Parameter((2, 5)), cp.Parameter(2)
    layer = ConvexLayer(minimize(cp.sum_squares(x - p), A @ x == b), [p, A, b], [x])

    def twice(p, row):
        return layer(p, torch.stack([row, 0.7 * row], 1), torch.tensor([1.0, 0.7]))

    def formula(p, row):
        return [p - (row @ p - 1) * row / (row @ row)]

    assert_follows(twice, formula, torch.randn(16, 5), torch.randn(16, 5), tolerance=1e-5)


@pytest.mark.parametrize(
    ("penalty", "slope"), [(cp.norm1, torch.sign), (cp.norm, lambda p: p / p.norm())]
)
def test_a_weight_of_zero_has_its_slope_to_the_right(penalty, slope):
    x, p, weight = cp.Variable(3), cp.Parameter(3), cp.Parameter(nonneg=True)
    problem = minimize(cp.sum_squares(x - p) / 2 + weight * penalty(x))
    layer, point = ConvexLayer(problem, [p, weight], [x]), double([1.5, -0.7, 0.4])
    found = torch.autograd.functional.jacobian(lambda w: layer(point, w)[0], double(0.0))
    torch.testing.assert_close(found, -slope(point))


def test_noise_for_a_zero_beside_a_fractional_power():
    x, p, gains = cp.Variable(6), cp.Parameter(6), randn(128, 6)
    layer = ConvexLayer(minimize(cp.sum(cp.power(cp.abs(x), 1.5)) - p @ x), [p], [x])
    gains[:, 4:] = 1e-17
    assert_follows(layer, lambda p: [p * p.abs() / 2.25], gains)


@pytest.mark.parametrize("approx", [True, False])
def test_a_slope_that_rises_steeply_from_zero_is_right_or_reported(approx):
    x, p, gains = cp.Variable(6), cp.Parameter(6), randn(16, 6)
    penalty = cp.sum(cp.power(cp.abs(x), 1.75, approx=approx))
    layer = ConvexLayer(minimize(penalty - p @ x), [p], [x])
    gains[:, 4:] = 0
    exact = 4 / 3 * (gains.abs() / 1.75) ** (1 / 3) / 1.75
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (slope,) = torch.autograd.grad(layer(gains.requires_grad_())[0].sum(), gains)
    wrong = (slope - exact).abs().amax(1) > 1e-4 * exact.amax(1)
    assert set(wrong.nonzero().flatten().tolist()) <= {i for w in caught for i in w.message.samples}


def test_large_integers_are_not_taken_for_rounded_numbers():
    moments = np.vander(np.arange(2015.0, 2019), 3).T
    x, b = cp.Variable(4), cp.Parameter(3)
    layer = ConvexLayer(minimize(cp.sum_squares(x), moments @ x == b), [b], [x])
    assert layer(double(moments[:, 1]))[0].tolist() == pytest.approx([0.15, 0.55, 0.45, -0.15])


def test_a_small_difference_of_float32_marginals():
    incidence = np.roll(np.eye(6), 1, 0) - np.eye(6)
    flow, supply, demand = cp.Variable(6), cp.Parameter(6), cp.Parameter(6)
    problem = minimize(cp.sum_squares(flow), incidence @ flow == supply - demand)
    layer, (a, b) = (
        ConvexLayer(problem, [supply, demand], [flow]),
        (1e-3 * torch.randn(2, 20, 6)).softmax(2),
    )
    expected = (a - b).double() @ double(np.linalg.pinv(incidence)).T
    torch.testing.assert_close(layer(a, b)[0].double(), expected, atol=3e-7, rtol=0)
    assert set(layer.solve(a, 1.0001 * b).status.tolist()) == {Status.INFEASIBLE}


def test_noise_for_a_weight_hides_no_gradient():
    u, state, drift, weights = cp.Variable(), cp.Variable((2, 2)), cp.Parameter(2), [0.05, 3e-17]
    dynamics = state[0] == 1, state[1] == cp.multiply(drift, state[0]) + u * np.array([-0.15, 0.54])
    problem = minimize(cp.square(state[1]) @ weights + 0.1 * u**2, *dynamics, cp.abs(u) <= 0.4)
    given = double([0, 0]).requires_grad_()
    ConvexLayer(problem, [drift], [u])(given)[0].backward()
    assert given.grad[0].item() == pytest.approx(0.15 * 0.05 / (0.1 + 0.05 * 0.15**2))
