"""The losses, on choosing the cheapest of a few items, where each has a closed form."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.stats import norm

from optlayers import ConvexLayer, SolveError
from optlayers.decisions import BlackBox, Perturbed, PerturbedFenchelYoung, SPOPlus, regret
from tests.support.layers import budget_layer


def tensor(*rows, grad=False):
    return torch.tensor(rows, dtype=torch.float64, requires_grad=grad)


def cheapest(costs):
    return np.eye(costs.shape[1])[costs.numpy().argmin(1)]


def seeded():
    return torch.Generator().manual_seed(0)


@pytest.fixture(params=["function", "layer"])
def solver(request):
    if request.param == "function":
        return cheapest
    x, c = cp.Variable(3), cp.Parameter(3)
    return ConvexLayer(cp.Problem(cp.Minimize(c @ x), [x >= 0, cp.sum(x) == 1]), [c], [x])


def test_spo_plus(solver):
    # First sample: 2ĉ - c = (5, 0, 1) picks item 1, where the true costs pick item 0.
    predicted, true = tensor([3, 1, 2], [1, 2, 3], grad=True), tensor([1, 2, 3], [1, 2, 3])
    loss = SPOPlus(solver)(predicted, true)
    loss.sum().backward()
    np.testing.assert_allclose(loss.detach(), [5, 0], atol=1e-6)
    np.testing.assert_allclose(predicted.grad, [[2, -2, 0], [0, 0, 0]], atol=1e-6)


def test_regret(solver):
    predicted, true = tensor([3, 1, 2], [0, 5, 5]), tensor([2, 5, 3], [2, 5, 3])
    np.testing.assert_allclose(regret(solver, predicted, true), [3, 0], atol=1e-6)
    np.testing.assert_allclose(regret(solver, predicted, true, relative=True), [1.5, 0], atol=1e-6)


@pytest.mark.parametrize(("interpolation", "gradient"), [(2, [-0.5, 0.5, 0]), (0.1, [0, 0, 0])])
def test_black_box(solver, interpolation, gradient):
    predicted = tensor([1, 2, 3], grad=True)
    chosen = BlackBox(solver, interpolation)(predicted)
    chosen[0, 0].backward()
    np.testing.assert_allclose(chosen.detach(), [[1, 0, 0]], atol=1e-6)
    np.testing.assert_allclose(predicted.grad, [gradient], atol=1e-6)


# Of two items that differ by 0.5, with noise of 0.7 on each, the first wins with chance Φ(0.5/s).
SIGMA, SPREAD = 0.7, 0.7 * math.sqrt(2)
CHANCE, DENSITY = norm.cdf(0.5 / SPREAD), norm.pdf(0.5 / SPREAD)


@pytest.mark.parametrize("samples", [1, 2, 50])
def test_perturbed_is_unbiased(samples):
    predicted = tensor(1, 1.5, grad=True)
    copies = predicted.expand(200_000 // samples, 2)
    chance = Perturbed(cheapest, samples, SIGMA, seeded())(copies)[:, 0].mean()
    chance.backward()
    assert chance.item() == pytest.approx(CHANCE, abs=0.005)
    np.testing.assert_allclose(predicted.grad, [-DENSITY / SPREAD, DENSITY / SPREAD], atol=0.01)


@pytest.mark.parametrize("target", [{"true": tensor([2, 1])}, {"best": tensor([0, 1])}])
def test_fenchel_young(target):
    predicted = tensor([1, 1.5], grad=True)
    loss = PerturbedFenchelYoung(cheapest, 200_000, SIGMA, seeded())(predicted, **target)
    loss.backward()
    assert loss.item() == pytest.approx(0.5 * CHANCE + SPREAD * DENSITY, abs=0.01)
    np.testing.assert_allclose(predicted.grad, [[-CHANCE, CHANCE]], atol=0.005)


@pytest.mark.parametrize(
    ("use", "rows"),
    [
        (lambda solver, c: SPOPlus(solver)(c, c.detach() + 1), 12),
        (lambda solver, c: Perturbed(solver, samples=7)(c), 42),
        (lambda solver, c: PerturbedFenchelYoung(solver, samples=7)(c, c.detach()), 48),
    ],
)
def test_one_call_of_the_solver_serves_all_batch_axes(use, rows):
    calls = []

    def counting(costs):
        calls.append(tuple(costs.shape))
        return cheapest(costs)

    result = use(counting, torch.rand(2, 3, 4, requires_grad=True))
    result.sum().backward()
    assert calls == [(rows, 4)]
    assert result.shape[:2] == (2, 3)
    assert result.dtype == torch.float32


def test_spo_plus_bounds_the_regret_of_an_assignment():
    def assign(costs):
        return np.array([np.eye(4)[linear_sum_assignment(c.view(4, 4))[1]].ravel() for c in costs])

    predicted, true = torch.randn(2, 50, 16, generator=seeded(), dtype=torch.float64)
    lost = regret(assign, predicted, true)
    assert lost.max() > 1
    assert (lost >= 0).all()
    assert (SPOPlus(assign)(predicted, true) >= lost - 1e-12).all()


def test_mistakes_are_named():
    costs = tensor([1, 2, 3])
    with pytest.raises(ValueError, match=r"true has shape \(3,\)"):
        SPOPlus(cheapest)(costs, costs[0])
    with pytest.raises(ValueError, match="one decision for each cost"):
        BlackBox(lambda c: c.argmin(1))(costs)
    with pytest.raises(ValueError, match="NaN"):
        regret(cheapest, costs * math.nan, costs)
    with pytest.raises(ValueError, match="sigma must be positive"):
        Perturbed(cheapest, sigma=0)
    with pytest.raises(ValueError, match="give the true costs"):
        PerturbedFenchelYoung(cheapest)(costs)
    with pytest.warns(UserWarning, match="it must minimize"):
        regret(lambda c: cheapest(-c), -costs, costs)
    with pytest.raises(TypeError, match="true must be a tensor, not ndarray"):
        SPOPlus(cheapest)(costs, costs.numpy())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("make", [BlackBox, lambda solver: Perturbed(solver, generator=seeded())])
def test_decisions_warn_of_a_solver_that_maximizes(make):
    def step(solver):
        decisions = make(solver)(tensor([1, 2, 3], grad=True))
        decisions.backward(tensor([1, 0, -1]))

    step(cheapest)
    step(lambda costs: (-costs).softmax(1))  # smoothed, and so not the cheapest, but no mistake
    with pytest.warns(UserWarning, match="it must minimize"):
        step(lambda costs: cheapest(-costs))


def knapsack():
    """Take the best items up to a capacity, which is the layer's first parameter."""
    x, capacity, values = cp.Variable(4), cp.Parameter(name="capacity"), cp.Parameter(4)
    problem = cp.Problem(cp.Maximize(values @ x), [x >= 0, x <= 1, cp.sum(x) == capacity])
    return ConvexLayer(problem, [capacity, values], [x])


