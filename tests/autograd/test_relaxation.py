"""An infeasible sample is solved with the least shift of its constraints, against closed forms."""

import copy
import pickle
from math import nan

import cvxpy as cp
import numpy as np
import pytest
import torch

from optlayers import ConvexLayer, SolveError, SolveWarning, Status
from tests.support.layers import budget_layer, close, double, normalize, randn, shift


def relaxing(objective, constraints, parameters, variables, **options):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return ConvexLayer(problem, parameters, variables, on_failure="relax", **options)


def agree(found, right, inputs, tolerance=1e-6):
    """Values, and the gradients of a random linear loss."""
    close(found, right, tolerance)
    weights = [torch.randn_like(part) for part in right]
    slopes = (
        torch.autograd.grad(side, inputs, weights, materialize_grads=True)
        for side in (found, right)
    )
    close(*slopes, tolerance)


def box(**options):
    x, p, low, high = (cp.Variable(3), *(cp.Parameter(3) for _ in range(3)))
    return relaxing(cp.sum_squares(x - p), [x >= low, x <= high], [p, low, high], [x], **options)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_crossed_bounds_meet_halfway(unit):
    inputs = p, low, high = (
        randn(3, grad=True),
        randn(12, 3, grad=True),
        (1 + randn(12, 3)).requires_grad_(),
    )
    solution = box().solve(*(unit * value for value in inputs))
    excess = (low - high).relu() / 2
    x = torch.where(low > high, (low + high) / 2, p.clamp(low, high))
    found = [
        solution.variables[0] / unit,
        solution.value / unit**2,
        *(s / unit for s in solution.shift),
    ]
    agree(found, [x, (x - p).square().sum(1), excess, excess], inputs)
    assert torch.equal(solution.status == Status.INFEASIBLE, excess.any(1))
    assert 0 < excess.any(1).sum() < 12


@pytest.mark.parametrize("backend", ["auto", "unrolled"])
def test_a_call_warns_and_leaves_the_other_samples_as_they_were(backend):
    p, totals = double([0.3, 0.1], grad=True), double([1, -3, 2], grad=True)
    with pytest.warns(SolveWarning, match="sample 1 were shifted by up to 1.73") as caught:
        (x,) = budget_layer(on_failure="relax", backend=backend)(p, totals)
    assert caught[0].message.samples == [1]
    right = torch.where(totals[:, None] < 0, totals[:, None] / 3, shift(p, totals))
    agree([x], [right], (p, totals), 1e-5)


def test_a_feasible_batch_has_no_shift_and_no_warning():
    layer = pickle.loads(pickle.dumps(copy.deepcopy(budget_layer(on_failure="relax"))))
    p, totals = double([0.3, 0.1]), double([1, 2])
    assert layer.on_failure == "relax"
    close(layer(p, totals)[0], shift(p, totals))
    close(layer.solve(p, totals).shift, (double([[0, 0], [0, 0]]), double([0, 0])))
    assert budget_layer().solve(p, totals).shift is None


def test_too_many_equations_give_least_squares():
    x, A, b = cp.Variable(3), cp.Parameter((4, 2)), cp.Parameter(4)
    layer = relaxing(cp.sum_squares(x - 1), [A @ x[:2] == b], [A, b], [x])
    inputs = A, b = randn(5, 4, 2, grad=True), randn(5, 4, grad=True)
    solution, fit = layer.solve(*inputs), torch.linalg.pinv(A) @ b[..., None]
    right = [torch.cat([fit[..., 0], torch.ones(5, 1)], 1), (A @ fit)[..., 0] - b]
    agree([*solution.variables, *solution.shift], right, inputs)


def test_attributes_and_the_insides_of_atoms_do_not_move():
    x, total = cp.Variable(2, nonneg=True), cp.Parameter()
    layer = relaxing(cp.norm1(x - 1), [cp.sum(x) == total], [total], [x])
    solution = layer.solve(double(-3))
    close([*solution.variables, *solution.shift], [double([0, 0]), double(3)])


