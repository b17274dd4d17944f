"""Exponential cones whose entries differ by many orders, which must be right without a repair."""

import cvxpy as cp
import mpmath as mp
import numpy as np
import pytest
import torch

from optlayers import ConvexLayer
from optlayers._engines.repair import Repair

BATCH = 8


@pytest.fixture(autouse=True)
def no_repair(monkeypatch):
    for method in ("answers", "gradients"):
        monkeypatch.setattr(Repair, method, lambda *_, **__: pytest.fail("a sample needed repair"))


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def assert_close(found, expected, bound):
    """Sample by sample, beside the largest entry."""
    error, size = ((v.detach().flatten(1).abs().amax(1)) for v in (found - expected, expected))
    assert (error <= bound * size).all(), error / size


def assert_like(layer, formula, *values, loss=lambda x: x):
    """The layer has the formula's values, and its gradient in every input."""
    results = []
    for function in (lambda *inputs: layer(*inputs)[0], formula):
        inputs = [value.clone().requires_grad_() for value in values]
        x = loss(function(*inputs))
        results.append([x, *torch.autograd.grad((x * normal(*x.shape, seed=9)).sum(), inputs)])
    for found, expected in zip(*results, strict=True):
        assert_close(found, expected, 1e-7)


def risk_budgets(root, share, weight):
    """The answer, and the gradient of weight'w in the shares, by Newton's method in 60 digits.

    The bounds are slack, so w_i ((root' root w)_i + ν) = share_i and the w_i sum to one.
    """
    n, P, c = len(share), mp.matrix(root.tolist()), mp.matrix(share.tolist())
    P, w, nu = P.T * P, c.copy(), mp.mpf(1)
    for _ in range(8):
        price = P * w + nu * mp.ones(n, 1)
        jacobian = mp.ones(n + 1)
        jacobian[:n, :n], jacobian[:n, n], jacobian[n, n] = mp.diag(w) * P + mp.diag(price), w, 0
        residual = mp.matrix([*(mp.diag(w) * price - c), sum(w) - 1])
        step = mp.lu_solve(jacobian, residual)
        w, nu = w - step[:n, 0], nu - step[n]
    assert mp.norm(residual) < 1e-50 and min(w) > 0
    gradient = mp.lu_solve(jacobian.T, mp.matrix([*weight.tolist(), 0]))
    return [[float(entry) for entry in v] for v in (w, gradient[:n, 0])]


@pytest.mark.parametrize("spread", [7, 15])
def test_risk_budgets_match_a_solve_in_sixty_digits(spread, n=10):
    w, root, share = cp.Variable(n), cp.Parameter((n, n)), cp.Parameter(n, nonneg=True)
    objective = cp.Minimize(cp.sum_squares(root @ w) / 2 - share @ cp.log(w))
    problem = cp.Problem(objective, [cp.sum(w) == 1, w >= 0, w <= 1])
    roots = 0.2 * torch.eye(n) + 0.03 * normal(BATCH, n, n)
    shares, weight = (spread * normal(BATCH, n, seed=1)).softmax(1).clamp(min=1e-20), normal(n)
    (found,) = ConvexLayer(problem, [root, share], [w])(roots, shares.requires_grad_())
    (gradient,) = torch.autograd.grad((found @ weight).sum(), shares)
    with mp.workdps(60):
        exact = [risk_budgets(roots[k], shares[k], weight) for k in range(3)]
    answers, gradients = torch.tensor(exact, dtype=torch.float64).unbind(1)
    torch.testing.assert_close(found[:3], answers, rtol=1e-8, atol=0)
    assert_close(gradient[:3], gradients, 1e-8)


def log_utility(n):
    x, bought = cp.Variable(n), cp.Variable(n)
    weight, rate = cp.Parameter(n, nonneg=True), cp.Parameter(n)
    constraints = [bought == cp.multiply(rate, x), x >= 0, cp.sum(x) <= 1]
    problem = cp.Problem(cp.Maximize(weight @ cp.log(bought)), constraints)
    return ConvexLayer(problem, [weight, rate], [bought])


def in_proportion(weight, rate):
    return rate * weight / weight.sum(-1, keepdim=True)