CAPACITY = tensor(1, 2, 3)


def by_ranking(costs):
    """The same problem as a function that minimizes, for a stack of batches of three."""
    ranks = costs.argsort(1).argsort(1).reshape(-1, 3, 4)
    return (ranks < CAPACITY[:, None]).reshape(-1, 4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("by_name", [False, True])
@pytest.mark.parametrize(
    "method",
    [
        lambda solver, c, true, *rest, **named: SPOPlus(solver)(c, true, *rest, **named),
        lambda solver, c, true, *rest, **named: BlackBox(solver)(c, *rest, **named),
        lambda solver, c, true, *rest, **named: (
            regret(solver, c, true, *rest, **named) + 0 * c[:, 0]
        ),
        lambda solver, c, true, *rest, **named: Perturbed(solver, generator=seeded())(
            c, *rest, **named
        ),
        lambda solver, c, true, *rest, **named: PerturbedFenchelYoung(solver, generator=seeded())(
            c, true, *rest, **named
        ),
    ],
)
def test_a_layer_that_maximizes_and_has_a_further_parameter(method, by_name):
    values, true = torch.rand(2, 3, 4, dtype=torch.float64)
    values.requires_grad_()
    rest, named = ((), {"capacity": CAPACITY}) if by_name else ((CAPACITY,), {})
    found = method(knapsack(), values, true, *rest, **named)
    right = method(by_ranking, -values, -true)
    weights = torch.randn_like(right)
    slopes = [torch.autograd.grad(result, values, weights) for result in (found, right)]
    torch.testing.assert_close((found, slopes[0]), (right, slopes[1]), atol=1e-6, rtol=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sense", [lambda gain: cp.Maximize(gain), lambda gain: cp.Minimize(-gain)])
def test_a_matrix_of_gains(sense):
    X, gains = cp.Variable((2, 2), nonneg=True), cp.Parameter((2, 2))
    problem = cp.Problem(sense(cp.sum(cp.multiply(gains, X))), [cp.sum(X) == 1])
    layer, predicted = ConvexLayer(problem, [gains], [X]), tensor([0, 3], [1, 2])
    torch.testing.assert_close(
        BlackBox(layer)(predicted), tensor([0, 1], [0, 0]), atol=1e-6, rtol=0
    )
    assert regret(layer, predicted, tensor([5, 1], [0, 0])) == pytest.approx(4)


@pytest.mark.filterwarnings("error")
def test_the_other_variables_costs_count():
    """Make a unit at one of two uncertain costs, or buy it at 2."""
    make, buy, costs = cp.Variable(2, nonneg=True), cp.Variable(nonneg=True), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(costs @ make + 2 * buy), [cp.sum(make) + buy == 1])
    layer = ConvexLayer(problem, [costs], [buy, make])
    predicted, true = tensor([3, 4], [1, 4], grad=True), tensor([1, 5], [6, 5])
    with torch.inference_mode():
        assert regret(layer, predicted, true).tolist() == pytest.approx([1, 4])
        assert regret(layer, predicted, true, relative=True).tolist() == pytest.approx([1, 2])
        assert regret(layer, predicted, true, relative=True, reduction="sum") == pytest.approx(
            5 / 3
        )
    for best, expected in ((None, [3, 6]), (tensor([1, 0], [0, 0]), [3, 4])):
        loss = SPOPlus(layer)(predicted, true, best=best)
        assert loss.tolist() == pytest.approx(expected)
        (slope,) = torch.autograd.grad(loss.sum(), predicted)
        torch.testing.assert_close(slope, tensor([2, 0], [-2, 0]), atol=1e-6, rtol=0)


def test_further_inputs_are_checked():
    values = torch.randn(3, 4)
    with pytest.raises(TypeError, match=r"the layer takes \(capacity\)"):
        regret(knapsack(), values, values)
    with pytest.raises(TypeError, match="a function gets the costs alone"):
        regret(cheapest, values, values, CAPACITY)
    with pytest.raises(SolveError, match="INFEASIBLE"):
        regret(knapsack(), values, values, capacity=5)
    with pytest.raises(ValueError, match="no parameter for the costs"):
        regret(budget_layer(), values[:, :2], values[:, :2], total=1)