@pytest.mark.parametrize("power", [2, 2.37])
def test_a_half_space_that_misses_a_ball(power):
    """The relaxed sets touch in one point, where the objective has no multipliers."""
    x, p, a, level = cp.Variable(5), cp.Parameter(5), cp.Parameter(3), cp.Parameter()
    constraints = [cp.pnorm(x[:3], power) <= 1, a @ x[:3] >= level, x[3:] >= 0]
    layer = relaxing(cp.sum_squares(x - p), constraints, [p, a, level], [x])
    inputs = p, a, level = randn(4, 5, grad=True), randn(4, 3, grad=True), double(6, grad=True)
    dual = power / (power - 1)
    reach = torch.linalg.vector_norm(a, dual, dim=1, keepdim=True)
    radius = (1 + reach * level) / (1 + reach**2)
    touch = radius * a.sign() * (a.abs() / reach) ** (dual - 1)
    solution = layer.solve(*inputs)
    right = [torch.cat([touch, p[:, 3:].relu()], 1), radius[:, 0] - 1]
    agree([*solution.variables, solution.shift[0]], right, inputs, 1e-5)


def test_a_square_that_cannot_be_negative():
    x, p, cap = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    layer = relaxing(cp.sum(x), [cp.sum_squares(x - p) <= cap], [p, cap], [x])
    inputs = p, cap = randn(2, grad=True), double([-0.5, 2], grad=True)
    right = p - cap.relu()[:, None].clamp(min=1e-30).sqrt() * normalize(double([1, 1]))
    agree(layer.solve(*inputs).variables, [right], inputs, 1e-5)


def test_a_matrix_whose_corner_is_negative():
    X, M, corner = cp.Variable((3, 3), symmetric=True), cp.Parameter((3, 3)), cp.Parameter()
    layer = relaxing(cp.sum_squares(X - M), [X >> 0, X[0, 0] == corner], [M, corner], [X])
    inputs = M, corner = (randn(3, 3) + 5 * torch.eye(3)).requires_grad_(), double(-1, grad=True)
    moved = torch.block_diag(corner / 2, torch.zeros(2, 2)).double()
    right = moved + torch.block_diag(double(0), (M + M.T)[1:, 1:] / 2)
    solution = layer.solve(*inputs)
    agree([*solution.variables, solution.shift[0]], [right, -moved], inputs, 1e-5)


def test_an_exponential_against_scipy():
    from scipy.optimize import brentq

    x, cap = cp.Variable(), cp.Parameter()
    layer, cap = relaxing(x, [cp.exp(x) <= cap, x >= 1], [cap], [x]), double(0.5, grad=True)
    t = brentq(lambda t: (np.exp(t) - 0.5) * np.exp(t) + t - 1, -1, 1)
    slope = np.exp(t) / (2 * np.exp(2 * t) - 0.5 * np.exp(t) + 1)
    agree(layer.solve(cap).variables, [t + slope * (cap - 0.5)], [cap])


def test_other_failures_still_raise_and_spoil_nothing():
    layer, p = budget_layer(on_failure="relax"), double([0.3, 0.1], grad=True)
    totals = double([1, -3, nan])
    with pytest.raises(
        SolveError, match=r"1 of 3 samples.*\n.*INVALID, sample 2: parameter 'total'"
    ):
        layer(p, totals)
    (x,) = layer.solve(p, totals).variables
    assert x[2].isnan().all()
    agree([x[:2]], [torch.stack([shift(p, 1.0), double([-1, -1])])], [p])


def test_compiled_code_relaxes_too_and_transforms_say_that_they_cannot():
    layer, p = budget_layer(on_failure="relax"), double([0.3, 0.1])
    with pytest.warns(SolveWarning):
        close(torch.compile(layer, backend="eager")(p, double(-3))[0], double([-1, -1]))
    with pytest.raises(NotImplementedError, match="relax"):
        torch.func.jacrev(layer)(p, double(1))


def test_a_loss_on_the_shifts_works_when_nothing_was_relaxed():
    x, cap, caps = cp.Variable(nonneg=True), cp.Parameter(), double([0.5, 2], grad=True)
    relaxing(cp.square(x - 1), [x <= cap], [cap], [x]).solve(caps).shift[0].sum().backward()
    assert caps.grad.tolist() == [0, 0]