@pytest.mark.parametrize("loss", [torch.clone, torch.log])
@pytest.mark.parametrize("scale", [1e-3, 1, 1e6])
def test_a_budget_is_shared_in_proportion_to_tiny_weights(loss, scale, n=20):
    weights = scale * (7 * normal(BATCH, n)).softmax(1).clamp(min=1e-17)
    assert_like(log_utility(n), in_proportion, weights, normal(BATCH, n, seed=1).exp(), loss=loss)


def test_a_weight_of_zero_has_the_slope_to_its_right(n=20):
    weights = normal(BATCH, n).exp() * (normal(BATCH, n, seed=2) > 0)
    assert_like(log_utility(n), in_proportion, weights, normal(BATCH, n, seed=1).exp())


def test_a_sample_is_not_changed_by_those_that_share_its_matrices(n=20):
    layer, weights = log_utility(n), (9 * normal(3 * BATCH, n)).softmax(1)
    rate = normal(n).exp()
    assert torch.equal(layer(weights, rate)[0], layer(weights.flip(0), rate)[0].flip(0))


@pytest.mark.parametrize(("mask", "temperature"), [(1e4, 1), (1e9, 1), (1e30, 1), (0, 0.01)])
def test_a_masked_or_cold_softmax(mask, temperature, n=30):
    z, x = cp.Variable(n), cp.Parameter(n)
    problem = cp.Problem(cp.Maximize(x @ z + cp.sum(cp.entr(z))), [cp.sum(z) == 1])
    logits = normal(BATCH, n) / temperature - mask * (normal(BATCH, n, seed=1) > 0).double()
    logits[:, 0] = logits.amax(1) - 1  # or a cold one's gradient would be all rounding
    assert_like(ConvexLayer(problem, [x], [z]), lambda x: x.softmax(1), logits)


def test_relative_entropy_from_a_peaked_prior(n=20):
    z, prior, x = cp.Variable(n), cp.Parameter(n, nonneg=True), cp.Parameter(n)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.rel_entr(z, prior)) - x @ z), [cp.sum(z) == 1])
    priors = (10 * normal(BATCH, n)).softmax(1)
    priors[:, 0] = 0.5
    layer, formula = ConvexLayer(problem, [prior, x], [z]), lambda p, x: (p.log() + x).softmax(1)
    assert_like(layer, formula, priors, normal(BATCH, n, seed=1))


@pytest.mark.parametrize(("n", "m"), [(4, 30), (20, 100)])
def test_logistic_regression_with_wide_margins(n, m):
    x, A = cp.Variable(n), cp.Parameter((m, n))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-A @ x)) + cp.sum_squares(x) / 100))
    examples = 10 * normal(BATCH, m, n)

    def by_newton(A):
        x = torch.zeros(BATCH, n, 1, dtype=torch.float64)
        for _ in range(40):
            miss = (-A @ x).sigmoid()
            hessian = A.mT @ (miss * (1 - miss) * A) + torch.eye(n, dtype=torch.float64) / 50
            x = x - torch.linalg.solve(hessian, x / 50 - A.mT @ miss)
        return x[..., 0]

    assert_like(ConvexLayer(problem, [A], [x]), by_newton, examples * examples[..., :1].sign())


def test_tiny_weights_beside_a_second_order_cone(n=20):
    x, weight = cp.Variable(n), cp.Parameter(n, nonneg=True)
    problem = cp.Problem(cp.Maximize(weight @ cp.log(x)), [cp.norm(x) <= 1])
    layer, weights = ConvexLayer(problem, [weight], [x]), (5 * normal(BATCH, n)).softmax(1)
    assert_like(layer, lambda c: (c / c.sum(1, keepdim=True)).sqrt(), weights)


@pytest.mark.parametrize("rest", [1e-7, 1e-9, 1e-10, 1e-11, 1e-12])
def test_one_weight_takes_all_but_a_sliver_of_its_bound(rest, n=10):
    x, weight = cp.Variable(n), cp.Parameter(n, nonneg=True)
    problem = cp.Problem(cp.Maximize(weight @ cp.log(x)), [cp.sum(x) == 1, x >= 0, x <= 1])
    weights = rest * normal(BATCH, n).softmax(1)
    weights[:, 0] = 1
    assert_like(ConvexLayer(problem, [weight], [x]), lambda c: in_proportion(c, 1), weights)
